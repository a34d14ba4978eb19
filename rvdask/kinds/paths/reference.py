"""What a report holds paths to: some entries are judged together, and every step by itself.

The times are read off the sample, which may have only some of the job's. Prices are judged by
their logarithms.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices, Mask, reciprocal
from rvdask.core.errors import InputError, held_messages
from rvdask.core.job import Job, describe_job, is_digest
from rvdask.core.labels import align
from rvdask.core.layout import Axes
from rvdask.core.summary import Mergeable
from rvdask.engine.executor import Engine
from rvdask.kinds.paths.guarantee import PathGuarantee, rounding
from rvdask.kinds.paths.population import as_recorded
from rvdask.kinds.paths.process import Process, logarithms
from rvdask.kinds.paths.reading import read_process, read_tables, term_structure
from rvdask.model.examined import ONLY_A_DIGEST, Examined
from rvdask.model.reference import Check, Elliptical, Reference, Traces, normal_radii
from rvdask.model.reference.rows import RowBatch
from rvdask.model.reference.whitening import Whitener
from rvdask.options import Options, in_groups
from rvdask.options.execution import IN_THIS_THREAD
from rvdask.options.parsing import parse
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
_LOGARITHMS = "Prices are judged by their logarithms, in the figures and the tests alike."
_SHIFTED = (
    "Making the prices' means exact shifts their logarithms, so those are tested about their own."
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
        Over the paths, for each step and variable.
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
    """A process of some ``components``.

    Attributes
    ----------
    entry_components
        Which of the components each examined entry is a value of.
    centres
        The process's own, but for prices that were scaled to their exact means. That shifted
        their logarithms, which are then tested about the sample's own means.
    price_ratios
        The mean of each such price over its target, at each time.
    """

    process: Process
    components: tuple[str, ...]
    entry_components: Indices
    centres: Array
    price_ratios: Array | None

    @property
    def description(self) -> str:
        return f"{super().description}, {self.process.description}"

    @cached_property
    def drawn(self) -> tuple[Indices, Indices]:
        """The times and the variables that the page may draw."""
        count = len(self.process.times)
        times = np.linspace(0, count - 1, min(count, _DRAWN_TIMES)).round().astype(np.intp)
        return times, np.unique(self.entry_components)

    def judged_values(self, values: Array) -> Array:
        return logarithms(values, self.process.geometric[self.entry_components])

    def guaranteed_values(self, rows: RowBatch, values: Array) -> Array:
        return rows.picked(None)

    def examine_whole(self, rows: RowBatch) -> Innovations:
        process, (matrices, is_tested) = self.process, self._whitening
        paths = rows.picked(None).reshape(len(rows.values), len(process.times), -1)
        paths = process.with_logarithms(paths)
        moves = paths - self.centres
        moves[:, 1:] -= (1 - process.decays[1:]) * moves[:, :-1]
        white = (moves.swapaxes(0, 1) @ matrices).swapaxes(0, 1)
        if self.df is not None and is_tested.any():
            white *= normal_radii(white[:, is_tested], self.df)[:, None, None]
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
        if not (is_tested := self._whitening[1]).any():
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
                min(2 * float(special.ndtr(-size)) * self.count * int(is_tested.sum()), 1.0),
                f"path {row:,} jumps by {size:.3g} sd at time {self._time(step)}",
            ),
        ]
        if pairs := int((is_tested[1:] & is_tested[:-1]).sum()):
            corr = found.lagged / (self.count * pairs)
            pvalue = 2 * float(special.ndtr(-abs(corr) * math.sqrt(count * pairs)))
            checks.append(Check("memory", pvalue, f"successive steps correlate by {corr:.2g}"))
        return checks + self._price_checks(count)

    def traces(self, found: Mergeable, entries: list[int]) -> list[Traces]:
        assert isinstance(found, Innovations)
        process, (at, components) = self.process, self.drawn
        if len(at) < 2:
            return []
        return [
            Traces(
                name=_called(self.components[j], process.geometric[j]),
                times=process.times[at],
                values=values,
                mean=process.centres[at, j],
                sd=np.sqrt(process.variances(process.factors)[at, j]),
            )
            for j, values in zip(components, found.drawn.T, strict=True)
            if j in self.entry_components[entries]
        ]

    def _price_checks(self, count: float) -> list[Check]:
        """Return the test of scaled prices' means, which stands for that of their logarithms'."""
        if self.price_ratios is None:
            return []
        process = self.process
        errors = np.sqrt(np.expm1(process.variances(process.factors)) / count)
        sizes = np.abs(process.with_logarithms(self.price_ratios)) * reciprocal(errors)
        step, j = np.unravel_index((sizes * process.geometric).argmax(), sizes.shape)
        pvalue = 2 * special.ndtr(-sizes[step, j] * process.geometric[j]) * sizes.size
        problem = f"the mean of {self.components[j]} at time {self._time(step)} is too far off"
        return [Check("price means", min(float(pvalue), 1.0), problem)]

    def _worst(self, name: str, moment: str, pvalues: Array) -> Check:
        is_tested = self._whitening[1]
        step, j = np.argwhere(is_tested)[(pvalues := pvalues[is_tested]).argmin()]
        problem = (
            f"the {moment} of {self.components[j]}'s step to time {self._time(step)} is too far off"
        )
        return Check(name, min(float(pvalues.min()) * pvalues.size, 1.0), problem)

    def _time(self, step: int | np.intp) -> str:
        return f"{self.process.times[step]:.10g}"

    @cached_property
    def _whitening(self) -> tuple[Array, Mask]:
        """The matrix that turns each time's shocks into innovations, and which it does not zero."""
        process, k = self.process, len(self.components)
        factors = process.shock_factors
        per_sd = reciprocal(np.sqrt(process.variances(factors)))
        shares = (rounding(process, self.dtype) * per_sd).max(axis=1)
        steps = np.flatnonzero(per_sd.any(axis=1) & (shares <= _COARSEST))
        # The steps of all times are pooled, so rounding shows sooner than in one time's values.
        floor = self.thinnest(float(shares[steps].max(initial=0)), self.count * len(steps))

        def whitening(cov: Array) -> Array:
            whitener, matrix = Whitener.of(np.zeros(k), cov, floor), np.zeros((k, k))
            matrix[np.ix_(whitener.free, whitener.free)] = whitener.matrix
            return matrix

        matrices = np.zeros((len(factors), k, k))
        if process.moves_alike:
            matrices[steps] = whitening(process.cov) / np.sqrt(factors[steps])
        else:
            for step in steps:
                matrices[step] = whitening(factors[step] * process.cov)
        return matrices, np.asarray(matrices.any(axis=1))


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
    if not is_paths or _lost_options(examined):
        own = examined.with_job({}).elliptical()
        return replace(own, remarks=(ONLY_A_DIGEST if is_paths else _NOT_PATHS,))
    found = _reference(examined, _job_process(examined))
    if examined.tolerance is None or not _has_every_time(examined):
        return found
    guarantee = PathGuarantee.of(found.process, examined.ddof)
    return replace(
        found,
        guarantee=replace(guarantee, tolerance=examined.tolerance),
        exact_part="exact at each time and step",
        remarks=(*found.remarks, _EXACT_IN_PART),
    )


