"""Reading Excel's workbooks, through openpyxl.

python-calamine would not do as the reader: it gives an error cell, such as ``#DIV/0!``, as an
empty one, and its memory grows with the rectangle around a sheet's values.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

from rvdask.core.errors import ignored_warnings
from rvdask.files.cells import RawCells
from rvdask.files.file import File
from rvdask.files.formats.common import MAX_PARSED_BYTES
from rvdask.files.formats.package import Package
from rvdask.files.formats.workbook import Sheet, SparseRows, Uncalculated, cells_of, is_value

_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


@contextmanager
def cells(file: File, whole: bool) -> Iterator[RawCells]:
    """Open a workbook's cells. Unless they are wanted ``whole``, it may be of any size."""
    with file.open() as stream:
        archive = Package(stream, file)
        if whole and sum(part.file_size for part in archive.infolist()) > MAX_PARSED_BYTES:
            raise file.too_large(MAX_PARSED_BYTES)
        # openpyxl reports this setting as on, even in a workbook that lacks it.
        settings = (archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
        is_stale = any(map(_AWAITS_CALCULATION.search, settings))
        with closing(archive.workbook()) as book:
            sheets = [_sheet(sheet, is_stale) for sheet in book.worksheets]
            yield cells_of(file, sheets, {n: r.value for n, r in book.defined_names.items()})


def _sheet(sheet: Any, is_stale: bool) -> Sheet:
    """Return a sheet whose formulas have their last results.

    A library that writes a formula stores no result, or else 0 and a request to recalculate.
    """

    def value(cell: Mapping[str, Any]) -> Any:
        result = cell["value"]
        if not cell["is_formula"] or (result is None and cell["data_type"] == "str"):
            return result
        is_missing = result is None or (is_stale and result == 0)
        return Uncalculated() if is_missing else result

    def rows() -> SparseRows:
        for number, row in _parsed_rows(sheet):
            yield number, {c["column"]: found for c in row if is_value(found := value(c))}

    return Sheet(sheet.title, rows, sheet.sheet_state == "visible")


def _parsed_rows(sheet: Any) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """Yield the cells that the file lists, and whether each is a formula.

    openpyxl's public rows are padded out to the last formatted cell, and have either the formulas
    or their results. Its parser has both, and nothing more.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    book = sheet.parent
    with sheet._get_source() as source:
        formats = book._date_formats, book._timedelta_formats
        parser = WorkSheetParser(source, sheet._shared_strings, True, book.epoch, *formats)
        parse_cell = parser.parse_cell
        parser.parse_cell = lambda c: (
            parse_cell(c) | {"is_formula": c.find(FORMULA_TAG) is not None}
        )
        rows = parser.parse()
        while True:
            with ignored_warnings():
                row = next(rows, None)
            if row is None:
                return
            yield row
