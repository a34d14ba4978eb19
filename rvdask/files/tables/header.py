"""What a table's first rows show: where its data start, and what each column is."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from rvdask.core.arrays import Mask
from rvdask.core.errors import InputError, note
from rvdask.core.labels import find, is_numbering
from rvdask.files.cells.cell import (
    YEAR,
    Style,
    are_units,
    is_bad_value,
    is_blank,
    is_prose,
    is_word,
)
from rvdask.files.cells.grid import CellGrid, build_grid
from rvdask.files.cells.sniff import SPACES
from rvdask.files.parts import NumberedRows
from rvdask.files.tables.columns import column_kind, style_of
from rvdask.options.reading import Reading

#: The most rows that titles and details may take.
_PREAMBLE = 50
#: A row of data may count from 0 by chance, but no further than this.
_CHANCE_COUNT = 4
#: What holds for this share of the cells under a row counts as usual for them.
_USUAL_SHARE = 0.7
#: Fewer rows than this do not show the range of a column.
_FEWEST_ROWS = 8
_LONG_WHOLE = re.compile(r"-?[0-9]+")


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
    parsed
        Those of them that are variables or weights, and are read as floats.
    indexed
        Whether the first column had no heading, and so labels the rows.
    """

    source: str
    skip: int
    width: int
    names: dict[int, str]
    numeric: frozenset[int]
    parsed: frozenset[int]
    indexed: bool
    is_text: bool
    style: Style


def find_heading(
    source: str, head: NumberedRows, separator: str, headed: bool, reading: Reading
) -> Heading:
    """Read a table's first rows."""
    head = list(head)
    style = style_of([cell for _, row in head for cell in row], separator)
    # A doubtful number is refused later, and only if its column is used.
    grid = build_grid(source, head, Style(style.decimal or "."), separator, headed)
    header, start = _find_header(grid)
    if not headed and start < len(grid):
        _refuse_doubtful_start(grid, start, header is not None)
    if start >= len(grid):
        raise InputError(f"{grid.source} has a header, but no rows. Give a table of data.")
    grid.note_left_out([i for i in range(start) if i != header])
    body = grid[start:, :]
    _refuse_decimal_commas(grid, body, header)
    # A footnote in an empty margin makes no column.
    data = (body.filled.sum(axis=1) > 1) | body.numeric.any(axis=1)
    used = np.flatnonzero(body.filled[data if data.any() else ~data].any(axis=0)).tolist()
    if header is None:
        _refuse_split_labels(grid, body)
        heads = {j: f"x{i}" for i, j in enumerate(used)}
    else:
        cells = _header_cells(grid, header, start)
        end = used[-1] + 1  # A title may reach further.
        if not any(cells[end:]) and _lacks_corner(cells[:end], body[:, :end]):
            cells = ["", *cells[:-1]]
        heads = {j: cell for j, cell in enumerate(cells) if cell or j in used}
    kinds = {j: column_kind(heads[j], body.column(j), body.numbers[:, j]) for j in heads}
    indexed = not heads[first := min(heads)]
    names = {j: head or f"column {j + 1}" for j, head in heads.items()}
    if indexed:
        names[first], kinds[first] = "index_" if "index" in heads.values() else "index", "id"
    if unnamed := [j for j in heads if not heads[j] and j != first and body.numeric[:, j].any()]:
        i, j = int(body.numeric[:, unnamed[0]].argmax()), unnamed[0]
        raise InputError(
            f"{body.place(i, j)}: {body.text[i, j]!r} stands under no heading. Name its "
            "column, or look for a stray separator or a decimal comma."
        )
    numeric = frozenset(
        j for j, kind in kinds.items() if kind in ("number", "empty") and _fit_floats(body, j)
    )
    skip = grid.row_numbers[start] - 1 if header is None else grid.row_numbers[start - 1]
    parsed, is_text = numeric & _used_columns(names, reading), bool(separator)
    if style.decimal is None and is_text:
        style = style_of(body.text[:, sorted(parsed)].ravel(), separator)
    return Heading(source, int(skip), grid.width, names, numeric, parsed, indexed, is_text, style)


