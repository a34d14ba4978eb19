"""A job as it is recorded: a command and its resolved options, as JSON values and arrays."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.groups import prefix

JobValue: TypeAlias = (
    "str | int | float | bool | Array | Sequence[JobValue] | Mapping[str, JobValue] | None"
)
Job: TypeAlias = dict[str, JobValue]

#: The prefix of the arrays in which a store keeps a job's large options.
JOB_ARRAY = "_rvdask/job_"
#: Where a job notes what its fit found. That is no option, and no part of its identity.
FITTED = "fitted"
_INLINE_VALUES = 1024


def map_options(job: Mapping[str, Any], change: Callable[[str, Any], Any]) -> dict[str, Any]:
    """Return a job with each option changed. A group's option goes by a name with its prefix."""
    changed = {name: v if name == "groups" else change(name, v) for name, v in job.items()}
    if "groups" in job:
        changed["groups"] = {
            label: {name: change(prefix(i) + name, value) for name, value in own.items()}
            for i, (label, own) in enumerate(job["groups"].items())
        }
    return changed


def stated_options(job: Mapping[str, Any]) -> dict[str, Any]:
    """Return what runs a recorded job again: all but its notes on its input and on its fit."""
    stated = {name: value for name, value in job.items() if name not in ("input_digest", FITTED)}
    if "groups" in job:
        stated["groups"] = {label: stated_options(own) for label, own in job["groups"].items()}
    return stated


def has_basis(job: Mapping[str, Any]) -> bool:
    """Tell whether a job's rows can depend on a choice of axes. See `rvdask.core.axes`."""
    return job.get("command") != "correct" and any(
        own.get("command") == "paths"
        or own.get("sampler") == "direct"
        or own.get("method") in ("pca", "tyanev", "cholesky")
        for own in _each_group(job)
    )


def has_edition(job: Mapping[str, Any]) -> bool:
    """Tell whether a job is one whose rows version 0.2.0 may have made in another way."""
    if job.get("command") == "correct":
        return any(own.get("method") != "reweight" for own in _each_group(job))
    return any(
        own.get("sampler") == "systematic"
        or (own.get("exact") and any(map(own.get, ("df", "marginals", "skew", "kurtosis"))))
        for own in _each_group(job)
    )


def recorded_edition(edition: str | None) -> str | None:
    """Return what a job records of its edition. The first is 0.2.0's, which recorded none."""
    return None if edition == "first" else edition


def old_defaults(job: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that a recorded job needs and lacks, as version 0.2.0 had them."""
    needed = {"basis": has_basis(job) and "lapack", "edition": has_edition(job) and "first"}
    return {
        name: value
        for name, value in needed.items()
        if value and not any(name in own for own in _each_group(job))
    }


def with_old_defaults(job: Mapping[str, Any]) -> dict[str, Any]:
    """Return a recorded job with its `old_defaults`."""
    return {**job, **old_defaults(job)}


def _each_group(job: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    groups = job.get("groups")
    return [{**job, **own} for own in groups.values()] if isinstance(groups, dict) else [job]


def job_arrays(job: Mapping[str, JobValue]) -> dict[str, Array]:
    """Return the options that are arrays, by the names that `map_options` gives them."""
    options: Job = {}
    map_options(job, options.setdefault)
    return {name: value for name, value in options.items() if isinstance(value, np.ndarray)}


def is_large(array: Array) -> bool:
    """Tell whether an array is so large that a job's text holds only its digest."""
    return array.size > _INLINE_VALUES


def is_digest(option: object) -> TypeGuard[dict[str, Any]]:
    """Tell whether a recorded option is the digest that stands in for a large array."""
    return isinstance(option, dict) and "sha256" in option


def array_digest(array: Array) -> str:
    """Return the digest of an array's values, in which adding zero turns -0.0 into 0.0."""
    return hashlib.sha256(np.ascontiguousarray(array + 0.0, "<f8").data).hexdigest()


def job_text(job: Mapping[str, JobValue]) -> str:
    """Return a job as JSON, in which a large array is a digest and the name of a stored array.

    >>> job_text({"command": "generate", "mean": np.zeros(2)})
    '{"command": "generate", "mean": [0.0, 0.0]}'
    """

    def as_json(name: str, value: JobValue) -> object:
        if not isinstance(value, np.ndarray):
            return value
        if not is_large(value):
            return value.tolist()
        return {"array": JOB_ARRAY + name, "sha256": array_digest(value)}

    return json.dumps(map_options(job, as_json))


def describe_job(job: Mapping[str, JobValue]) -> Job:
    """Return a job as `job_text` records it, which is how two jobs are compared."""
    return dict(json.loads(job_text(job)))
