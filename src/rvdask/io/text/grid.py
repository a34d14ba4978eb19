"""Any supported file as a grid of cells, each with its text, its number and its place."""

from __future__ import annotations

import datetime
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError
from rvdask.io.formats import format_of
from rvdask.io.formats.common import MAX_ROWS, MAX_TEXT_BYTES, check_cells
from rvdask.io.paths import File, Settings
from rvdask.io.text import sniff
from rvdask.io.text.cells import Style, clean, is_number

Row = tuple[int, Sequence[Any]]

_PLAIN = {".": re.compile(r"[-+.0-9eE]*"), ",": re.compile(r"[-+,0-9eE]*")}
_RULE = re.compile(r"[-=_+:|]{3,}")
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A")
_STYLE_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class Grid:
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
    style: Style = Style()  # noqa: RUF009  (it is frozen)
    separator: str = ""
    headed: bool = False

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, where: tuple[Any, Any]) -> Grid:
        rows, columns = where
        return replace(
            self,
            text=self.text[rows][:, columns],
            numbers=self.numbers[rows][:, columns],
            row_numbers=self.row_numbers[rows],
            column_numbers=self.column_numbers[columns],
        )

    @cached_property
    def filled(self) -> Mask:
        filled: Mask = self.text != ""
        return filled

    @property
    def numeric(self) -> Mask:
        return ~np.isnan(self.numbers)

    def valued(self, start: int, stop: int) -> Mask:
        """Return which columns have a number in a range of rows."""
        return np.asarray(~np.isnan(self.numbers[start:stop]).all(axis=0))

    def trimmed(self) -> Grid:
        """Return the grid without its empty columns."""
        used = self.filled.any(axis=0)
        return self if used.all() else self[:, used]

    def cells(self) -> list[list[str | float]]:
        """Return the rows: a float for each number, else the text, which may be empty."""
        return [
            [text if math.isnan(number) else number for text, number in zip(*row, strict=True)]
            for row in zip(self.text.tolist(), self.numbers.tolist(), strict=True)
        ]

    def line(self, i: int) -> str:
        """Return a row's text."""
        return " ".join(filter(None, self.text[i].tolist()))

    def place(self, i: int, j: int) -> str:
        """Return where a cell is, as a message's opening."""
        return f"{self.source}, row {self.row_numbers[i]}, column {self.column_numbers[j]}"


def read_grid(path: str, storage_options: Settings = None) -> Grid:
    """Read a small file of any supported format, without its empty rows and columns."""
    file = File.at(path, storage_options)
    if rows := format_of(file).rows:
        return typed_grid(str(file), *rows(file, True))
    with file.open() as stream:
        encoding = sniff.encoding_of(stream.read(4096), file)
    with file.reading():
        text = file.read(MAX_TEXT_BYTES).decode(encoding, sniff.OR_WINDOWS)
        return text_grid(str(file), text)


def text_grid(source: str, text: str) -> Grid:
    """Split text into a grid."""
    check_cells(source, 0, max(text.count("\n"), text.count("\r")) - 1)
    lines = [line + "\n" for line in re.split("\r\n|\r|\n", text.rstrip("\x1a"))]
    separator = sniff.find_separator(lines)
    rows = text_rows(lines, separator)
    style = Style.of(marked_cells(text_rows(lines, separator)), separator)
    return replace(build_grid(source, rows, style), separator=separator).trimmed()


def text_rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """Yield the numbered rows of a text file, without its comments."""
    kept = ("\n" if _is_comment(line, separator) else _unhashed(line, separator) for line in lines)
    return sniff.split(kept, separator)


def _unhashed(line: str, separator: str) -> str:
    """Take the mark off a header that `numpy.savetxt` wrote as a comment."""
    is_header = line.startswith("# ") and not any(map(is_number, map(clean, line.split(separator))))
    return line[2:] if is_header else line


def _is_comment(line: str, separator: str) -> bool:
    """Tell a comment from a header or a row whose first label starts with ``#``."""
    if sniff.named_separator(line) or line.startswith("```"):
        return True
    if not line.lstrip().startswith(("#", "//", "% ")):
        return False
    first, *others = map(clean, line.split(separator))
    if _SHEET_ERROR.fullmatch(first):
        return False
    if separator == sniff.SPACES or not any(others) or is_number(first.lstrip("#/% ")):
        return True
    labels_only = not re.search(r"[\s:=]", first.lstrip("# ") + "".join(others))
    return not (first == "#" or labels_only or all(map(_is_value, others)))


def _is_value(cell: str) -> bool:
    return not cell or is_number(cell)


def marked_cells(rows: Iterable[Row]) -> Iterator[str]:
    """Yield enough of the cells that hold a point or a comma to show the decimal mark."""
    cells = (cell for _, row in rows for cell in row if isinstance(cell, str))
    return islice((clean(c).rstrip("*") for c in cells if "." in c or "," in c), _STYLE_CELLS)


def typed_grid(source: str, rows: Iterable[Sequence[Any]], headed: bool = False) -> Grid:
    """Make a grid of cells that are numbers, text, dates or None."""
    return typed_grid_with_margins(source, rows, headed).trimmed()


def typed_grid_with_margins(source: str, rows: Iterable[Sequence[Any]], headed: bool) -> Grid:
    """Make a grid of typed cells, and keep its empty columns."""
    numbered = list(enumerate(islice(rows, MAX_ROWS + 1), start=1))
    check_cells(source, 0, len(numbered))
    style = Style.of(marked_cells(numbered), "")
    return replace(build_grid(source, numbered, style), headed=headed)


def build_grid(source: str, rows: Iterable[Row], style: Style) -> Grid:
    """Read each cell of numbered rows."""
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
    return Grid(source, grid_text, grid_values, np.array(places), np.arange(width) + 1, style)


def _read_row(place: str, row: Sequence[Any], style: Style) -> tuple[list[str], list[float]]:
    plain = _plain_numbers(row[1:], style)
    texts, values = [], []
    for j, cell in enumerate(row if plain is None else row[:1], start=1):
        try:
            text, value = read_cell(cell, style)
        except InputError as error:
            raise InputError(f"{place}, column {j}: {error}") from None
        texts.append(text)
        values.append(value)
    return (texts, values) if plain is None else ([*texts, *row[1:]], values + plain)


def _plain_numbers(cells: Sequence[Any], style: Style) -> list[float] | None:
    """Read a run of unadorned numbers at once, or return None."""
    try:
        if style.decimal is None or not _PLAIN[style.decimal].fullmatch("".join(cells)):
            return None
        if style.decimal == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        return [float(cell) if cell else math.nan for cell in cells]
    except (TypeError, ValueError):
        return None


def read_cell(cell: Any, style: Style) -> tuple[str, float]:
    """Return a cell's text, and its number or NaN."""
    if isinstance(cell, str):
        text = clean(cell)
        return text, style.number(text)
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "", math.nan
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat(), math.nan
    if isinstance(cell, numbers.Number) and not isinstance(cell, bool | complex):
        return str(cell).removesuffix(".0"), _as_float(cell)
    return str(cell), math.nan


def _as_float(number: Any) -> float:
    try:
        return float(number)
    except OverflowError:
        return math.inf
