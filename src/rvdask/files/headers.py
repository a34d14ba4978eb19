"""What a table's first rows show: where its data start, and what each column is."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from rvdask.core.errors import InputError, note
from rvdask.files.cells import Style
from rvdask.files.columns import kind_of
from rvdask.files.delimited import SPACES
from rvdask.files.grids import Grid, Mask
from rvdask.files.labels import is_numbering, listed
from rvdask.files.words import are_units, is_spoilt

#: Titles and details are looked for only so far down.
_PREAMBLE = 50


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
    indexed
        Whether the first column had no heading, and so labels the rows.
    """

    source: str
    skip: int
    width: int
    names: dict[int, str]
    numeric: frozenset[int]
    indexed: bool
    style: Style


def find_heading(grid: Grid) -> Heading:
    """Read the grid of a table's first rows."""
    header, start = _find_header(grid)
    if start >= len(grid):
        raise InputError(f"{grid.source} has a header, but no rows. Give a table of data.")
    if around := [grid.line(i) for i in range(start) if i != header]:
        note(f"{grid.source}: left out the text {listed(around, 3)}.")
    body = grid[start:, :]
    used = np.flatnonzero(body.filled.any(axis=0)).tolist()
    if header is None:
        _refuse_decimal_commas(grid, body)
        heads = {j: f"x{i}" for i, j in enumerate(used)}
    else:
        cells: list[str] = grid.text[header].tolist()
        cells = ["", *cells[:-1]] if _lacks_corner(cells, body) else cells
        heads = {j: cell for j, cell in enumerate(cells) if cell or j in used}
    kinds = {j: kind_of(heads[j], body.text[:, j].tolist(), body.numbers[:, j]) for j in heads}
    indexed = not heads[first := min(heads)]
    names = {j: head or f"column {j + 1}" for j, head in heads.items()}
    if indexed:
        names[first], kinds[first] = "index" + "_" * ("index" in heads.values()), "id"
    for j in [j for j in heads if not heads[j] and j != first and body.numeric[:, j].any()]:
        i = int(body.numeric[:, j].argmax())
        raise InputError(
            f"{body.place(i, j)}: {str(body.text[i, j])!r} stands under no heading. Name its "
            "column, or look for a stray separator or a decimal comma."
        )
    numeric = frozenset(j for j, kind in kinds.items() if kind in ("number", "empty"))
    skip = grid.row_numbers[start] - 1 if header is None else grid.row_numbers[start - 1]
    return Heading(
        grid.source, int(skip), grid.numbers.shape[1], names, numeric, indexed, grid.style
    )


def _find_header(grid: Grid) -> tuple[int | None, int]:
    """Return the header's row, and the first row of data."""
    if grid.headed:
        return 0, 1
    filled, numeric = grid.filled, grid.numeric
    counts = filled.sum(axis=1)
    valued = numeric.any(axis=0) & (2 * numeric.sum(axis=0) >= filled.sum(axis=0))
    if not valued.any():
        return int(counts[:_PREAMBLE].argmax()), int(counts[:_PREAMBLE].argmax()) + 1
    usual = np.median(counts[numeric.any(axis=1)])
    header = None
    for i in range(len(grid)):
        cells = grid.text[i].tolist()
        full = counts[i] >= max(usual - 1, min(usual, 2)) or _is_short_header(grid, i)
        if (valued & numeric[i]).any():
            if full and _is_numeric_header(grid, i, valued, header is None):
                return i, i + 1
            if (
                full
                or (header is not None and counts[header] >= usual - 1)
                or not _header_follows(grid, i)
            ):
                break
        elif full and not all(is_spoilt(cells[j]) for j in np.flatnonzero(valued | filled[i])):
            if header is None or _outranks(grid, i, header):
                header = i
        elif full and header is None:
            break
    if header is None:
        note(f"{grid.source} has no header, so its columns are x0, x1 and so on.")
        return None, i
    units = header + 1 < len(grid) and are_units(grid.text[header + 1].tolist())
    return header, header + 1 + units


