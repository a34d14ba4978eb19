"""The references of samples that are not elliptical: copulas, and probability vectors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rvdask.core.arrays import Array, outer, reciprocal
from rvdask.distributions.reference import Componentwise, Reference
from rvdask.distributions.reference import Marginal as Bracketed
from rvdask.distributions.reference.products import Expectation

if TYPE_CHECKING:
    from rvdask.distributions.marginal import Marginal
    from rvdask.distributions.simplex.component import Component

#: The error of the tables that marginals are drawn from.
_MARGINAL_ERROR = 1e-5
#: Within this share of a bound, or below `_UNDERFLOW`, float64 values are mostly rounding.
_NEAR, _UNDERFLOW = 1e-12, 1e-240
#: A law that has more than this on one stored value has ties, which hide its latent value.
_MOST_TIED = 1e-4
#: A discrete law with a larger sd may have values whose probability is lost in rounding.
_WIDEST_DISCRETE = 1e4


@dataclass(frozen=True, eq=False)
class _Rounded:
    """A law on ``[lower, upper]``, as values that were rounded for storage show it.

    Where it piles up on a bound, neighbouring values' brackets must not overlap, or the points
    that are drawn in them would not be uniform. ``within`` brackets float64 values elsewhere.
    """

    cdf: Callable[[ArrayLike], Array]
    within: Callable[[Array], tuple[Array, Array]]
    lower: float
    upper: float

    def bracket(self, values: NDArray[Any]) -> tuple[Array, Array]:
        if values.dtype != np.float64:  # Each stands for all that rounds to it.
            x = values.astype(np.float64)
            below, above = (
                np.nextafter(values, end).astype(np.float64) for end in (-math.inf, math.inf)
            )
            low = np.where(below < self.lower, 0.0, self.cdf((below + x) / 2))
            return low, np.where(above > self.upper, 1.0, self.cdf((x + above) / 2))
        low, high = self.within(values)
        if math.isfinite(self.lower):
            edge = self.lower + _NEAR * abs(self.lower) + _UNDERFLOW
            low[values <= edge], high[values <= edge] = 0.0, self.cdf(edge)
        if math.isfinite(self.upper):
            edge = self.upper - _NEAR * abs(self.upper) - _UNDERFLOW
            low[values > edge], high[values > edge] = self.cdf(edge), 1.0
        return low, high


@dataclass(frozen=True, eq=False)
class _Discrete:
    law: Marginal

    def cdf(self, values: ArrayLike) -> Array:
        return self.law.cdf(values)

    def bracket(self, values: NDArray[Any]) -> tuple[Array, Array]:
        points, places = np.unique(values.astype(np.float64), return_inverse=True)
        law = self.law
        slack = 1e-6 + 2 * float(np.finfo(values.dtype).eps) * np.abs(points)
        below, above = points - slack, points + slack
        if not law.form.atoms:  # Some of SciPy's CDFs are wrong between whole numbers.
            origin = law.form.at_normal(np.zeros(1))
            standard = (np.floor(x - law.loc - origin) + origin for x in (below, above))
            low, high = (law.form.curves.cdf(x, *law.form.arguments) for x in standard)
            return low[places], high[places]
        return self.cdf(below)[places], self.cdf(above)[places]


def _marginal(law: Marginal) -> Bracketed:
    if law.form.discrete:
        return _Discrete(law)
    return _Rounded(law.cdf, partial(_without_atoms, law), law.lower, law.upper)


def _without_atoms(law: Marginal, values: Array) -> tuple[Array, Array]:
    shares = law.cdf(values)
    return shares, shares.copy()


def _piled(law: Marginal, dtype: str) -> float:
    """Return the most probability that rounding puts on one bound of a continuous law."""
    ends = np.array([law.lower, law.upper])
    low, high = _marginal(law).bracket(ends[np.abs(ends) < np.finfo(dtype).max].astype(dtype))
    return float((high - low).max(initial=0.0))


def _has_ties(law: Marginal, dtype: str) -> bool:
    return law.form.discrete or not law.scale or _piled(law, dtype) > _MOST_TIED


def _of_ranks(reference: Componentwise, laws: Sequence[Marginal], latent: Array) -> Expectation:
    """Return what a copula implies for mid-ranks, which are bounded however heavy the tails."""
    # These load scipy.stats, which a report on probabilities does without.
    from rvdask.distributions.correlation_map import RankCorrelationMap
    from rvdask.distributions.jumps import Jumps

    components = reference.single
    laws = [laws[j] for j in components]
    scale, errors = np.full(len(laws), 12**-0.5), np.full(len(laws), 10 * reference.accuracy)
    support = np.outer([0.0, 1.0], np.ones(len(laws)))
    for j, law in enumerate(laws):
        if not law.form.discrete:
            # The ranks within a pile are lost, and its share of their variance is its mass cubed.
            errors[j] += (2 * _piled(law, reference.dtype) ** 3) ** 0.5
        elif len((jumps := Jumps.of_ranks(law.form)).places):
            first = special.ndtr(jumps.places[0]) / 2
            scale[j], support[:, j] = jumps.sd, (first, first + jumps.heights.sum())
        else:  # It is all but constant.
            errors[j] = np.inf
    corr = RankCorrelationMap.of(laws).pearson(latent[np.ix_(components, components)])
    return Expectation(components, True, np.full(len(laws), 0.5), scale, support, corr, errors)


def copula_reference(
    target: Reference, laws: Sequence[Marginal | None], latent: Array | None
) -> Componentwise:
    """Return the reference of marginals that a Gaussian copula joins. None is what is unknown."""
    marginals = [_marginal(law) if law else None for law in laws]
    linked = [j for j, law in enumerate(laws) if law and not _has_ties(law, target.dtype)]
    discrete = [
        j for j, law in enumerate(laws) if law and law.form.discrete and law.sd < _WIDEST_DISCRETE
    ]
    reference = Componentwise.on(
        target,
        marginals=marginals,
        bounds=np.array([(law.lower, law.upper) if law else (-np.inf, np.inf) for law in laws]).T,
        linked=linked,
        latent=None if latent is None else latent[np.ix_(linked, linked)],
        discrete=frozenset(discrete),
        table_error=_MARGINAL_ERROR,
        title="its marginals" + ("" if latent is None else ", in a Gaussian copula"),
    )
    if latent is None:
        finite = np.flatnonzero([law is None or law.has_variance for law in laws])
        return reference.testing_moments(finite)
    if len(reference.joint) == len(reference.single):
        return reference
    return replace(reference, expectation=_of_ranks(reference, list(filter(None, laws)), latent))


def simplex_moments(
    components: Sequence[Component], places: Sequence[int], states: int
) -> tuple[Array, Array]:
    """Return the mean and covariance of the entries at ``places`` in a row of vectors."""
    mean, sd = np.array([(each.mean, each.sd) for each in components]).T
    # These are a Dirichlet's correlations, and -1 / (states - 1) for states that are alike.
    vector = np.array(places) // states
    corr = -outer(np.sqrt(mean * reciprocal(1 - mean))) * (vector[:, None] == vector)
    np.fill_diagonal(corr, 1.0)
    return mean, corr * outer(sd)


def simplex_reference(
    target: Reference,
    states: int,
    name: str,
    components: Sequence[Component] = (),
) -> Componentwise:
    """Return the reference of entries of probability vectors, with any known ``components``."""
    k = len(target.names)
    reference = Componentwise.on(
        target,
        title=f"probability vectors, {name}",
        marginals=[_Rounded(each.cdf, each.bracket, 0.0, 1.0) for each in components] or [None] * k,
        bounds=np.outer([0.0, 1.0], np.ones(k)),
        table_error=max((each.error for each in components), default=0.0),
        states=states,
    )
    return reference.testing_moments() if components else reference
