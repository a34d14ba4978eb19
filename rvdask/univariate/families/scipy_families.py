"""SciPy's distributions as marginals, and as descriptions that are looked up, never evaluated."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from rvdask.core.errors import InputError, suggestion
from rvdask.univariate.families.marginal import (
    NORMAL,
    Marginal,
    StandardForm,
    quietly,
    standard_form,
)
from rvdask.univariate.families.parameters import GivenParameters

PREFIX = "scipy.stats."
#: The ``distribution`` of an object that is known only by its quantiles.
OPAQUE = "python-object"

_CLASSIC = (stats.rv_continuous, stats.rv_discrete)
_PROBES = np.linspace(-4, 4, 257)

#: A classic family's name, and its parameters.
_Classic = tuple[str, dict[str, float]]


def parameters(name: str, family: str) -> tuple[str, ...]:
    """Return the parameters of a SciPy family that is given by its full name."""
    found = vars(stats).get(family.removeprefix(PREFIX))
    if not isinstance(found, _CLASSIC):
        known = [
            PREFIX + word for word, entry in vars(stats).items() if isinstance(entry, _CLASSIC)
        ]
        raise InputError(
            f"The marginal of {name!r} is {family!r:.60}, which is none of SciPy's "
            f"distributions.{suggestion(family, known)}"
        )
    return _parameters(found)


def _parameters(family: Any) -> tuple[str, ...]:
    place = ("loc",) if isinstance(family, stats.rv_discrete) else ("loc", "scale")
    return (*(family.shapes or "").replace(",", " ").split(), *place)


def marginal_of_parameters(given: GivenParameters) -> Marginal:
    """Return the marginal of a SciPy family by SciPy's own parameters and defaults."""
    family = vars(stats)[given.family.removeprefix(PREFIX)]
    arguments = [given[name] for name in _parameters(family) if name not in ("loc", "scale")]
    loc = given.default("loc", 0.0)
    scale = given.default("scale", 1.0) if "scale" in _parameters(family) else 1.0
    form = NORMAL if family is stats.norm else standard_form(family, *arguments)
    if math.isnan(form.support[0]) or not (math.isfinite(loc) and 0 < scale < math.inf):
        raise given.refusal(f"has parameters that SciPy does not allow: {given.values}")
    marginal = given.marginal(form, loc, scale)
    # JSON has no infinity, and some families take one as a bound.
    infinite = {name: str(value) for name, value in given.values.items() if math.isinf(value)}
    return replace(marginal, description=marginal.description | infinite)


def marginal_of_object(name: str, distribution: Any, stated: Mapping[str, float]) -> Marginal:
    """Return the marginal of a distribution of SciPy's classic kind, or of its newer one."""
    own = _own_form(name, distribution)
    with quietly():
        quantiles = own.at_normal(_PROBES)
    if not np.isfinite(quantiles).all():
        raise InputError(
            f"The marginal of {name!r} gives no finite quantiles. Check that its parameters are "
            "ones that SciPy allows."
        )
    if (classic := _as_classic(distribution)) is not None:
        family, values = PREFIX + classic[0], classic[1]
        marginal = marginal_of_parameters(GivenParameters(name, family, values, {}))
        with quietly():
            described = marginal.loc + marginal.scale * marginal.form.at_normal(_PROBES)
        # A subclass or a narrowed support may hide behind a familiar name.
        if np.allclose(described, quantiles, rtol=1e-12, atol=1e-9 * np.ptp(quantiles)):
            return marginal_of_parameters(GivenParameters(name, family, values | dict(stated), {}))
    marginal = GivenParameters(name, OPAQUE, stated, {}).marginal(
        _with_moments(own, distribution), 0.0, 1.0
    )
    fingerprint = hashlib.sha256(quantiles.tobytes()).hexdigest()[:32]
    return replace(marginal, description=marginal.description | {"fingerprint": fingerprint})


