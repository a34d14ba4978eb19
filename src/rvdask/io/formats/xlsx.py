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
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import IO, Any

from rvdask.core.errors import InputError, ignored_warnings, note, suggestion
from rvdask.io.formats.common import MAX_PARSED_BYTES, Table, as_json, objects_of
from rvdask.io.paths import File
from rvdask.io.text import RawCells

#: The sheet on which an exported workbook records its job.
JOB_SHEET = "rvdask job"
EXCEL_ROWS, EXCEL_COLUMNS = 1_048_576, 16_384

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_EXCEL_TEXT, _EXCEL_WHOLE = 32_767, 10**15


def cells(file: File, whole: bool) -> RawCells:
    """Return the rows of a workbook's only filled sheet, or of the one that the path names."""
    return RawCells(_sheet_rows(file, MAX_PARSED_BYTES if whole else None))


def _sheet_rows(file: File, limit: int | None) -> Iterator[Sequence[Any]]:
    import openpyxl

    with file.open() as stream:
        if limit and sum(part.file_size for part in zipfile.ZipFile(stream).infolist()) > limit:
            raise file.too_large(limit)
        with ignored_warnings():  # Of styles and extensions that it drops.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(book):
            yield from _rows_of(_sheet(book, file))


def _rows_of(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # Some programs record a wrong size, which would cut the sheet short.
    rows = sheet.iter_rows(values_only=True)
    while True:
        with ignored_warnings():
            row = next(rows, None)
        if row is None:
            return
        yield row


def _sheet(book: Any, file: File) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if file.sheet:
        for title, sheet in sheets.items():
            if title.casefold() == file.sheet.casefold():
                return sheet
        hint = suggestion(file.sheet, sheets) or f" Its sheets are: {', '.join(sheets)}."
        raise InputError(f"{file}: there is no sheet {file.sheet!r}.{hint}")
    shown = [t for t, sheet in sheets.items() if sheet.sheet_state == "visible" and t != JOB_SHEET]
    filled = [title for title in shown if _holds(sheets[title], str | int | float)]
    if not filled:
        raise InputError(
            f"{file} holds no values. If it holds formulas, open it in a spreadsheet and save it."
        )
    if len(filled) == 1:
        return sheets[filled[0]]
    numeric = [title for title in filled if _holds(sheets[title], int | float)]
    if len(numeric) != 1:
        raise InputError(
            f"{file} has several sheets: {', '.join(filled)}. Name one, as in {file}#{filled[0]}"
        )
    note(f"{file}: read the sheet {numeric[0]!r}, the only one with numbers.")
    return sheets[numeric[0]]


def _holds(sheet: Any, kind: Any) -> bool:
    return any(isinstance(cell, kind) for row in _rows_of(sheet) for cell in row)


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
    values, record = book.create_sheet("values"), book.create_sheet(JOB_SHEET)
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
