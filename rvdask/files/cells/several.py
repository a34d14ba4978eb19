"""Files that hold several tables: where each lies, and picking one.

A new table begins where values resume under a header or a title of their own. That can be told
from a stream of rows. A whole grid shows more: tables side by side, and blocks that only repeat.
"""

from __future__ import annotations

import re
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rvdask.core.arrays import Indices
from rvdask.core.errors import InputError
from rvdask.core.text import counted
from rvdask.files.cells.cell import cell_text, holds_number, is_bad_value, is_prose
from rvdask.files.cells.grid import CellGrid
from rvdask.files.cells.printouts import PREAMBLE_ROWS, undo_printing
from rvdask.files.cells.sniff import SPACES
from rvdask.files.parts import Area, NumberedRows, column_letters

_LETTERS = re.compile(r"[^\W\d]{2}")
#: Such as PM2.5, which would otherwise pass for a damaged value.
_CODED_NAME = re.compile(r"[^\W\d]+\d")
_LISTED_TABLES = 20


@dataclass(frozen=True)
class FoundTable:
    """Where a table lies, with its titles. It ``is_narrow`` if a row has just one number."""

    area: Area
    rows: int
    title: str = ""
    has_header: bool = False
    is_narrow: bool = False

    def __str__(self) -> str:
        column = f", column {column_letters(self.area.left)}" if self.area.left > 1 else ""
        title = f", {self.title!r:.70}" if self.title else ""
        return f"{counted(self.rows, 'row')} from row {self.area.top:,}{column}{title}"


def pick_table(source: str, tables: Sequence[FoundTable], number: int) -> Area:
    """Return where the table of a given number lies."""
    if len(tables) <= 1 and number == 1:
        return Area()
    if not 1 <= number <= len(tables):
        found = f"tables are:\n{_listing('', tables)}\n" if tables[1:] else "only table is #1. "
        raise InputError(
            f"{source}: there is no such table. The file's {found}For any other part, give a range "
            "of cells, such as #B2:F6."
        )
    return tables[number - 1].area


def are_several(tables: Sequence[FoundTable]) -> bool:
    """Tell several tables from one that stands under lines of details, such as ``N,516``."""
    for above in tables[:-1]:
        is_lesser = not tables[-1].is_narrow or tables[-1].has_header > above.has_header
        if not (above.is_narrow and above.rows <= PREAMBLE_ROWS and is_lesser):
            return True
    return False


def refuse_several(source: str, tables: Sequence[FoundTable]) -> None:
    """List the tables of a file that has more than one."""
    if are_several(tables):
        raise InputError(
            f"{source} holds {len(tables):,} tables:\n{_listing(source, tables)}\n"
            "Pick one by its number, as shown, or give a range of cells, such as #B2:F6."
        )


def _listing(source: str, tables: Sequence[FoundTable]) -> str:
    lines = [f"  {source}#{i}  {table}" for i, table in enumerate(tables[:_LISTED_TABLES], 1)]
    if len(tables) > _LISTED_TABLES:
        lines.append("  and so on")
    return "\n".join(lines)


class _Row(NamedTuple):
    number: int
    cells: Sequence[Any]
    after_gap: bool

    @property
    def entries(self) -> list[str]:
        return list(filter(None, map(cell_text, self.cells)))

    @property
    def value_columns(self) -> list[int]:
        return [j for j, cell in enumerate(self.cells) if holds_number(cell)]


@dataclass
class _Run:
    """Rows of values, from ``first`` to ``last``, and the rows of words above them."""

    top: int
    above: list[_Row]
    first: _Row
    last: _Row
    rows: int = 1

    @property
    def header(self) -> _Row | None:
        return _header_among(self.above, self.first)

    @property
    def is_table(self) -> bool:
        """A single row is only a title with a number in it, unless it has a header."""
        return self.rows > 1 or (self.header is not None and len(self.first.value_columns) > 1)

    def table(self, top: int, bottom: int) -> FoundTable:
        header = self.header
        titles = [row for row in self.above if row is not header] or self.above
        title = " ".join(titles[-1].entries) if titles else ""
        is_narrow = max(len(self.first.value_columns), len(self.last.value_columns)) < 2
        return FoundTable(Area(top, bottom), self.rows, title, header is not None, is_narrow)


def tables_in_rows(rows: NumberedRows, separator: str) -> list[FoundTable]:
    """Find the tables that have their own headers or titles, in rows of any number."""
    runs: list[_Run] = []
    words: deque[_Row] = deque(maxlen=PREAMBLE_ROWS)
    previous = 0
    for number, cells in rows:
        if not any(map(cell_text, cells)):
            continue
        row, previous = _Row(number, cells, number > previous + 1), number
        if not _has_values(row, separator, runs[-1] if runs else None):
            words.append(row)
            continue
        if runs and not (words and _starts_new_table(list(words), runs[-1], row)):
            runs[-1].last, runs[-1].rows = row, runs[-1].rows + 1
        else:
            runs.append(_Run(_top(list(words), row), list(words), row, row))
        words.clear()
    runs = [run for run in runs if run.is_table]
    end = next((row.number for row in words if row.after_gap), sys.maxsize)
    edges = pairwise([1, *(run.top for run in runs[1:]), end])
    return [run.table(top, stop - 1) for run, (top, stop) in zip(runs, edges, strict=False)]


