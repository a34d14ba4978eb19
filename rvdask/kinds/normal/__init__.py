"""The normal distribution, and the multivariate t, with a dense covariance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.jit import SMALL
from rvdask.core.job import Job
from rvdask.core.layout import Axes
from rvdask.core.target import Target, make_target
from rvdask.core.transform import Transform
from rvdask.kinds.normal.affine import Affine
from rvdask.kinds.normal.sampling import (
    SAMPLING_CONFLICTS,
    SAMPLING_OPTIONS,
    TAIL_OPTIONS,
    Sampling,
    check_batches,
    row_counts,
)
from rvdask.model import Model, layout_of, streams_of
from rvdask.model.population import Population
from rvdask.options import Options
from rvdask.sampling.normal import Normal
from rvdask.sampling.source import Source
from rvdask.target.derived import leading_axes
from rvdask.target.resolve import TARGET_OPTIONS

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference, Uncorrected


@dataclass(frozen=True, eq=False)
class Gaussian(Model):
    """Raw rows under the affine map that gives them the target's mean and covariance."""

    population: Population[Target]
    sampling: Sampling

    title = "a normal target"
    reads = (*TARGET_OPTIONS, *SAMPLING_OPTIONS, *TAIL_OPTIONS, "partial")
    refuses: ClassVar[Mapping[str, str]] = {
        **SAMPLING_CONFLICTS,
        "partial+exact=False": "with exact=False, which takes any n",
    }
    is_table = True

    @classmethod
    def from_options(cls, options: Options, engine: Engine) -> Self:
        check_batches(options)
        population = cls.read_population(options, engine)
        options = options.updated(df=population.df)  # Conditioning on given raises a t's df.
        layout = layout_of(options, (len(population.target.names),))
        if options.partial:
            population = replace(
                population, target=_reachable(population.target, layout.n, options)
            )
        target = population.target
        remedy = _keeping_n(is_always_exact="exact=False" in cls.refuses)
        sampling = Sampling.of(options, layout.n, target.names, target.rank, remedy)
        if options.has("tail"):
            sampling.refuse_heavy_tails("With tail")
        return cls(layout, streams_of(options), population, sampling).with_tail(options)

    def with_tail(self, options: Options) -> Self:
        """Return this model with its rows aimed at any tail that the options ask for."""
        inexact = replace(self, sampling=replace(self.sampling, exact=False))
        return replace(self, sampling=self.sampling.with_tail(options, inexact))

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        return replace(examined.elliptical(), before=inexact_sample(examined))

    @property
    def target(self) -> Target:
        return self.population.target

    @property
    def axes(self) -> Axes:
        return {"component": self.target.names}

    @property
    def source(self) -> Source:
        return self.sampling.source

    @cached_property
    def transform(self) -> Transform[Any]:
        sampling = self.sampling
        small = self.source == Normal() and self.layout.whole.size * self.layout.width <= SMALL
        affine = Affine(
            self.target, sampling.rotation, sampling.ddof, sampling.exact, small, sampling.axis
        )
        if (df := sampling.exact_df) and not sampling.tail:
            from rvdask.kinds.normal.longest_rows import LIGHT_DF, LongestRows

            if df < LIGHT_DF and self.target.rank:
                return LongestRows(affine, df, sampling.antithetic, sampling.ddof)
        return affine

    @cached_property
    def guarantee(self) -> MomentGuarantee:
        ddof, exact = self.sampling.ddof, self.sampling.exact
        return MomentGuarantee.of(self.target, ddof=ddof, dtype=self.layout.dtype, exact=exact)

    @property
    def settings(self) -> Job:
        return self.population.settings | self.sampling.settings


def _keeping_n(is_always_exact: bool) -> str:
    """Return the ways out for too few rows, the one that loses nothing first."""
    sampler = "the default sampler and " if is_always_exact else ""
    return (
        f" Or keep n with {sampler}exact=False (--no-exact), which draws from the whole "
        "covariance. Or make its leading axes exact with partial=True (--partial), which loses "
        "the variance of the others."
    )


def _reachable(target: Target, n: int, options: Options) -> Target:
    """Return as many of the target's principal axes as n exact rows can have."""
    rank = row_counts(options, n, len(target.names), target.rank).spanned(n)
    if rank == target.rank:
        return target
    if not rank:
        raise InputError(f"n={n} is too few rows for even one of the target's axes. Raise n.")
    return leading_axes(target, rank, f"With n={n} the sample has rank {rank}")


def inexact_sample(examined: Examined) -> Uncorrected | None:
    """Return the moments that a store's draws would have given without their correction."""

    def affine() -> tuple[Array, Array]:
        job = examined.job
        inexact = Affine(make_target(job["mean"], job["cov"]), job["method"], exact=False)
        return inexact.as_affine(inexact.plain_parameters())

    return examined.uncorrected("the sample that the same seed gives with exact=False", affine)
