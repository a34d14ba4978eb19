"""Marginal distributions, joined by a Gaussian or a t copula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np

from rvdask.copula.joint import Copula
from rvdask.core.arrays import outer
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.guarantee import Guarantee, MomentGuarantee
from rvdask.core.layout import Layout
from rvdask.core.recorded_job import REACHED
from rvdask.core.target import Target, make_target, sd_of
from rvdask.core.transform import Parameters, Transform
from rvdask.kinds.correct.guarantee import ALLOWANCES, AllowanceGuarantee, rank_table
from rvdask.kinds.marginals.discrete.columns import DiscreteColumns
from rvdask.kinds.marginals.discrete.guarantee import SLACK, RoundedGuarantee
from rvdask.kinds.marginals.discrete.transform import DiscreteTransform
from rvdask.kinds.marginals.exact.guarantee import with_exact_ranks
from rvdask.kinds.marginals.population import CopulaPopulation
from rvdask.kinds.marginals.reference import given_copula, recorded_copula
from rvdask.kinds.marginals.target import as_given, resolve_copula
from rvdask.kinds.marginals.transform import copula_transform, has_exact_ranks
from rvdask.kinds.normal import Gaussian
from rvdask.kinds.normal.affine import Affine
from rvdask.kinds.normal.sampling import SAMPLING_CONFLICTS, TAIL_OPTIONS, Sampling, check_batches
from rvdask.model import layout_of, streams_of
from rvdask.options import Options
from rvdask.sampling.streams import Streams
from rvdask.target.parts import Parts
from rvdask.univariate.families.marginal import is_described
from rvdask.univariate.variances import refuse_infinite_variances, warn_of_infinite_variances

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.files.store.saved import SavedSample
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference


@dataclass(frozen=True, eq=False)
class Marginals(Gaussian):
    """Correlated normal or t values, each read through the quantile function of its marginal."""

    population: CopulaPopulation

    title = "marginals"
    reads = (*Gaussian.reads, "marginals", "rank_corr")
    refuses: ClassVar[Mapping[str, str]] = {
        **SAMPLING_CONFLICTS,
        "partial": "with marginals, whose variances it would not keep",
    }
    has_copula = True

    @classmethod
    @one_blas_thread()
    def from_options(cls, options: Options, engine: Engine) -> Self:
        check_batches(options)
        copula = resolve_copula(options, engine)
        if options.exact:
            refuse_infinite_variances(copula.names, copula.marginals)
        population = _population_of(copula)
        options = options.updated(df=copula.df)  # Conditioning on given raises a t's df.
        target, k = population.target, len(copula.names)
        layout = layout_of(options, (k,))
        sampling = Sampling.of(
            options, layout.n, target.names, target.rank if copula.is_normal else k
        )
        if options.exact and copula.discrete:
            options.refuse(
                *TAIL_OPTIONS, because="to exact discrete marginals, whose counts are of equal rows"
            )
            return cast(
                "Self", DiscreteMarginals(layout, streams_of(options), population, sampling)
            )
        return cls(layout, streams_of(options), population, sampling).with_tail(options)

    @classmethod
    def stored_guarantee(cls, store: SavedSample) -> Guarantee[Any]:
        kind: type[MomentGuarantee | AllowanceGuarantee] = MomentGuarantee
        if ALLOWANCES in store.array_names:
            kind = RoundedGuarantee if SLACK in store.array_names else AllowanceGuarantee
        return kind.restore(store.get, tolerance=store.record.tolerance, ddof=store.record.ddof)

    @classmethod
    def read_population(cls, options: Options, engine: Engine) -> CopulaPopulation:
        return _population_of(resolve_copula(options, engine))

    @classmethod
    def parts_as_given(cls, options: Options, engine: Engine) -> Parts:
        return as_given(options, engine)

    @property
    def copula(self) -> Copula:
        return self.population.copula

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        return recorded_copula(examined, _recorded_guarantee)

    @classmethod
    def given_reference(
        cls, examined: Examined, options: Options, engine: Engine, given: str
    ) -> Reference:
        return given_copula(examined, options, engine, given, _exact_guarantee)

    @cached_property
    @one_blas_thread()
    def transform(self) -> Transform[Any]:
        return copula_transform(self.copula, self.target, self.sampling, self.layout)

    @cached_property
    def guarantee(self) -> MomentGuarantee:
        if not has_exact_ranks(self.copula, self.sampling):
            return self._moment_guarantee()
        # The weights of a tail leave the bulk with about a third of the rows' worth.
        rows = self.layout.n / (4 if self.sampling.tail else 2 if self.sampling.antithetic else 1)
        return with_exact_ranks(self._moment_guarantee(), self.copula, self.layout, rows)

    def _moment_guarantee(self) -> MomentGuarantee:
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


@dataclass(frozen=True, eq=False)
class DiscreteMarginals(Marginals):
    """A copula whose discrete columns have fixed counts, beside any exact continuous ones."""

    @cached_property
    @one_blas_thread()
    def columns(self) -> DiscreteColumns:
        assert self.streams is not None
        copula, ddof = self.copula, self.sampling.ddof
        by_chance = self.layout.batches is not None and self.sampling.edition != "first"
        return DiscreteColumns.of(
            copula, copula.discrete, self.layout, self.streams, ddof, by_chance
        )

    @cached_property
    def reached(self) -> Target:
        """The target, with the means and sds of the counts, unless each batch has its own."""
        if self.columns.chances:
            return self.target
        mean, sd, places = self.target.mean.copy(), sd_of(self.target).copy(), self.copula.discrete
        mean[places] = [each.mean for each in self.columns.counts]
        sd[places] = [each.sd(self.sampling.ddof) for each in self.columns.counts]
        return make_target(mean, self.copula.pearson * outer(sd), self.target.names)

    @cached_property
    @one_blas_thread()
    def transform(self) -> DiscreteTransform:
        copula, sampling = self.copula, self.sampling
        # A t's moments depend on its farthest rows, and say little of the other rows' ranks.
        latent = Affine(copula.latent_target(), sampling.rotation, sampling.ddof, copula.df is None)
        return DiscreteTransform.of(copula, latent, self.columns, self.reached, sampling)

    def _moment_guarantee(self) -> AllowanceGuarantee:
        columns, places = self.columns, self.copula.discrete
        ddof, dtype = self.sampling.ddof, self.layout.dtype
        bounds = self.copula.bounds(dtype)
        bounds[:, places] = np.transpose([each.values[[0, -1]] for each in columns.counts])
        whole = np.array([marginal.is_whole for marginal in self.copula.marginals])
        exact = MomentGuarantee.of(self.reached, ddof=ddof, dtype=dtype, exact=True, bounds=bounds)
        ranks = [
            rank_table(each.values, scores, self.layout.n - ddof, dtype)
            for each, scores in zip(columns.counts, columns.scores, strict=True)
        ]
        exact = replace(exact, whole=whole)
        if not columns.chances:
            return AllowanceGuarantee.within(exact, columns.goal, places, ranks)
        slack = np.zeros((2, len(whole)))
        slack[:, places] = np.transpose([each.slack for each in columns.chances])
        return replace(RoundedGuarantee.within(exact, columns.goal, places, ranks), slack=slack)

    def metrics(self, parameters: Parameters) -> dict[str, float]:
        """Return the largest errors of the discrete columns, in the target's sd."""
        places = self.copula.discrete
        sd = sd_of(self.target)[places]
        errors = {
            "mean_error": float((np.abs(self.reached.mean - self.target.mean)[places] / sd).max()),
            "sd_error": float(np.abs(sd_of(self.reached)[places] / sd - 1).max()),
            "corr_error": self.transform.error(parameters),
        }
        if self.columns.chances:  # Each batch has its own.
            del errors["mean_error"], errors["sd_error"]
        return {name: error for name, error in errors.items() if error is not None}


def _recorded_guarantee(examined: Examined) -> Guarantee[Any] | None:
    """Return what a job guaranteed, if its store or its record shows that."""
    if examined.store:
        return Marginals.stored_guarantee(examined.store)
    if not all(map(is_described, examined.job["marginals"])):
        return None
    model = Marginals.from_job({n: v for n, v in examined.job.items() if n not in REACHED})
    return model.guarantee if model else None


def _exact_guarantee(copula: Copula, examined: Examined) -> Guarantee[Any] | None:
    """Return what an exact discrete sample of this size would guarantee, if there is one."""
    k = len(copula.names)
    try:
        layout = Layout(examined.count, (k,), None, examined.dtype)
        sampling = Sampling.of(Options(ddof=examined.ddof), layout.n, copula.names, k)
        population = CopulaPopulation(target=copula.target(), copula=copula)
        return DiscreteMarginals(layout, Streams(0), population, sampling).guarantee
    except InputError:
        return None


def _population_of(copula: Copula) -> CopulaPopulation:
    warn_of_infinite_variances(copula.names, copula.marginals)
    return CopulaPopulation(target=copula.target(), df=copula.df, copula=copula)
