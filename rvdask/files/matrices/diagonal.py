"""What the diagonal of a table of correlations holds in place of 1s."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.target import ROUNDING
from rvdask.files.cells import LabelledMatrix
from rvdask.files.matrices.triangles import is_triangle


def with_unit_diagonal(matrix: LabelledMatrix, sd: Array | None) -> LabelledMatrix:
    """Return correlations with 1 on their diagonal. ``sd`` is the table's own line of SDs."""
    diagonal, k = np.diag(matrix.values), len(matrix.values)
    if np.all(diagonal == 1):
        return matrix
    if np.all(diagonal == 100) and np.nanmax(np.abs(matrix.values)) == 100:
        note(f"{matrix.source}: the diagonal is 100, so the correlations were read as percentages.")
        return replace(matrix, values=matrix.values / 100)
    empty = np.isnan(diagonal).all()
    if k == 1 or not (empty or is_triangle(matrix) or sd is not None):
        matrix.require(np.eye(k, dtype=bool))
    if empty:
        note(f"{matrix.source}: read as correlations of {k} variables, without a diagonal.")
    elif np.any(np.abs(diagonal - 1) > ROUNDING):
        note(f"{matrix.source}: the diagonal holds {_meaning(matrix, sd)}, and was read as 1.")
    values = matrix.values.copy()
    np.fill_diagonal(values, 1.0)
    return replace(matrix, values=values)


def _meaning(matrix: LabelledMatrix, sd: Array | None) -> str:
    """Say what the diagonal holds. Only brackets or a line of SDs can rule out a covariance."""
    diagonal = np.diag(matrix.values)
    bracketed = np.array(["(" in matrix.text(i, i) for i in range(len(diagonal))])
    sizes = np.where(bracketed, -diagonal, diagonal)  # Brackets were read as a minus sign.
    other = np.flatnonzero(np.abs(diagonal - 1) > ROUNDING)
    are_sds = sd is not None and np.allclose(sizes, sd, rtol=0.01, atol=0.006)
    are_variances = sd is not None and np.allclose(sizes, sd**2, rtol=0.05, atol=0.006)
    are_fractions = np.all((sizes[other] > 0) & (sizes[other] <= 1))
    if are_sds and not are_variances:
        return "standard deviations"
    if are_fractions and not are_variances and (sd is not None or bracketed[other].all()):
        return "reliabilities"
    i = other[0]
    raise InputError(
        f"{matrix.place(i, i)}: the diagonal holds {matrix.text(i, i)}, but that of a correlation "
        "matrix is 1. Give a covariance as cov (--cov). Otherwise put 1 there, or reliabilities "
        "in brackets, and give any standard deviations as sd."
    )
