"""Putting each number of a symmetric matrix in its place, whatever part of it was given."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from rvdask.core.errors import InputError
from rvdask.files import papers
from rvdask.files.blocks import Block
from rvdask.files.grids import Grid
from rvdask.files.labels import Labels, align, find, is_numbering
from rvdask.files.matrices import checked_labels

#: What a matrix is to be read as. ``either`` goes by its diagonal.
Kind = Literal["cov", "corr", "either"]


def squared(block: Block, kind: Kind) -> Block:
    """Return a square block, NaN where nothing was given, with the same labels on both sides."""
    rows, columns = papers.plain_labels(block)
    block = replace(block, rows=rows, columns=columns)
    height, width = block.values.shape
    if _named(rows) and _named(columns):
        assert rows is not None
        assert columns is not None
        if (placed := _by_label(block, rows, columns)) is not None:
            return placed
    named = [side for side in (rows, columns) if _named(side)]
    labels = max(named or [rows or (), columns or ()], key=lambda side: len(side or ())) or None
    if rows and columns and set(rows) == set(columns) and rows != columns:
        return _by_label(block, rows, columns) or block
    return _by_shape(block, checked_labels(labels, block.source), kind)


def _named(labels: Labels | None) -> bool:
    return labels is not None and any(labels) and not is_numbering(labels)


def _by_label(block: Block, rows: Labels, columns: Labels) -> Block | None:
    """Place the numbers by their labels. Return None if the two sides run in the same order."""
    checked_labels(rows, block.source)
    checked_labels(columns, block.source)
    found = find(columns, rows)
    if found == list(range(len(columns))):
        return None
    if None not in found and len(rows) == len(columns):
        placed = block.take(slice(None), [j for j in found if j is not None])
        return replace(placed, columns=rows)
    # A triangle without its diagonal lacks its first row and last column, or the reverse.
    for first, second in ((columns, rows), (rows, columns)):
        names = (*first, *[label for label in second if label not in set(first)])
        fits = first in (names, names[:-1]) and second in (names, names[1:])
        if fits and np.isnan(block.values).any():
            top, left = names.index(rows[0]), names.index(columns[0])
            return _spread(block, names, np.full(len(rows), left), top, len(names))
    align(columns, len(columns), rows, f"the columns of {block.source}", "its rows", subset=None)
    return None


def _by_shape(block: Block, labels: Labels | None, kind: Kind) -> Block:
    """Place the numbers by how many each row has."""
    height, width = block.values.shape
    written = ~np.isnan(block.values)
    if block.grid is not None and written.sum() < written.size:
        written = _with_diagonal_marks(written, block.grid.filled)
    ends = np.where(written.any(axis=1), width - written[:, ::-1].argmax(axis=1), 0)
    starts = written.argmax(axis=1)
    shifts = np.zeros(height, int)
    # An upper triangle that lost its indentation, as it does between spaces.
    if height > 1 and not starts.any() and np.array_equal(ends, ends[0] - np.arange(height)):
        shifts = np.arange(height)
        starts, ends = shifts, ends + shifts
    rows = np.flatnonzero(written.any(axis=1))
    lower = len(rows) > 0 and bool(np.all(ends[rows] <= rows + 1))
    upper = len(rows) > 0 and bool(np.all(starts[rows] >= rows))
    k = len(labels) if labels else max(height, width)
    if labels is None and height == width > 1 and (lower or upper) and _lacks_diagonal(block, kind):
        on_diagonal = block.values[np.arange(height), np.arange(height) - shifts]
        k += not (np.any(on_diagonal == 1) or np.isnan(on_diagonal).any())
    if upper and not lower and ends.max() == k - 1 and height >= k - 1:
        return _spread(block, labels, shifts + 1, 0, k)
    if lower and height == k - 1 and width <= k:
        return _spread(block, labels, shifts, 1, k)
    if (height, width) == (k, k) or (lower and height == k > width == k - 1):
        return _spread(block, labels, shifts, 0, k)
    if upper and width == k == height + 1 and not written[:, 0].any():
        return _spread(block, labels, shifts, 0, k)
    raise _not_square(block, ends)


def _with_diagonal_marks(written: Any, filled: Any) -> Any:
    """Count a dash as a cell where it is a row's only one, as it is on a paper's diagonal."""
    marks = filled & ~written
    return filled if marks.sum(axis=1).max() == 1 else written


def _lacks_diagonal(block: Block, kind: Kind) -> bool:
    return kind == "corr" and bool(np.nanmax(np.abs(block.values)) <= 1)


def _spread(block: Block, labels: Labels | None, shifts: Any, top: int, k: int) -> Block:
    """Move row i to row ``top + i`` of a square, and ``shifts[i]`` cells to the right."""
    if block.values.shape == (k, k) and not top and not shifts.any():
        return replace(block, rows=labels, columns=labels)

    def moved(cells: Any, blank: Any) -> Any:
        square = np.full((k, k), blank, cells.dtype)
        for i, shift in enumerate(shifts):
            size = min(cells.shape[1], k - shift)
            square[top + i, shift : shift + size] = cells[i, :size]
        return square

    values, grid = moved(block.values, np.nan), block.grid
    if np.isfinite(values).sum() < np.isfinite(block.values).sum():
        raise _not_square(block, np.isfinite(block.values).sum(axis=1))
    if grid is not None:
        grid = _respaced(grid, moved(grid.text, ""), values, top, int(shifts[0]))
    return replace(block, values=values, rows=labels, columns=labels, grid=grid)


def _respaced(grid: Grid, text: Any, values: Any, top: int, left: int) -> Grid:
    def places(known: Any, before: int) -> Any:
        at = np.arange(len(values)) - before
        inside = at.clip(0, len(known) - 1)
        return (known[inside] + at - inside).clip(min=1)

    rows, columns = places(grid.row_numbers, top), places(grid.column_numbers, left)
    return replace(grid, text=text, numbers=values, row_numbers=rows, column_numbers=columns)


def _not_square(block: Block, lengths: Any) -> InputError:
    height, width = block.values.shape
    usual = int(np.median(lengths))
    odd = np.flatnonzero(lengths != usual)
    if 0 < len(odd) < height / 2:
        row = odd[0] + 1 if block.grid is None else block.grid.row_numbers[odd[0]]
        return InputError(
            f"{block.source}: the matrix is not square, since row {row} has {lengths[odd[0]]} "
            f"values and most have {usual}. Look for a missing value or a stray separator."
        )
    hint = "Give a table of data as like." if height > width + 1 else "Give all of it."
    if height == 1 or width == 1:
        hint = (
            "In inline text, semicolons part the rows. For variances alone, give their roots as sd."
        )
    elif width > height and block.grid is not None and block.grid.separator == ",":
        hint = "If it has decimal commas, save it with semicolons between the cells."
    return InputError(
        f"{block.source} is not square: it has {height} x {width} numbers, and is no triangle. {hint}"
    )
