"""Options, job files, and the pipeline that runs every job."""
