"""A grid of cells, each with its text, its number and its place in the file."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError, note
from rvdask.core.labels import listed
from rvdask.core.target import MAX_COMPONENTS
from rvdask.files.cells.cell import Style, read_cell
from rvdask.files.cells.sniff import count_cells, find_separator, split_rows
from rvdask.files.parts import Area, NumberedRows

MAX_CELLS = (MAX_COMPONENTS + 100) ** 2
MAX_ROWS = 2**20
#: The most columns of a table, as in a spreadsheet.
MAX_COLUMNS = 2**14

_BARE_NUMBERS = {".": re.compile(r"[-+.0-9eE]*"), ",": re.compile(r"[-+,0-9eE]*")}
_RULE = re.compile(r"[-=_+:|]{3,}")


class RawCells(NamedTuple):
    """Rows of numbers, text, dates or None, and whether the first is known to be a header.

    ``rows`` can be read more than once. ``table`` is the number of the table among them that
    the path asks for.
    """

    rows: Iterable[Sequence[Any]]
    headed: bool = False
    table: int | None = None

    def numbered(self) -> NumberedRows:
        """Return the rows that have any cells, with their numbers."""
        return ((number, row) for number, row in enumerate(self.rows, start=1) if len(row))

    @classmethod
    def of_frame(cls, frame: Any) -> RawCells:
        """Return a DataFrame's header and rows, with its index unless that only counts them."""
        rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
        header = [str(label) for label in frame.columns]
        if list(frame.index) != list(range(len(frame))):
            header = ["", *header]
            rows = [[str(label), *row] for label, row in zip(frame.index, rows, strict=True)]
        return cls([header, *rows], headed=True)


@dataclass(frozen=True, eq=False)
class CellGrid:
    """A rectangle of cells, without comment lines and empty rows.

    Attributes
    ----------
    source : str
        The file or option, for messages.
    text : ndarray of str, shape (rows, columns)
        Cleaned; empty where the cell is.
    numbers : ndarray, shape (rows, columns)
        NaN where the cell is not a number.
    row_numbers, column_numbers : ndarray of int
        Where each row and column was in the file, counting from 1.
    separator : str
        Empty unless the file is text.
    headed : bool
        Whether the format says that the first row is a header.
    """

    source: str
    text: NDArray[Any]
    numbers: Array
    row_numbers: NDArray[np.intp]
    column_numbers: NDArray[np.intp]
    style: Style
    separator: str
    headed: bool

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, where: tuple[Any, Any]) -> CellGrid:
        rows, columns = where
        return replace(
            self,
            text=self.text[rows][:, columns],
            numbers=self.numbers[rows][:, columns],
            row_numbers=self.row_numbers[rows],
            column_numbers=self.column_numbers[columns],
        )

    @property
    def width(self) -> int:
        return len(self.column_numbers)

    @cached_property
    def filled(self) -> Mask:
        return np.asarray(self.text != "")

    @cached_property
    def numeric(self) -> Mask:
        return ~np.isnan(self.numbers)

    def value_columns(self, start: int, stop: int) -> Mask:
        """Return which columns have a number in a range of rows."""
        return np.asarray(self.numeric[start:stop].any(axis=0))

    def row(self, i: int) -> list[str]:
        return list(self.text[i])

    def column(self, j: int) -> list[str]:
        return list(self.text[:, j])

    def entries(self, i: int) -> list[str]:
        """Return the cells of a row that are not empty."""
        return list(filter(None, self.text[i]))

    def without_rows(self, rows: Sequence[int]) -> CellGrid:
        return self[np.setdiff1d(np.arange(len(self)), rows), :]

    def within(self, area: Area) -> CellGrid:
        """Return the cells in an area of the file, without the rows that are empty there."""
        columns = (area.left <= self.column_numbers) & (self.column_numbers <= area.right)
        rows = (area.top <= self.row_numbers) & (self.row_numbers <= area.bottom)
        if rows.all() and columns.all():
            return self
        return self[rows & self.filled[:, columns].any(axis=1), columns]

    def trimmed(self) -> CellGrid:
        """Return the grid without its empty columns."""
        used = self.filled.any(axis=0)
        return self if used.all() else self[:, used]

    def cells(self) -> list[list[str | float]]:
        """Return the rows: a float for each number, else the text, which may be empty."""
        return list(np.where(self.numeric, self.numbers.astype(object), self.text).tolist())

    def line(self, i: int) -> str:
        """Return a row's text."""
        return " ".join(self.entries(i))

    def place(self, i: int, j: int) -> str:
        """Return where a cell is, as a message's opening."""
        return f"{self.source}, row {self.row_numbers[i]}, column {self.column_numbers[j]}"

    def note_left_out(self, rows: Sequence[int]) -> None:
        """Tell the user of rows, such as titles, that are not read."""
        if rows:
            note(f"{self.source}: left out the text {listed(map(self.line, rows), 3)}.")


