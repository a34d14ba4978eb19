"""A job with groups, as it is recorded: what the groups share, and what each has to itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from rvdask.core.job import Job, describe_job

#: What a group's own job says of these is not recorded, since it follows from the whole job.
_DERIVED = ("key", "chunk_rows")


def key_of(key: str | None, label: str) -> str:
    """Return the key that picks a group's streams, which so depend on no other group.

    >>> key_of(None, "treated"), key_of("2026-01-31", "treated")
    ('treated', '2026-01-31/treated')
    """
    text = label if label.isprintable() else label.encode("unicode_escape").decode()
    return text if key is None else f"{key}/{text}"


def shared_and_own(jobs: Mapping[str, Job]) -> tuple[Job, Job]:
    """Return the options on which some jobs agree, and the others of each job by its label."""
    first, *others = map(describe_job, jobs.values())
    agreed = {name for name, v in first.items() if all(job.get(name) == v for job in others)}
    shared = {name: v for name, v in next(iter(jobs.values())).items() if name in agreed}
    own: Job = {
        label: {name: v for name, v in job.items() if name not in {*agreed, *_DERIVED}}
        for label, job in jobs.items()
    }
    return {name: v for name, v in shared.items() if name not in _DERIVED}, own


def job_of_group(job: Mapping[str, Any], label: str) -> dict[str, Any]:
    """Return the job that makes one group's rows by themselves."""
    shared = {name: value for name, value in job.items() if name not in ("by", "groups")}
    key = {"key": key_of(job.get("key"), label)} if "seed" in job else {}
    return {**shared, **job["groups"][label], **key}
