"""Which parts of a sample are independent of each other, and so can give a standard error."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Literal

from rvdask.core.job import FITTED
from rvdask.core.layout import Layout
from rvdask.core.recorded_job import RecordedJob
from rvdask.core.schema import Schema
from rvdask.kinds import model_of
from rvdask.model.calibration import Calibration
from rvdask.sample.groups import distinct_labels
from rvdask.sample.runs import rows_of
from rvdask.sample.sample import Sample

#: In a part of an exact sample up to this share, the rows count as independent. That overstates a
#: standard error by at most 2.6%.
_SMALL_PART = 0.05
_ASSUMED = (
    "The rows are taken to be independent, since the sample does not say how it was drawn. Those "
    "of an exact or a quasi-random sample are not."
)
_ASSUMED_BATCHES = "The batches are taken to be independent."
_OVERSTATED = (
    "The standard errors are those of independent rows, which overstate those of exact ones."
)
_FITTED = (
    "The standard errors allow for the reweighting. They take the input's rows to be independent, "
    "and so may overstate those of an exact, an evenly spread or a corrected input."
)
_CHANGED = (
    "these are not exactly the rows that were reweighted. Give one whole reweighted sample or "
    "group, with its weights and with the variables that have views."
)
_USE_BATCHES = "Draw it in batches, as with batches=16 (--batches 16)."
_UNLIKE = "There is no standard error, because the rows of different groups are not alike."
#: The rows at each end whose labels are read. Drawn groups are stacked, so those show whether a
#: longer part holds more than one.
_END_ROWS = 2**19
#: The most sections of rows, of other units, and of batches whose outputs are all kept. Past that,
#: the spread is that of groups of units, since each section costs time and may hold its own knots.
_ROW_SECTIONS, _SECTIONS, _EXACT_BATCHES = 32, 64, 1024
#: The most sections of all the outputs together, and the fewest of each.
_ALL_SECTIONS, _LEAST_SECTIONS = 2**17, 8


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
    pooling
        Says that the rows are of several groups. ``exact_rows`` is then the least of any group.
    strata
        The rows of each group, if they are independent within it.
    is_exact, shares_grid
        Whether the rows were made exact, and whether every batch has the same points.
    design, plain_share
        If `estimate` drew the rows: how, and what share of them is from the distribution itself.
    calibration
        How the weights were fitted to the rows, if the errors are to allow for that.
    """

    units: Literal["rows", "pairs", "batches"] | None
    count: int
    rows: int
    remark: str | None = None
    exact_rows: int | None = None
    ddof: int = 0
    is_plain: bool = True
    pooling: str | None = None
    strata: tuple[int, ...] = ()
    is_exact: bool = False
    shares_grid: bool = False
    design: str | None = None
    plain_share: float = 0.0
    calibration: Calibration | None = None

    @classmethod
    def of_design(cls, batches: int, rows: int, title: str, plain_share: float) -> Independence:
        """Return the batches that `estimate` draws itself."""
        return cls("batches", batches, rows, is_plain=False, design=title, plain_share=plain_share)

    @classmethod
    def of_sample(cls, sample: Sample, layout: Layout) -> Independence:
        """Read this from a sample's schema, or from those of the groups that it holds."""
        schema = sample.schema
        if schema.job is None:
            return cls.of(schema, layout)
        job, *others = jobs = jobs_in(sample, schema.job)
        if others:
            return cls._pooled(schema, jobs, layout)
        is_fitted = FITTED in job and sample.weights is not None and layout.whole.size > 2
        if is_fitted and (calibration := model_of(job).calibration(job, sample.names)):
            return cls._calibrated(calibration, layout.whole.size, job.ddof or 0)
        return cls.of(schema.made_by(job) if schema.job.groups else schema, layout)

    @classmethod
    def _calibrated(cls, calibration: Calibration, size: int, ddof: int) -> Independence:
        rows = cls("rows", size, 1, _FITTED, size, ddof, calibration=calibration)
        is_paired = calibration.is_paired and size % 2 == 0
        return replace(rows, units="pairs", count=size // 2, rows=2) if is_paired else rows

    def not_as_fitted(self) -> Independence:
        """Return what is left if the rows turn out to have changed since they were reweighted."""
        return Independence(None, 1, self.size, f"There is no standard error, because {_CHANGED}")

    @classmethod
    def _pooled(cls, schema: Schema, jobs: list[RecordedJob], layout: Layout) -> Independence:
        groups = [cls.of(schema.made_by(job), layout) for job in jobs]
        found = next((group for group in groups if group.units is None), groups[0])
        remarks = [group.remark for group in groups if group.units == found.units and group.remark]
        is_whole = layout.n == sum(job.n or 0 for job in jobs)
        if (layout.batches or 1) == 1 and jobs[0].is_drawn:
            if (
                is_whole
                and all(g.units == "rows" for g in groups)
                and min(j.n or 0 for j in jobs) > 1
            ):
                found = replace(found, strata=tuple(job.n or 0 for job in jobs))
            else:
                found, remarks = cls(None, 1, layout.whole.size), [f"{_UNLIKE} {_USE_BATCHES}"]
        pooling = (
            f"The groups of {schema.by!r} are pooled. For one group's figures, select its rows."
        )
        sizes = [job.n for job in jobs if job.is_exact and job.n and is_whole]
        return replace(
            found,
            remark=" ".join([pooling, *remarks[:1]]),
            exact_rows=min(sizes, default=None),
            ddof=jobs[0].ddof or 0,
            is_plain=not all(job.is_evenly_spread for job in jobs),
            pooling=pooling,
            is_exact=any(job.is_exact for job in jobs),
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
            found = cls("batches", batches, layout.n, None if job else _ASSUMED_BATCHES)
        elif schema.units == "pairs":
            found = cls("pairs", size // 2, 2)
        else:
            found = cls("rows", size, 1, _ASSUMED if schema.units == "unknown" else None)
        if job is None:
            return found
        exact_rows = job.n if job.is_exact and layout.n == job.n else None
        is_exact = job.is_exact and (batches > 1 or size > _SMALL_PART * (job.n or 0))
        return replace(
            found,
            remark=_OVERSTATED if is_exact and found.units in ("rows", "pairs") else found.remark,
            exact_rows=exact_rows,
            ddof=job.ddof or 0,
            is_plain=not job.is_evenly_spread,
            is_exact=is_exact,
            shares_grid=job.sampler == "circles" or "grid" in job,
        )

    @property
    def size(self) -> int:
        """The rows of the whole sample."""
        return self.count * self.rows

    def section_starts(self, width: int, is_exact: bool) -> list[int]:
        """Return the first row of each section for ``width`` outputs, and then `size`."""
        most = {"rows": _ROW_SECTIONS, "batches": _EXACT_BATCHES if is_exact else _SECTIONS}
        sections = min(
            most.get(str(self.units), _SECTIONS), max(_ALL_SECTIONS // width, _LEAST_SECTIONS)
        )
        if not self.strata:
            sections = min(sections, self.count)
            return [i * self.count // sections * self.rows for i in range(sections + 1)]
        each, firsts = max(sections // len(self.strata), 2), accumulate(self.strata, initial=0)
        strata = zip(firsts, self.strata, strict=False)
        return [*(first + i * n // each for first, n in strata for i in range(each)), self.size]

    def pairing(self, sections: int) -> object:
        """Return what is equal for two samples whose sections hold the same units."""
        is_one_each = self.units == "batches" and sections == self.count
        return self.units if is_one_each else (self.units, self.count, self.strata, sections)

    def unseen_chance(self, count: int, confidence: float, is_weighted: bool) -> float:
        """Bound a chance that none of ``count`` rows showed, by those drawn without any aim."""
        rows = count * (1.0 if self.units == "rows" and not is_weighted else self.plain_share)
        return -math.expm1(math.log((1 - confidence) / 2) / rows) if rows else math.nan

    @property
    def needs_other_rows(self) -> bool:
        """Whether the units' spread may not show the whole error of a figure."""
        return self.is_exact or self.shares_grid or self.units is None

    @property
    def description(self) -> str | None:
        """What the standard errors come from, if there are any."""
        kinds = {"rows": "independent rows", "pairs": "mirrored pairs", "batches": "batches"}
        if self.design:
            return f"{self.count:,} {self.design} batches"
        return f"{self.count:,} {kinds[self.units]}" if self.units else None


def jobs_in(sample: Sample, job: RecordedJob) -> list[RecordedJob]:
    """Return a sample's job, or those of the groups that it may hold."""
    if not (jobs := job.groups):
        return [job]
    by = str(job.by)
    if not sample.has_column(by):
        return list(jobs.values())
    rows = range(sample.n)
    ends = (rows_of(sample.column(by), end) for end in {rows[:_END_ROWS], rows[-_END_ROWS:]})
    found = {label for end in ends for label in distinct_labels(end)[1]}
    is_known = found <= set(jobs) and (len(found) == 1 or sample.n <= 2 * _END_ROWS)
    return [own for label, own in jobs.items() if label in found or not is_known]


def _against_batches(schema: Schema) -> str | None:
    """Say why the batches' spread is not their error, if it is not."""
    if schema.job is not None and schema.job.get("scramble") is False:
        return "with scramble=False the batches share their points. Leave scramble on."
    return None


def _against_rows(schema: Schema, count: int) -> str | None:
    """Say why ``count`` of the rows, or their pairs, are not independent, if they are not."""
    job, is_paired = schema.job, schema.units == "pairs"
    if job is None:
        if schema.units == "none":
            return f"the rows are of several groups, or of broken batches or pairs. {_USE_BATCHES}"
    elif job.is_evenly_spread:
        return f"the rows of one evenly spread sample are not independent. {_USE_BATCHES}"
    elif FITTED in job:
        return _CHANGED
    elif not job.is_drawn:
        return "corrected rows are not independent. Correct several samples, and compare them."
    elif is_paired and count != job.n:
        return "a part of an antithetic sample may split its pairs. Use the whole sample."
    if is_paired and count == 2:
        return "there is only one antithetic pair. Draw more rows."
    return None