def _used_columns(names: dict[int, str], reading: Reading) -> set[int]:
    """Return the columns that may be variables or weights, and are not written back."""
    labels = list(names.values())
    used = {labels[i] for i in find(labels, reading.columns or labels) if i is not None}
    if reading.weights_column is not None:
        used.add(reading.weights_column)
    used -= {reading.by, *reading.keep}
    return {j for j, name in names.items() if name in used}


def _fit_floats(body: CellGrid, j: int) -> bool:
    """Tell whether a column can be parsed as floats. Long whole numbers would lose digits."""
    return not any(map(_LONG_WHOLE.fullmatch, body.text[np.abs(body.numbers[:, j]) >= 2**53, j]))


def _find_header(grid: CellGrid) -> tuple[int | None, int]:
    """Return the header's row, and the first row of data."""
    if grid.headed:
        return 0, 1
    filled, numeric = grid.filled, grid.numeric
    counts = filled.sum(axis=1)
    valued = numeric.any(axis=0) & (2 * numeric.sum(axis=0) >= filled.sum(axis=0))
    if not valued.any():
        fullest = int(counts[:_PREAMBLE].argmax())
        return fullest, fullest + 1
    usual = np.median(counts[numeric.any(axis=1)])
    header = None
    for i in range(len(grid)):
        if grid.separator == SPACES and counts[i] > usual + 1 and is_prose(grid.row(i)):
            continue
        full = counts[i] >= max(usual - 1, min(usual, 2)) or _is_short_header(grid, i)
        if (valued & numeric[i]).any():
            details = counts[i] < usual and _header_follows(grid, i)
            if full and not details and header is None and _is_numeric_header(grid, i, valued):
                return i, i + 1
            if not details or (header is not None and counts[header] >= usual - 1):
                break
        elif full and not all(map(is_bad_value, grid.text[i, valued | filled[i]])):
            if header is None or _outranks(grid, i, header):
                header = i
        elif full and header is None:
            break
    if header is None:
        note(f"{grid.source} has no header, so its columns are x0, x1 and so on.")
        return None, i
    start = header + 1
    while start < len(grid) and _is_subheading(grid, start, valued):
        start += 1
    return header, start


def _is_subheading(grid: CellGrid, i: int, valued: Mask) -> bool:
    """Tell a header's further row from data: units, tickers, fields, or pandas' index name."""
    cells = grid.row(i)
    if are_units(cells):
        return True
    if valued.sum() < 2 or grid.numeric[i].any():
        return False
    if not any(cells[1:]):
        below = grid.text[i + 1 :, 0].tolist()[:3]
        return cells[0].isalpha() and all(cell[:1].isdigit() for cell in below)
    return not any(map(is_bad_value, grid.text[i, valued]))


def _header_cells(grid: CellGrid, header: int, start: int) -> list[str]:
    """Return the header, joined to the row beside it if only the two tell the columns apart."""
    cells = grid.row(header)
    corner, *others = grid.row(start - 1)
    if start > header + 1 and not any(others) and not is_blank(corner):
        cells[0] = corner
    valued = np.flatnonzero(grid.value_columns(start, len(grid))).tolist()
    if len({cells[j] for j in valued if cells[j]}) < len(valued):
        for top in (i for i in (header - 1, header) if 0 <= i < start - 1):
            lower = grid.row(top + 1)
            # A merged cell is stored in its first column only.
            groups: list[str] = list(accumulate(grid.text[top], lambda left, cell: cell or left))
            joined = {j: f"{groups[j]} {lower[j]}" for j in valued if groups[j] and lower[j]}
            if len(set(joined.values())) == len(valued) and grid.filled[top].sum() > 1:
                return [joined.get(j, cell) for j, cell in enumerate(cells)]
    return cells


