"""Which rows of a grid are its header and its values, between titles and footnotes."""

from __future__ import annotations

import re

import numpy as np

from rvdask.core.arrays import Mask
from rvdask.io.labels import bare, is_numbering
from rvdask.io.text.grid import Grid
from rvdask.io.text.sniff import SPACES
from rvdask.io.text.words import are_units, is_blank, is_footnote, is_spoilt, is_word, statistic_of

#: Lines of details, such as ``N,516``, are looked for only so far down.
_PREAMBLE = 20
_INDEX_NAME = re.compile("(?i)name|label|index|variable|component|ticker|symbol|asset|factor")


def find_extent(grid: Grid) -> tuple[int | None, int, int]:
    """Return the header's row, and the range of the rows of values.

    A row that may be a spoilt row of values is kept among them, so that it is refused.
    """
    if grid.headed:
        return 0, 1, len(grid)
    with_numbers = np.flatnonzero(grid.numeric.any(axis=1))
    start, stop = _past_details(grid, int(with_numbers[0])), int(with_numbers[-1]) + 1
    start = int(with_numbers[with_numbers >= start][0])
    header: int | None
    if _is_header(grid[start:stop, :]):
        header, start = start, start + 1
        start += are_units(grid.text[start].tolist())
    else:
        header, start = _header_above(grid, start, grid.valued(start, stop))
    valued = grid.valued(start, stop)
    while stop < len(grid) and _continues(grid, stop, header, valued):
        stop += 1
    return header, start, stop


def _past_details(grid: Grid, start: int) -> int:
    """Skip short lines with numbers in them, if a full header follows."""
    counts, numeric = grid.filled.sum(axis=1), grid.numeric
    for i in range(start + 1, min(_PREAMBLE, len(grid) - 1)):
        cells = [cell for cell in grid.text[i].tolist() if cell]
        full = counts[i] >= max(counts.max() - 1, 3) and counts[:i].max() <= 2
        if full and not any(map(is_spoilt, cells)) and all(map(is_word, cells)):
            return i if numeric[i:].any() else start
    return start


def _is_header(grid: Grid) -> bool:
    """Tell whether the first of some rows, which has numbers, is yet a header."""
    if len(grid) < 2:
        return False
    grid = grid.trimmed()
    top, side, numeric = grid.text[0].tolist(), grid.text[1:, 0].tolist(), grid.numeric
    below = numeric[1:].any(axis=0)
    counted = [bare(cell) for j, cell in enumerate(top) if numeric[0, j]]
    if len(counted) > 1 and is_numbering(counted) and len(grid) > len(counted):
        return True
    if len(counted) > 1 and is_numbering(["1", *counted]) and side[0].startswith(("1. ", "(1) ")):
        return True  # An upper triangle without its diagonal.
    words = sum(not is_spoilt(top[j]) for j in np.flatnonzero(below & ~numeric[0]) if j)
    if 2 * words > below.sum():
        return True
    if not numeric[0, 0] and sorted(filter(None, top[1:])) == sorted(side):
        # A symmetric matrix that lost its first value looks the same, but for these.
        spoilt_corner = bool(top[0]) and (is_spoilt(top[0]) or top[0][-1].isdigit())
        return not spoilt_corner and (not numeric[1:, 0].all() or may_label(grid.numbers[1:, 0]))
    if grid.separator == SPACES and not top[-1] and sorted(filter(None, top)) == sorted(side):
        return True
    if top[1:] == ["0"]:  # pandas names a vector's only column 0.
        unnamed = not top[0] or bool(_INDEX_NAME.fullmatch(top[0]))
        return unnamed or (len(grid) > 2 and is_numbering(side))
    return len(grid) == 2 and _is_row_of_labels(grid)


def may_label(numbers: np.ndarray) -> bool:
    """Tell whether numbers could be labels, as years, codes and maturities are."""
    distinct = len(set(numbers.tolist())) == len(numbers)
    rising = bool(np.all(np.diff(numbers) > 0)) and numbers[0] > 0 and numbers[-1] >= 1
    return distinct and (rising or bool(np.all(numbers == np.floor(numbers))))


def _is_row_of_labels(grid: Grid) -> bool:
    """Tell a header of 0, 1, 2 above a single row. Two rows of that width are no square."""
    labels = [cell for cell in grid.text[0].tolist() if cell]
    return len(labels) > 2 and is_numbering(labels) and bool(grid.numeric[1].sum() >= len(labels))


def _header_above(grid: Grid, start: int, valued: Mask) -> tuple[int | None, int]:
    """Return the header among the rows without numbers, and the first row of values."""
    width = int(valued.sum())
    full = [i for i in range(start) if _is_heading(grid, i, valued)]
    while len(full) > 1 and full[-1] - full[-2] == 1 and _is_lesser(grid, full[-1], valued):
        full.pop()
    if full and start - full[-1] <= 3:
        header = full[-1]
        units = header + 1 < start and are_units(grid.text[header + 1].tolist())
        return header, header + 1 + units
    while (
        start and _has_cells(grid, start - 1, valued) and (width == 1 or _is_bare(grid, start - 1))
    ):
        start -= 1
    return None, start


def _is_heading(grid: Grid, i: int, valued: Mask) -> bool:
    cells = grid.text[i].tolist()
    above = [cells[j] for j in np.flatnonzero(valued)]
    if len(above) == 1 and above[0]:
        return not is_spoilt(above[0])
    named = sum(not is_blank(cell) for cell in cells)
    if len(above) == 1:  # R's header has no corner, but a title looks just the same.
        return False
    if not above[0] and all(map(is_word, above[1:])):  # The rows' labels are numbers.
        return True
    return named >= max(2, len(above) - (grid.separator == SPACES))


def _is_lesser(grid: Grid, i: int, valued: Mask) -> bool:
    """Tell whether the row above makes the better header, as it does over units or a bad value."""
    cells, above = grid.text[i].tolist(), grid.text[i - 1].tolist()
    if valued.sum() == 1:
        as_full = grid.filled[i - 1].sum() >= grid.filled[i].sum() - 1 and not above[0].endswith(
            ":"
        )
        lower, upper = cells[valued.argmax()], above[valued.argmax()]
        worse = any(map(str.isdigit, lower)) or (statistic_of(upper) and not statistic_of(lower))
        return are_units(cells) or bool(as_full and worse)
    return are_units(cells)


def _has_cells(grid: Grid, i: int, valued: Mask) -> bool:
    """Tell whether a row has gaps or spoilt values, and nothing else, where the values are."""
    first = int(valued.argmax())
    cells = [cell for cell in grid.text[i, first:].tolist() if cell]
    return bool(cells) and all(is_spoilt(cell) and not is_footnote(cell) for cell in cells)


def _is_bare(grid: Grid, i: int) -> bool:
    return sum(not is_blank(cell) for cell in grid.text[i].tolist()) <= 1


def _continues(grid: Grid, i: int, header: int | None, valued: Mask) -> bool:
    """Tell whether a row without numbers, under the values, is one more of them."""
    first = next(filter(None, grid.text[i].tolist()))
    if _has_cells(grid, i, valued):
        return True
    if header is not None and first in grid.text[header].tolist():
        return _is_bare(grid, i)
    if re.match(r"\(?\d+[.)] ", first):
        return _is_bare(grid, i) and not is_footnote(first.partition(" ")[2].replace(" ", ""))
    return bool(valued.sum() == 1) and not is_footnote(first)
