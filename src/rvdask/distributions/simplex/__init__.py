"""Random probability vectors. A transition matrix is a run of them, one for each of its rows."""
