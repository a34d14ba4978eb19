"""Which parts of a sample are independent of each other, and so can give a standard error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from rvdask.core.layout import Layout
from rvdask.core.recorded_job import RecordedJob
from rvdask.core.schema import Schema
from rvdask.kinds import model_of
from rvdask.sample.groups import distinct_labels
from rvdask.sample.runs import rows_of
from rvdask.sample.sample import Sample
from rvdask.sampling.registry import GRIDS

#: The rows of so small a part of an exact sample are as good as independent: their spread
#: overstates a standard error by at most 2.6%.
_SMALL_PART = 0.05
_ASSUMED = (
    "The rows are taken to be independent, since the sample does not say how it was drawn. Those "
    "of an exact or a quasi-random sample are not."
)
_ASSUMED_BATCHES = "The batches are taken to be independent."
_SAME_GRID = (
    "Every batch comes from the same grid, whose own error the standard errors leave out. "
    "sampler='sobol' has no such error."
)
_USE_BATCHES = "Draw it in batches, as with batches=16 (--batches 16)."
_UNLIKE = "There is no standard error, because the rows of different groups are not alike."
#: The labels of so many rows at each end are read. Drawn groups are stacked, so that shows if a
#: longer part holds more than one.
_END_ROWS = 2**19


@dataclass(frozen=True)
class Independence:
    """The independent units of a sample, which follow each other.

    Attributes
    ----------
    units
        What they are, or None if there are no two.
    count, rows
        How many there are, and the rows of each.
    remark
        What the user should know of this.
    exact_rows, ddof
        The rows of a batch whose moments are exact, if any are, and its covariance's ddof.
    is_plain
        Whether the raw rows were plain draws.
    is_pooled
        Whether the rows are of several groups. ``exact_rows`` is then the least of any group.
    """

    units: Literal["rows", "pairs", "batches"] | None
    count: int
    rows: int
    remark: str | None = None
    exact_rows: int | None = None
    ddof: int = 0
    is_plain: bool = True
    is_pooled: bool = False

    @classmethod
    def of_sample(cls, sample: Sample, layout: Layout) -> Independence:
        """Read this from a sample's schema, or from those of the groups that it holds."""
        schema = sample.schema
        if schema.job is None or not schema.job.groups:
            return cls.of(schema, layout)
        jobs = _groups_in(sample, schema.job)
        if len(jobs) == 1:
            return cls.of(schema.made_by(jobs[0]), layout)
        return cls._pooled(schema, jobs, layout)

    @classmethod
    def _pooled(cls, schema: Schema, jobs: list[RecordedJob], layout: Layout) -> Independence:
        groups = [cls.of(schema.made_by(job), layout) for job in jobs]
        found = next((group for group in groups if group.units is None), groups[0])
        remarks = [group.remark for group in groups if group.units == found.units and group.remark]
        if (layout.batches or 1) == 1 and jobs[0].is_drawn:
            found, remarks = cls(None, 1, layout.whole.size), [f"{_UNLIKE} {_USE_BATCHES}"]
        pooling = (
            f"The groups of {schema.by!r} are pooled. For one group's figures, select its rows."
        )
        is_whole = layout.n == sum(job.n or 0 for job in jobs)
        sizes = [job.n for job in jobs if job.is_exact and job.n and is_whole]
        return replace(
            found,
            remark=" ".join([pooling, *remarks[:1]]),
            exact_rows=min(sizes, default=None),
            ddof=jobs[0].ddof or 0,
            is_plain=not all(job.is_evenly_spread for job in jobs),
            is_pooled=True,
        )

    @classmethod
    def of(cls, schema: Schema, layout: Layout) -> Independence:
        """Read this from the schema of rows that one job made, or that name no job."""
        size, batches, job = layout.whole.size, layout.batches or 1, schema.job
        if size == 1:
            return cls(None, 1, 1, "There is no standard error, because there is only one row.")
        if obstacle := _against_batches(schema) if batches > 1 else _against_rows(schema, size):
            found = cls(None, 1, size, f"There is no standard error, because {obstacle}")
        elif batches > 1:
            remark = _SAME_GRID if job and job.sampler in GRIDS else None
            found = cls("batches", batches, layout.n, remark if job else _ASSUMED_BATCHES)
        elif schema.units == "pairs":
            found = cls("pairs", size // 2, 2)
        else:
            found = cls("rows", size, 1, _ASSUMED if schema.units == "unknown" else None)
        if job is None:
            return found
        exact_rows = job.n if job.is_exact and layout.n == job.n else None
        is_plain = not job.is_evenly_spread
        return replace(found, exact_rows=exact_rows, ddof=job.ddof or 0, is_plain=is_plain)

    @property
    def description(self) -> str | None:
        """What the standard errors come from, if there are any."""
        kinds = {"rows": "independent rows", "pairs": "mirrored pairs", "batches": "batches"}
        return f"{self.count:,} {kinds[self.units]}" if self.units else None


def _groups_in(sample: Sample, job: RecordedJob) -> list[RecordedJob]:
    """Return the jobs of the groups that the rows are of, or of all if that is not known."""
    jobs, by = job.groups, str(job.by)
    if not sample.has_column(by):
        return list(jobs.values())
    rows = range(sample.n)
    ends = (rows_of(sample.column(by), end) for end in {rows[:_END_ROWS], rows[-_END_ROWS:]})
    found = {label for end in ends for label in distinct_labels(end)[1]}
    is_known = found <= set(jobs) and (len(found) == 1 or sample.n <= 2 * _END_ROWS)
    return [own for label, own in jobs.items() if label in found or not is_known]


def _against_batches(schema: Schema) -> str | None:
    """Say why the batches' spread is not their error, if it is not."""
    if (job := schema.job) is None:
        return None
    if job.get("scramble") is False:
        return "with scramble=False the batches share their points. Leave scramble on."
    if job.sampler == "systematic" and _draws_one_value(job):
        return "systematic batches of one variable are all alike. Use sampler='sobol'."
    return None


def _draws_one_value(job: RecordedJob) -> bool:
    """Tell whether a row comes from a single raw value. A t draws its scale as well."""
    if len(job.get("names", ())) != 1 or "df" in job:
        return False
    model = model_of(job)
    axes = {} if model.is_table else model.recorded_axes(dict(job))
    return axes is not None and all(len(labels) == 1 for labels in axes.values())


def _against_rows(schema: Schema, count: int) -> str | None:
    """Say why ``count`` of the rows, or their pairs, are not independent, if they are not."""
    job, is_paired = schema.job, schema.units == "pairs"
    if job is None:
        if schema.units == "none":
            return f"the rows are of several groups, or of broken batches or pairs. {_USE_BATCHES}"
    elif job.is_evenly_spread:
        return f"the rows of one evenly spread sample are not independent. {_USE_BATCHES}"
    elif not job.is_drawn:
        return "corrected rows are not independent. Correct several samples, and compare them."
    elif job.is_exact and count > _SMALL_PART * (job.n or 0):
        return f"the rows of one exact sample are not independent. {_USE_BATCHES}"
    elif is_paired and count != job.n:
        return "a part of an antithetic sample may split its pairs. Use the whole sample."
    if is_paired and count == 2:
        return "there is only one antithetic pair. Draw more rows."
    return None
