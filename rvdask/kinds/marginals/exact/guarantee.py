"""What is guaranteed of a sample whose rank correlations are exact.

True ranks take a sort of the whole sample, and a guarantee is measured in one pass. So each value's
rank is taken to be its place in its marginal. That gives correlations a little off Spearman's own,
and the allowance is for this difference, which is far larger than the error of the fit.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from rvdask.copula.joint import Copula
from rvdask.core.arrays import Array
from rvdask.core.guarantee import MomentGuarantee
from rvdask.core.layout import Layout
from rvdask.kinds.correct.guarantee import AllowanceGuarantee
from rvdask.univariate.quantile_table import Tables

#: How many equal parts of a marginal have a rank each.
_PARTS = 256


def with_exact_ranks(
    guarantee: MomentGuarantee, copula: Copula, layout: Layout, rows: float
) -> AllowanceGuarantee:
    """Return a guarantee in which rank correlations replace those of the continuous variables.

    ``rows`` is how many equal rows a batch is worth.
    """
    assert guarantee.tolerance is not None
    assert copula.spearman is not None
    k, varies = len(copula.names), np.diag(guarantee.cov) > 0
    if not isinstance(guarantee, AllowanceGuarantee):
        exact = np.full((k, k), guarantee.tolerance)
        guarantee = AllowanceGuarantee.extending(
            guarantee, allowances=exact, ranks=(None,) * k, rank_corr=np.eye(k)
        )
    ranks, ties = list(guarantee.ranks), np.zeros(k)
    is_continuous = varies & ~np.isin(np.arange(k), copula.discrete)
    marginals = [m if own else None for m, own in zip(copula.marginals, is_continuous, strict=True)]
    ends = np.repeat(special.ndtri(np.arange(1, _PARTS + 1) / _PARTS)[:, None], k, axis=1)
    Tables.of(marginals, copula.bounds(layout.dtype)).transform(ends)
    for j in np.flatnonzero(is_continuous):
        values, parts = np.unique(ends[:, j].astype(layout.dtype), return_counts=True)
        mid_ranks = (parts.cumsum() - parts / 2) / _PARTS
        ranks[j] = np.array([values, (mid_ranks - 0.5) * 12**0.5], np.float64)
        ties[j] = _lost_to_ties(parts / _PARTS)
    pairs = (is_continuous | is_continuous[:, None]) & (np.outer(varies, varies) > np.eye(k))
    allowed = 0.5 / rows**0.5 + 8 / rows + 1e-4 + ties + ties[:, None]
    allowances = np.where(pairs, allowed, guarantee.allowances)
    return replace(
        guarantee,
        tolerance=float(allowances.max()),
        allowances=allowances,
        ranks=tuple(ranks),
        rank_corr=np.where(pairs, copula.spearman, guarantee.rank_corr),
    )


def _lost_to_ties(shares: Array) -> float:
    """Bound the change in a correlation, where a value that repeats fills several parts."""
    return float(np.sqrt(((shares[shares > 1 / _PARTS] + 1 / _PARTS) ** 3).sum()))
