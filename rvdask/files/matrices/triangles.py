"""Putting each number of a symmetric matrix in its place, whatever part of it was given."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import (
    Labels,
    align,
    bare,
    checked_labels,
    find,
    is_numbering,
    is_ordinal_numbering,
)
from rvdask.core.target import ROUNDING
from rvdask.files.cells import LabelledMatrix

#: What a matrix is to be read as. ``either`` goes by its diagonal.
MatrixKind = Literal["cov", "corr", "either"]

_NUMBERED = re.compile(r"\(?(\d+)(?:[.):]\s*|\s+)(\D.*)")


def squared(matrix: LabelledMatrix, kind: MatrixKind) -> LabelledMatrix:
    """Return a square matrix, NaN where nothing was given, with the same labels on both sides."""
    rows, columns = unnumbered_labels(matrix)
    matrix = replace(matrix, rows=rows, columns=columns)
    by_label = (_named(rows) and _named(columns)) or set(rows or ()) == set(columns or ())
    if rows and columns and by_label and (placed := _by_label(matrix, rows, columns)):
        return placed
    named = [side for side in (rows, columns) if _named(side)]
    labels = max(named or [rows or (), columns or ()], key=lambda side: len(side or ())) or None
    return _by_row_lengths(matrix, checked_labels(labels, matrix.source), kind)


def unnumbered_labels(matrix: LabelledMatrix) -> tuple[Labels | None, Labels | None]:
    """Return a matrix's labels without the numbers that tie a paper's rows to its columns."""
    rows, columns = matrix.rows, matrix.columns
    if columns and is_ordinal_numbering(columns):
        columns = tuple(map(bare, columns))
    if rows and rows != columns:
        names = without_numbers(rows)
        if names and columns and is_numbering(("1", *map(bare, columns))):
            columns = names[1:]  # An upper triangle without its diagonal.
        rows = names or rows
    return rows, columns


def without_numbers(labels: Labels) -> Labels | None:
    """Return labels such as ``1. Age`` without their numbers, if all count up from 1."""
    matches = [_NUMBERED.fullmatch(label) for label in labels]
    if all(match and int(match[1]) == i for i, match in enumerate(matches, start=1)):
        return tuple(match[2] for match in matches if match)
    return None


def _named(labels: Labels | None) -> bool:
    return labels is not None and any(labels) and not is_numbering(labels)


def _by_label(matrix: LabelledMatrix, rows: Labels, columns: Labels) -> LabelledMatrix | None:
    """Place the numbers by their labels. Return None if the two sides run in the same order."""
    checked_labels(rows, matrix.source)
    checked_labels(columns, matrix.source)
    if find(columns, rows) == list(range(len(columns))):
        return None
    if ordered := matrix.in_row_order():
        return ordered
    # A triangle without its diagonal lacks its first row and last column, or the reverse.
    for first, second in ((columns, rows), (rows, columns)):
        names = (*first, *[label for label in second if label not in set(first)])
        fits = first in (names, names[:-1]) and second in (names, names[1:])
        if fits and np.isnan(matrix.values).any():
            top, left = names.index(rows[0]), names.index(columns[0])
            return _spread(matrix, names, np.full(len(rows), left), top, len(names))
    align(columns, len(columns), rows, f"the columns of {matrix.source}", "its rows", subset=None)
    return None


def _by_row_lengths(
    matrix: LabelledMatrix, labels: Labels | None, kind: MatrixKind
) -> LabelledMatrix:
    """Place the numbers by how many each row has."""
    height, width = matrix.values.shape
    k = len(labels) if labels else max(height, width)
    written = ~np.isnan(matrix.values)
    shifts = np.zeros(height, int)
    if written.all() and height == width == k:
        return _spread(matrix, labels, shifts, 0, k)
    if matrix.grid is not None and (matrix.grid.filled & ~written).sum(axis=1).max() == 1:
        written = matrix.grid.filled  # A row's only dash holds the diagonal's place.
    rows = np.flatnonzero(written.any(axis=1))
    starts, ends = written[rows].argmax(axis=1), width - written[rows, ::-1].argmax(axis=1)
    # An upper triangle loses its indentation between spaces. With two rows, it may be a slip.
    if k > 2 and len(rows) > 1 and not starts.any() and np.array_equal(ends, ends[:1] - rows):
        shifts = np.arange(height)
        starts, ends = rows, ends + rows
    lower, upper = np.all(ends <= rows + 1), np.all(starts >= rows)
    if labels is None and height == width and (lower or upper) and len(rows) == height:
        k += _lacks_diagonal(matrix, shifts, kind)
    if len(rows) and upper and not lower and ends.max() == k - 1 <= height:
        return _spread(matrix, labels, shifts + 1, 0, k)
    if lower and height == k - 1 and width <= k:
        return _spread(matrix, labels, shifts, 1, k)
    lacks_last = (lower and (height, width) == (k, k - 1)) or (
        upper and (height, width) == (k - 1, k) and not written[:, 0].any()
    )
    if (height, width) == (k, k) or lacks_last:
        return _spread(matrix, labels, shifts, 0, k)
    if kind == "corr" and min(height, width) == 1 < k:
        raise InputError(
            f"{matrix.source} is a list of {k} numbers, which does not say whose correlations they "
            'are. Give pairs, as in {("a", "b"): 0.5} or "a,b,0.5; a,c,0.3", or a triangle, as in '
            '[[0.5], [0.3, 0.2]] or "0.5; 0.3,0.2".'
        )
    raise _not_square(matrix, written.sum(axis=1))


def _lacks_diagonal(matrix: LabelledMatrix, shifts: Any, kind: MatrixKind) -> bool:
    """Tell whether the edge of an unlabelled triangle holds correlations, not the diagonal."""
    at = [(i, i - shift) for i, shift in enumerate(shifts)]
    edge = np.array([matrix.values[place] for place in at])
    if kind == "cov" or np.isnan(edge).any() or np.nanmax(np.abs(matrix.values)) > 1:
        return False
    if np.all(edge == 1) or all("(" in matrix.text(*place) for place in at):
        return False
    if np.any(edge == 1) or (kind == "either" and np.all(edge >= 0)):
        raise InputError(
            f"{matrix.source} is a triangle whose edge, which starts with {matrix.text(0, 0)}, may "
            "or may not be the diagonal. Give the whole matrix, or correlations with their 1s."
        )
    return True


def _spread(
    matrix: LabelledMatrix, labels: Labels | None, shifts: Any, top: int, k: int
) -> LabelledMatrix:
    """Move row i to row ``top + i`` of a square, and ``shifts[i]`` cells to the right."""
    if matrix.values.shape == (k, k) and not top and not shifts.any():
        return replace(matrix, rows=labels, columns=labels)

    def moved(cells: Any, blank: Any) -> Any:
        square = np.full((k, k), blank, cells.dtype)
        for i, shift in enumerate(shifts):
            size = min(cells.shape[1], k - shift)
            square[top + i, shift : shift + size] = cells[i, :size]
        return square

    values, grid = moved(matrix.values, np.nan), matrix.grid
    if np.isfinite(values).sum() < np.isfinite(matrix.values).sum():
        raise _not_square(matrix, np.isfinite(matrix.values).sum(axis=1))
    if grid is not None:
        grid = replace(
            grid,
            text=moved(grid.text, ""),
            numbers=values,
            row_numbers=_extended(grid.row_numbers, top, k),
            column_numbers=_extended(grid.column_numbers, int(shifts[0]), k),
        )
    return replace(matrix, values=values, rows=labels, columns=labels, grid=grid)


def _extended(places: Any, before: int, k: int) -> Any:
    """Return k places in the file, counting on from either end of the known ones."""
    at = np.arange(k) - before
    inside = at.clip(0, len(places) - 1)
    return (places[inside] + at - inside).clip(min=1)


def _not_square(matrix: LabelledMatrix, lengths: Any) -> InputError:
    height, width = matrix.values.shape
    usual = int(np.median(lengths))
    odd = np.flatnonzero(lengths != usual)
    if 0 < len(odd) < height / 2:
        row = odd[0] + 1 if matrix.grid is None else matrix.grid.row_numbers[odd[0]]
        return InputError(
            f"{matrix.source}: the matrix is not square, since row {row} has {lengths[odd[0]]} "
            f"values and most have {usual}. Look for a missing value or a stray separator."
        )
    hint = "Give a table of data as like." if height > width + 1 else "Give all of it."
    if height == 1 or width == 1:
        hint = "In inline text, put semicolons between rows. For variances, give their roots as sd."
    elif width > height and matrix.grid is not None and matrix.grid.separator == ",":
        hint = "If it has decimal commas, save it with semicolons between the cells."
    return InputError(f"{matrix.source} must be square, but has {height} x {width} numbers. {hint}")


def is_triangle(matrix: LabelledMatrix) -> bool:
    """Tell whether one side of the diagonal is empty. In a 2 x 2 array, that is just a NaN."""
    given = ~np.isnan(matrix.values)
    one_sided = not (np.triu(given, 1).any() and np.tril(given, -1).any())
    return one_sided and len(given) > 1 + (matrix.grid is None and matrix.rows is None)


def mirrored(matrix: LabelledMatrix) -> Array:
    """Fill one triangle from the other."""
    given = ~np.isnan(matrix.values)
    if given.all():
        return matrix.values
    lower = np.tri(len(given), dtype=bool)
    if not is_triangle(matrix):
        # Name a missing value on the fuller side, since the other may be empty on purpose.
        matrix.require(lower if np.sum(given & lower) >= np.sum(given & lower.T) else lower.T)
        matrix.require()
    side = "upper" if np.triu(given, 1).any() else "lower"
    matrix.require(lower.T if side == "upper" else lower)
    note(f"{matrix.source}: filled in the matrix from its {side} triangle.")
    return np.where(given, matrix.values, matrix.values.T)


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
