"""Exact skewness and kurtosis, in a sample that is drawn and in one that is corrected."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rvdask.core.blas import one_blas_thread
from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.job import Job
from rvdask.core.power_sums import SKEW_AND_KURTOSIS, skew_and_kurtosis_of
from rvdask.core.target import Target
from rvdask.core.transform import Transform
from rvdask.kinds.four_moments.guarantee import ShapeGuarantee
from rvdask.kinds.four_moments.transform import check_population, shaping_of_normal
from rvdask.kinds.normal import Gaussian
from rvdask.kinds.normal.sampling import SAMPLING_CONFLICTS, Sampling, check_batches, check_drawable
from rvdask.model import layout_of, streams_of
from rvdask.model.population import Population
from rvdask.options import Options, in_groups
from rvdask.target.resolve import resolve_target
from rvdask.target.skew_kurtosis import check_rows, check_skew_and_kurtosis, matched

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference

SHAPE_OPTIONS = in_groups("Four moments")


@dataclass(frozen=True, eq=False, kw_only=True)
class FourMomentPopulation(Population[Target]):
    """Variables of which a skewness or a kurtosis is given, beside the mean and covariance."""

    @property
    def title(self) -> str:
        return "Four moments"

    @property
    def settings(self) -> Job:
        return super().settings | shape_settings(self.target)

    @property
    def options(self) -> dict[str, Any]:
        return super().options | shape_settings(self.target)


@dataclass(frozen=True, eq=False)
class FourMoments(Gaussian):
    """Correlated normal values, each bent by a rising curve to its skewness and kurtosis."""

    title = "a target of four moments (skew, kurtosis or match)"
    reads = (
        *(name for name in Gaussian.reads if name not in ("df", "partial", "given")),
        *SHAPE_OPTIONS,
    )
    refuses = SAMPLING_CONFLICTS
    guarantee_type = ShapeGuarantee

    @classmethod
    @one_blas_thread()
    def from_options(cls, options: Options, engine: Engine) -> Self:
        check_batches(options)
        population = cls.read_population(options, engine)
        target = population.target
        layout = layout_of(options, (len(target.names),))
        check_drawable(options, layout.n, len(target.names))
        if not options.exact:
            check_population(target)
        elif not options.has("tail"):
            check_rows(target, layout.n)
        sampling = Sampling.of(options, layout.n, target.names, target.rank)
        sampling.warn_of_bias(options, layout, target)
        return cls(layout, streams_of(options), population, sampling).with_tail(options)

    @classmethod
    def read_population(cls, options: Options, engine: Engine) -> FourMomentPopulation:
        target = matched(resolve_target(options, engine), options)
        check_skew_and_kurtosis(target, options)
        return FourMomentPopulation(target=target)

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        return shape_reference(examined)

    @cached_property
    @one_blas_thread()
    def transform(self) -> Transform[Any]:
        sampling = self.sampling
        # A sample that is aimed at a tail has many rows there, and is asked about its far end.
        n = self.layout.n if sampling.exact and not sampling.tail else None
        return shaping_of_normal(
            self.target, n, sampling.rotation, sampling.ddof, sampling.exact, sampling.axis
        )

    @cached_property
    def guarantee(self) -> ShapeGuarantee:
        return ShapeGuarantee.extending(super().guarantee, shape=skew_and_kurtosis_of(self.target))


def shape_settings(target: Target) -> Job:
    """Return a target's shapes for its job. JSON has no NaN, so a free one is None."""
    job: Job = {}
    for name in SKEW_AND_KURTOSIS:
        if (values := getattr(target, name)) is not None:
            job[name] = [None if np.isnan(value) else value for value in values.tolist()]
    return job


def shape_reference(examined: Examined) -> Reference:
    """Return a job's moments. It states no distribution, so a report holds it to none."""
    from rvdask.model.reference import AnyDistribution

    free = np.full(len(examined.places), np.nan)
    skew, kurtosis = (
        free if (part := examined.part(name)) is None else part for name in SKEW_AND_KURTOSIS
    )
    found = AnyDistribution.on(examined.stated(), skew=skew, kurtosis=kurtosis).testing_moments()
    remark = "The skewness and kurtosis are not tested, since they need not be exact in these rows."
    if isinstance(found.guarantee, MomentGuarantee):
        exact = ShapeGuarantee.extending(found.guarantee, shape=np.column_stack([skew, kurtosis]))
        found = replace(found, guarantee=exact)
        remark = (
            "The skewness and kurtosis are checked too, and must be within 1e-10 of the target."
        )
    return replace(found, remarks=(*found.remarks, remark))
