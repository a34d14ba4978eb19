"""What a report holds paths to: some entries are judged together, and every step by itself.

The times are read off the sample, which may have only some of the job's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices, reciprocal, restricted
from rvdask.core.errors import InputError
from rvdask.core.job import Job, describe_job
from rvdask.core.layout import Axes
from rvdask.core.summary import Mergeable
from rvdask.engine.executor import Engine
from rvdask.kinds.paths.guarantee import PathGuarantee
from rvdask.kinds.paths.population import as_recorded
from rvdask.kinds.paths.process import Process, process_at
from rvdask.model.examined import ONLY_A_DIGEST, Examined
from rvdask.model.reference import Check, Elliptical, Reference, Traces
from rvdask.model.reference.rows import RowBatch
from rvdask.model.reference.whitening import Whitener
from rvdask.options import Options
from rvdask.target.parts import complete
from rvdask.target.resolve import read_parts

#: The most paths and times that the page draws.
_DRAWN_PATHS, _DRAWN_TIMES = 12, 400
#: A step is not tested if storing its ends can move it by more than this share of its sd.
_COARSEST = 1e-3
#: The most entries of a path that the battery tests, and the most variables and times among them.
_ENTRIES, _COMPONENTS, _TIMES = 64, 8, 32
_STEPS = "Every step is tested too, for its mean, its variance, jumps, and memory of the last."
_EXACT_IN_PART = (
    "The covariance was made exact at every time and in every step, and all of those were "
    "measured. The covariances between distant times are left to chance, and are tested."
)
_QUASI_RANDOM = (
    "A few pairs of late quasi-random columns correlate more than random ones would. The tests of "
    "correlations can show that, and a smaller value of the option forced avoids it."
)
_NOT_PATHS = (
    "These values come from paths, but lack the dims time and component, so they are judged as an "
    "ordinary table."
)


@dataclass(frozen=True, eq=False)
class Innovations:
    """What is kept of the innovations of some paths, which are independent standard normals.

    Attributes
    ----------
    sums, squares
        Over the paths, for each step and free variable.
    lagged
        The sum of the products of each innovation and the next.
    largest
        The size of the largest innovation, its path and its step.
    drawn
        The first few paths, shaped (paths, times, variables).
    """

    sums: Array
    squares: Array
    lagged: float
    largest: tuple[float, int, int]
    drawn: Array

    def merge(self, other: Self) -> Innovations:
        return Innovations(
            self.sums + other.sums,
            self.squares + other.squares,
            self.lagged + other.lagged,
            max(self.largest, other.largest),
            np.concatenate([self.drawn, other.drawn]),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PathReference(Elliptical):
    """A process, whose ``components`` have the target's ``unit_mean`` and ``unit_cov``."""

    process: Process
    components: tuple[str, ...]
    unit_mean: Array
    unit_cov: Array
    #: Which of the components each examined entry is a value of.
    entry_components: Indices

    @property
    def description(self) -> str:
        return f"{super().description}, {self.process.description}"

    @cached_property
    def drawn(self) -> tuple[Indices, Indices]:
        """The times and the variables that the page may draw."""
        count = len(self.process.times)
        times = np.linspace(0, count - 1, min(count, _DRAWN_TIMES)).round().astype(np.intp)
        return times, np.unique(self.entry_components)

    def guaranteed_values(self, rows: RowBatch, values: Array) -> Array:
        return rows.picked(None)

    def examine_whole(self, rows: RowBatch) -> Innovations:
        process, tested = self.process, self._tested
        paths = rows.picked(None).reshape(len(rows.values), len(process.times), -1)
        moves = paths - np.outer(process.drift, self.unit_mean)
        moves[:, 1:] -= (1 - process.decays[1:, None]) * moves[:, :-1]
        white = self._unit_whitener.whiten(moves[:, tested]) / process.shocks[tested, None]
        sizes = np.abs(white).max(axis=2, initial=0)
        row, step = np.unravel_index(sizes.argmax(), sizes.shape) if sizes.size else (0, 0)
        times, components = self.drawn
        return Innovations(
            sums=white.sum(axis=0),
            squares=np.einsum("ptc,ptc->tc", white, white),
            lagged=float(np.einsum("ptc,ptc->", white[:, 1:], white[:, :-1])),
            largest=(float(sizes.max(initial=0)), rows.first + int(row), int(step)),
            drawn=paths[: max(_DRAWN_PATHS - rows.first, 0), times[:, None], components],
        )

    def whole_checks(self, found: Mergeable, count: float) -> list[Check]:
        assert isinstance(found, Innovations)
        if not (self.is_normal and found.sums.size):
            return []
        means, squares = found.sums / self.count, found.squares / self.count
        of_means = 2 * special.ndtr(-np.abs(means) * math.sqrt(count))
        tails = special.chdtr(count, count * squares), special.chdtrc(count, count * squares)
        size, row, step = found.largest
        checks = [
            self._worst("step means", "mean", of_means),
            self._worst("step variances", "variance", 2 * np.minimum(*tails)),
            Check(
                "largest step",
                min(2 * float(special.ndtr(-size)) * self.count * means.size, 1.0),
                f"path {row:,} jumps by {size:.3g} sd at time {self._time(step)}",
            ),
        ]
        if pairs := means[1:].size:
            corr = found.lagged / (self.count * pairs)
            pvalue = 2 * float(special.ndtr(-abs(corr) * math.sqrt(count * pairs)))
            checks.append(Check("memory", pvalue, f"successive steps correlate by {corr:.2g}"))
        return checks

    def traces(self, found: Mergeable, entries: list[int]) -> list[Traces]:
        assert isinstance(found, Innovations)
        process, (at, components) = self.process, self.drawn
        if len(at) < 2:
            return []
        return [
            Traces(
                name=self.components[j],
                times=process.times[at],
                values=values,
                mean=process.drift[at] * self.unit_mean[j],
                sd=np.sqrt(process.variances[at] * self.unit_cov[j, j]),
            )
            for j, values in zip(components, found.drawn.T, strict=True)
            if j in self.entry_components[entries]
        ]

    def _worst(self, name: str, moment: str, pvalues: Array) -> Check:
        step, free = np.unravel_index(pvalues.argmin(), pvalues.shape)
        component = self.components[self._unit_whitener.free[free]]
        problem = (
            f"the {moment} of {component}'s step to time {self._time(int(step))} is too far off"
        )
        return Check(name, min(float(pvalues.min()) * pvalues.size, 1.0), problem)

    def _time(self, step: int) -> str:
        return f"{self.process.times[self._tested[step]]:.10g}"

    @cached_property
    def _step_rounding(self) -> Array:
        """The most that storing the values moves each innovation, in its sd."""
        process = self.process
        offset = (np.abs(self.unit_mean) * reciprocal(np.sqrt(np.diag(self.unit_cov)))).max()
        sizes = offset * np.abs(process.drift) + np.sqrt(process.variances)
        return np.asarray(float(np.finfo(self.dtype).eps) * sizes * reciprocal(process.shocks))

    @cached_property
    def _tested(self) -> Indices:
        return np.flatnonzero((self.process.shocks > 0) & (self._step_rounding <= _COARSEST))

    @cached_property
    def _unit_whitener(self) -> Whitener:
        rounding = float(self._step_rounding[self._tested].max(initial=0))
        # The steps of all times are pooled, so rounding shows sooner than in one time's values.
        floor = self.thinnest(rounding, self.count * len(self._tested))
        return Whitener.of(np.zeros(len(self.unit_mean)), self.unit_cov, floor)


