"""Paths through time: a Gauss-Markov process, such as Brownian motion or a reverting rate."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.axes import triangular_axes, unit_free_axes
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.job import Job
from rvdask.core.layout import Axes, Sizing
from rvdask.core.target import MAX_COMPONENTS, Target, default_names, spectrum_of
from rvdask.core.transform import Transform
from rvdask.engine.executor import Engine
from rvdask.kinds.normal.longest_rows import HEAVY_DF, LEAST_EXACT_DF
from rvdask.kinds.normal.rotations import principal_root
from rvdask.kinds.normal.row_counts import least_exact_rows
from rvdask.kinds.normal.sampling import (
    SAMPLING_CONFLICTS,
    SAMPLING_OPTIONS,
    Sampling,
    check_batches,
    check_drawable,
    row_counts,
)
from rvdask.kinds.paths.bridge import Bridge, MatrixBridge
from rvdask.kinds.paths.guarantee import PathGuarantee, checked_guarantee
from rvdask.kinds.paths.population import PathPopulation, directions_spanned
from rvdask.kinds.paths.process import Process, TermStructure
from rvdask.kinds.paths.reading import read_tables
from rvdask.kinds.paths.transform import Ordering, PathTransform
from rvdask.model import Model, layout_of, streams_of
from rvdask.options import Options, in_groups
from rvdask.sampling.registry import POINT_SETS
from rvdask.sampling.source import Source
from rvdask.target.resolve import TARGET_OPTIONS

if TYPE_CHECKING:
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference
    from rvdask.target.parts import Parts

#: n quasi-random points fill up to this multiple of sqrt(n) columns. Later ones make an average no
#: more precise, and some pairs of them correlate strongly, which would show between distant times.
_REACH = 5
_NOT_READ = {"given", "method", "flip"}


@dataclass(frozen=True, eq=False)
class Paths(Model):
    """Paths of a process, which are exact at every time and in every step."""

    population: PathPopulation
    sampling: Sampling

    command = "paths"
    title = "paths"
    reads = tuple({*in_groups("Paths"), *TARGET_OPTIONS, *SAMPLING_OPTIONS} - _NOT_READ)
    refuses = SAMPLING_CONFLICTS
    guarantee_type = PathGuarantee
    judges_given_target = True

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        check_batches(options)
        population = cls.read_population(options, engine)
        times, k = population.process.means.shape
        with np.errstate(over="ignore", invalid="ignore"):  # The guarantee refuses such sizes.
            summary = PathGuarantee.of(population.process, options.ddof).summary_size
        layout = layout_of(options, (times, k), Sizing.light(times * k, summary))
        sampling = _sampling(options, layout.n, times, population.rank)
        sampling.refuse_heavy_tails("For paths", LEAST_EXACT_DF)
        return cls(layout, streams_of(options), population, sampling)

    @classmethod
    def read_population(cls, options: Options, engine: Engine) -> PathPopulation:
        return PathPopulation.read(options, engine)

    @classmethod
    def parts_as_given(cls, options: Options, engine: Engine) -> Parts | None:
        return super().parts_as_given(read_tables(options, engine, ())[2], engine)

    @classmethod
    def knows_rows(cls, job: Job, axes: Axes) -> bool:
        from rvdask.kinds.paths.reference import are_paths

        return are_paths(job, axes)

    @classmethod
    def examined_entries(cls, axes: Axes) -> list[int] | None:
        from rvdask.kinds.paths.reference import examined_entries

        return examined_entries(*map(len, axes.values())) if len(axes) == 2 else None

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        from rvdask.kinds.paths.reference import job_reference

        return job_reference(examined)

    @classmethod
    def given_reference(
        cls, examined: Examined, options: Options, engine: Engine, given: str
    ) -> Reference:
        from rvdask.kinds.paths.reference import given_reference

        return given_reference(examined, options, engine, given)

    @property
    def target(self) -> Target:
        return self.population.target

    @property
    def process(self) -> Process:
        return self.population.process

    @property
    def axes(self) -> Axes:
        return self.population.axes

    @property
    def raw_width(self) -> int:
        return len(self.process.times) * max(self.population.rank, 1)

    @property
    def source(self) -> Source:
        return self.sampling.source

    @cached_property
    @one_blas_thread()
    def transform(self) -> Transform[Any]:
        process, shocks, sampling = self.process, self.population.shocks, self.sampling
        n, k, exact = self.layout.n, len(shocks.names), sampling.exact and self.population.rank > 0
        root = _root(shocks, sampling) if shocks.rank else np.zeros((1, k))
        bridge = guide = Bridge.of(process if process.moves_alike else _slowest(process))
        if not process.moves_alike:  # These axes give nearly the same rows for nearly equal speeds.
            axes = triangular_axes(root) if shocks.rank == k else np.eye(k)
            bridge, root = MatrixBridge.on(guide, process, axes), np.eye(k)
        # The correction gives a unit covariance with the divisor n.
        root = root * math.sqrt((n - sampling.ddof) / n) if exact else root
        ordered = sampling.points.forced if sampling.points else 0
        order = Ordering.of(guide, root, ordered, sampling.basis)
        whole = PathTransform.of(process, bridge, root, order, exact=exact)
        if exact and (df := sampling.exact_df) and df < HEAVY_DF:
            from rvdask.kinds.paths.strata import Strata  # It loads SciPy.

            directions = directions_spanned(len(process.times), len(root))
            return Strata.of(whole, n, least_exact_rows(directions, sampling.antithetic)[0], df)
        return whole

    @cached_property
    def guarantee(self) -> PathGuarantee:
        ddof, exact, dtype = self.sampling.ddof, self.sampling.exact, self.layout.dtype
        return checked_guarantee(
            self.process, self.target.names, ddof=ddof, dtype=dtype, exact=exact
        )

    @property
    def settings(self) -> Job:
        sampling = self.sampling.settings | self.sampling.basis_setting
        return self.population.settings | sampling | {"method": None}


def _slowest(process: Process) -> Process:
    """Return the variable with the longest memory, whose axes through time serve for them all."""
    slowest = process.of_variables([int(process.autocorr.argmax())])
    return replace(slowest, sd=TermStructure.flat(np.ones(1)))


def _root(target: Target, sampling: Sampling) -> Array:
    """Return the target's root. Only a point set gains by having the largest axes first."""
    spectrum = spectrum_of(target)
    if sampling.points or sampling.basis == "lapack":
        return principal_root(spectrum, sampling.basis)
    root = spectrum.root()
    return np.asarray(unit_free_axes(root).T @ root)