def _has_values(row: _Row, separator: str, run: _Run | None) -> bool:
    """Tell a row of values from words, and from a title or a header with numbers in it."""
    if not any(map(holds_number, row.cells)):
        return False
    if separator == SPACES and is_prose(row.cells):
        return False
    if run is None or not row.after_gap or run.rows < 2:
        return True
    is_header_again = row.cells == run.first.cells and not holds_number(row.cells[0])
    is_short = len(row.entries) <= 2 and len(row.value_columns) == 1
    return not (is_header_again or (is_short and len(run.last.value_columns) > 2))


def _header_among(words: list[_Row], values: _Row) -> _Row | None:
    """Return the last row that has a different word over each of the values."""
    columns = values.value_columns
    for row in words[::-1]:
        heads = [cell_text(row.cells[j]) for j in columns if j < len(row.cells)]
        named = {head for head in heads if not is_bad_value(head) or _CODED_NAME.match(head)}
        if len(named) >= max(len(columns) - 1, min(len(columns), 2)):
            return row
    return None


def _starts_new_table(words: list[_Row], run: _Run, values: _Row) -> bool:
    """Tell whether rows of words begin a new table, and are not damaged rows of the last."""
    header, is_apart = _header_among(words, values), any(row.after_gap for row in words)
    if header is None:
        titles = [row.entries for row in words if len(row.entries) == 1 or row.value_columns]
        return is_apart and any(_LETTERS.search(t[0]) or holds_number(t[-1]) for t in titles)
    is_repeated = any(row.cells == header.cells for row in run.above)
    return is_apart or is_repeated or len(values.value_columns) > 2


def _top(words: list[_Row], values: _Row) -> int:
    """Return where a table's titles begin. Lines right under the table above are its own."""
    header = _header_among(words, values) or values
    apart = [row for row in words if row.after_gap and row.number <= header.number]
    return (apart or words or [values])[0].number


def tables_in_grid(grid: CellGrid) -> list[FoundTable]:
    """Find all the tables in a grid. What a package prints in several bands is one."""
    if grid.headed or len(tables := list(_tables(grid))) < 2:
        return []
    unprinted = undo_printing(grid)
    return tables if unprinted is grid else list(_tables(unprinted))


def _tables(grid: CellGrid) -> Iterator[FoundTable]:
    for left, right in pairwise([1, *_side_by_side(grid), sys.maxsize]):
        side = Area(left=left, right=right - 1)
        band = grid.within(side)
        rows = zip(band.row_numbers.tolist(), map(band.row, range(len(band))), strict=True)
        for table in tables_in_rows(rows, grid.separator):
            table = replace(table, area=replace(table.area, left=side.left, right=side.right))
            yield from _blocks(table, band.within(table.area))


def _side_by_side(grid: CellGrid) -> list[int]:
    """Return the columns where, after an empty one, the labels of another table begin."""
    numbers, labels = grid.numeric.sum(axis=0), (grid.filled & ~grid.numeric).sum(axis=0)
    return [
        int(grid.column_numbers[j])
        for j in np.flatnonzero(np.diff(grid.column_numbers) > 1) + 1
        if j > 1 and not numbers[j] and labels[j] > 1 and numbers[:j].any() and numbers[j:].any()
    ]


def _blocks(table: FoundTable, grid: CellGrid) -> list[FoundTable]:
    """Split a table whose rows of values are several blocks, without headers of their own."""
    valued = np.flatnonzero(grid.numeric.any(axis=1))
    if len(valued) < 4:
        return [table]
    is_unbroken = valued[-1] - valued[0] < len(valued)  # Then a slice spares a copy.
    body = grid[slice(valued[0], valued[-1] + 1) if is_unbroken else valued, :].trimmed()
    if len(starts := _stacked(body) or _repeated(body)) < 2:
        return [table]
    lines = body.row_numbers.tolist()
    ends = [*(lines[start - 1] for start in starts[1:]), table.area.bottom]
    tops = [lines[starts[0]] if starts[0] else table.area.top, *(end + 1 for end in ends[:-1])]
    return [
        FoundTable(replace(table.area, top=top, bottom=end), stop - start)
        for top, end, (start, stop) in zip(tops, ends, pairwise([*starts, len(body)]), strict=True)
    ]


def _stacked(body: CellGrid) -> list[int]:
    """Return where each matrix starts, under a row of their height, their width and their count."""
    if body.width < 3:
        return []
    height, width, count = body.numbers[0, :3]
    fits = height * count == len(body) - 1 and np.all(body.numeric[1:].sum(axis=1) == width)
    is_stack = fits and height > 1 and count > 1 and height % 1 == count % 1 == 0
    return list(range(1, len(body), int(height))) if is_stack else []


def _repeated(body: CellGrid) -> list[int]:
    """Return where blocks start that stand apart: the same labels again, or too many rows."""
    starts: Indices = np.flatnonzero(np.diff(body.row_numbers, prepend=-1) > 1)
    labels = np.flatnonzero(~body.numeric.any(axis=0))
    if len(labels) == 1:
        side = body.text[:, labels[0]]
        starts = starts[side[starts] == side[0]]
    sizes = np.diff(starts, append=len(body))
    are_matrices = not len(labels) and sizes.max() <= body.width < len(body)
    return starts.tolist() if sizes.min() > 1 and (len(labels) == 1 or are_matrices) else []
