"""The job that made a sample, as that sample records it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from rvdask.core.arrays import Array
from rvdask.core.job import (
    JOB_ARRAY,
    Job,
    describe_job,
    is_digest,
    is_large,
    job_arrays,
    map_options,
)

#: The arrays in which a store keeps the moments that its job reached, by the option for each.
REACHED = {"mean": "target_mean", "cov": "target_cov"}


@dataclass(frozen=True, eq=False)
class RecordedJob(Mapping[str, Any]):
    """A command and its resolved options. What every job has is a property.

    A kind of sample reads its own settings by name.

    Attributes
    ----------
    options
        As JSON values, in which a large array is only a digest.
    arrays
        The large arrays that came with it, under the names that their digests give, and any
        of `REACHED`.
    """

    options: Mapping[str, Any]
    arrays: Mapping[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, job: Job) -> RecordedJob:
        """Return the record of a model's job."""
        arrays = {JOB_ARRAY + name: v for name, v in job_arrays(job).items() if is_large(v)}
        return cls(describe_job(job), arrays)

    def __getitem__(self, name: str) -> Any:
        return self.options[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.options)

    def __len__(self) -> int:
        return len(self.options)

    @property
    def n(self) -> int | None:
        """The rows that it drew for each batch, unless it drew none or has groups of its own."""
        return self.get("n")

    @property
    def ddof(self) -> int | None:
        return self.get("ddof")

    @property
    def names(self) -> tuple[str, ...]:
        """The variables, if its rows have any."""
        return tuple(self.get("names", ()))

    @property
    def df(self) -> float | None:
        return self.get("df")

    @property
    def by(self) -> str | None:
        """The column of the groups' labels."""
        return self.get("by")

    @property
    def sampler(self) -> str:
        return str(self.get("sampler", "random"))

    @property
    def is_drawn(self) -> bool:
        """Whether it drew its rows. If not, it moved given rows, each according to the others."""
        return "seed" in self and "input_digest" not in self

    @property
    def is_exact(self) -> bool:
        """Whether the rows of each batch were fitted to a target together."""
        return bool(self.get("exact", not self.is_drawn))

    @property
    def is_paired(self) -> bool:
        return bool(self.get("antithetic"))

    @property
    def is_evenly_spread(self) -> bool:
        """Whether its raw rows cover their range more evenly than independent draws would."""
        return self.sampler not in ("random", "direct") or "tail" in self

    @property
    def groups(self) -> dict[str, RecordedJob]:
        """The job that makes each group's rows by themselves, by label."""
        labels = self.get("groups", ())
        return {label: RecordedJob(job_of_group(self, label), self.arrays) for label in labels}

    def with_arrays(self) -> RecordedJob:
        """Return the job with each of its `arrays` in place of the digest."""

        def restored(name: str, value: Any) -> Any:
            return self.arrays.get(value["array"], value) if is_digest(value) else value

        return RecordedJob(map_options(self, restored))


#: What a group's own job says of these is not recorded, since it follows from the whole job.
_DERIVED = ("key", "chunk_rows", "cells")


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
    shared = {name: value for name, value in job.items() if name not in ("by", "groups", "cells")}
    key = {"key": key_of(job.get("key"), label)} if "seed" in job else {}
    return {**shared, **job["groups"][label], **key}
