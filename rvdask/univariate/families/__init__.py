"""Marginals by the parameters that engineers quote. ``mean`` and ``sd`` are the variable's own."""

from __future__ import annotations

import math
import re

from scipy import optimize, stats

from rvdask.univariate.families import discrete
from rvdask.univariate.families.empirical import empirical
from rvdask.univariate.families.marginal import NORMAL, Marginal, standard_form
from rvdask.univariate.families.parameters import AGREEMENT, Family, GivenParameters
from rvdask.univariate.families.truncated import parent_normal, truncated_moments, widest_sd

_LOCATION, _SCALE = (1.0, 0.0), (0.0, 1.0)
#: Nearer than this share to its widest, a truncated normal's parent runs off to infinity.
_WIDEST_SHARE = 0.9999


def _normal(given: GivenParameters) -> Marginal:
    if "lower" in given or "upper" in given:
        return _truncated_normal(given)
    return given.placed(NORMAL, mu=_LOCATION, sigma=_SCALE)


def _truncated_normal(given: GivenParameters) -> Marginal:
    if "lower" not in given and "upper" not in given:
        raise given.refusal("has no bound. Give lower, upper or both")
    if "lower" in given and "upper" in given:
        given.distance("lower", "upper")
    if "mu" in given or "sigma" in given:
        mu, sigma = given["mu"], given.positive("sigma")
    else:
        mu, sigma = _parent(given)
    lower = (given.values.get("lower", -math.inf) - mu) / sigma
    upper = (given.values.get("upper", math.inf) - mu) / sigma
    form = standard_form(stats.truncnorm, lower, upper, moments=truncated_moments(lower, upper))
    return given.marginal(form, mu, sigma)


def _parent(given: GivenParameters) -> tuple[float, float]:
    below = given.distance("lower", "mean") if "lower" in given else math.inf
    above = given.distance("mean", "upper") if "upper" in given else math.inf
    sd, widest = given.positive("sd"), _WIDEST_SHARE * widest_sd(below, above)
    if sd > widest:
        wider = "beta" if math.isfinite(below + above) else "gamma or lognormal"
        raise given.refusal(
            f"cannot have sd = {sd:g}: with its bounds and a mean of {given['mean']:g}, a "
            f"truncated normal's is below {widest:.6g}. Use a {wider}, which can be wider"
        )
    mu, sigma = parent_normal(-below / sd, above / sd)
    return given["mean"] + sd * mu, sd * sigma


def _variation(given: GivenParameters) -> float:
    """Return the sd over the mean's distance from the lower bound, which fixes the form."""
    return given.positive("sd") / given.distance("lower", "mean")


def _lognormal(given: GivenParameters) -> Marginal:
    lower = given.default("lower", 0.0)
    if "mu" in given or "sigma" in given:
        sigma = given.positive("sigma")
    else:
        sigma = math.sqrt(math.log1p(_variation(given) ** 2))
    mean = math.exp(sigma**2 / 2)
    form = standard_form(stats.lognorm, sigma, moments=(mean, mean * math.expm1(sigma**2) ** 0.5))
    if "mu" in given:
        return given.marginal(form, lower, math.exp(given["mu"]))
    return given.placed(form)


def _gamma(given: GivenParameters) -> Marginal:
    given.default("lower", 0.0)
    if "shape" in given:
        shape = given.positive("shape")
    elif "scale" in given:
        shape = given.distance("lower", "mean") / given.positive("scale")
    else:
        shape = _variation(given) ** -2
    return given.placed(standard_form(stats.gamma, shape), scale=_SCALE)


def _exponential(given: GivenParameters) -> Marginal:
    given.default("lower", 0.0)
    return given.placed(standard_form(stats.expon), scale=_SCALE)


def _weibull(given: GivenParameters) -> Marginal:
    given.default("lower", 0.0)
    if "shape" in given or "scale" in given:
        shape = given.positive("shape")
    else:
        wanted = _variation(given)
        if not 1e-4 <= wanted <= 1e4:
            raise given.refusal(
                f"has an sd of {wanted:g} times its mean's distance from lower, outside the "
                "range of 1e-4 to 1e4. Move lower, or use a lognormal distribution"
            )
        shape = optimize.brentq(lambda s: _weibull_variation(s) - wanted, 0.05, 2e4, xtol=1e-15)
    mean = math.gamma(1 + 1 / shape)
    moments = mean, mean * _weibull_variation(shape)
    return given.placed(standard_form(stats.weibull_min, shape, moments=moments), scale=_SCALE)


def _weibull_variation(shape: float) -> float:
    return math.sqrt(math.expm1(math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape)))


def _gumbel(given: GivenParameters) -> Marginal:
    return given.placed(standard_form(stats.gumbel_r), mode=_LOCATION, scale=_SCALE)


def _t(given: GivenParameters) -> Marginal:
    return given.placed(standard_form(stats.t, given.positive("df")), mode=_LOCATION, scale=_SCALE)


