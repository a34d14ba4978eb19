"""What a sample is, apart from its values. A model states it, and every format keeps it."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.layout import Axes
from rvdask.core.recorded_job import RecordedJob

#: The names under which a format keeps `Schema.records`.
SCHEMA, JOB = "rvdask_schema", "rvdask_job"
#: The dims along which rows lie.
BATCH, SAMPLE = "batch", "sample"
#: The columns of the weights and of the groups' labels, unless the user has named them.
WEIGHTS, GROUP = "weights", "group"
#: The attribute that says how many equal rows would be as precise as a result's weighted ones.
EFFECTIVE_ROWS = "effective_rows"
#: The most values of a job's large arrays that go into an array's attributes, and into a file.
ATTRIBUTE_VALUES, FILE_VALUES = 2**16, 2**20

#: The attributes that describe one result, and are not true of anything that is made from it.
_RESULT_ATTRIBUTES = (
    SCHEMA, JOB, "rvdask_format", "rvdask_versions", "seed", "max_error", "tolerance", "moved",
    "shortfall", "mean_error", "sd_error", "corr_error", EFFECTIVE_ROWS, "relative_entropy",
)  # fmt: skip

Units = Literal["rows", "pairs", "none", "unknown"]


@dataclass(frozen=True, eq=False)
class Schema:
    """The shape of a sample, the columns beside its variables, and how its rows were made.

    Attributes
    ----------
    axes
        The dims of one row, each with its labels.
    n, batches
        The rows of each batch, and the batches if there are any. Batches are independent.
    columns
        The labels of the columns that are not variables. Each format keeps their types itself.
    weights, by
        The labels of the columns that weigh the rows, and that divide them into groups.
    units
        What was drawn independently within a batch, before any correction.
    job
        What made the sample, which may since have been sliced.
    tolerance
        How nearly a whole batch meets that job's target, if it was exact.
    """

    axes: Axes
    n: int
    batches: int | None = None
    columns: tuple[str, ...] = ()
    weights: str | None = None
    by: str | None = None
    units: Units = "unknown"
    job: RecordedJob | None = None
    tolerance: float | None = None

    def made_by(self, job: RecordedJob) -> Schema:
        """Return this schema, for rows that a job has made."""
        return replace(self, job=job, by=job.by, units=_units_of(job))

    @property
    def dims(self) -> dict[str, int]:
        """The length of each dim, in order."""
        rows = {BATCH: self.batches, SAMPLE: self.n} if self.batches else {SAMPLE: self.n}
        return rows | {dim: len(labels) for dim, labels in self.axes.items()}

    def records(self, most_values: int = ATTRIBUTE_VALUES) -> dict[str, str]:
        """Return the schema and its job as JSON, with as many large arrays as fit."""
        assert self.job is not None
        arrays = {}
        for name, array in sorted(self.job.arrays.items()):
            if array.size <= most_values:
                arrays[name], most_values = array.tolist(), most_values - array.size
        fields = {name: getattr(self, name) for name in _RECORDED_FIELDS}
        schema = {"axes": dict(self.axes), **fields, "arrays": arrays}
        return {SCHEMA: json.dumps(schema), JOB: json.dumps(self.job.options)}

    @classmethod
    def from_records(cls, records: Mapping[str, Any], source: str) -> Schema | None:
        """Undo `records`, or return None if there are none. ``source`` names their holder."""
        if SCHEMA not in records:
            return None
        try:
            schema, job = json.loads(records[SCHEMA]), json.loads(records[JOB])
            arrays = {name: np.array(values, float) for name, values in schema["arrays"].items()}
            fields = {name: schema[name] for name in _RECORDED_FIELDS}
            axes = {dim: tuple(labels) for dim, labels in schema["axes"].items()}
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{source} has a record of what it holds ({SCHEMA} and {JOB}) that was cut short "
                "or changed. Write it again, or remove both to read its values alone."
            ) from None
        fields["columns"] = tuple(fields["columns"])
        return cls(axes, **fields, job=RecordedJob(job, arrays))


_RECORDED_FIELDS = ("n", "batches", "columns", "weights", "by", "units", "tolerance")


def users_attributes(attributes: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that stay true of a sample when its values are corrected."""
    return {name: value for name, value in attributes.items() if name not in _RESULT_ATTRIBUTES}


def _units_of(job: RecordedJob) -> Units:
    if job.groups or job.is_evenly_spread or not job.is_drawn:
        return "none"
    return "pairs" if job.is_paired else "rows"
