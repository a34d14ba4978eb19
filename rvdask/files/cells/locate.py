"""Finding a matrix in a grid: its rows between titles and footnotes, and then its labels."""

from __future__ import annotations

import re

import numpy as np

from rvdask.core.arrays import Mask
from rvdask.core.errors import InputError, note
from rvdask.core.labels import (
    Labels,
    bare,
    could_be_labels,
    is_numbering,
    is_ordinal_numbering,
    listed,
)
from rvdask.files.cells.cell import (
    YEAR,
    are_units,
    is_bad_value,
    is_blank,
    is_footnote,
    is_word,
    statistic_of,
)
from rvdask.files.cells.grid import CellGrid
from rvdask.files.cells.matrix import LabelledMatrix
from rvdask.files.cells.printouts import PREAMBLE_ROWS, undo_printing, without_stars
from rvdask.files.cells.sniff import SPACES

#: A word with a separator inside it, which is not between brackets.
_RUN_ON = re.compile(r"[^(\[]*[,;]\S")
_INDEX_NAME = re.compile("(?i)name|label|index|variable|component|ticker|symbol|asset|factor")


def find_matrix(grid: CellGrid) -> LabelledMatrix:
    """Return a grid's numbers and labels. What stands around them is noted."""
    grid, starred = without_stars(undo_printing(grid.trimmed()))
    if not grid.numeric[grid.headed :].any():
        raise InputError(
            f"{grid.source} holds no numbers: it starts with {grid.line(0)!r:.60}. "
            "Give a file of numbers."
        )
    header, start, stop = (0, 1, len(grid)) if grid.headed else _find_rows(grid)
    if around := [i for i in range(len(grid)) if i != header and not start <= i < stop]:
        grid.note_left_out(around)
        grid = grid.without_rows(around).trimmed()
    body = grid[int(header is not None) :, :]
    headings = None if header is None else _headings(grid.row(0), body)
    rows, inner = _find_columns(body, headings)
    if grid.separator == SPACES and rows and all(map(_RUN_ON.match, rows)):
        raise InputError(
            f"{grid.place(int(header is not None), 0)}: split at its commas or semicolons, "
            f"{body.line(0)!r:.60} holds no numbers. Put each number alone in its cell."
        )
    body = body[:, inner]
    columns = None if headings is None else tuple(headings[inner])
    return LabelledMatrix(grid.source, body.numbers, rows, columns, body, starred)


def _find_rows(grid: CellGrid) -> tuple[int | None, int, int]:
    """Return the header's row, and the range of the rows of values.

    A row that may be a damaged row of values is kept among them, so that it is refused.
    """
    with_numbers = np.flatnonzero(grid.numeric.any(axis=1))
    start = int(with_numbers[with_numbers >= _header_under_details(grid)][0])
    stop = int(with_numbers[-1]) + 1
    header: int | None
    if _starts_with_header(grid[start:stop, :].trimmed()):
        header, start = start, start + 1 + are_units(grid.row(start + 1))
    else:
        header, start = _header_above(grid, start, grid.value_columns(start, stop))
    valued = grid.value_columns(start, stop)
    while stop < len(grid) and _continues_values(grid, stop, header, valued):
        stop += 1
    return header, start, stop


def _header_under_details(grid: CellGrid) -> int:
    """Return the row of a full header under short lines such as ``N,516``, or else 0."""
    counts, first = grid.filled.sum(axis=1), int(grid.numeric.any(axis=1).argmax())
    for i in range(first + 1, min(PREAMBLE_ROWS, len(grid) - 1)):
        full = counts[i] >= max(counts.max() - 1, 3) and counts[:i].max() <= 2
        if full and all(is_word(cell) and not is_bad_value(cell) for cell in grid.entries(i)):
            return i if grid.numeric[i:].any() else 0
    return 0


