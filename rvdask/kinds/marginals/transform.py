"""The choice of a map from raw rows to a sample that has given marginals.

Raw rows are mapped affinely to latent normal values, and each column is read through its
marginal's table. In a t copula the raw rows are a t's, and so are the latent values until they
become normal scores. An exact map changes the latent values on the way: see `ExactCopula`.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvdask.copula.correlation_map import RankCorrelationMap
from rvdask.copula.joint import Copula
from rvdask.core.arrays import Array, restricted
from rvdask.core.errors import InputError
from rvdask.core.layout import Block, Layout
from rvdask.core.target import Target
from rvdask.core.transform import Parameters, Transform
from rvdask.kinds.marginals.exact import ExactCopula
from rvdask.kinds.marginals.exact.first_edition import FirstEdition
from rvdask.kinds.marginals.exact.moments import ExactMoments
from rvdask.kinds.marginals.exact.ranks import ExactRanks
from rvdask.kinds.normal.affine import Affine, AfterAffine
from rvdask.kinds.normal.sampling import Sampling
from rvdask.univariate.quantile_table import SteppedQuantiles, Tables, is_continuous
from rvdask.univariate.student import ScoreTable


def has_exact_ranks(copula: Copula, sampling: Sampling) -> bool:
    """Tell whether rank correlations are what is exact. In version 0.2.0 Pearson's always were."""
    return sampling.exact and copula.spearman is not None and sampling.edition != "first"


def copula_transform(
    copula: Copula, target: Target, sampling: Sampling, layout: Layout
) -> Transform[Any]:
    """Return the map that gives raw rows a copula's distribution, exactly if asked."""
    method, ddof, exact, axis = sampling.rotation, sampling.ddof, sampling.exact, sampling.axis
    if copula.is_normal and not has_exact_ranks(copula, sampling):
        return Affine(target, method, ddof, exact, axis=axis)
    latent = Affine(copula.latent_target(), method, ddof, exact, axis=axis)
    if exact:
        return exact_copula(copula, latent, target, layout, range(len(copula.names)), sampling)
    stepped = {j: m for j, m in enumerate(copula.marginals) if not is_continuous(m.form)}
    tabled = [None if j in stepped else marginal for j, marginal in enumerate(copula.marginals)]
    steps = {j: (m.loc, m.scale, SteppedQuantiles.of(m.form)) for j, m in stepped.items()}
    tables = Tables.of(tabled, copula.bounds(layout.dtype))
    return CopulaTransform(latent, tables, steps, _scores(copula))


def exact_copula(
    copula: Copula,
    latent: Affine,
    target: Target,
    layout: Layout,
    order: Sequence[int],
    sampling: Sampling,
) -> ExactCopula:
    """Return the exact map of the variables in ``order``, which has any discrete ones first.

    ``latent`` and ``target`` are in that order already.
    """
    fixed = copula.discrete
    _check_continuous(copula, (j for j in order if j not in fixed))
    marginals = [None if j in fixed else copula.marginals[j] for j in order]
    tables = Tables.of(marginals, copula.bounds(layout.dtype)[:, order])
    shared = latent, tables, target, _scores(copula), layout.n, len(fixed)
    if sampling.edition == "first":
        return FirstEdition(*shared, restricted(copula.pearson_map.slopes(copula.latent), order))
    if copula.spearman is None:
        misfit = np.abs(copula.pearson_map.pearson(copula.latent) - copula.pearson).max()
        return ExactMoments(*shared, float(misfit))
    slopes = RankCorrelationMap.of(copula.marginals).under(copula.df).slopes(copula.latent)
    return ExactRanks(*shared, restricted(copula.spearman, order), restricted(slopes, order))


def _scores(copula: Copula) -> ScoreTable | None:
    return None if copula.df is None else ScoreTable.of(copula.df)


def _check_continuous(copula: Copula, places: Iterable[int]) -> None:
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
        self.tables.transform(out)
        for j, (loc, scale, steps) in self.steps.items():
            out[..., j] = (loc + scale * steps.at_normal(normal[j])).clip(*self.tables.bounds[:, j])
