"""What the diagonal of a table of correlations holds in place of 1s."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note, warn
from rvdask.core.target import ROUNDING
from rvdask.io.text import LabelledMatrix
from rvdask.io.triangles import is_triangle

#: A scale is seldom published with a reliability below this.
_LEAST_RELIABILITY = 0.5
#: If no entry off the diagonal is larger than this, they are covariances more likely than not.
_LEAST_CORRELATION = 0.05


def with_unit_diagonal(
    matrix: LabelledMatrix, sd: Array | None, *, from_paper: bool, from_file: bool
) -> tuple[LabelledMatrix, Array | None]:
    """Return correlations with 1 on their diagonal, and the sds, which may have stood there."""
    diagonal, k = np.diag(matrix.values), len(matrix.values)
    if np.all(diagonal == 1):
        return matrix, sd
    if np.all(diagonal == 100) and np.nanmax(np.abs(matrix.values)) == 100:
        note(f"{matrix.source}: the diagonal is 100, so the correlations were read as percentages.")
        return replace(matrix, values=matrix.values / 100), sd
    empty = np.isnan(diagonal).all()
    if not (from_paper or is_triangle(matrix) or empty) or k == 1:
        matrix.require(np.eye(k, dtype=bool))
    if empty:
        note(f"{matrix.source}: read as correlations of {k} variables, without a diagonal.")
    elif np.any(np.abs(diagonal - 1) > ROUNDING):
        sd = _interpret(matrix, sd, from_paper, from_file)
    values = matrix.values.copy()
    np.fill_diagonal(values, 1.0)
    return replace(matrix, values=values), sd


def _interpret(
    matrix: LabelledMatrix, sd: Array | None, from_paper: bool, from_file: bool
) -> Array | None:
    """Take a diagonal for reliabilities or for sds, and say which. Return the sds."""
    source, diagonal = matrix.source, np.diag(matrix.values)
    bracketed = np.array(["(" in matrix.text(i, i) for i in range(len(diagonal))])
    sizes = np.where(bracketed, -diagonal, diagonal)  # Brackets were read as a minus sign.
    other = np.flatnonzero(np.abs(diagonal - 1) > ROUNDING)
    outside = other[(sizes[other] > 1) | (sizes[other] <= 0)]
    are_variances = sd is not None and np.allclose(diagonal, sd**2, rtol=0.05, atol=0.006)
    is_conventional = bracketed[other].all() or (from_paper and sd is not None)
    could_be_sds = sd is None and (from_file or from_paper) and _could_be_sds(matrix.values, sizes)
    if sd is not None and not are_variances and np.allclose(sizes, sd, rtol=0.01, atol=0.006):
        note(f"{source}: the diagonal repeats the SDs, and was read as 1.")
    elif not len(outside) and not are_variances and (is_conventional or not could_be_sds):
        if not (from_paper or is_conventional):
            raise _not_one(matrix, other[0])
        note(f"{source}: took the diagonal for reliabilities, and read it as 1.")
    elif not could_be_sds:
        raise _not_one(matrix, (outside if len(outside) else other)[0])
    elif not len(outside) and sizes.min() >= _LEAST_RELIABILITY:
        warn(
            f"{source}: took the diagonal for reliabilities, and read it as 1. If it holds "
            "standard deviations, give them as sd. If this is a covariance, give it as cov."
        )
    else:
        warn(
            f"{source}: took the diagonal for standard deviations. "
            + "If it holds reliabilities, give sd=1. " * (not len(outside))
            + "If this is a covariance, give it as cov."
        )
        return np.asarray(sizes)
    return sd


def _could_be_sds(values: Array, sizes: Array) -> bool:
    """Rule out a covariance, and a diagonal of 1s with a slip in it, where the numbers can."""
    largest = np.abs(np.nan_to_num(values[~np.eye(len(values), dtype=bool)])).max(initial=0.0)
    are_ones = 2 * np.sum(sizes == 1) >= len(sizes)
    return bool(_LEAST_CORRELATION < largest <= 1 and np.all(sizes >= 0) and not are_ones)


def _not_one(matrix: LabelledMatrix, i: int) -> InputError:
    return InputError(
        f"{matrix.place(i, i)}: the diagonal holds {matrix.text(i, i)}, but that of a "
        "correlation matrix is 1. Put 1 there, or give a covariance alone as cov (--cov)."
    )
