"""Putting each number of a symmetric matrix in its place, whatever part of it was given."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from rvdask.core.errors import InputError
from rvdask.io.labels import Labels, align, find, is_numbering
from rvdask.io.matrices import checked_labels
from rvdask.io.text import published_tables
from rvdask.io.text.grid import Grid
from rvdask.io.text.locate import Block

#: What a matrix is to be read as. ``either`` goes by its diagonal.
Kind = Literal["cov", "corr", "either"]


def squared(block: Block, kind: Kind) -> Block:
    """Return a square block, NaN where nothing was given, with the same labels on both sides."""
    rows, columns = published_tables.plain_labels(block)
    block = replace(block, rows=rows, columns=columns)
    if rows and columns and ((_named(rows) and _named(columns)) or set(rows) == set(columns)):
        placed = _by_label(block, rows, columns)
        if placed is not None:
            return placed
    named = [side for side in (rows, columns) if _named(side)]
    labels = max(named or [rows or (), columns or ()], key=lambda side: len(side or ())) or None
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
    k = len(labels) if labels else max(height, width)
    written = ~np.isnan(block.values)
    shifts = np.zeros(height, int)
    if written.all() and height == width == k:
        return _spread(block, labels, shifts, 0, k)
    if block.grid is not None and (block.grid.filled & ~written).sum(axis=1).max() == 1:
        written = block.grid.filled  # A row's only dash holds the diagonal's place.
    rows = np.flatnonzero(written.any(axis=1))
    starts, ends = written[rows].argmax(axis=1), width - written[rows, ::-1].argmax(axis=1)
    # An upper triangle loses its indentation between spaces. With two rows, it may be a slip.
    if k > 2 and len(rows) > 1 and not starts.any() and np.array_equal(ends, ends[:1] - rows):
        shifts = np.arange(height)
        starts, ends = rows, ends + rows
    lower, upper = np.all(ends <= rows + 1), np.all(starts >= rows)
    if labels is None and height == width and (lower or upper) and len(rows) == height:
        k += _lacks_diagonal(block, shifts, kind)
    if len(rows) and upper and not lower and ends.max() == k - 1 <= height:
        return _spread(block, labels, shifts + 1, 0, k)
    if lower and height == k - 1 and width <= k:
        return _spread(block, labels, shifts, 1, k)
    lacks_last = (lower and (height, width) == (k, k - 1)) or (
        upper and (height, width) == (k - 1, k) and not written[:, 0].any()
    )
    if (height, width) == (k, k) or lacks_last:
        return _spread(block, labels, shifts, 0, k)
    raise _not_square(block, written.sum(axis=1))


def _lacks_diagonal(block: Block, shifts: Any, kind: Kind) -> bool:
    """Tell whether the edge of an unlabelled triangle holds correlations, not the diagonal."""
    at = [(i, i - shift) for i, shift in enumerate(shifts)]
    edge = np.array([block.values[place] for place in at])
    if kind == "cov" or np.isnan(edge).any() or np.nanmax(np.abs(block.values)) > 1:
        return False
    if np.all(edge == 1) or all("(" in block.text(*place) for place in at):
        return False
    if np.any(edge == 1) or (kind == "either" and np.all(edge >= 0)):
        raise InputError(
            f"{block.source} is a triangle whose edge, which starts with {block.text(0, 0)}, may "
            "or may not be the diagonal. Give the whole matrix, or correlations with their 1s."
        )
    return True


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
        hint = "In inline text, semicolons part the rows. Give variances alone as sd, their roots."
    elif width > height and block.grid is not None and block.grid.separator == ",":
        hint = "If it has decimal commas, save it with semicolons between the cells."
    return InputError(f"{block.source} must be square, but has {height} x {width} numbers. {hint}")
