"""A factor model: many normal or t variables, whose covariance is never held as a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.guarantee import Guarantee, checked_tolerance
from rvdask.core.job import Job
from rvdask.core.layout import Axes, Sizing, cached_rows
from rvdask.core.text import counted
from rvdask.core.transform import Transform
from rvdask.kinds.factors.draws import Factors, LongestMoved, Prewhitened, Residuals
from rvdask.kinds.factors.far_rows import far_scale
from rvdask.kinds.factors.given import given_values, places_given
from rvdask.kinds.factors.guarantee import FactorGuarantee
from rvdask.kinds.factors.population import FactorPopulation
from rvdask.kinds.factors.reading import FACTOR_OPTIONS, resolve_factors
from rvdask.kinds.factors.target import FactorTarget, exposures, total_sd
from rvdask.kinds.factors.transform import FactorMap, along_axis, factor_root, factor_rows
from rvdask.kinds.normal.longest_rows import HEAVY_DF, LEAST_EXACT_DF, LIGHT_DF
from rvdask.kinds.normal.row_counts import least_exact_rows
from rvdask.kinds.normal.sampling import (
    SAMPLING_CONFLICTS,
    SAMPLING_OPTIONS,
    TAIL_OPTIONS,
    Sampling,
    check_batches,
    check_drawable,
    row_counts,
)
from rvdask.model import Model, layout_of, streams_of
from rvdask.options import Options, in_groups
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.files.store.saved import SavedSample
    from rvdask.model.examined import Examined
    from rvdask.model.raw_map import RawMap
    from rvdask.model.reference import Reference

_METHODS = ("symmetric", "cholesky", "pca")
#: The fewest rows in a block and in a task, since a summary is as large as a dozen rows or more.
_BLOCK_ROWS, _TASK_ROWS = 32, 256
#: The most residuals that a pilot looks at one by one. Of more, none matters much by itself.
_ADAPTED_RESIDUALS = 128


@dataclass(frozen=True, eq=False)
class FactorModel(Model):
    """The sampler draws the factors, and every variable adds a random residual of its own."""

    population: FactorPopulation
    sampling: Sampling

    title = "a factor model, which is drawn from its loadings alone"
    reads = (*FACTOR_OPTIONS, *SAMPLING_OPTIONS, *TAIL_OPTIONS)
    refuses: ClassVar[Mapping[str, str]] = {
        **SAMPLING_CONFLICTS,
        "rank_corr": "to a factor model, whose loadings give the dependence already",
        **dict.fromkeys(
            in_groups("Four moments"),
            "to a factor model, whose variables are normal or t unless marginals gives their shape",
        ),
    }
    guarantee_type = FactorGuarantee
    report_remarks: ClassVar[tuple[str, ...]] = (
        "In a factor model the residuals have small chance correlations.",
    )

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        check_batches(options)
        _check_method(options)
        population = cls.read_population(options, engine)
        options = options.updated(df=population.df)  # given adds to it.
        target = population.target
        k, m = target.loadings.shape
        layout = layout_of(options, (k,), _sizing(k, m))
        _check_rows(options, layout.n, target)
        sampling = Sampling.of(options, layout.n, target.factor_names, m)
        if not cls.has_copula:
            if options.has("tail"):
                sampling.refuse_heavy_tails("With tail")
            sampling.refuse_heavy_tails("In a factor model", LEAST_EXACT_DF)
        inexact = cls(layout, Streams(0), population, replace(sampling, exact=False))
        return cls(layout, streams_of(options), population, sampling.with_tail(options, inexact))

    @classmethod
    def read_population(cls, options: Options, engine: Engine) -> FactorPopulation:
        target, df = resolve_factors(options), options.df
        if options.given:
            target, df = given_values(target, places_given(target, options.given), df)
        return FactorPopulation(target=target, df=df)

    @classmethod
    def parts_as_given(cls, options: Options, engine: Engine) -> None:
        return None

    @classmethod
    def stored_guarantee(cls, store: SavedSample) -> Guarantee[Any]:
        model = cls.from_job(store.job())
        assert model is not None
        stated = FactorGuarantee.restore(
            store.get, tolerance=store.record.tolerance, ddof=store.record.ddof
        )
        return replace(stated, factors=model._factors)

    @classmethod
    def recorded_axes(cls, job: Job) -> Axes | None:
        return None  # A report finds the variables by their names.

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        from rvdask.kinds.factors.reference import recorded_factors

        return recorded_factors(examined)

    @classmethod
    def given_reference(
        cls, examined: Examined, options: Options, engine: Engine, given: str
    ) -> Reference:
        from rvdask.kinds.factors.reference import given_factors

        return given_factors(examined, options, given)

    @property
    def target(self) -> FactorTarget:
        return self.population.target

    @property
    def axes(self) -> Axes:
        return {"component": self.target.names}

    @property
    def raw_width(self) -> int:
        return len(self.target.factor_names)

    @property
    def source(self) -> Source:
        source, blocks, df = self._aimed.source, self.layout.blocks, self._heavy_df
        if df is not None and df < HEAVY_DF:
            source = LongestMoved(source, blocks, df, self.sampling.antithetic)
        return Prewhitened(source, blocks) if self._is_short else source

    @cached_property
    def transform(self) -> Transform[Any]:
        target, sampling, df = self.target, self.sampling, self._heavy_df
        return FactorMap(
            mean=target.mean,
            exposures=self._exposures,
            specific_sd=target.specific_sd,
            residuals=self._residuals,
            ddof=sampling.ddof,
            exact=sampling.exact,
            is_short=self._is_short,
            far_scale=df and far_scale(self.layout.n, self.raw_width, df),
        )

    @cached_property
    def guarantee(self) -> Guarantee[Any]:
        target, sampling, dtype = self.target, self.sampling, self.layout.dtype
        sd = total_sd(self._exposures, target.specific_sd)
        return FactorGuarantee(
            mean=target.mean,
            sd=sd,
            exposures=self._exposures,
            factors=self._factors,
            tolerance=checked_tolerance(target.names, target.mean, sd, dtype, sampling.exact),
            ddof=sampling.ddof,
        )

    @property
    def settings(self) -> Job:
        sampling = self.sampling
        return {
            **self.population.settings,
            **sampling.settings,
            "flip": list(map(str, sampling.flipped)) or None,  # A job has no factor's name.
        }

    @cached_property
    def _exposures(self) -> Array:
        sampling = self.sampling
        root, axis = factor_root(self.target, sampling.method, sampling.basis), sampling.axis
        return exposures(self.target, root if axis is None else along_axis(root, axis))

    def raw_map(self) -> RawMap:
        """Return the map of the factors and then the residuals, all as raw columns."""
        from rvdask.model.raw_map import RawMap

        target, (m, k) = self.target, self._exposures.shape
        image = partial(factor_rows, target.mean, self._exposures, target.specific_sd)
        return RawMap(image, m + k, (k,), m + k if k <= _ADAPTED_RESIDUALS else m, self.sampling.df)

    @property
    def _aimed(self) -> Sampling:
        """The sampling, with a tail's one direction as the first factor, which stays unmixed."""
        tail = self.sampling.tail
        if tail is not None and tail.mixture is None:
            tail = replace(tail, direction=np.ones(1))
        return replace(self.sampling, tail=tail)

    @property
    def _residuals(self) -> Residuals:
        assert self.streams is not None
        sampling, layout = self._aimed, self.layout
        tilted = sampling.tail.source(sampling.points, sampling.df) if sampling.tail else None
        return Residuals(
            self.streams, layout.blocks, layout.width, sampling.antithetic, sampling.df, tilted
        )

    @property
    def _factors(self) -> Factors | None:
        """What an exact job's covariances are measured against."""
        assert self.streams is not None
        factors = Factors(self.source, self.streams, self.layout.blocks, self.raw_width)
        return factors if self.sampling.exact else None

    @property
    def _heavy_df(self) -> float | None:
        """The df of an exact t whose far rows are moved. With a tail, they are what is wanted."""
        df = self.sampling.exact_df
        return None if df is None or df >= LIGHT_DF or self.sampling.tail else df

    @property
    def _is_short(self) -> bool:
        """Whether draws may be nearly collinear. With more rows that chance is below 1e-12."""
        return self.sampling.exact and self.layout.n < 4 * (self.raw_width + 6)


def _sizing(k: int, m: int) -> Sizing:
    return Sizing(max(cached_rows(max(k, m)), _BLOCK_ROWS), _TASK_ROWS, map_values=(m + 2) * k)


def _check_method(options: Options) -> None:
    if options.method not in (None, *_METHODS):
        raise InputError(
            f"method={options.method!r} does not apply to a factor model, whose raw factors are "
            f"whitened in order. Use one of {', '.join(_METHODS)}."
        )


def _check_rows(options: Options, n: int, target: FactorTarget) -> None:
    m = len(target.factor_names)
    if (options.forced or 0) > m:
        raise InputError(
            f"forced={options.forced} is more than the number of factors, {m:,}, and the residuals "
            "are always random. Use at most that, or leave it out."
        )
    check_drawable(options, n, m)
    directions = m + bool(target.specific_sd.any())
    least, rest = least_exact_rows(directions, options.antithetic)
    if options.exact and n < least:
        residuals = "the residuals need one, " if directions > m else ""
        raise InputError(
            f"n={n} is too few rows for {counted(m, 'exact factor')}: each takes one degree "
            f"of freedom, {residuals}and {rest}. The least "
            f"that works is n={row_counts(options, least, m, m).at_least(least)}."
        )