def _is_short_header(grid: Grid, i: int) -> bool:
    """Tell R's header above one column with row names."""
    names_rows = grid.numbers.shape[1] == 2 and is_numbering(grid.text[i + 1 :, 0].tolist())
    return names_rows and i + 2 < len(grid) and not _are_whole(grid[i + 1 :, :])


def _header_follows(grid: Grid, i: int) -> bool:
    """Tell a line of details, such as ``N,516``, from a first row with many gaps."""
    rest = grid[i + 1 : _PREAMBLE, :]
    wordy = ~rest.numeric.any(axis=1) & (rest.filled.sum(axis=1) > grid.filled[i].sum())
    return bool(wordy.any())


def _outranks(grid: Grid, lower: int, upper: int) -> bool:
    """Tell whether a row makes a better header than a title or a row of groups above it."""
    cells, above = ([cell for cell in grid.text[i].tolist() if cell] for i in (lower, upper))
    if are_units(cells) or any(map(is_spoilt, cells)):
        return False
    parted = grid.row_numbers[lower] - grid.row_numbers[upper] > 1 or above[0].endswith(":")
    distinct = len(set(cells)) == len(cells)
    return distinct and bool(parted or len(cells) > len(set(above)) or grid.separator == SPACES)


def _is_numeric_header(grid: Grid, i: int, valued: Mask, first: bool) -> bool:
    """Tell a header such as pandas' ``0,1,2``, or ``date,1,2,5``, from a first row of data."""
    cells, numeric, below = grid.text[i].tolist(), grid.numeric[i], grid[i + 1 :, :]
    heads = [cells[j] for j in np.flatnonzero(numeric)]
    if not first or len(below) < 2 or len(set(heads)) < len(heads):
        return False
    words = sum(not is_spoilt(cells[j]) for j in np.flatnonzero(valued & ~numeric))
    corner = int(below.filled.any(axis=0).argmax())
    side = below.text[:, corner].tolist()
    # Such as a word over dates, or nothing over row numbers.
    odd_corner = not re.search(r"\d", cells[corner]) and (
        is_numbering(side) or (not valued[corner] and all(re.match(r"\d", c) for c in side))
    )
    whole = _are_whole(grid[i : i + 1, :])
    values = below.numbers[:, numeric]
    stand_out = whole and np.mean(np.isfinite(values) & (values != np.floor(values))) > 0.8
    counting = is_numbering(heads) and len(heads) > 2 and heads[0] == "0"
    if words > len(heads) or odd_corner or (stand_out and words):
        return True
    if counting or (stand_out and len(heads) > 1 and is_numbering(heads)):
        note(f"{grid.source}: took the first row, {grid.line(i)!r:.40}, for the header.")
        return True
    if stand_out and len(heads) > 2 and np.all(np.diff(grid.numbers[i, numeric]) > 0):
        raise InputError(
            f"{grid.source}: row {grid.row_numbers[i]}, {grid.line(i)!r:.40}, may be a header or "
            "data. Give the table a header of names that are not numbers."
        )
    return False


def _are_whole(grid: Grid) -> bool:
    return all(cell.lstrip("-").isdigit() for cell in grid.text[grid.numeric].tolist())


def _refuse_decimal_commas(grid: Grid, body: Grid) -> None:
    """Refuse pairs of whole numbers that may each be one number, as under a single heading."""
    if grid.separator == "," and grid.numbers.shape[1] == 2 and body.numeric[:, 0].all():
        parts = body.text[:, 1].tolist()
        hinted = len(body) < len(grid) or any(re.fullmatch(r"|0\d+", part) for part in parts)
        if hinted and _are_whole(body) and all(part.isdigit() for part in parts if part):
            raise InputError(
                f"{body.place(0, 0)}: this may be one column with decimal commas, or two columns. "
                "Save it with decimal points, and a heading for each column."
            )


def _lacks_corner(cells: list[str], body: Grid) -> bool:
    """Tell whether the header is one short, as R writes it above row names."""
    side = body.text[:, 0].tolist()
    row_names = not body.numeric[:, 0].any() or np.all(np.diff(body.numbers[:, 0]) >= 1)
    short = all(cells[:-1]) and not cells[-1] and body.filled[:, -1].mean() > 0.5
    return bool(short and row_names and len(set(side)) == len(side))
