"""Writing a workbook through openpyxl, with every digit of a number, and text as text."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import IO, Any

from rvdask.core.errors import InputError
from rvdask.files.file import File
from rvdask.files.formats import job_sheet
from rvdask.files.formats.common import Table, check_printable, objects_of
from rvdask.files.formats.workbook import (
    EXCEL_COLUMNS,
    EXCEL_ROWS,
    EXCEL_TEXT,
    JOB_SHEET,
    VALUES_SHEET,
)

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_EXCEL_DIGITS = 15


def check_fits_sheet(file: File, rows: int, columns: int) -> None:
    """Refuse a table that a sheet cannot hold."""
    if rows >= EXCEL_ROWS or columns > EXCEL_COLUMNS:
        raise InputError(
            f"{file} would have {rows:,} rows and {columns:,} columns, but Excel holds "
            f"{EXCEL_ROWS:,} rows with the header, and {EXCEL_COLUMNS:,} columns. Write .csv or "
            ".parquet."
        )


def write(
    stream: IO[bytes], tables: Iterable[Table], records: Mapping[str, str], header: bool
) -> None:
    """Write the rows on a first sheet, and the job on a second."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    values, record = book.create_sheet(VALUES_SHEET), book.create_sheet(JOB_SHEET)
    values.freeze_panes = "A2" if header else None
    try:
        for table in tables:
            check_printable(table, ".xlsx")
            if header:
                values.append(_sheet_cells(values, table))
                header = False
            plain = (c.tolist() if c.dtype.kind == "f" else objects_of(c) for c in table.values())
            for row in zip(*plain, strict=True):
                values.append(_sheet_cells(values, row))
        for entry in job_sheet.job_rows(records):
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
            if len(text) > EXCEL_TEXT:
                raise InputError(
                    f"The text {text[:20]!r}... has {len(text):,} characters, but a cell of Excel "
                    f"holds {EXCEL_TEXT:,}. Write .csv or .parquet."
                )
            cell = WriteOnlyCell(sheet, text)
            cell.data_type = "s"  # Never a formula.
        cells.append(cell)
    return cells


def _is_native(value: Any) -> bool:
    """Tell whether Excel has a kind of cell that holds a value. Any other is written as text."""
    if isinstance(value, datetime.date | datetime.time):
        return getattr(value, "year", 1900) >= 1900 and getattr(value, "tzinfo", None) is None
    if isinstance(value, datetime.timedelta):
        return value >= datetime.timedelta(0)
    if isinstance(value, Decimal):
        return Decimal(f"{value:.{_EXCEL_DIGITS}g}") == value
    return isinstance(value, int) and abs(value) < 10**_EXCEL_DIGITS