def _starts_with_header(grid: CellGrid) -> bool:
    """Tell whether the first row is a header, although it has numbers in it."""
    if len(grid) < 2:
        return False
    top, side, numeric = grid.row(0), grid.column(0)[1:], grid.numeric
    below = numeric[1:].any(axis=0)
    counted = [bare(cell) for cell in grid.text[0, numeric[0]]]
    if len(counted) > 1 and is_numbering(counted) and len(grid) > len(counted):
        return True
    if len(counted) > 1 and is_numbering(["1", *counted]) and side[0].startswith(("1. ", "(1) ")):
        return True  # An upper triangle without its diagonal.
    words = sum(not is_bad_value(top[j]) for j in np.flatnonzero(below & ~numeric[0]) if j)
    if 2 * words > below.sum():
        return True
    if not numeric[0, 0] and sorted(filter(None, top[1:])) == sorted(side):
        # A symmetric matrix that lost its first value looks the same, but for these signs.
        lost_value = bool(top[0]) and (is_bad_value(top[0]) or top[0][-1].isdigit())
        return not lost_value and (not numeric[1:, 0].all() or could_be_labels(grid.numbers[1:, 0]))
    labels = grid.entries(0)
    if grid.separator == SPACES and not top[-1] and sorted(labels) == sorted(side):
        return True
    # pandas names a vector's only column 0, and people name it by a year.
    if len(top) == 2 and (top[1] == "0" or YEAR.fullmatch(top[1])):
        unnamed = not top[0] or bool(_INDEX_NAME.fullmatch(top[0]))
        return unnamed or (len(grid) > 2 and is_numbering(side))
    # Such as 0, 1, 2 above a single row. Two rows of that width are no square.
    return bool(len(grid) == 2 < len(labels) <= numeric[1].sum()) and is_numbering(labels)


def _header_above(grid: CellGrid, start: int, valued: Mask) -> tuple[int | None, int]:
    """Return the header among the rows without numbers, and the first row of values."""
    found = [i for i in range(start) if _could_be_header(grid, i, valued)]
    while found and found[-1] - 1 in found[-2:] and _is_subheading(grid, found[-1], valued):
        found.pop()
    if found and start - (header := found[-1]) <= 3:
        return header, header + 1 + (header + 1 < start and are_units(grid.row(header + 1)))
    while start and _has_only_bad_values(grid, start - 1, valued):
        if valued.sum() != 1 and _count_named(grid, start - 1) > 1:
            break
        start -= 1
    return None, start


def _could_be_header(grid: CellGrid, i: int, valued: Mask) -> bool:
    first, *others = grid.text[i, valued]
    if not others:  # R's header has no corner, but a title looks just the same.
        return not is_bad_value(first)
    if not first and all(map(is_word, others)):  # The rows' labels are numbers.
        return True
    return _count_named(grid, i) >= max(2, len(others) + (grid.separator != SPACES))


def _is_subheading(grid: CellGrid, i: int, valued: Mask) -> bool:
    """Tell whether the row above makes the better header, as it does over units or a bad value."""
    if are_units(grid.row(i)):
        return True
    upper, lower = grid.text[i - 1 : i + 1, valued.argmax()]
    as_full = len(grid.entries(i - 1)) >= len(grid.entries(i)) - 1
    worse = any(map(str.isdigit, lower)) or (statistic_of(upper) and not statistic_of(lower))
    return bool(valued.sum() == 1 and as_full and worse and not grid.text[i - 1, 0].endswith(":"))


def _has_only_bad_values(grid: CellGrid, i: int, valued: Mask) -> bool:
    """Tell whether a row has missing or damaged values, and nothing else, under the header."""
    cells = [cell for cell in grid.text[i, valued.argmax() :] if cell]
    return bool(cells) and all(is_bad_value(cell) and not is_footnote(cell) for cell in cells)


def _count_named(grid: CellGrid, i: int) -> int:
    return sum(not is_blank(cell) for cell in grid.row(i))


def _continues_values(grid: CellGrid, i: int, header: int | None, valued: Mask) -> bool:
    """Tell whether a row without numbers, under the values, is one more of them."""
    first, label_only = grid.entries(i)[0], _count_named(grid, i) <= 1
    if _has_only_bad_values(grid, i, valued):
        return True
    if header is not None and first in grid.row(header):
        return label_only
    if re.match(r"\(?\d+[.)] ", first):
        return label_only and not is_footnote(first.partition(" ")[2].replace(" ", ""))
    # Only a matrix whose header names its rows shows by itself that it has them all.
    is_open = header is not None and grid.entries(i - 1)[0] not in grid.row(header)
    follows_on = is_open and label_only and grid.row_numbers[i] == grid.row_numbers[i - 1] + 1
    is_labelled = not valued[grid.filled[i].argmax()]
    return bool(valued.sum() == 1 or (follows_on and is_labelled)) and not is_footnote(first)


