"""Inputs that several test files use."""

from pathlib import Path

import numpy as np

JOBS = Path(__file__).parents[2] / "jobs"
#: Made-up files, in the forms that real programs save.
FILES = Path(__file__).parents[1] / "files" / "cases"
#: The covariance of Tyanev's example.
COV = np.array([[7.0, -3, 0], [-3, 7, 0], [0, 0, 1]])


def pair(r):
    """Return the correlation matrix of two components."""
    return np.array([[1, r], [r, 1]])
