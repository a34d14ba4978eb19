"""The command line: it parses, calls the jobs, prints, and picks the exit code."""
