"""The job that a Parquet file or a workbook records, for a second run and for a report."""

from __future__ import annotations

import io
import json
from contextlib import closing, suppress
from typing import IO, Any

from rvdask.core.errors import InputError, ignored_warnings
from rvdask.core.job import Job, JobValue
from rvdask.io.formats import PARQUET, XLSX, named_format, xlsx
from rvdask.io.formats.workbook import JOB_SHEET
from rvdask.io.paths import File

#: A sheet does not tell a list of one entry, or a matrix of one row, from a single value.
_LABELS = ("names", "columns", "keep")
_VECTORS = ("mean", "sd", "skew", "kurtosis")
_MATRICES = ("cov", "corr", "rank_corr", "loadings", "factor_cov")


def recorded_job(file: File) -> Job | None:
    """Return the job that a file records, or None if it is absent, unreadable or records none."""
    found = named_format(file)
    if found not in (PARQUET, XLSX):
        return None
    with suppress(InputError), file.open() as stream:
        job = _parquet_job(stream) if found is PARQUET else _workbook_job(stream)
        return job if "command" in job else None
    return None


def as_recorded(file: File, job: Job) -> Job:
    """Return what `recorded_job` would read of a job. A sheet keeps long numbers as text."""
    if named_format(file) is not XLSX:
        return job
    stream = io.BytesIO()
    xlsx.write(stream, [], job, False)
    return _workbook_job(stream)


def _parquet_job(stream: IO[bytes]) -> Job:
    from pyarrow.parquet import read_schema

    metadata = read_schema(stream).metadata or {}
    return dict(json.loads(metadata[b"rvdask_job"]))


def _workbook_job(stream: IO[bytes]) -> Job:
    """Undo `xlsx.write`, as far as a sheet allows."""
    import openpyxl

    cells: dict[str, list[list[Any]]] = {}
    with ignored_warnings(), closing(openpyxl.load_workbook(stream, read_only=True)) as book:
        option: list[list[Any]] = []
        for row in filter(None, book[JOB_SHEET].values):
            if row[0] is not None:
                option = cells[str(row[0])] = []
            if filled := [j for j, cell in enumerate(row) if j and cell is not None]:
                option.append(list(row[1 : filled[-1] + 1]))
    k = sum(map(len, cells.get("names", ())))
    return {name: _option(name, rows or [[]], k) for name, rows in cells.items()}


def _option(name: str, rows: list[list[Any]], k: int) -> JobValue:
    if name in _LABELS:
        return [str(cell) for cell in rows[0]]
    rows = [[_parsed(cell) for cell in row] for row in rows]
    first: list[JobValue] = rows[0]
    if name == "marginals":
        return first
    if len(first) == 1 and isinstance(first[0], dict):  # The groups, or an array's digest.
        return first[0]
    if len(rows) > 1 or name in _MATRICES:
        return rows
    if name in _VECTORS:  # A free skewness is an empty cell.
        return first + [None] * (k - len(first))
    return first[0] if len(first) == 1 else first


def _parsed(cell: Any) -> Any:
    """Return what a cell holds as JSON. One that was too long was cut short, and stays text."""
    if isinstance(cell, str) and cell.startswith(('{"', "[[")):
        with suppress(ValueError):
            return json.loads(cell)
    return cell
