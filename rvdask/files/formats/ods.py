"""OpenDocument spreadsheets, as LibreOffice saves them.

The XML is read here because no library will do. python-calamine gives an error cell as an empty
one, and both it and pandas fill the whole rectangle around a sheet's values.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any
from xml.etree.ElementTree import Element, iterparse

from rvdask.core.errors import InputError
from rvdask.files.cells import RawCells
from rvdask.files.cells.grid import MAX_CELLS
from rvdask.files.file import File
from rvdask.files.formats.common import MAX_PARSED_BYTES
from rvdask.files.formats.package import MAX_ROW_BYTES, Package, too_long
from rvdask.files.formats.workbook import (
    EXCEL_COLUMNS,
    Sheet,
    SparseRows,
    Uncalculated,
    cells_of,
    is_value,
)

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
#: Rows that are the same, with their numbers and their values by column.
_Run = tuple[range, dict[int, Any]]


@contextmanager
def cells(file: File, whole: bool) -> Iterator[RawCells]:
    """Open a spreadsheet's cells. It is always read whole."""
    with file.open() as stream, Package(stream, file) as archive:
        if archive.getinfo("content.xml").file_size > MAX_PARSED_BYTES:
            raise file.too_large(MAX_PARSED_BYTES)
        with archive.open("content.xml") as content:
            sheets = list(_sheets(content, file))
    yield cells_of(file, sheets)


def _sheets(content: IO[bytes], file: File) -> Iterator[Sheet]:
    runs: list[_Run] = []
    hidden_styles = set()
    number, size, spaces = 1, 0, 0
    for _, element in iterparse(content):
        if element.tag == _TEXT + "s":  # A run of spaces, given by its length.
            length = max(int(element.get(_TEXT + "c", 1)), 1)
            if (spaces := spaces + length) > MAX_ROW_BYTES:
                raise too_long(file)
            element.text = " " * length
        elif element.tag == _STYLE + "style":
            if any(properties.get(_TABLE + "display") == "false" for properties in element):
                hidden_styles.add(element.get(_STYLE + "name"))
        elif element.tag == _TABLE + "table-row":
            repeats = int(element.get(_TABLE + "number-rows-repeated", 1))
            if values := _values(element):
                runs.append((range(number, number + repeats), values))
            number, size = number + repeats, size + repeats * len(values)
            if size > MAX_CELLS:
                raise InputError(
                    f"{file} has more than {MAX_CELLS:,} values, the limit for a file of its kind. "
                    "Save the table as CSV."
                )
            element.clear()
        elif element.tag == _TABLE + "table":
            is_shown = element.get(_TABLE + "style-name") not in hidden_styles
            yield Sheet(element.get(_TABLE + "name", ""), partial(_rows, runs), is_shown)
            runs, number = [], 1


def _rows(runs: list[_Run]) -> SparseRows:
    return ((number, values) for numbers, values in runs for number in numbers)


def _values(row: Element) -> dict[int, Any]:
    values: dict[int, Any] = {}
    column = 1
    for cell in row:
        end = column + int(cell.get(_TABLE + "number-columns-repeated", 1))
        if is_value(value := _value(cell)):
            if end > EXCEL_COLUMNS + 1:
                raise ValueError("it has more columns than a sheet can")
            values |= dict.fromkeys(range(column, end), value)
        column = end
    return values


def _value(cell: Element) -> Any:
    kind = cell.get(_OFFICE + "value-type")
    if kind in ("float", "percentage", "currency") and (number := cell.get(_OFFICE + "value")):
        return float(number)
    if kind == "date":
        return cell.get(_OFFICE + "date-value", "").removesuffix("T00:00:00")
    if kind == "boolean":
        return cell.get(_OFFICE + "boolean-value") == "true"
    lines = ["".join(line.itertext()) for line in cell.iterfind(_TEXT + "p")]
    if kind != "string" and not lines and cell.get(_TABLE + "formula"):
        return Uncalculated()
    return "\n".join(lines) or cell.get(_OFFICE + "string-value")
