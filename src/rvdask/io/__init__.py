"""Users' matrices and tables, in and out."""
