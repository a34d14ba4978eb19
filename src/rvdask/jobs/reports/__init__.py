"""Running a report: its sample, what that is held to, and its passes."""