def given_reference(examined: Examined, options: Options, engine: Engine, given: str) -> Reference:
    """Return the job's process, with the target that the options ``given`` state."""
    options.refuse("marginals", "rank_corr", because="to paths, which are normal or t")
    if options.has("times"):
        return _of_distribution(examined, options, engine)
    if not are_paths(dict(examined.job), examined.axes):
        return examined.with_job({}).overridden(read_parts(options, engine, examined.names), given)
    names, process = examined.axes["component"], _job_process(examined)
    options = options.without("columns").updated(times=process.times)
    times, tables, options = read_tables(options, engine, names)
    parts = read_parts(options, engine, names)
    if any(getattr(parts, name, None) is None for name in _lost_options(examined)):
        raise InputError(f"{ONLY_A_DIGEST} For paths, give both mean and cov.")
    target = complete(parts, process.mean.values[0], process.cov)
    process = replace(process, cov=target.cov)
    if parts.mean is not None:
        process = replace(
            process, mean=term_structure(tables.get("mean"), times, names, target.mean)
        )
    if parts.sd is not None:
        process = replace(
            process, sd=term_structure(tables.get("sd"), times, names, np.ones(len(names)))
        )
    found = _reference(examined, process)
    return replace(found, origin=f"as given ({given}), and otherwise {examined.origin}")


