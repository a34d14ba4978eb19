"""The job that a Parquet file or a workbook records, by which a second run knows its own file."""

from __future__ import annotations

import io
import json
from contextlib import closing, suppress
from typing import IO

from rvdask.core.errors import InputError, ignored_warnings, import_extra
from rvdask.core.job import Job, JobValue
from rvdask.io.formats import PARQUET, XLSX, named_format, xlsx
from rvdask.io.formats.workbook import JOB_SHEET
from rvdask.io.paths import File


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
    metadata = import_extra("pyarrow.parquet", "parquet").read_schema(stream).metadata or {}
    return dict(json.loads(metadata[b"rvdask_job"]))


def _workbook_job(stream: IO[bytes]) -> Job:
    """Return each option's one cell, or else all its cells row by row."""
    import openpyxl

    cells: dict[str, list[JobValue]] = {}
    with ignored_warnings(), closing(openpyxl.load_workbook(stream, read_only=True)) as book:
        option: list[JobValue] = []
        for row in filter(None, book[JOB_SHEET].values):
            if row[0] is not None:
                option = cells[str(row[0])] = []
            option += (cell for cell in row[1:] if cell is not None)
    return {name: found[0] if len(found) == 1 else found for name, found in cells.items()}