@dataclass(frozen=True, eq=False)
class _Methods:
    """The functions of one distribution, by their classic names."""

    cdf: Any
    sf: Any
    ppf: Any
    isf: Any


def _own_form(name: str, distribution: Any) -> StandardForm:
    """Return an object's form through its own methods, with its moments left unknown."""
    spellings = (("cdf", "sf", "ppf", "isf"), ("cdf", "ccdf", "icdf", "iccdf"))
    offered = (
        names
        for names in spellings
        if all(callable(getattr(distribution, method, None)) for method in (*names, "support"))
    )
    if (methods := next(offered, None)) is None:
        raise InputError(
            f"The marginal of {name!r} must be a SciPy distribution, or a mapping such as "
            f'{{"distribution": "lognormal", "mean": 300, "sd": 30}}, not {distribution!r:.60}.'
        )
    try:
        with quietly():
            lower, upper = distribution.support()
    except TypeError:
        raise InputError(
            f"The marginal of {name!r} is a family of distributions. Give it its parameters, as "
            "in scipy.stats.gamma(2)."
        ) from None
    if np.ndim(lower) or np.ndim(upper):
        raise InputError(
            f"The marginal of {name!r} has arrays for parameters. Give one distribution for each "
            "variable."
        )
    family = getattr(distribution, "dist", distribution)
    discrete = isinstance(family, stats.rv_discrete) or any(
        base.__name__ == "DiscreteDistribution" for base in type(family).__mro__
    )
    curves = _Methods(*(getattr(distribution, method) for method in methods))
    listed = np.asarray(getattr(family, "xk", ()), np.float64)
    atoms = tuple((listed + (lower - listed[:1])).tolist())  # It may have been frozen with a loc.
    return StandardForm(
        curves, (), (float(lower), float(upper)), math.nan, math.nan, discrete, atoms
    )


def _with_moments(form: StandardForm, distribution: Any) -> StandardForm:
    with quietly():
        sd = getattr(distribution, "standard_deviation", None) or distribution.std
        return replace(form, mean=float(distribution.mean()), sd=float(sd()))


def _as_classic(distribution: Any) -> _Classic | None:
    """Guess which family of `scipy.stats` an object is. The caller checks the guess."""
    family = getattr(distribution, "dist", distribution)
    if not isinstance(family, _CLASSIC):
        try:
            return _newer_as_classic(distribution)
        except (AttributeError, KeyError):  # SciPy keeps their parameters in private.
            return None
    if type(vars(stats).get(family.name)) is not type(family):
        return None
    values = dict(zip(_parameters(family), getattr(distribution, "args", ()), strict=False))
    values |= getattr(distribution, "kwds", {})
    if any(np.ndim(value) for value in values.values()):
        return None
    return family.name, {name: float(value) for name, value in values.items()}


def _newer_as_classic(distribution: Any) -> _Classic | None:
    kind = type(distribution).__name__
    values = {name: float(value) for name, value in distribution._original_parameters.items()}
    if kind == "ShiftedScaledDistribution":
        inner = _newer_as_classic(distribution._dist)
        loc, scale = float(distribution.loc), float(distribution.scale)
        if inner is None or scale <= 0:
            return None
        family, values = inner
        loc += scale * values.get("loc", 0.0)
        return family, values | {"loc": loc, "scale": scale * values.get("scale", 1.0)}
    if kind in ("Normal", "StandardNormal"):
        return "norm", {"loc": values.get("mu", 0.0), "scale": values.get("sigma", 1.0)}
    if kind == "Uniform":
        return "uniform", {"loc": values["a"], "scale": values["b"] - values["a"]}
    if kind in ("Logistic", "Binomial"):
        return {"Logistic": "logistic", "Binomial": "binom"}[kind], values
    made_from = type(distribution)._pdf_formula.__self__
    return (made_from.name, values) if vars(stats).get(made_from.name) is made_from else None