def check_cells(source: str, cells: int, rows: int = 0) -> None:
    """Refuse a vector or matrix past the limits, before it is built."""
    if cells > MAX_CELLS or rows > MAX_ROWS:
        raise InputError(
            f"{source} is larger than the limit for a vector or matrix: {MAX_COMPONENTS:,} "
            f"variables, and {MAX_ROWS:,} rows. Give a table of data as like, or a factor model "
            "as loadings."
        )


def check_width(source: str, columns: int) -> None:
    """Refuse a table or a matrix that is too wide, before it is parsed."""
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has {columns:,} columns, more than the limit of {MAX_COLUMNS:,}. If each is "
            "an observation, transpose it. Otherwise save only the columns that you need."
        )


def text_grid(source: str, text: str, area: Area | None = None) -> CellGrid:
    """Split text, or an area of it, into a grid, at the separator that suits it best."""
    check_cells(source, 0, max(text.count("\n"), text.count("\r")) - 1)
    lines = [line + "\n" for line in re.split("\r\n|\r|\n", text.rstrip("\x1a"))]
    area = area or Area()
    separator = find_separator(lines[area.top - 1 : area.bottom])
    widths = sorted(count_cells(line, separator) for line in lines[:20])
    check_width(source, min(widths[-3:]) if len(widths) > 2 else 0)  # A vector may be longer.
    return _rows_grid(source, lambda: area.cut(split_rows(lines, separator)), separator)


def typed_grid(source: str, cells: RawCells) -> CellGrid:
    """Make a grid of cells that a format, or Python, has already told apart."""
    rows, size = [], 0
    for number, row in cells.numbered():
        check_cells(source, size := size + len(row), number)
        rows.append((number, row))
    return _rows_grid(source, rows.copy, "", cells.headed)


def _rows_grid(
    source: str, read: Callable[[], NumberedRows], separator: str, headed: bool = False
) -> CellGrid:
    """Make a grid of rows, which are read once for their decimal mark and once for their values."""
    style = Style.of((cell for _, row in read() for cell in row), separator)
    return build_grid(source, read(), style, separator, headed)


def build_grid(
    source: str, rows: NumberedRows, style: Style, separator: str = "", headed: bool = False
) -> CellGrid:
    """Read each cell in a known style. Empty rows and ruled lines are left out."""
    places: list[int] = []
    texts, values, width = [], [], 0
    for place, row in rows:
        width = max(width, len(row))
        check_cells(source, width * (len(places) + 1))
        text, row_values = _read_row(f"{source}, row {place}", row, style)
        if any(text) and not all(_RULE.fullmatch(cell) for cell in text if cell):
            places.append(place)
            texts.append(text)
            values.append(np.array(row_values))
    if not places:
        raise InputError(f"{source} is empty. Give it some numbers.")
    # Objects, since NumPy 2.0 corrupts its own string type when an array indexes it.
    grid_text = np.full((len(places), width), "", object)
    grid_values = np.full(grid_text.shape, np.nan)
    for i in reversed(range(len(places))):
        size = len(values[i])
        grid_text[i, :size], grid_values[i, :size] = texts.pop(), values.pop()
    columns = np.arange(width) + 1
    return CellGrid(
        source, grid_text, grid_values, np.array(places), columns, style, separator, headed
    )


def _read_row(place: str, row: Sequence[Any], style: Style) -> tuple[list[str], list[float]]:
    rest = _bare_numbers(row[1:], style)
    texts, values = [], []
    for j, cell in enumerate(row if rest is None else row[:1], start=1):
        try:
            text, value = ("", math.nan) if cell is None else read_cell(cell, style)
        except InputError as error:
            raise InputError(f"{place}, column {j}: {error}") from None
        texts.append(text)
        values.append(value)
    return (texts, values) if rest is None else ([*texts, *row[1:]], values + rest)


def _bare_numbers(cells: Sequence[Any], style: Style) -> list[float] | None:
    """Read a run of unadorned numbers at once, or return None."""
    try:
        if style.decimal is None or not _BARE_NUMBERS[style.decimal].fullmatch("".join(cells)):
            return None
        if style.decimal == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        return [float(cell) if cell else math.nan for cell in cells]
    except (TypeError, ValueError):
        return None
