"""The map from raw rows to a sample that has given marginals and exactly the target's moments.

Raw rows are mapped affinely to latent normal values, those are warped, and each column is read
through its marginal's table. So values lie in their supports whatever the fit does. It tunes
the latent correlations, and two numbers for each column, until the *output* meets the target.

In a t copula the raw rows are a t's, and so are the latent values until they become normal scores.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array, outer, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.kernels import affine
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, sums_about
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.marginals.copula import Copula
from rvdask.kinds.marginals.quantile_table import SteppedQuantiles, Tables, is_continuous
from rvdask.kinds.marginals.search import CopulaSearch
from rvdask.kinds.marginals.student import ScoreTable
from rvdask.kinds.normal.affine import Affine, AfterAffine


def copula_transform(
    copula: Copula,
    target: Target,
    method: str,
    ddof: int,
    exact: bool,
    dtype: str,
    axis: Array | None = None,
) -> Transform[MomentSummary]:
    """Return the map that gives raw rows a copula's distribution, exactly if asked."""
    if copula.is_normal:
        return Affine(target, method, ddof, exact, axis=axis)
    latent = Affine(copula.latent_target(), method, ddof, exact, axis=axis)
    stepped = {j: m for j, m in enumerate(copula.marginals) if not is_continuous(m.form)}
    if exact:
        check_continuous(copula, stepped)
    tabled = [None if j in stepped else marginal for j, marginal in enumerate(copula.marginals)]
    tables = Tables.of(tabled, copula.bounds(dtype))
    scores = None if copula.df is None else ScoreTable.of(copula.df)
    if not exact:
        steps = {j: (m.loc, m.scale, SteppedQuantiles.of(m.form)) for j, m in stepped.items()}
        return CopulaTransform(latent, tables, steps, scores)
    slopes = copula.pearson_map.slopes(copula.latent)
    return ExactCopulaTransform(latent, tables, target, slopes, scores)


def check_continuous(copula: Copula, places: Iterable[int]) -> None:
    """Refuse to tune marginals whose values jump."""
    for j in places:
        if not is_continuous(copula.marginals[j].form):
            raise InputError(
                f"The marginal of {copula.names[j]!r} has gaps in its support, or only one value, "
                "so it cannot be tuned to exact moments. Use another distribution, or exact=False "
                "(--no-exact)."
            )


@dataclass(frozen=True, eq=False)
class CopulaTransform(AfterAffine):
    """A copula, uncorrected. ``steps`` has loc, scale and form where no table fits."""

    tables: Tables
    steps: dict[int, tuple[float, float, SteppedQuantiles]]
    scores: ScoreTable | None = None
    exact: bool = False

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self.latent.apply(parameters, raw, out)
        if self.scores:
            self.scores.apply(out)
        normal = {j: out[..., j].copy() for j in self.steps}
        self.tables.transform(out, np.zeros(2), np.zeros(1))
        for j, (loc, scale, steps) in self.steps.items():
            out[..., j] = (loc + scale * steps.at_normal(normal[j])).clip(*self.tables.bounds[:, j])


@dataclass(frozen=True, eq=False)
class ExactCopulaTransform(Transform[MomentSummary]):
    """A copula, tuned until the sample's own moments are the target's. See `CopulaSearch`."""

    latent: Affine
    tables: Tables
    target: Target
    corr_slopes: Array
    scores: ScoreTable | None = None
    exact: bool = True
    fallible = True

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        return CopulaSearch(self.latent, self.tables, self.target, self.corr_slopes, measure).run()

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        """Under a trial, return as one long mean the standardised moments and their derivatives."""
        if "warp" not in parameters:
            return self.latent.summarise(parameters, self._as_normal(raw))
        values = np.empty(raw.values.shape)
        derivatives = self._transform(parameters, raw.values, values, raw.weights)
        sums, products = sums_about(values, self.target.mean, raw.weights)
        per_sd = reciprocal(sd_of(self.target))
        parts = sums * per_sd, derivatives, products * outer(per_sd)
        batches, count = raw.span.shape
        totals = np.hstack([part.reshape(batches, -1) for part in parts])
        return MomentSummary.of_sums(count, totals, raw.weights)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self._transform(parameters, raw.values, out)

    def _as_normal(self, raw: Block) -> Block:
        """Return the rows whose moments the fit starts from.

        A t's moments depend on its few farthest rows, so whitening by them would move the others.
        """
        if self.scores is None:
            return raw
        values = raw.values.copy()
        self.scores.apply(values)
        return replace(raw, values=values)

    def _transform(
        self, parameters: Parameters, raw: Array, out: Array, weights: Array | None = None
    ) -> Array:
        affine(raw, parameters["matrix"], parameters["offset"], out)
        if self.scores:
            self.scores.apply(out)
        return self.tables.transform(out, parameters["warp"], parameters["reach"], weights)
