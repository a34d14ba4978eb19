"""What a report holds marginals in a copula to: their job's, or those that are given."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rvdask.core.arrays import EPS, Array, correlations, restricted
from rvdask.core.errors import InputError
from rvdask.core.guarantee import Guarantee
from rvdask.engine.executor import Engine
from rvdask.kinds.marginals.copula import Copula, copula_title
from rvdask.kinds.marginals.correlation_map import RankCorrelationMap
from rvdask.kinds.marginals.jumps import Jumps
from rvdask.kinds.marginals.target import resolve_copula
from rvdask.kinds.normal import inexact_sample
from rvdask.marginals.families.marginal import Marginal, StandardForm, quietly
from rvdask.marginals.families.specification import marginal_of
from rvdask.marginals.reading import read_marginals
from rvdask.model.examined import Examined
from rvdask.model.reference import Elliptical, Reference
from rvdask.model.reference.bounded import UNDERFLOW, RoundedMarginal, bounded_skewness, skewness_of
from rvdask.model.reference.componentwise import Bracketed, Componentwise
from rvdask.model.reference.products import Expectation
from rvdask.options import Options

_DISCRETE_REMARK = (
    "A discrete variable's mean and sd are held to the nearest that whole counts allow, and its "
    "correlations with other discrete variables to the recorded tolerance."
)
_EXACT_RANKS = "exact in its variances and rank correlations"
_UNDESCRIBED = (
    "A marginal was a Python object that has no description, so neither it nor the copula is "
    "tested. To test them, give marginals and the correlations as options."
)
#: The error of the tables that marginals are drawn from.
_MARGINAL_ERROR = 1e-5
#: A marginal that has more than this on one stored value has ties that hide its latent value.
_MOST_TIED = 1e-4
#: A discrete marginal with a larger sd may have values whose probability is lost in rounding.
_WIDEST_DISCRETE = 1e4


def recorded_copula(
    examined: Examined, guarantee_of: Callable[[Examined], Guarantee[Any] | None]
) -> Reference:
    """Return the reference of a job's copula, or of as much of it as was recorded."""
    job, places = examined.job, examined.places
    matrix = "rank_corr" if "rank_corr" in job else "corr"
    described = ["fingerprint" not in marginal for marginal in job["marginals"]]
    if (dependence := examined.whole(matrix)) is not None and all(described):
        copula = Copula.from_job({**job, matrix: dependence})
        marginals: list[Marginal | None] = [copula.marginals[j] for j in places]
        found = _of_copula(examined, copula, places)
    else:
        marginals = [
            marginal_of(job["names"][j], job["marginals"][j]) if described[j] else None
            for j in places
        ]
        found = _componentwise(examined.stated(), marginals, None)
        if not all(marginals):
            found = replace(found, remarks=(*found.remarks, _UNDESCRIBED))
    is_discrete = any(marginal and marginal.form.discrete for marginal in marginals)
    is_ranked = "rank_corr" in job and "edition" in job
    if job["exact"] and (is_discrete or is_ranked):
        guarantee = found.guarantee and examined.guaranteed(guarantee_of(examined)).guarantee
        found = replace(found, guarantee=guarantee, exact_part=_EXACT_RANKS if is_ranked else "")
    if job["exact"] and is_discrete:
        if found.expectation and found.expectation.is_implied:  # Swaps do not keep a copula.
            found = found.testing_moments()
        found = replace(found, remarks=(*found.remarks, _DISCRETE_REMARK))
    if found.is_normal:
        return replace(found, before=inexact_sample(examined))
    draws = examined.uncorrected("the raw normal draws, compared with the standard normal")
    return replace(found, before=draws and replace(draws, is_standard=True))


def given_copula(
    examined: Examined,
    options: Options,
    engine: Engine,
    given: str,
    if_exact: Callable[[Copula, Examined], Guarantee[Any] | None],
) -> Reference:
    """Return the reference that a report's options state, completed from the job.

    ``if_exact`` gives the guarantee that an exact sample of discrete marginals would have.
    """
    names, marginals = examined.names, options.marginals
    if not options.has("like"):
        options = options.without("dim", "dropna", "na_values")
        if marginals is None or not read_marginals(marginals, options.files).names:
            options = options.without("columns")
    rest = _unstated(examined, options)
    copula = resolve_copula(options.updated(names=options.names or names, **rest), engine)
    if len(copula.names) != len(names):
        raise InputError(
            f"The target has {len(copula.names)} variables, but the sample has {len(names)}. "
            "Make them agree."
        )
    origin = f"as given ({given})"
    if rest:
        origin += f", and otherwise {examined.origin}"
    found = replace(_of_copula(examined, copula, range(len(names))), origin=origin)
    if copula.discrete and (guarantee := if_exact(copula, examined)):
        return replace(found, guarantee=guarantee, is_promised=False)
    return found


def _unstated(examined: Examined, options: Options) -> dict[str, Any]:
    """Return, as options, whichever of the job's marginals and dependence was not given."""
    job, mean, cov = examined.job, examined.part("mean"), examined.part("cov")
    found: dict[str, Any] = {}
    if not options.has("marginals", "cov", "like"):
        own = [job["marginals"][j] for j in examined.places] if "marginals" in job else []
        if own and not options.has("mean", "sd") and all("fingerprint" not in m for m in own):
            found["marginals"] = own
        else:
            found |= {"mean": mean, "sd": None if cov is None else np.sqrt(np.diag(cov))}
    elif job.get("command") == "correct" and _names_families_only(options):
        moments = examined.stated()
        found |= {"mean": moments.mean, "sd": moments.sd}
    if not options.has("rank_corr", "corr", "cov", "like"):
        found |= {name: examined.part(name) for name in ("rank_corr", "corr")}
        if cov is not None and not {"rank_corr", "corr"} & set(job):
            found["corr"] = correlations(cov)[1]
    if options.has("marginals") or "marginals" in found:
        found["df"] = job.get("df")
    return {name: v for name, v in found.items() if v is not None and not options.has(name)}


def _names_families_only(options: Options) -> bool:
    """Tell whether ``marginals`` has no parameters, and no other input supplies them."""
    if options.has("cov", "like"):
        return False
    specs = read_marginals(options.marginals, options.files)
    return all(isinstance(entry, str) for entry in specs.entries)


def _of_copula(examined: Examined, copula: Copula, places: Sequence[int]) -> Reference:
    whole = copula.target()
    target = examined.reference(restricted(whole.mean, places), restricted(whole.cov, places))
    if copula.is_normal:
        return Elliptical.on(target)
    marginals = [copula.marginals[j] for j in places]
    found = _componentwise(target, marginals, restricted(copula.latent, places), copula.df)
    if found.expectation and copula.spearman is None and not copula.without_variance:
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


def _componentwise(
    target: Reference,
    marginals: Sequence[Marginal | None],
    latent: Array | None,
    df: float | None = None,
) -> Componentwise:
    """Return the reference of marginals that a copula joins. None is what is unknown."""
    known = {j: marginal for j, marginal in enumerate(marginals) if marginal}
    linked = [j for j, each in known.items() if not _has_ties(each, target.dtype)]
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
