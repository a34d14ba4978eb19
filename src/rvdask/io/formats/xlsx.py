"""Excel workbooks, through openpyxl: values in, and numbers with every digit out.

python-calamine would not do as the reader: it gives an error cell, such as ``#DIV/0!``, as an
empty one, and its memory grows with the rectangle around a sheet's values.
"""

from __future__ import annotations

import datetime
import json
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cache
from typing import IO, Any

from rvdask.core.errors import InputError, ignored_warnings, warn
from rvdask.io.formats.common import MAX_PARSED_BYTES, Table, as_json, objects_of
from rvdask.io.formats.workbook import (
    EXCEL_COLUMNS,
    EXCEL_ROWS,
    JOB_SHEET,
    VALUES_SHEET,
    Sheet,
    SparseRows,
    Uncalculated,
    cells_of,
    is_value,
)
from rvdask.io.paths import File
from rvdask.io.text import RawCells

_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_EXCEL_TEXT, _EXCEL_WHOLE = 32_767, 10**15


@contextmanager
def cells(file: File, whole: bool) -> Iterator[RawCells]:
    """Open a workbook's cells. Unless they are wanted ``whole``, it may be of any size."""
    import openpyxl

    with file.open() as stream:
        archive = zipfile.ZipFile(stream)
        if whole and sum(part.file_size for part in archive.infolist()) > MAX_PARSED_BYTES:
            raise file.too_large(MAX_PARSED_BYTES)
        with ignored_warnings():  # Of styles and extensions that it drops.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        # openpyxl reports this setting as on, even in a workbook that lacks it.
        settings = (archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
        is_stale = any(map(_AWAITS_CALCULATION.search, settings))
        with closing(book):
            sheets = [_sheet(file, sheet, is_stale) for sheet in book.worksheets]
            yield cells_of(file, sheets, {n: r.value for n, r in book.defined_names.items()})


def _sheet(file: File, sheet: Any, is_stale: bool) -> Sheet:
    """Return a sheet whose formulas have their last results.

    A library that writes a formula stores no result, or else 0 and a request to recalculate.
    """

    @cache
    def are_zeros_real() -> bool:
        results = (c["value"] for _, row in _parsed_rows(sheet) for c in row if c["is_formula"])
        if found := any(results):
            warn(
                f"{file} asks to be recalculated, and some of its formulas hold 0. If those are "
                "not their results, open it in a spreadsheet, recalculate and save it."
            )
        return found

    def value(cell: Mapping[str, Any]) -> Any:
        result = cell["value"]
        if not cell["is_formula"] or (result is None and cell["data_type"] == "str"):
            return result
        is_missing = result is None or (is_stale and result == 0 and not are_zeros_real())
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


def check_size(file: File, rows: int, columns: int) -> None:
    """Refuse a table that a sheet cannot hold."""
    if rows >= EXCEL_ROWS or columns > EXCEL_COLUMNS:
        raise InputError(
            f"{file} would have {rows:,} rows and {columns:,} columns, but Excel holds "
            f"{EXCEL_ROWS:,} rows with the header, and {EXCEL_COLUMNS:,} columns. Write .csv or "
            ".parquet."
        )


def write(stream: IO[bytes], tables: Iterable[Table], job: Mapping[str, Any], header: bool) -> None:
    """Write the rows on a first sheet, and the job on a second."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    values, record = book.create_sheet(VALUES_SHEET), book.create_sheet(JOB_SHEET)
    values.freeze_panes = "A2" if header else None
    try:
        for table in tables:
            if header:
                values.append(_sheet_cells(values, table))
                header = False
            plain = (c.tolist() if c.dtype.kind == "f" else objects_of(c) for c in table.values())
            for row in zip(*plain, strict=True):
                values.append(_sheet_cells(values, row))
        for entry in _job_rows(job):
            record.append(_sheet_cells(record, entry))
        book.save(stream)
    except BaseException:
        for sheet in (values, record):  # Each spools to a temporary file, kept until exit.
            with suppress(Exception):
                sheet.close()
                sheet._writer.cleanup()
        raise


def _sheet_cells(sheet: Any, row: Iterable[Any]) -> list[Any]:
    from openpyxl.cell import WriteOnlyCell

    cells = []
    for value in row:
        if isinstance(value, float) and math.isfinite(value):
            # openpyxl would write 16 digits, and a float needs 17.
            cell = WriteOnlyCell(sheet)
            cell._value, cell.data_type = repr(float(value)), "n"
        elif value is None or value != value or value == "":
            cell = None
        elif _is_native(value):
            cell = value
        else:
            text = _NOT_XML.sub(lambda match: ascii(match[0])[1:-1], str(value))
            cell = WriteOnlyCell(sheet, text[:_EXCEL_TEXT])
            cell.data_type = "s"  # Never a formula.
        cells.append(cell)
    return cells


def _is_native(value: Any) -> bool:
    if isinstance(value, datetime.date):
        return value.year >= 1900 and getattr(value, "tzinfo", None) is None
    return isinstance(value, int) and abs(value) < _EXCEL_WHOLE


def _job_rows(job: Mapping[str, Any]) -> Iterator[list[Any]]:
    """Yield a row for each option: a list runs across, and a matrix takes several rows."""
    for name, value in json.loads(as_json(job)).items():
        rows = [value] if isinstance(value, list) else [[value]]
        if rows[0] and all(isinstance(row, list) for row in rows[0]):
            rows = value
        for i, row in enumerate(rows):
            cells = (as_json(cell) if isinstance(cell, list | dict) else cell for cell in row)
            yield [None if i else name, *cells]