def _is_short_header(grid: CellGrid, i: int) -> bool:
    """Tell the header of a single column with row names, which has nothing in its corner."""
    below = grid.filled[i + 1 : i + 4]
    if len(below) and below[:, :2].all() and not below[:, 2:].any() and grid.filled[i].sum() == 1:
        # Between spaces the corner does not show, but then the name has a title above it.
        name = grid.text[i, 0 if grid.separator == SPACES and i else 1]
        if is_word(name) and grid.numeric[i + 1, 1] and (name == grid.text[i, 1] or grid.width > 2):
            return True
    names_rows = grid.width == 2 and is_numbering(grid.text[i + 1 :, 0].tolist())
    return names_rows and i + 2 < len(grid) and not _are_whole(grid[i + 1 :, :])


def _header_follows(grid: CellGrid, i: int) -> bool:
    """Tell a line of details, such as ``N,516``, from a first row with many missing values."""
    rest = grid[i + 1 : _PREAMBLE, :]
    wordy = np.flatnonzero(~rest.numeric.any(axis=1)).tolist()
    return any(sum(map(is_word, rest.row(j))) > grid.filled[i].sum() for j in wordy)


def _outranks(grid: CellGrid, lower: int, upper: int) -> bool:
    """Tell whether a row makes a better header than a title or a row of groups above it."""
    cells, above = grid.entries(lower), grid.entries(upper)
    if are_units(cells) or any(map(is_bad_value, cells)):
        return False
    parted = grid.row_numbers[lower] - grid.row_numbers[upper] > lower - upper
    parted = parted or above[0].endswith(":")
    distinct = len(set(cells)) == len(cells)
    return distinct and bool(parted or len(cells) > len(set(above)) or grid.separator == SPACES)


def _is_numeric_header(grid: CellGrid, i: int, valued: Mask) -> bool:
    """Tell a header such as pandas' ``0,1,2``, or ``date,1,2,5``, from a first row of data."""
    heads = list(grid.text[i, grid.numeric[i]])
    if len(grid) - i < 3 or len(set(heads)) < len(heads):
        return False
    words = sum(not is_bad_value(cell) for cell in grid.text[i, valued & ~grid.numeric[i]])
    stands_out = _is_whole_over_fractions(grid, i)
    if words > len(heads) or (stands_out and words) or _odd_corner(grid, i) is not None:
        return True
    steps = np.abs(np.diff(grid.numbers[i, grid.numeric[i]]))
    years = all(map(YEAR.fullmatch, heads)) and np.all(steps == 1)
    counts = is_numbering(heads) and (
        stands_out or (heads[0] == "0" and len(heads) > _CHANCE_COUNT)
    )
    if len(heads) > 1 and (years or counts):
        note(f"{grid.source}: took the first row, {grid.line(i)!r:.40}, for the header.")
        return True
    return False


def _refuse_doubtful_start(grid: CellGrid, i: int, has_header: bool) -> None:
    """Refuse a first row of data that is so unlike the others that it may belong to the header."""
    heads = list(grid.text[i, grid.numeric[i]])
    if len(grid) - i < 3 or not heads:
        return
    corner, is_whole = _odd_corner(grid, i), _is_whole_over_fractions(grid, i)
    lengths = np.char.str_len(grid.text[i + 1 :, grid.numeric[i]].astype(str))
    longer_by = np.quantile(lengths, 1 - _USUAL_SHARE) - max(map(len, heads))
    is_doubtful = corner is not None and (is_whole or not is_bad_value(corner))
    if len(set(heads)) > 1 and (is_whole or longer_by > 0):
        is_doubtful = is_doubtful or _lies_far_out(grid, i)
    if not has_header and (len(set(heads)) > 1 or heads == ["0"]):
        rises = np.all(np.diff(grid.numbers[i, grid.numeric[i]]) > 0)  # As tenors do.
        counts = len(heads) > 2 and heads[0] == "0" and is_numbering(heads)
        is_doubtful = is_doubtful or is_whole or counts or bool(rises and longer_by > 2)
    if is_doubtful:
        row = grid.row_numbers[i]
        remedy = "move it further down" if has_header else "put a header of names above it"
        raise InputError(
            f"{grid.source}: row {row}, {grid.line(i)!r:.40}, may be a header or data. If it is "
            f"data, {remedy}. If not, give the range under it, #A{row + 1}:XFD."
        )