def _sampling(options: Options, n: int, times: int, rank: int) -> Sampling:
    width, directions = times * max(rank, 1), directions_spanned(times, rank)
    check_drawable(options, n, width)
    least, spare = least_exact_rows(directions, options.antithetic)
    enough = _enough_rows(options, max(n, least), width, directions) if options.exact else n
    if options.exact and n < least:
        raise InputError(
            f"n={n} is too few paths for a covariance of rank {rank:,} to be exact at every time "
            f"and in every step, because that takes {directions:,} directions, and {spare}. "
            f"The least that works is n={enough}. Or use exact=False (--no-exact)."
        )
    return Sampling.of(_forcing(options, enough, width), n, default_names(width), directions)


def _enough_rows(options: Options, n: int, width: int, directions: int) -> int:
    """Return the first number of paths that works, from n on. More paths force more columns."""
    more = row_counts(_forcing(options, n, width), n, width, directions).at_least(n)
    return n if more == n else _enough_rows(options, more, width, directions)


def _forcing(options: Options, n: int, width: int) -> Options:
    if options.sampler not in POINT_SETS:
        return options
    return options.updated(forced=_forced(options, n, width))


def _forced(options: Options, n: int, width: int) -> int:
    """Return how many raw columns come from a point set. The others are random."""
    most = min(width, MAX_COMPONENTS)
    if options.forced is None:
        points = n // 2 if options.antithetic else n
        reach = 2 if options.sampler == "circles" else max(int(_REACH * math.sqrt(points)), 1)
        return min(most, reach)
    if options.forced > most:
        limit = "a path's independent values" if most == width else "the samplers' columns"
        raise InputError(
            f"forced={options.forced} is more than {limit}, which are {most:,}. Use at most that, "
            "or leave it out."
        )
    return options.forced