def _headings(header: list[str], body: CellGrid) -> list[str]:
    """Return the header's cell above each column. R leaves out the corner, and spaces hide it."""
    *names, last = header
    if names and all(names) and not last and body.filled[:, -1].any():
        side = body.column(0)
        if not body.numeric[:, 0].any() or is_numbering(side) or sorted(side) == sorted(names):
            return ["", *names]
    return header


def _find_columns(body: CellGrid, headings: list[str] | None) -> tuple[Labels | None, slice]:
    """Return the rows' labels, and the columns of values between those of labels and remarks."""
    if headings and (empty := _empty_margins(body, headings)) != (0, 0):
        start, stop = empty[0], body.width - empty[1]
        shown = [*headings[:start], *headings[stop:]]
        note(f"{body.source}: left out the empty cells under {listed(shown)}.")
        rows, inner = _find_columns(body[:, start:stop], headings[start:stop])
        return rows, slice(inner.start + start, inner.stop + start)
    left, right = int(body.width > 1 and _has_numeric_labels(body, headings)), body.width
    while left < right - 1 and _is_text_column(body, left):
        left += 1
    while right > left + 1 and len(body) > 1 and _is_text_column(body, right - 1):
        right -= 1
    outer = {j: tuple(body.column(j)) for j in [*range(left), *range(right, body.width)]}
    worded = [j for j, cells in outer.items() if not is_ordinal_numbering(cells)]
    distinct = [j for j, cells in outer.items() if all(cells) and len(set(cells)) == len(cells)]
    named = [j for j in distinct if j in worded]
    echoed = [j for j in named if headings and set(outer[j]) & set(headings)]
    chosen = next(iter(echoed or named or distinct or range(left)), None)
    if spare := [j for j in worded if j != chosen]:
        shown = [(headings and headings[j]) or next(filter(None, outer[j]), "") for j in spare]
        note(f"{body.source}: left out the columns of text {listed(shown)}.")
    return None if chosen is None else outer[chosen], slice(left, right)


def _empty_margins(body: CellGrid, headings: list[str]) -> tuple[int, int]:
    """Count the columns at each side that have only a heading, and are no part of a triangle."""
    used = np.flatnonzero(body.filled.any(axis=0))
    if len(body) < 2 or not len(used):
        return 0, 0
    first, last = int(used[0]), int(used[-1])
    is_spare = body.filled[:, first].all() or _INDEX_NAME.fullmatch(headings[0])
    is_square = body.numeric[:, last].all() and body.numeric.all(axis=0).sum() == len(body)
    return first if is_spare else 0, body.width - 1 - last if is_square else 0


def _is_text_column(body: CellGrid, j: int) -> bool:
    numeric = body.numeric[:, j]
    words = [cell for cell in body.text[~numeric, j] if not is_blank(cell)]
    if numeric.any():
        return j == 0 and len(words) > numeric.sum()
    # On the left, labels such as PM2.5 are likelier than a whole column of damaged values.
    return bool(words) and ((j == 0 and len(body) > 1) or not all(map(is_bad_value, words)))


def _has_numeric_labels(body: CellGrid, headings: list[str] | None) -> bool:
    """Tell whether the first column labels the rows, even if it holds numbers."""
    cells, height = body.column(0), len(body)
    if headings is not None and (not headings[0] or sorted(cells) == sorted(headings[1:])):
        return True
    if height < 2 or not is_ordinal_numbering(cells):
        return False
    if _is_text_column(body, 1) or body.width == height + 1:
        return True
    if body.width != 2 or (height == 2 and (headings is None or is_numbering(headings[1:]))):
        return False
    # Between commas, 1,5 and 2,25 may be one column with decimal commas.
    whole = all(map(str.isdigit, body.column(1)))
    return headings is not None or not (whole and body.separator == ",")