def _lies_far_out(grid: CellGrid, i: int) -> bool:
    """Tell whether most of a row's numbers are far beyond all that lie well under them."""
    row, below = grid.numbers[i, grid.numeric[i]], grid.numbers[i + 3 :, grid.numeric[i]]
    if len(below) < _FEWEST_ROWS:
        return False
    low, high = np.fmin.reduce(below), np.fmax.reduce(below)
    is_far = (np.maximum(low - row, row - high) > 3 * (high - low)) & (high > low)
    return bool(np.mean(is_far) > _USUAL_SHARE)


def _odd_corner(grid: CellGrid, i: int) -> str | None:
    """Return a row's first cell if it has no digit, and stands over dates or row numbers."""
    below = grid[i + 1 :, :]
    j = int(below.filled.any(axis=0).argmax())
    dated = np.mean([cell[:1].isdigit() for cell in below.column(j)]) > _USUAL_SHARE
    labels = dated and column_kind("row", below.column(j), below.numbers[:, j]) in ("date", "id")
    is_odd = (labels or is_numbering(below.column(j))) and not re.search(r"\d", grid.text[i, j])
    return str(grid.text[i, j]) if is_odd else None


def _is_whole_over_fractions(grid: CellGrid, i: int) -> bool:
    values = grid.numbers[i + 1 :, grid.numeric[i]]
    fractions = np.isfinite(values) & (values != np.floor(values))
    return _are_whole(grid[i : i + 1, :]) and bool(np.mean(fractions) > _USUAL_SHARE)


def _are_whole(grid: CellGrid) -> bool:
    return all(cell.lstrip("-").isdigit() for cell in grid.text[grid.numeric].tolist())


def _refuse_decimal_commas(grid: CellGrid, body: CellGrid, header: int | None) -> None:
    """Refuse pairs of whole numbers that may each be one number, as under too few headings."""
    width, above = grid.width, len(grid) - len(body) - 1
    if grid.separator != "," or width % 2 or not body.numeric[:, 0].all() or not _are_whole(body):
        return
    halved = above >= 0 and 2 * grid.filled[above if header is None else header].sum() == width
    if halved and all(part.isdigit() for part in body.column(1) if part):
        raise InputError(
            f"{body.place(0, 0)}: the rows have twice as many cells as the header, as if they had "
            "decimal commas. Save it with decimal points, and a heading for each column."
        )


def _refuse_split_labels(grid: CellGrid, body: CellGrid) -> None:
    """Refuse rows whose numbers start in different columns, after labels with spaces in them."""
    if grid.separator == SPACES:
        starts = body.numeric.argmax(axis=1)
        if starts[0] and len(odd := np.flatnonzero((starts != starts[0]) & (starts > 0))):
            raise InputError(
                f"{body.place(odd[0], 0)}: the rows' labels seem to hold spaces, which also split "
                "the cells. Save the table as CSV, or quote its labels."
            )


def _lacks_corner(cells: list[str], body: CellGrid) -> bool:
    """Tell whether the header is one short, as R writes it above row names."""
    side = body.column(0)
    rising = np.all(np.diff(body.numbers[:, 0]) >= 1)
    sampled = body.separator == SPACES and all(map(str.isdigit, side))
    row_names = not body.numeric[:, 0].any() or rising or sampled
    short = all(cells[:-1]) and not cells[-1] and body.filled[:, -1].mean() > 0.5
    return bool(short and row_names and len(set(side)) == len(side))