def are_paths(job: Job, axes: Axes) -> bool:
    """Tell whether rows have some of a job's variables, at increasing times."""
    names = job["names"]
    assert isinstance(names, list | tuple)
    if tuple(axes) != ("time", "component") or not set(axes["component"]) <= set(names):
        return False
    try:
        times = np.array(axes["time"], np.float64)
    except ValueError:
        return False
    is_after_start = "autocorr" in job or times[0] >= 0
    return bool(is_after_start and np.isfinite(times).all() and (np.diff(times) > 0).all())


def examined_entries(times: int, k: int) -> list[int]:
    """Return the entries of a flat path for the battery: pairs of neighbouring times, spread out.

    >>> examined_entries(1000, 1)[:4]
    [0, 1, 67, 68]
    """
    if times * k <= _ENTRIES:
        return list(range(times * k))
    components = np.linspace(0, k - 1, min(k, _COMPONENTS)).round().astype(int)
    pairs = min(_ENTRIES // len(components), _TIMES) // 2
    firsts = np.linspace(0, max(times - 2, 0), pairs).round().astype(int)
    chosen = np.union1d(firsts, firsts + (times > 1))
    return [int(entry) for entry in (chosen[:, None] * k + components).ravel()]


def job_reference(examined: Examined) -> Reference:
    """Return the job's own process or, where that is not known, the sample's own moments."""
    is_paths = are_paths(dict(examined.job), examined.axes)
    mean, cov = _unit_moments(examined) if is_paths else (None, None)
    if mean is None or cov is None:
        own = examined.with_job({}).elliptical()
        return replace(own, remarks=(ONLY_A_DIGEST if is_paths else _NOT_PATHS,))
    found = _reference(examined, mean, cov)
    seen, stated = as_recorded(found.process.times), examined.job["times"]
    has_every_time = describe_job({"times": seen}) == describe_job({"times": stated})
    if examined.tolerance is None or not has_every_time:
        return found
    guarantee = PathGuarantee.of(found.process, mean, cov, examined.ddof)
    return replace(
        found,
        guarantee=replace(guarantee, tolerance=examined.tolerance),
        exact_part="exact at each time and step",
        remarks=(*found.remarks, _EXACT_IN_PART),
    )


def given_reference(examined: Examined, options: Options, engine: Engine, given: str) -> Reference:
    """Return the job's process, with the target that the options ``given`` state."""
    options.refuse("marginals", "rank_corr", because="to paths, which are normal")
    if not are_paths(dict(examined.job), examined.axes):
        return examined.with_job({}).overridden(read_parts(options, engine, examined.names), given)
    parts = read_parts(options.without("columns"), engine, examined.axes["component"])
    mean, cov = _unit_moments(examined)
    if (mean is None and parts.mean is None) or (cov is None and parts.cov is None):
        raise InputError(f"{ONLY_A_DIGEST} For paths, give both mean and cov.")
    target = complete(parts, mean, cov)
    found = _reference(examined, target.mean, target.cov)
    return replace(found, origin=f"as given ({given}), and otherwise {examined.origin}")


def _unit_moments(examined: Examined) -> tuple[Array | None, Array | None]:
    """Return the job's mean and covariance, where known, for the variables of the sample."""
    place = {name: j for j, name in enumerate(examined.job["names"])}
    places = [place[name] for name in examined.axes["component"]]
    mean, cov = (examined.whole(name) for name in ("mean", "cov"))
    return (
        None if mean is None else restricted(mean, places),
        None if cov is None else restricted(cov, places),
    )


def _reference(examined: Examined, mean: Array, cov: Array) -> PathReference:
    job = examined.job
    process = process_at(np.array(examined.axes["time"], np.float64), job.get("autocorr"))
    times, components = np.divmod(np.array(examined.places), len(mean))
    entries = examined.reference(
        process.drift[times] * mean[components],
        process.covariances(times) * cov[np.ix_(components, components)],
    )
    names = tuple(
        f"{examined.axes['component'][j]}({time:.5g})"
        for j, time in zip(components, process.times[times], strict=True)
    )
    # Each time was corrected against two others, which leaves chance fewer directions to use.
    directions = np.count_nonzero(np.diag(cov)) if job["exact"] else 0
    return PathReference.on(
        entries,
        names=names if len(set(names)) == len(names) else examined.names,
        guarantee=None,
        remarks=(_STEPS, _QUASI_RANDOM) if job.get("forced", 0) > _ENTRIES else (_STEPS,),
        lost_degrees=2 * int(directions),
        process=process,
        components=examined.axes["component"],
        unit_mean=mean,
        unit_cov=cov,
        entry_components=components,
    )