def _of_distribution(examined: Examined, options: Options, engine: Engine) -> Reference:
    """Return the process of a `Distribution`, which takes the place of all of the job's."""
    job = examined.job
    if "times" not in job or not are_paths(dict(job), examined.axes):
        raise InputError(
            "like is a distribution of paths, so the sample must be a result of paths that still "
            "records its job, and has the dims time and component."
        )
    options = options.without("columns").updated(times=_times_of(examined))
    process, target = read_process(options, engine)
    names, own = target.names, examined.axes["component"]
    places = align(names, len(names), own, "like", "the sample", subset=True)
    found = _reference(examined, process.of_variables(places))
    return replace(found, df=options.df, origin="as given (like)")


def _times_of(examined: Examined) -> Array:
    return np.array(examined.axes["time"], np.float64)


def _has_every_time(examined: Examined) -> bool:
    seen = as_recorded(_times_of(examined))
    return describe_job({"times": seen}) == describe_job({"times": examined.job["times"]})


def _stated(examined: Examined) -> dict[str, Any]:
    """Return the job's options that state its process, with None for any that cannot be had."""
    job, names = examined.job, ("names", "mean", "sd", "corr", "cov", *in_groups("Paths"))
    stated = {name: job[name] for name in names if name in job}
    for name, value in stated.items():
        if is_digest(value):
            stated[name] = examined.whole(name)
    # A term structure that was recorded as an array has a row for each of the job's own times.
    has_rows = any(np.ndim(stated.get(name, 0)) == 2 for name in ("mean", "sd"))
    if stated["times"] is None and (_has_every_time(examined) or not has_rows):
        stated["times"] = _times_of(examined)
    return stated


def _lost_options(examined: Examined) -> list[str]:
    return [name for name, value in _stated(examined).items() if value is None]


def _job_process(examined: Examined) -> Process:
    """Return the job's process for the sample's times and variables, but for `_lost_options`."""
    if (stated := _stated(examined))["times"] is None:
        raise InputError(ONLY_A_DIGEST)
    with held_messages([]), Engine(IN_THIS_THREAD) as engine:
        process, target = read_process(parse(stated), engine)
    places = [target.names.index(name) for name in examined.axes["component"]]
    return replace(process.of_variables(places), times=_times_of(examined))


def _values_and_logarithms(process: Process, rows: Array) -> Array:
    paths = rows.reshape(len(rows), *process.means.shape)
    return np.stack([paths, process.with_logarithms(paths)], axis=1)


def _called(name: str, is_price: bool) -> str:
    return f"log {name}" if is_price else name


def _reference(examined: Examined, process: Process) -> PathReference:
    job, components = examined.job, examined.axes["component"]
    times, variables = np.divmod(np.array(examined.places), len(components))
    centres, price_ratios = process.centres, None
    remarks = [_LOGARITHMS] if process.geometric.any() else []
    if job["exact"] and process.geometric.any():
        means, own = examined.average(partial(_values_and_logarithms, process))
        is_shifted = process.geometric & (process.variances(process.factors) > 0)
        centres = np.where(is_shifted, own, centres)
        price_ratios = means * reciprocal(process.means)
        remarks.append(_SHIFTED)
    entries = examined.reference(centres[times, variables], process.covariances(times, variables))
    names = tuple(
        f"{_called(components[j], process.geometric[j])}({time:.5g})"
        for j, time in zip(variables, process.times[times], strict=True)
    )
    remarks += [_STEPS, _QUASI_RANDOM] if job.get("forced", 0) > _ENTRIES else [_STEPS]
    # Each time was corrected against two others, which leaves chance fewer directions to use.
    directions = np.count_nonzero(np.diag(process.cov)) if job["exact"] else 0
    return PathReference.on(
        entries,
        names=names if len(set(names)) == len(names) else examined.names,
        guarantee=None,
        remarks=tuple(remarks),
        lost_degrees=2 * int(directions),
        df=job.df,
        process=process,
        components=components,
        entry_components=variables,
        centres=centres,
        price_ratios=price_ratios,
    )
