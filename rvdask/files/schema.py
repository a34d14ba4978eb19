"""The schema that a Parquet file or a workbook keeps beside its rows."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

from rvdask.core.errors import InputError
from rvdask.core.recorded_job import RecordedJob
from rvdask.core.schema import JOB, WEIGHTS, Schema
from rvdask.files.export import index_columns
from rvdask.files.file import File
from rvdask.files.formats import named_format
from rvdask.files.formats.workbook import VALUES_SHEET

#: The dims of a row, by the command that made it.
_ROW_DIMS = {
    "generate": ("component",),
    "correct": ("component",),
    "paths": ("time", "component"),
    "simplex": ("state",),
    "markov": ("from_state", "to_state"),
}


def file_schema(file: File) -> Schema | None:
    """Return the schema of a file's rows, or None if the file is unreadable or keeps none."""
    found = named_format(file)
    # The schema says nothing of a sheet that was added since, nor of a range of cells.
    if found is None or found.records is None or file.part not in (None, VALUES_SHEET):
        return None
    try:
        with file.open() as stream:
            records, header = found.records(stream)
    except InputError:  # Whatever reads or replaces the file says why.
        return None
    schema = Schema.from_records(records, str(file)) or schema_of_job(records.get(JOB))
    if schema is None:
        return None
    *_, (dim, labels) = schema.axes.items()
    if set(map(str, labels)) <= set(header):
        return schema
    # Some variables were renamed or removed, so they are whatever else the table has.
    others = {*index_columns(schema), *schema.columns}
    variables = tuple(label for label in header if label not in others)
    return replace(schema, axes={**schema.axes, dim: variables})


def schema_of_job(text: Any) -> Schema | None:
    """Return what a job says of its sample. A result of version 0.2.0 has no other schema."""
    try:
        job: dict[str, Any] = json.loads(text)
        dims = _ROW_DIMS[job["command"]]
        names = tuple(job["states"] if "states" in job else job["names"])
    except (KeyError, TypeError, ValueError):
        return None
    weights = job.get("weights", WEIGHTS if "tail" in job else None)
    columns = tuple(label for label in (job.get("by"), weights) if label is not None)
    n = job.get("n") or 0
    schema = Schema(dict.fromkeys(dims, names), n, job.get("batches"), columns, weights)
    if isinstance(job.get("groups"), str):  # A workbook's cell was too small for them.
        return Schema(schema.axes, n, schema.batches, columns, weights, job["by"], "none")
    return schema.made_by(RecordedJob(job))
