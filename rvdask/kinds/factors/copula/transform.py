"""The map of a factor copula: to latent values, and from each of those to its marginal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Block
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.factors.copula.continuous import ContinuousColumns
from rvdask.kinds.factors.copula.discrete import DiscreteColumns
from rvdask.kinds.factors.copula.sums import ColumnSums
from rvdask.kinds.factors.transform import FactorMap
from rvdask.univariate.student import ScoreTable


@dataclass(frozen=True, eq=False)
class FactorCopulaMap(Transform[ColumnSums]):
    """An exact map fits each column by itself. ``latent`` is never exact."""

    latent: FactorMap
    scores: ScoreTable | None
    continuous: ContinuousColumns | None
    discrete: DiscreteColumns
    exact: bool
    fallible = True

    def fit(self, measure: Measure[ColumnSums]) -> Parameters:
        if not self.exact:
            return {}
        bend = self.continuous.fit(measure) if self.continuous else {}
        return bend | (self.discrete.fit(measure) if len(self.discrete.counted) else {})

    def summarise(self, parameters: Parameters, raw: Block) -> ColumnSums:
        scores = np.empty((*raw.span.shape, len(self.latent.mean)))
        self._fill_scores(raw, scores)
        columns = self.continuous if "bend" in parameters else self.discrete
        assert columns is not None
        return columns.summarise(parameters, replace(raw, values=scores))

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self._fill_scores(raw, out)
        self._read(parameters, out)

    def rows_of(self, latent_of: Callable[[Array], Array], raw: Array) -> Array:
        """Return the plain rows of some raw ones, whose latent values a function gives."""
        values = np.ascontiguousarray(latent_of(raw)[None])
        if self.scores:
            self.scores.apply(values)
        self._read({}, values)
        return np.asarray(values[0])

    def _fill_scores(self, raw: Block, out: Array) -> None:
        self.latent.apply(self.latent.plain_parameters(), raw, out)
        if self.scores:
            self.scores.apply(out)

    def _read(self, parameters: Parameters, values: Array) -> None:
        if self.continuous:
            self.continuous.read(parameters, values)
        if len(self.discrete.places):
            self.discrete.read(parameters, values)
