"""What a table's first rows show: where its data start, and what each column is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.errors import InputError, note
from rvdask.files.cells import MISSING, Style
from rvdask.files.columns import kind_of
from rvdask.files.grids import Grid
from rvdask.files.labels import is_numbering, listed


@dataclass(frozen=True)
class Heading:
    """How to read a table's rows.

    Attributes
    ----------
    skip
        The number of lines, or of a sheet's rows, before the data.
    width
        The number of cells in a row, with any empty margins.
    names
        The name of each column that is used, by its position.
    numeric
        The positions of the columns of numbers.
    """

    source: str
    skip: int
    width: int
    names: dict[int, str]
    numeric: frozenset[int]
    style: Style


def find_heading(grid: Grid) -> Heading:
    """Read the grid of a table's first rows."""
    header, start = _find_header(grid)
    if start == len(grid):
        raise InputError(f"{grid.source} has a header, but no rows. Give a table of data.")
    if above := [" ".join(filter(None, row)) for row in grid.text[: header or 0].tolist()]:
        note(f"{grid.source}: left out the text {listed(above, 3)}.")
    body = grid[start:, :]
    used = np.flatnonzero(body.filled.any(axis=0)).tolist()
    if header is None:
        heads = {j: f"x{i}" for i, j in enumerate(used)}
    else:
        cells: list[str] = grid.text[header].tolist()
        if _lacks_corner(cells, body):
            cells = ["", *cells[:-1]]
        heads = {j: cell for j, cell in enumerate(cells) if cell or j in used}
    kinds = {j: kind_of(heads[j], body.text[:, j].tolist(), body.numbers[:, j]) for j in heads}
    for j in [j for j in heads if not heads[j] and kinds[j] == "number"]:
        if j != used[0]:
            i = int(body.filled[:, j].argmax())
            raise InputError(
                f"{body.place(i, j)}: {str(body.text[i, j])!r} stands under no heading. Name its "
                "column, or look for a stray separator."
            )
    names = {
        j: head or ("index" if j == used[0] else f"column {j + 1}") for j, head in heads.items()
    }
    numeric = frozenset(j for j, kind in kinds.items() if kind in ("number", "empty"))
    skip = grid.row_numbers[start] - 1 if header is None else grid.row_numbers[header]
    return Heading(grid.source, int(skip), grid.numbers.shape[1], names, numeric, grid.style)


def _find_header(grid: Grid) -> tuple[int | None, int]:
    """Return the header's row, and the first row of data."""
    if grid.headed:
        return 0, 1
    filled, numeric = grid.filled, grid.numeric
    counts = filled.sum(axis=1)
    usual = np.median(counts[numeric.any(axis=1)]) if numeric.any() else counts.max()
    columns = 2 * numeric.sum(axis=0) >= np.maximum(filled.sum(axis=0), 1)
    header = None
    for i in range(len(grid)):
        cells = grid.text[i].tolist()
        words = sum(cells[j] not in MISSING for j in np.flatnonzero(columns & ~numeric[i]))
        values = int((columns & numeric[i]).sum())
        if values > words:
            if header is None and counts[i] >= usual - 1 and _is_numeric_header(grid, i):
                return i, i + 1
            if header is not None or 2 * counts[i] > usual:
                return header, i if header is None else header + 1
        elif counts[i] >= max(usual - 1, min(usual, 2)) and (
            header is None or counts[i] > counts[header] or counts[i] == usual == 1
        ):
            header = i
    return (header or 0), (header or 0) + 1


def _is_numeric_header(grid: Grid, i: int) -> bool:
    """Tell a header such as pandas' ``0,1,2``, or ``date,1,2,5``, from a first row of data."""
    cells, numeric = grid.text[i].tolist(), grid.numeric[i]
    heads = [cell for cell, number in zip(cells, numeric, strict=True) if number]
    below = grid.numbers[i + 1 :, numeric]
    below = below[~np.isnan(below)]
    fractions = below.size and np.mean(below != np.floor(below)) > 0.5
    return bool(len(heads) > 1 and is_numbering(heads) and (fractions or not cells[0]))


def _lacks_corner(cells: list[str], body: Grid) -> bool:
    """Tell whether the header is one short, as R writes it above row names."""
    side = body.text[:, 0].tolist()
    row_names = not body.numeric[:, 0].any() or np.all(np.diff(body.numbers[:, 0]) >= 1)
    short = all(cells[:-1]) and not cells[-1] and body.filled[:, -1].mean() > 0.5
    return bool(short and row_names and len(set(side)) == len(side))
