"""A factor copula: each variable is its marginal's quantile at a latent value of a factor model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from rvdask.core.guarantee import checked_tolerance
from rvdask.kinds.factors import FactorModel
from rvdask.kinds.factors.copula.continuous import ContinuousColumns
from rvdask.kinds.factors.copula.discrete import DiscreteColumns
from rvdask.kinds.factors.copula.guarantee import ColumnGuarantee
from rvdask.kinds.factors.copula.population import FactorCopulaPopulation, resolve_factor_copula
from rvdask.kinds.factors.copula.reference import given_factor_copula, recorded_factor_copula
from rvdask.kinds.factors.copula.target import FactorCopulaTarget
from rvdask.kinds.factors.copula.transform import FactorCopulaMap
from rvdask.kinds.factors.draws import Residuals
from rvdask.kinds.factors.transform import FactorMap, factor_rows
from rvdask.options import Options
from rvdask.sampling.sobol import Sobol
from rvdask.sampling.source import Source
from rvdask.sampling.tails.source import MixtureSource, StudentAxis
from rvdask.univariate.student import ScoreTable
from rvdask.univariate.variances import refuse_infinite_variances

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.files.store.saved import SavedSample
    from rvdask.model.examined import Examined
    from rvdask.model.raw_map import RawMap
    from rvdask.model.reference import Reference


@dataclass(frozen=True, eq=False)
class FactorCopula(FactorModel):
    """Each column is made exact by itself, so no two variables are ever compared."""

    population: FactorCopulaPopulation

    reads = (*FactorModel.reads, "marginals")
    has_copula = True
    report_remarks = ()

    @classmethod
    def read_population(cls, options: Options, engine: Engine) -> FactorCopulaPopulation:
        return resolve_factor_copula(options)

    @classmethod
    def stored_guarantee(cls, store: SavedSample) -> ColumnGuarantee:
        record = store.record
        return ColumnGuarantee.restore(store.get, tolerance=record.tolerance, ddof=record.ddof)

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        return recorded_factor_copula(examined)

    @classmethod
    def given_reference(
        cls, examined: Examined, options: Options, engine: Engine, given: str
    ) -> Reference:
        return given_factor_copula(examined, options, given)

    @property
    def target(self) -> FactorCopulaTarget:
        return self.population.target

    @property
    def source(self) -> Source:
        return self.sampling.signed(self._even) if self._even else self._aimed.source

    @cached_property
    def transform(self) -> FactorCopulaMap:
        target, sampling, layout = self.target, self.sampling, self.layout
        zeros = np.zeros(layout.width)
        latent = FactorMap(zeros, self._exposures, target.specific_sd, self._residuals, exact=False)
        return FactorCopulaMap(
            latent=latent,
            scores=None if sampling.df is None else ScoreTable.of(sampling.df),
            continuous=ContinuousColumns.of(target, layout, sampling.ddof),
            discrete=self._discrete,
            exact=sampling.exact,
        )

    @cached_property
    def guarantee(self) -> ColumnGuarantee:
        target, sampling, dtype = self.target, self.sampling, self.layout.dtype
        if sampling.exact:
            refuse_infinite_variances(target.names, target.marginals)
        tolerance = checked_tolerance(target.names, target.mean, target.sd, dtype, sampling.exact)
        return ColumnGuarantee.of(target, self._discrete, dtype, tolerance, sampling.ddof)

    def raw_map(self) -> RawMap:
        latent = partial(factor_rows, np.zeros(1), self._exposures, self.target.specific_sd)
        return replace(super().raw_map(), image=partial(self.transform.rows_of, latent))

    @cached_property
    def _even(self) -> MixtureSource | None:
        """Evenly spread factors and scales, for an exact sample that has no other sampler.

        With random ones all the columns would err alike, and their fits would add up to a
        distortion of the whole portfolio.
        """
        sampling, m = self.sampling, self.raw_width
        if not sampling.exact or sampling.points or sampling.tail:
            return None
        student = None if sampling.df is None else StudentAxis(sampling.df, np.ones(1))
        return MixtureSource(m, None, student, Sobol(n=1, forced=m))

    @property
    def _residuals(self) -> Residuals:
        residuals = super()._residuals
        return replace(residuals, tilted=self._even) if self._even else residuals

    @cached_property
    def _discrete(self) -> DiscreteColumns:
        """Counts are fixed only among rows of equal weight."""
        has_counts = self.sampling.exact and self.sampling.tail is None
        return DiscreteColumns.of(self.target, self.layout.n if has_counts else 0, self.streams)
