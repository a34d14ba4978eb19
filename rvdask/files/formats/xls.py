"""The workbooks of Excel 97 to 2003, through xlrd, which keeps error cells such as ``#DIV/0!``."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from rvdask.files.cells import RawCells
from rvdask.files.file import File
from rvdask.files.formats.common import MAX_PARSED_BYTES
from rvdask.files.formats.workbook import Sheet, SparseRows, cells_of, is_value


@contextmanager
def cells(file: File, whole: bool) -> Iterator[RawCells]:
    """Open a workbook's cells. It is always read whole."""
    import xlrd

    with file.reading():
        content = file.read(MAX_PARSED_BYTES)
        book = xlrd.open_workbook(
            file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )
        sheets = [Sheet(s.name, partial(_rows, s), not s.visibility) for s in book.sheets()]
        yield cells_of(file, sheets)


def _rows(sheet: Any) -> SparseRows:
    for i in range(sheet.nrows):
        values = (_value(cell, sheet.book) for cell in sheet.row(i))
        yield i + 1, {j: value for j, value in enumerate(values, start=1) if is_value(value)}


def _value(cell: Any, book: Any) -> Any:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_DATE:
        return _date_or_time(cell, book)
    return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value


def _date_or_time(cell: Any, book: Any) -> Any:
    """Return a date, a time of day or a duration, as the same cell of an xlsx file gives."""
    from openpyxl.styles.numbers import is_timedelta_format
    from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

    shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
    epoch = MAC_EPOCH if book.datemode else WINDOWS_EPOCH
    return from_excel(cell.value, epoch, timedelta=is_timedelta_format(shown))