def _uniform(given: GivenParameters) -> Marginal:
    return given.placed(standard_form(stats.uniform))


def _beta(given: GivenParameters) -> Marginal:
    given.default("lower", 0.0)
    given.default("upper", 1.0)
    width = given.distance("lower", "upper")
    if "alpha" in given or "beta" in given:
        alpha, beta = given.positive("alpha"), given.positive("beta")
        return given.placed(standard_form(stats.beta, alpha, beta))
    below, above = given.distance("lower", "mean"), given.distance("mean", "upper")
    sd = given.positive("sd")
    total = (below / sd) * (above / sd) - 1
    if total <= 0:
        raise given.refusal(
            f"cannot have sd = {sd:g}: with its bounds and a mean of {given['mean']:g}, every "
            f"sd is below {math.sqrt(below * above):.6g}. Widen the bounds, or correct the sd"
        )
    return given.placed(standard_form(stats.beta, total * below / width, total * above / width))


def _peak(given: GivenParameters, weight: int) -> float:
    """Return how far along its range the mode lies, given the mode's weight in the mean."""
    if not any(name in given for name in ("lower", "mode", "upper")):
        return 0.5
    width = given.distance("lower", "upper")
    if "mode" in given:
        peak = (given["mode"] - given["lower"]) / width
        if not 0 <= peak <= 1:
            raise given.refusal(f"has mode = {given['mode']:g}. It must lie within its bounds")
        return peak
    if not given.offers("mean"):
        raise given.refusal("has bounds, and so needs a mode or a mean. Give one")
    peak = ((weight + 2) * (given["mean"] - given["lower"]) / width - 1) / weight
    if not -AGREEMENT / 10 <= peak <= 1 + AGREEMENT / 10:
        margin = width / (weight + 2)
        raise given.refusal(
            f"cannot have mean = {given['mean']:g}: with its bounds, that lies from "
            f"{given['lower'] + margin:.6g} to {given['upper'] - margin:.6g}. Use a beta instead"
        )
    return min(max(peak, 0.0), 1.0)


def _triangular(given: GivenParameters) -> Marginal:
    return given.placed(standard_form(stats.triang, _peak(given, 1)))


def _pert(given: GivenParameters) -> Marginal:
    peak = _peak(given, 4)
    return given.placed(standard_form(stats.beta, 1 + 4 * peak, 5 - 4 * peak))


DISCRETE_FAMILIES = {
    "integer": Family(discrete.integer, ("lower", "upper")),
    "binary": Family(discrete.binary, ("lower", "upper")),
    "poisson": Family(discrete.poisson, ()),
    "discrete": Family(discrete.listed, ("values", "probabilities")),
}
FAMILIES = {
    "normal": Family(_normal, ("lower", "upper", "mu", "sigma"), ("mu", "sigma")),
    "truncated-normal": Family(
        _truncated_normal, ("lower", "upper", "mu", "sigma"), ("mu", "sigma")
    ),
    "lognormal": Family(_lognormal, ("lower", "mu", "sigma"), ("mu", "sigma"), above_a_bound=True),
    "uniform": Family(_uniform, ("lower", "upper"), ("lower", "upper")),
    "triangular": Family(_triangular, ("lower", "mode", "upper"), ("lower", "upper", "mode")),
    "pert": Family(_pert, ("lower", "mode", "upper"), ("lower", "upper", "mode")),
    "beta": Family(_beta, ("lower", "upper", "alpha", "beta"), ("alpha", "beta")),
    "gamma": Family(_gamma, ("lower", "shape", "scale"), ("shape", "scale"), above_a_bound=True),
    "exponential": Family(_exponential, ("lower", "scale"), ("scale",), above_a_bound=True),
    "weibull": Family(
        _weibull, ("lower", "shape", "scale"), ("shape", "scale"), above_a_bound=True
    ),
    "gumbel": Family(_gumbel, ("mode", "scale"), ("mode", "scale")),
    "t": Family(_t, ("df", "mode", "scale"), ("mode", "scale")),
    **DISCRETE_FAMILIES,
    "empirical": Family(empirical, ("knots", "step")),
}
#: Every parameter of some family.
PARAMETERS = ("mean", "sd", *dict.fromkeys(p for f in FAMILIES.values() for p in f.parameters))

_SPELLINGS = {name.replace("-", ""): name for name in FAMILIES} | {
    "gaussian": "normal",
    "truncnorm": "truncated-normal",
    "truncnormal": "truncated-normal",
    "bernoulli": "binary",
    "triangle": "triangular",
    "betapert": "pert",
    "student": "t",
    "studentt": "t",
    "studentst": "t",
}


def family_named(text: str) -> str | None:
    """Return the family that some text spells, if any.

    >>> family_named("Log-normal"), family_named("load")
    ('lognormal', None)
    """
    return _SPELLINGS.get(re.sub(r"[\s_'\u2019-]", "", text).casefold())
