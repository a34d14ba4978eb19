"""The sheet on which a workbook records its job: first for people, and then whole, as JSON."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from typing import IO, Any

from rvdask.core.errors import ignored_warnings
from rvdask.core.schema import JOB, SCHEMA
from rvdask.files.formats.package import Package
from rvdask.files.formats.workbook import EXCEL_TEXT, JOB_SHEET, VALUES_SHEET

#: A sheet does not tell a list of one entry, or a matrix of one row, from a single value.
_LABELS = ("names", "columns", "keep", "states")
_VECTORS = ("mean", "sd", "skew", "kurtosis")
_MATRICES = ("cov", "corr", "rank_corr", "loadings", "factor_cov")


def job_rows(records: Mapping[str, str]) -> Iterator[list[Any]]:
    """Yield a row for each option, or several for a matrix; and then a row for each record."""
    for name, value in json.loads(records[JOB]).items():
        rows = [value] if isinstance(value, list) else [[value]]
        if rows[0] and all(isinstance(row, list) for row in rows[0]):
            rows = value
        for i, row in enumerate(rows):
            cells = (json.dumps(cell) if isinstance(cell, list | dict) else cell for cell in row)
            shown = (cell[:EXCEL_TEXT] if isinstance(cell, str) else cell for cell in cells)
            yield [None if i else name, *shown]
    if SCHEMA in records:
        for name, text in records.items():
            yield [name, *(text[at : at + EXCEL_TEXT] for at in range(0, len(text), EXCEL_TEXT))]


def records(stream: IO[bytes]) -> tuple[dict[str, str], list[str]]:
    """Return a workbook's records and header. One of version 0.2.0 has only rows for people."""
    cells: dict[str, list[list[Any]]] = {}
    with ignored_warnings(), closing(Package(stream, "The file").workbook()) as book:
        if JOB_SHEET not in book or VALUES_SHEET not in book:
            return {}, []
        header = [str(cell) for cell in next(book[VALUES_SHEET].values, ()) if cell is not None]
        option: list[list[Any]] = []
        for row in filter(None, book[JOB_SHEET].values):
            if row[0] is not None:
                option = cells[str(row[0])] = []
            if filled := [j for j, cell in enumerate(row) if j and cell is not None]:
                option.append(list(row[1 : filled[-1] + 1]))
    if whole := [name for name in (SCHEMA, JOB) if cells.get(name)]:
        return {name: "".join(map(str, cells[name][0])) for name in whole}, header
    k = sum(map(len, cells.get("names", ())))
    job = {name: _option(name, rows or [[]], k) for name, rows in cells.items()}
    return {JOB: json.dumps(job, default=str)}, header


def _option(name: str, rows: list[list[Any]], k: int) -> Any:
    if name in _LABELS:
        return [str(cell) for cell in rows[0]]
    rows = [[_parsed(cell) for cell in row] for row in rows]
    first = rows[0]
    if name == "marginals":
        return first
    if len(first) == 1 and isinstance(first[0], dict):  # The groups, or an array's digest.
        return first[0]
    if len(rows) > 1 or name in _MATRICES:
        return rows
    if name in _VECTORS:  # A free skewness is an empty cell.
        return first + [None] * (k - len(first))
    if name == "seed":  # A long one is text.
        return int(first[0])
    return first[0] if len(first) == 1 else first


def _parsed(cell: Any) -> Any:
    """Return what a cell holds as JSON. One that was too long was cut short, and stays text."""
    if isinstance(cell, str) and cell.startswith(('{"', "[[")):
        with suppress(ValueError):
            return json.loads(cell)
    return cell
