"""What a report holds marginals in a copula to."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rvdask.copula.correlation_map import RankCorrelationMap
from rvdask.copula.joint import Copula, copula_title
from rvdask.copula.jumps import Jumps
from rvdask.core.arrays import EPS, Array, restricted
from rvdask.model.examined import Examined
from rvdask.model.reference import Elliptical, Reference
from rvdask.model.reference.bounded import UNDERFLOW, RoundedMarginal, bounded_skewness, skewness_of
from rvdask.model.reference.componentwise import Bracketed, Componentwise
from rvdask.model.reference.products import Expectation
from rvdask.univariate.families.marginal import Marginal, StandardForm, quietly

UNDESCRIBED = (
    "A marginal was a Python object that has no description, so neither it nor the copula is "
    "tested. To test them, give marginals and the correlations as options."
)
#: The error of the tables that marginals are drawn from.
_MARGINAL_ERROR = 1e-5
#: A marginal that has more than this on one stored value has ties that hide its latent value.
_MOST_TIED = 1e-4
#: A discrete marginal with a larger sd may have values whose probability is lost in rounding.
_WIDEST_DISCRETE = 1e4


def copula_reference(
    examined: Examined, copula: Copula, places: Sequence[int], most_linked: int | None = None
) -> Reference:
    """Return the reference of the variables at some places of a copula. See `componentwise`."""
    whole = copula.target()
    target = examined.reference(restricted(whole.mean, places), restricted(whole.cov, places))
    if copula.is_normal:
        return Elliptical.on(target)
    marginals = [copula.marginals[j] for j in places]
    found = componentwise(
        target, marginals, restricted(copula.latent, places), copula.df, most_linked
    )
    if (
        found.expectation
        and copula.spearman is None
        and all(each.has_variance for each in copula.marginals)
    ):
        return replace(found, expectation=replace(found.expectation, is_implied=True))
    return found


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
    return RoundedMarginal(marginal.cdf, partial(within, marginal), marginal.lower, marginal.upper)


def _repeats(marginal: Marginal) -> Array:
    """Return the probabilities of the values that repeat in an empirical marginal."""
    masses = np.empty(0) if marginal.form.table is None else marginal.form.curves.repeats()
    return masses[masses > _MARGINAL_ERROR / 100]


def _with_atoms(marginal: Marginal, values: Array) -> tuple[Array, Array]:
    slack = 4 * EPS * (np.abs(values) + abs(marginal.loc)) + UNDERFLOW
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


def componentwise(
    target: Reference,
    marginals: Sequence[Marginal | None],
    latent: Array | None,
    df: float | None = None,
    most_linked: int | None = None,
) -> Componentwise:
    """Return the reference of marginals that a copula joins. None is what is unknown.

    Up to ``most_linked`` variables are tested all together, and the others pair by pair.
    """
    known = {j: marginal for j, marginal in enumerate(marginals) if marginal}
    linked = [j for j, each in known.items() if not _has_ties(each, target.dtype)][:most_linked]
    discrete = [j for j, each in known.items() if each.form.discrete and each.sd < _WIDEST_DISCRETE]
    bounds = [(each.lower, each.upper) if each else (-np.inf, np.inf) for each in marginals]
    has_variance = np.array([each is None or each.has_variance for each in marginals])
    reference = Componentwise.on(
        target,
        has_mean=target.has_mean & has_variance,
        has_sd=target.has_sd & has_variance,
        skew=_skewness(marginals),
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


def _skewness(marginals: Sequence[Marginal | None]) -> Array:
    """Return each marginal's skewness, which is not finite if it has none or it is not known."""
    of_form = cache(_form_skewness)
    with quietly():
        return np.array(
            [of_form(each.form) * np.sign(each.scale) if each else np.nan for each in marginals]
        )


def _form_skewness(form: StandardForm) -> float:
    def cdf(x: Array) -> Array:
        return np.asarray(form.curves.cdf(x, *form.arguments), np.float64)

    if form.atoms:
        atoms = np.sort(form.atoms)
        return skewness_of(atoms, np.diff(cdf(atoms), prepend=0.0))
    is_bounded = bool(np.isfinite(form.support).all())
    # SciPy's formulas lose their digits for a narrow truncated normal.
    if hasattr(form.curves, "stats") and (form.discrete or not is_bounded):
        return float(form.curves.stats(*form.arguments, moments="s"))
    return bounded_skewness(cdf, form.mean, form.sd, *form.support) if is_bounded else math.nan
