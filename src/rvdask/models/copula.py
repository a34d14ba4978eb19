"""Marginal distributions, joined by a Gaussian or a t copula."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, warn
from rvdask.core.guarantee import Guarantee, MomentGuarantee
from rvdask.core.job import Job
from rvdask.core.target import Target
from rvdask.distributions.copula import Copula
from rvdask.io.labels import listed
from rvdask.models.allowances import ALLOWANCES, AllowanceGuarantee
from rvdask.models.base import layout_of, streams_of
from rvdask.models.gaussian import Gaussian
from rvdask.models.sampling import TAIL_OPTIONS, Sampling, check_batches
from rvdask.options import Options
from rvdask.targets.marginals import resolve_copula
from rvdask.targets.resolve import check_given
from rvdask.transforms.base import Transform
from rvdask.transforms.copula import copula_transform

if TYPE_CHECKING:
    from rvdask.distributions.reference import Reference
    from rvdask.engine.executor import Engine
    from rvdask.models.examined import Examined
    from rvdask.store.saved import SavedSample


@dataclass(frozen=True, eq=False)
class GaussianCopula(Gaussian):
    """Correlated normal or t values, each read through the quantile function of its marginal."""

    copula: Copula

    title = "marginals"
    reads = (*Gaussian.reads, "marginals", "rank_corr")
    has_copula = True

    @classmethod
    @one_blas_thread()
    def from_options(cls, options: Options, engine: Engine) -> Self:
        check_batches(options)
        check_given(options)
        options.refuse("partial", because="with marginals, whose variances it would not keep")
        copula = resolve_copula(options, engine)
        if options.exact and (unbounded := copula.without_variance):
            raise InputError(
                f"The marginal of {listed(unbounded)} has no finite variance, so there is none for "
                "a sample to match. Use a lighter tail, or exact=False (--no-exact)."
            )
        target, k = _target_of(copula), len(copula.names)
        layout = layout_of(options, (k,))
        sampling = Sampling.of(
            options, layout.n, target.names, target.rank if copula.is_normal else k
        )
        if options.exact:
            latent = target if copula.is_normal else copula.latent_target()
            # The bias that a t has comes from its covariance, which a copula's fit does not use.
            replace(sampling, df=None).warn_of_bias(options, layout, latent)
        if options.exact and copula.discrete:
            from rvdask.models.discrete import DiscreteCopula

            options.refuse(
                *TAIL_OPTIONS, because="to exact discrete marginals, whose counts are of equal rows"
            )
            return cast(
                "Self", DiscreteCopula(layout, streams_of(options), target, sampling, copula)
            )
        return cls(layout, streams_of(options), target, sampling, copula).aimed(options)

    @classmethod
    def stored_guarantee(cls, store: SavedSample) -> Guarantee[Any]:
        kind = AllowanceGuarantee if ALLOWANCES in store.array_names else MomentGuarantee
        return kind.restore(store.get, tolerance=store.record.tolerance, ddof=store.record.ddof)

    @classmethod
    def read_target(cls, options: Options, engine: Engine) -> Target:
        check_given(options)
        return _target_of(resolve_copula(options, engine))

    @classmethod
    def reference(cls, recorded: Examined) -> Reference:
        from rvdask.models.copula_reference import recorded_copula

        return recorded_copula(recorded)

    @classmethod
    def given_reference(
        cls, recorded: Examined, options: Options, engine: Engine, given: str
    ) -> Reference:
        from rvdask.models.copula_reference import given_copula

        return given_copula(recorded, options, engine, given)

    @cached_property
    @one_blas_thread()
    def transform(self) -> Transform[Any]:
        sampling, dtype = self.sampling, self.layout.dtype
        return copula_transform(
            self.copula,
            self.target,
            sampling.rotation,
            sampling.ddof,
            sampling.exact,
            dtype,
            sampling.axis,
        )

    @cached_property
    def guarantee(self) -> MomentGuarantee:
        bounds = self.copula.bounds(self.layout.dtype)
        guarantee = MomentGuarantee.of(
            self.target,
            ddof=self.sampling.ddof,
            dtype=self.layout.dtype,
            exact=self.sampling.exact,
            bounds=bounds if np.isfinite(bounds).any() else None,
        )
        whole = np.array([marginal.is_whole for marginal in self.copula.marginals])
        return replace(guarantee, whole=whole) if whole.any() else guarantee

    @property
    def settings(self) -> Job:
        return self.copula.settings | self.sampling.settings


def _target_of(copula: Copula) -> Target:
    """Return the mean and covariance that a copula implies."""
    if unbounded := copula.without_variance:
        warn(
            f"The marginal of {listed(unbounded)} has no finite variance. In the recorded target, "
            "the normal distribution with its median and its interquartile range stands in for it."
        )
    return copula.target()
