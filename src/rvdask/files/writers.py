"""Named columns as CSV, Parquet or xlsx, with every digit of a number, and text as text."""

from __future__ import annotations

import datetime
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from typing import IO, Any

import numpy as np

from rvdask.core.errors import InputError, import_extra
from rvdask.files.cells import FORMULA_STARTS, is_number
from rvdask.files.records import JOB_SHEET

#: A run of rows, as columns of equal length.
Table = dict[str, Any]

_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^[ #]| $')
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_EXCEL_TEXT, _EXCEL_WHOLE = 32_767, 10**15
#: A larger matrix is left out of a workbook's job sheet.
_JOB_VALUES = 250_000


def write_csv(stream: IO[bytes], tables: Iterable[Table], header: bool = True) -> None:
    """Write UTF-8, with commas and decimal points."""
    for table in tables:
        if header:
            names = ",".join(map(_csv_text, table)) + "\n"
            # Without the mark, Excel reads UTF-8 as Windows-1252.
            stream.write(names.encode("utf-8" if names.isascii() else "utf-8-sig", "replace"))
            header = False
        rows = zip(*map(_csv_cells, table.values()), strict=True)
        stream.write(("\n".join(map(",".join, rows)) + "\n").encode(errors="replace"))


def _csv_cells(column: Any) -> list[str]:
    if not isinstance(column, np.ndarray) or column.dtype.kind != "f":
        return ["" if cell is None else _csv_text(_as_text(cell)) for cell in _objects(column)]
    numbers = column.tolist()
    cells = list(map(repr, numbers))
    sizes = np.abs(column)
    # pandas' default parser reads 17 digits, leading zeros included, and drops the rest.
    for i in np.flatnonzero((sizes >= 1e-4) & (sizes < 1e-2)).tolist():
        if len(cells[i]) > 18:
            cells[i] = f"{numbers[i]:.16e}"
    for i in np.flatnonzero(np.isnan(column)).tolist():
        cells[i] = ""
    return cells


def _csv_text(text: str) -> str:
    """Quote text, behind an apostrophe if a spreadsheet would run it.

    >>> _csv_text("=1+1"), _csv_text("a,b"), _csv_text("-5")
    ("'=1+1", '"a,b"', '-5')
    """
    if text.lstrip(" ").startswith(FORMULA_STARTS) and not is_number(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _objects(column: Any) -> list[Any]:
    """Return a column's cells as Python objects, with None for those that are missing."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iubU":
        return list(column.tolist())
    import pandas as pd

    series = pd.Series(column)
    return list(series.astype(object).where(series.notna(), None))


def _as_text(cell: Any) -> str:
    return str(cell).removesuffix(" 00:00:00") if isinstance(cell, datetime.date) else str(cell)


def write_parquet(stream: IO[bytes], tables: Iterable[Table], job: Mapping[str, Any]) -> None:
    """Write a row group for each table, with the job in the file's metadata."""
    arrow, parquet = (import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    with ExitStack() as stack:
        writer = None
        for table in tables:
            try:
                group = arrow.table({n: arrow.array(c, from_pandas=True) for n, c in table.items()})
                if writer is None:
                    fields = [
                        f.with_type(arrow.string()) if f.type == arrow.null() else f
                        for f in group.schema
                    ]
                    schema = arrow.schema(fields, {"rvdask_job": _json(job)})
                    # Random values neither repeat nor compress.
                    others = [f.name for f in fields if not arrow.types.is_floating(f.type)]
                    writer = parquet.ParquetWriter(
                        stream, schema, compression="none", use_dictionary=others
                    )
                    stack.enter_context(writer)
                group = group.cast(schema)
            except (arrow.ArrowInvalid, arrow.ArrowTypeError, NotImplementedError) as error:
                raise InputError(
                    f"A column mixes kinds of value, which Parquet cannot hold: {error!s:.200}. "
                    "Write .csv, or correct the column."
                ) from None
            writer.write_table(group)


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda other: np.asarray(other).tolist())


def write_xlsx(
    stream: IO[bytes], tables: Iterable[Table], job: Mapping[str, Any], header: bool = True
) -> None:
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
            plain = (c.tolist() if c.dtype.kind == "f" else _objects(c) for c in table.values())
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
    for name, value in json.loads(_json(job)).items():
        rows = [value] if isinstance(value, list) else [[value]]
        if rows[0] and all(isinstance(row, list) for row in rows[0]):
            rows = value
        if sum(map(len, rows)) > _JOB_VALUES:
            rows = [[f"{len(rows)} x {len(rows[0])} values, too many to list"]]
        for i, row in enumerate(rows):
            cells = (_json(cell) if isinstance(cell, list | dict) else cell for cell in row)
            yield [None if i else name, *cells]
