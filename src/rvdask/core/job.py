"""A job as it is recorded: a command and its resolved options, as JSON values and arrays."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from rvdask.core.arrays import Array

JobValue: TypeAlias = (
    "str | int | float | bool | Array | Sequence[JobValue] | Mapping[str, JobValue] | None"
)
Job: TypeAlias = dict[str, JobValue]

#: The prefix of the arrays in which a store keeps a job's large options.
JOB_ARRAY = "_rvdask/job_"
_INLINE_VALUES = 1024


def job_text(job: Mapping[str, JobValue]) -> str:
    """Return a job as JSON, in which a large array is a digest and the name of a stored array.

    >>> job_text({"command": "generate", "mean": np.zeros(2)})
    '{"command": "generate", "mean": [0.0, 0.0]}'
    """

    def plain(name: str, value: JobValue) -> object:
        if not isinstance(value, np.ndarray):
            return value
        if value.size <= _INLINE_VALUES:
            return value.tolist()
        # Adding zero turns -0.0 into 0.0.
        digest = hashlib.sha256(np.ascontiguousarray(value + 0.0, "<f8").data).hexdigest()
        return {"array": JOB_ARRAY + name, "sha256": digest}

    return json.dumps({name: plain(name, value) for name, value in job.items()})


def describe_job(job: Mapping[str, JobValue]) -> Job:
    """Return a job as `job_text` records it, which is how two jobs are compared."""
    return dict(json.loads(job_text(job)))
