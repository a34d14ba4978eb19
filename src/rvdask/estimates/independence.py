"""Which parts of a sample are independent of each other, and so can give a standard error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

from rvdask.core.layout import Layout
from rvdask.models import model_of
from rvdask.models.groups.jobs import job_of_group
from rvdask.samplers.registry import POINT_SETS
from rvdask.samples.groups import distinct_labels
from rvdask.samples.origin import Origin
from rvdask.samples.reading import rows_of
from rvdask.samples.sample import Sample
from rvdask.transforms.bias import GRIDS

#: The rows of so small a part of an exact sample are as good as independent: their spread
#: overstates a standard error by at most 2.6%.
_SMALL_PART = 0.05
_ASSUMED = (
    "The rows are taken to be independent, since the sample does not say how it was drawn. Those "
    "of an exact or a quasi-random sample are not."
)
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
        """Read this from the job that made a sample, or from those of the groups that it holds."""
        origin = sample.origin
        if origin is None or "groups" not in origin.recorded:
            return cls.of(origin, layout)
        jobs = [job_of_group(origin.recorded, label) for label in _groups_in(sample, origin)]
        origins = [replace(origin, recorded=job) for job in jobs]
        if len(origins) == 1:
            return cls.of(origins[0], layout)
        return cls._pooled(origins, layout, origin.recorded["by"])

    @classmethod
    def _pooled(cls, origins: list[Origin], layout: Layout, by: str) -> Independence:
        groups, jobs = [cls.of(origin, layout) for origin in origins], list(map(_Job, origins))
        found = next((group for group in groups if group.units is None), groups[0])
        remarks = [group.remark for group in groups if group.units == found.units and group.remark]
        if (layout.batches or 1) == 1 and "seed" in origins[0].recorded:
            found, remarks = cls(None, 1, layout.whole.size), [f"{_UNLIKE} {_USE_BATCHES}"]
        pooling = f"The groups of {by!r} are pooled. For one group's figures, select its rows."
        is_whole = layout.n == sum(job.n or 0 for job in jobs)
        sizes = [job.n for job in jobs if job.is_exact and job.n and is_whole]
        return replace(
            found,
            remark=" ".join([pooling, *remarks[:1]]),
            exact_rows=min(sizes, default=None),
            ddof=jobs[0].ddof,
            is_plain=any(job.is_plain for job in jobs),
            is_pooled=True,
        )

    @classmethod
    def of(cls, origin: Origin | None, layout: Layout) -> Independence:
        """Read this from the job that made the rows, whatever its model."""
        size, batches = layout.whole.size, layout.batches or 1
        by_rows, by_batches = cls("rows", size, 1), cls("batches", batches, layout.n)
        if size == 1:
            return cls(None, 1, 1, "There is no standard error, because there is only one row.")
        if origin is None and batches > 1:
            return replace(by_batches, remark="The first axis is taken to be independent batches.")
        if origin is None:
            return replace(by_rows, remark=_ASSUMED)
        job = _Job(origin)
        if obstacle := job.against_batches() if batches > 1 else job.against_rows(size):
            found = cls(None, 1, size, f"There is no standard error, because {obstacle}")
        elif batches > 1:
            found = replace(by_batches, remark=_SAME_GRID if job.is_grid else None)
        else:
            found = cls("pairs", size // 2, 2) if job.is_paired else by_rows
        exact_rows = job.n if job.is_exact and layout.n == job.n else None
        return replace(found, exact_rows=exact_rows, ddof=job.ddof, is_plain=job.is_plain)

    @property
    def description(self) -> str | None:
        """What the standard errors come from, if there are any."""
        kinds = {"rows": "independent rows", "pairs": "mirrored pairs", "batches": "batches"}
        return f"{self.count:,} {kinds[self.units]}" if self.units else None


def _groups_in(sample: Sample, origin: Origin) -> list[str]:
    """Return the labels of the groups that the rows are of, or all if that is not known."""
    labels, column = list(origin.recorded["groups"]), sample.extras.get(origin.recorded["by"])
    if column is None:
        return labels
    rows = range(sample.n)
    ends = (rows_of(column, end) for end in {rows[:_END_ROWS], rows[-_END_ROWS:]})
    found = {label for end in ends for label in distinct_labels(end)[1]}
    is_known = found <= set(labels) and (len(found) == 1 or sample.n <= 2 * _END_ROWS)
    return [label for label in labels if label in found] if is_known else labels


class _Job:
    """What a recorded job says of the dependence between its rows."""

    def __init__(self, origin: Origin) -> None:
        job = self._job = origin.recorded
        self.n: int | None = job["n"] if isinstance(job.get("n"), int) else None
        self.ddof: int = job.get("ddof", 0)
        self._is_moved, self.is_exact = origin.is_moved, origin.is_exact
        self.is_grid = job.get("sampler") in GRIDS
        self.is_paired = bool(job.get("antithetic"))
        self.is_plain = job.get("sampler") not in POINT_SETS and "tail" not in job

    def against_batches(self) -> str | None:
        """Say why the batches' spread is not their error, if it is not."""
        if self._job.get("scramble") is False:
            return "with scramble=False the batches share their points. Leave scramble on."
        if self._job.get("sampler") == "systematic" and self._draws_one_value():
            return "systematic batches of one variable are all alike. Use sampler='sobol'."
        return None

    def _draws_one_value(self) -> bool:
        """Tell whether a row comes from a single raw value. A t draws its scale as well."""
        job, model = self._job, model_of(self._job)
        if len(job.get("names", ())) != 1 or "df" in job:
            return False
        axes = {} if model.is_table else model.recorded_axes(job)
        return axes is not None and all(len(labels) == 1 for labels in axes.values())

    def against_rows(self, count: int) -> str | None:
        """Say why so many of the rows, or their pairs, are not independent, if they are not."""
        if not self.is_plain:
            return f"the rows of one evenly spread sample are not independent. {_USE_BATCHES}"
        if self._is_moved:
            return "corrected rows are not independent. Correct several samples, and compare them."
        if self.is_exact and count > _SMALL_PART * (self.n or 0):
            return f"the rows of one exact sample are not independent. {_USE_BATCHES}"
        if self.is_paired and count == 2:
            return "there is only one antithetic pair. Draw more rows."
        if self.is_paired and count != self.n:
            return "a part of an antithetic sample may split its pairs. Use the whole sample."
        return None
