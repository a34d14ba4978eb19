"""Exact skewness and kurtosis, in a sample that is drawn and in one that is corrected."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from rvdask.core.blas import one_blas_thread
from rvdask.core.power_sums import skew_and_kurtosis_of
from rvdask.core.transform import Transform
from rvdask.kinds.four_moments.guarantee import FourMomentGuarantee
from rvdask.kinds.four_moments.population import FourMomentPopulation
from rvdask.kinds.four_moments.reference import four_moment_reference
from rvdask.kinds.four_moments.target import check_rows, check_skew_and_kurtosis, matched
from rvdask.kinds.four_moments.transform import check_population, transform_of_normals
from rvdask.kinds.normal import Gaussian
from rvdask.kinds.normal.sampling import SAMPLING_CONFLICTS, Sampling, check_batches, check_drawable
from rvdask.model import layout_of, streams_of
from rvdask.options import Options, in_groups
from rvdask.target.resolve import resolve_target

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference

FOUR_MOMENT_OPTIONS = in_groups("Four moments")


@dataclass(frozen=True, eq=False)
class FourMoments(Gaussian):
    """Correlated normal values, each bent by a rising curve to its skewness and kurtosis."""

    title = "a target of four moments (skew, kurtosis or match)"
    reads = (
        *(name for name in Gaussian.reads if name not in ("df", "partial", "given")),
        *FOUR_MOMENT_OPTIONS,
    )
    refuses: ClassVar[Mapping[str, str]] = {
        **SAMPLING_CONFLICTS,
        "marginals": f"to {title}, since a marginal fixes its own skewness and kurtosis",
        "df": f"to {title}, since df fixes the skewness and kurtosis of a t",
        "given": f"to {title}, since four moments do not determine a conditional distribution",
    }
    guarantee_type = FourMomentGuarantee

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
        return cls(layout, streams_of(options), population, sampling).with_tail(options)

    @classmethod
    def read_population(cls, options: Options, engine: Engine) -> FourMomentPopulation:
        target = matched(resolve_target(options, engine), options)
        check_skew_and_kurtosis(target, options)
        return FourMomentPopulation(target=target)

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        return four_moment_reference(examined)

    @cached_property
    @one_blas_thread()
    def transform(self) -> Transform[Any]:
        return transform_of_normals(self.target, self.layout.n, self.sampling)

    @cached_property
    def guarantee(self) -> FourMomentGuarantee:
        return FourMomentGuarantee.extending(
            super().guarantee, skew_kurt=skew_and_kurtosis_of(self.target)
        )
