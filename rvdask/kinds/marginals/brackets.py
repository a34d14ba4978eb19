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

from rvdask.core.arrays import EPS, Array, outer, reciprocal
from rvdask.kinds.marginals.skewness import bounded_skewness, marginal_skewness
from rvdask.model.reference import Reference
from rvdask.model.reference.componentwise import Bracketed, Componentwise
from rvdask.model.reference.products import Expectation

if TYPE_CHECKING:
    from rvdask.kinds.marginals.families.marginal import Marginal
    from rvdask.kinds.simplex.laws.component import Component

#: The error of the tables that marginals are drawn from.
_MARGINAL_ERROR = 1e-5
#: Within this share of a bound, or below `_UNDERFLOW`, float64 values are mostly rounding.
_NEAR, _UNDERFLOW = 1e-12, 1e-240
#: A marginal that has more than this on one stored value has ties that hide its latent value.
_MOST_TIED = 1e-4
#: A discrete marginal with a larger sd may have values whose probability is lost in rounding.
_WIDEST_DISCRETE = 1e4


@dataclass(frozen=True, eq=False)
class _Rounded:
    """A marginal on ``[lower, upper]``, as values that were rounded for storage show it.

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
    marginal: Marginal

    def cdf(self, values: ArrayLike) -> Array:
        return self.marginal.cdf(values)

    def bracket(self, values: NDArray[Any]) -> tuple[Array, Array]:
        points, places = np.unique(values.astype(np.float64), return_inverse=True)
        form, loc = self.marginal.form, self.marginal.loc
        slack = 1e-6 + 2 * float(np.finfo(values.dtype).eps) * np.abs(points)
        below, above = points - slack, points + slack
        if not form.atoms:  # Some of SciPy's CDFs are wrong between whole numbers.
            origin = form.at_normal(np.zeros(1))
            standard = (np.floor(x - loc - origin) + origin for x in (below, above))
            low, high = (form.curves.cdf(x, *form.arguments) for x in standard)
            return low[places], high[places]
        return self.cdf(below)[places], self.cdf(above)[places]


def _bracketed(marginal: Marginal) -> Bracketed:
    if marginal.form.discrete:
        return _Discrete(marginal)
    within = _with_atoms if len(_repeats(marginal)) else _without_atoms
    return _Rounded(marginal.cdf, partial(within, marginal), marginal.lower, marginal.upper)


def _repeats(marginal: Marginal) -> Array:
    """Return the probabilities of the values that repeat in an empirical marginal."""
    masses = np.empty(0) if marginal.form.table is None else marginal.form.curves.repeats()
    return masses[masses > _MARGINAL_ERROR / 100]


def _with_atoms(marginal: Marginal, values: Array) -> tuple[Array, Array]:
    slack = 4 * EPS * (np.abs(values) + abs(marginal.loc)) + _UNDERFLOW
    return marginal.cdf(values - slack), marginal.cdf(values + slack)


def _without_atoms(marginal: Marginal, values: Array) -> tuple[Array, Array]:
    shares = marginal.cdf(values)
    return shares, shares.copy()


def _piled(marginal: Marginal, dtype: str) -> float:
    """Return the most probability that a continuous marginal puts on one stored value."""
    ends = np.array([marginal.lower, marginal.upper])
    low, high = _bracketed(marginal).bracket(ends[np.abs(ends) < np.finfo(dtype).max].astype(dtype))
    # Several values that repeat count as one that loses as much of the ranks' variance.
    return float((high - low).max(initial=np.cbrt(np.sum(_repeats(marginal) ** 3))))


def _grid(marginal: Marginal) -> tuple[float, float]:
    """Return one value of a discrete marginal, and the least gap between two."""
    atoms = np.unique(marginal.form.atoms)
    return float(marginal.ppf([0.5])[0]), float(np.diff(atoms).min()) if len(atoms) > 1 else 1.0


def _has_ties(marginal: Marginal, dtype: str) -> bool:
    return marginal.form.discrete or not marginal.scale or _piled(marginal, dtype) > _MOST_TIED


def _of_ranks(
    reference: Componentwise, marginals: Sequence[Marginal], latent: Array
) -> Expectation:
    """Return what a copula implies for mid-ranks, which are bounded however heavy the tails."""
    # These load scipy.stats, which a report on probabilities does without.
    from rvdask.kinds.marginals.correlation_map import RankCorrelationMap
    from rvdask.kinds.marginals.jumps import Jumps

    components = reference.single
    marginals = [marginals[j] for j in components]
    scale, errors = (
        np.full(len(marginals), 12**-0.5),
        np.full(len(marginals), 10 * reference.accuracy),
    )
    support = np.outer([0.0, 1.0], np.ones(len(marginals)))
    for j, marginal in enumerate(marginals):
        if not marginal.form.discrete:
            # The ranks within a pile are lost, and its share of their variance is its mass cubed.
            errors[j] += (2 * _piled(marginal, reference.dtype) ** 3) ** 0.5
        elif len((jumps := Jumps.of_ranks(marginal.form)).places):
            first = special.ndtr(jumps.places[0]) / 2
            scale[j], support[:, j] = jumps.sd, (first, first + jumps.heights.sum())
        else:  # It is all but constant.
            errors[j] = np.inf
    corr = (
        RankCorrelationMap.of(marginals)
        .under(reference.df)
        .pearson(latent[np.ix_(components, components)])
    )
    return Expectation(components, True, np.full(len(marginals), 0.5), scale, support, corr, errors)


def copula_reference(
    target: Reference,
    marginals: Sequence[Marginal | None],
    latent: Array | None,
    df: float | None = None,
) -> Componentwise:
    """Return the reference of marginals that a copula joins. None is what is unknown."""
    from rvdask.kinds.marginals.copula import copula_title

    known = {j: marginal for j, marginal in enumerate(marginals) if marginal}
    linked = [j for j, each in known.items() if not _has_ties(each, target.dtype)]
    discrete = [j for j, each in known.items() if each.form.discrete and each.sd < _WIDEST_DISCRETE]
    bounds = [(each.lower, each.upper) if each else (-np.inf, np.inf) for each in marginals]
    has_variance = np.array([each is None or each.has_variance for each in marginals])
    reference = Componentwise.on(
        target,
        has_mean=target.has_mean & has_variance,
        has_sd=target.has_sd & has_variance,
        skew=marginal_skewness(marginals),
        grids={j: _grid(known[j]) for j in discrete if known[j].sd},
        marginals=[_bracketed(each) if each else None for each in marginals],
        bounds=np.array(bounds).T,
        linked=linked,
        latent=None if latent is None else latent[np.ix_(linked, linked)],
        df=df,
        discrete=frozenset(discrete),
        table_error=_MARGINAL_ERROR,
        title="the given marginals" + ("" if latent is None else f", in a {copula_title(df)}"),
    )
    if latent is None:
        return reference.testing_moments(np.flatnonzero(has_variance))
    if len(reference.joint) == len(reference.single):
        return reference
    return replace(reference, expectation=_of_ranks(reference, [*known.values()], latent))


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
    skew = [bounded_skewness(each.cdf, each.mean, each.sd, 0.0, 1.0) for each in components]
    reference = Componentwise.on(
        target,
        title=f"probability vectors, {name}",
        marginals=[_Rounded(each.cdf, each.bracket, 0.0, 1.0) for each in components] or [None] * k,
        bounds=np.outer([0.0, 1.0], np.ones(k)),
        table_error=max((each.error for each in components), default=0.0),
        states=states,
        skew=np.array(skew) if skew else None,
    )
    return reference.testing_moments() if components else reference
