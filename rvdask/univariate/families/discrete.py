"""The discrete families: whole numbers, two values, counts, and values that are listed."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from rvdask.core.arrays import Array
from rvdask.core.errors import note
from rvdask.univariate.families.marginal import Marginal, StandardForm, standard_form
from rvdask.univariate.families.parameters import AGREEMENT, GivenParameters

MAX_VALUES = 100_000
#: Whole numbers more than this many sds from the mean have no probability worth listing, unless
#: the distribution is wider than a geometric one.
_REACH = 45
#: The values at either end that have less probability than this are left out.
_NEGLIGIBLE = 1e-20
#: A quoted sd of two values may be off by this share of their distance: it is a sample's,
#: with the divisor n - 1, and both it and the mean are printed to two digits.
_QUOTED_SD = 0.03
#: Probabilities may miss a sum of 1 by this much, for their rounding.
_QUOTED_SUM = 0.011
#: To reach an sd, no value's probability changes by more than this factor.
_MOST_TILT = 2.0


@dataclass(frozen=True)
class _Listed:
    """SciPy's four functions, for rising values that each have a probability."""

    values: tuple[float, ...]
    probabilities: tuple[float, ...]

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """The values, and the probability below and above each place between them."""
        below, above = np.cumsum(self.probabilities), np.cumsum(self.probabilities[::-1])
        return np.array(self.values), np.r_[0, below / below[-1]], np.r_[0, above / above[-1]][::-1]

    def cdf(self, x: ArrayLike) -> Array:
        values, below, _ = self._table
        return np.asarray(below[np.searchsorted(values, x, "right")])

    def sf(self, x: ArrayLike) -> Array:
        values, _, above = self._table
        return np.asarray(above[np.searchsorted(values, x, "right")])

    def ppf(self, q: ArrayLike) -> Array:
        values, below, _ = self._table
        return np.asarray(values[np.searchsorted(below[1:-1], q)])

    def isf(self, q: ArrayLike) -> Array:
        values, _, above = self._table
        return np.asarray(values[np.searchsorted(-above[1:-1], np.negative(q))])


def integer(given: GivenParameters) -> Marginal:
    """Return the whole numbers within any bounds, with the greatest entropy for their moments."""
    lower, upper = given.values.get("lower", -math.inf), given.values.get("upper", math.inf)
    for name in ("lower", "upper"):
        if name in given and not given[name].is_integer():
            raise given.refusal(f"has {name} = {given[name]:g}. It must be a whole number")
    is_bounded = math.isfinite(upper - lower)
    if is_bounded:
        given.distance("lower", "upper")
    first, last = lower, upper
    if given.offers("sd") or not is_bounded:
        mean, sd = _mean_within(given, lower, upper), abs(given["sd"])
        room = min(mean - lower, upper - mean)
        geometric = math.sqrt(room * (room + 1))
        if sd <= geometric:
            first = max(lower, math.floor(mean - _REACH * sd) - 1)
            last = min(upper, math.ceil(mean + _REACH * sd) + 1)
        elif not is_bounded:
            raise given.refusal(
                f"cannot have sd = {sd:g}: with one bound and a mean of {mean:g}, its sd is at "
                f"most {geometric:.6g}. Give both lower and upper"
            )
    if last - first >= MAX_VALUES or max(-first, last) > 2**53:
        raise given.refusal(
            f"spreads from {first:g} to {last:g}, and the limit is {MAX_VALUES:,} whole numbers "
            "below 2**53. Narrow its bounds, change its units, or use a continuous distribution"
        )
    return _max_entropy(given, np.arange(first, last + 1.0), (lower, upper))


def binary(given: GivenParameters) -> Marginal:
    """Return two values, which are 0 and 1 unless ``lower`` and ``upper`` say otherwise."""
    ends = given.default("lower", 0.0), given.default("upper", 1.0)
    given.distance("lower", "upper")
    return _max_entropy(given, np.array(ends), ends)


def poisson(given: GivenParameters) -> Marginal:
    """Return the Poisson distribution of a mean."""
    return given.marginal(standard_form(stats.poisson, given.positive("mean")), 0.0, 1.0)


def listed(given: GivenParameters) -> Marginal:
    """Return ``values`` with their ``probabilities``, or else with the greatest entropy."""
    if "values" not in given.lists:
        raise given.refusal("needs values. Give them as a list")
    values, order = np.unique(given.lists["values"], return_index=True)
    if len(values) < len(given.lists["values"]):
        raise given.refusal("has a value twice. Give each once")
    if len(values) > MAX_VALUES:
        raise given.refusal(f"has {len(values):,} values, and the limit is {MAX_VALUES:,}")
    if "probabilities" in given.lists:
        probabilities = _probabilities(given)[order]
        possible = probabilities > 0
        marginal = of_shares(given, values[possible], probabilities[possible])
    else:
        marginal = _max_entropy(given, values, (values[0], values[-1]))
    if not marginal.scale:
        return marginal
    return replace(marginal, description=marginal.description | given.lists)


def _probabilities(given: GivenParameters) -> Array:
    probabilities: Array = np.array(given.lists["probabilities"])
    count = len(given.lists["values"])
    if len(probabilities) != count:
        raise given.refusal(
            f"has {count} values and {len(probabilities)} probabilities. Give one for each"
        )
    if probabilities.min() < 0:
        raise given.refusal(f"has a probability of {probabilities.min():g}. None can be negative")
    if abs((total := math.fsum(probabilities)) - 1) > _QUOTED_SUM:
        raise given.refusal(f"has probabilities that sum to {total:.6g}. They must sum to 1")
    if abs(total - 1) > AGREEMENT:
        note(f"The probabilities of {given.name!r} sum to {total:.6g}, and were rescaled.")
    return probabilities / total


def tilted(values: Array, shares: Array, mean: float, sd: float) -> Array | None:
    """Return some values' shares times a mild parabola that gives a mean and an sd, if any does."""
    powers, wanted = ((values - mean) / sd) ** np.arange(3)[:, None], np.array([1.0, 0.0, 1.0])
    errors = wanted - powers @ shares
    if np.abs(errors).max() < 1e-12:
        return shares
    factors = 1 + np.linalg.lstsq((powers * shares) @ powers.T, errors)[0] @ powers
    is_mild = factors.min() > 1 / _MOST_TILT and factors.max() < _MOST_TILT
    is_met = np.abs(powers @ (shares * factors) - wanted).max() < 1e-10
    return shares * factors if is_mild and is_met else None


def of_shares(
    given: GivenParameters,
    values: Array,
    probabilities: Array,
    support: tuple[float, float] | None = None,
) -> Marginal:
    """Return the distribution of some increasing values."""
    mean = math.fsum(probabilities * values)
    if len(values) == 1:
        given.values.setdefault("mean", mean)
        if given["mean"] != mean or given.values.get("sd", 0):
            raise given.refusal(f"is the constant {mean:g}. Leave out its mean and sd")
        return given.constant()
    unit = 2.0 ** math.frexp(np.abs(values - mean).max())[1]  # Keeps the squares in range.
    sd = unit * math.sqrt(math.fsum(probabilities * ((values - mean) / unit) ** 2))
    atoms = tuple(values.tolist())
    lower, upper = map(float, support or (atoms[0], atoms[-1]))
    curves = _Listed(atoms, tuple(probabilities.tolist()))
    form = StandardForm(curves, (), (lower, upper), mean, sd, discrete=True, atoms=atoms)
    return given.marginal(form, 0.0, 1.0)


def _mean_within(given: GivenParameters, lower: float, upper: float) -> float:
    if not lower <= given["mean"] <= upper:
        raise given.refusal(
            f"cannot have mean = {given['mean']:g}: the attainable range is {lower:g} to "
            f"{upper:g}. Correct it, or widen the bounds"
        )
    return given["mean"]


def _max_entropy(given: GivenParameters, values: Array, support: tuple[float, float]) -> Marginal:
    """Return the distribution of greatest entropy on some values, for any mean and sd."""
    if len(values) == 1 or not (given.offers("mean") or given.offers("sd")):
        return of_shares(given, values, np.full(len(values), 1 / len(values)), support)
    mean = _mean_within(given, *support)
    if len(values) == 2:
        _drop_implied_sd(given, *values)
        return _on_two(given, values, support)
    above = int(np.searchsorted(values, mean).clip(1, len(values) - 1))
    neighbours, ends = values[above - 1 : above + 1], values[[0, -1]]
    least, most = (math.sqrt((mean - low) * (high - mean)) for low, high in (neighbours, ends))
    sd = given["sd"] if given.offers("sd") else None
    if sd is not None and not least * (1 - AGREEMENT) <= sd <= most * (1 + AGREEMENT):
        widest = math.sqrt((mean - support[0]) * (support[1] - mean)) if most else most
        or_widen = ", or widen the bounds" if sd > most else ""
        raise given.refusal(
            f"cannot have sd = {sd:g}: with its values and a mean of {mean:g}, the attainable "
            f"range is {least:.6g} to {widest:.6g}. Correct the mean or the sd{or_widen}"
        )
    if not most or (sd is not None and sd >= most * (1 - AGREEMENT / 2)):
        return _on_two(given, ends, support)
    if sd is not None and sd <= least * (1 + AGREEMENT / 2):
        return _on_two(given, neighbours, support)
    probabilities = _greatest_entropy(values - mean, sd, float(np.ptp(neighbours)))
    kept = np.flatnonzero(probabilities > _NEGLIGIBLE)
    run = slice(kept[0], kept[-1] + 1)
    return of_shares(given, values[run], probabilities[run], support)


def _on_two(given: GivenParameters, values: Array, support: tuple[float, float]) -> Marginal:
    shares = np.array([values[1] - given["mean"], given["mean"] - values[0]]) / np.ptp(values)
    return of_shares(given, values[shares > 0], shares[shares > 0], support)


def _drop_implied_sd(given: GivenParameters, low: float, high: float) -> None:
    """Check any sd of two values against the one that their mean implies, and forget it."""
    if not given.offers("sd"):
        return
    mean, is_stated = given["mean"], "sd" in given
    implied, quoted = math.sqrt((mean - low) * (high - mean)), given["sd"]
    del given.values["sd"]
    # A table's sd says nothing of a marginal that has a mean of its own.
    applies = is_stated or given.is_borrowed("mean")
    if applies and abs(quoted - implied) > _QUOTED_SD * (high - low):
        raise given.refusal(
            f"cannot have sd = {quoted:g}: with two values and a mean of {mean:g}, the only "
            f"attainable sd is {implied:.6g}. Correct the mean or the sd"
        )
    if is_stated and abs(quoted - implied) > AGREEMENT * implied:
        note(f"The mean of {given.name!r} fixes its sd, at {implied:.6g} and not {quoted:g}.")


def _greatest_entropy(centred: Array, sd: float | None, gap: float) -> Array:
    """Return probabilities ``exp(a x + b x**2)`` that have mean 0 and any sd.

    The logarithm of their sum is convex in a and b, so a damped Newton's method finds its minimum.
    """
    scaled = centred / (sd or min(-centred[0], centred[-1]))
    features = np.array([scaled] if sd is None else [scaled, scaled**2 - 1])
    point = np.array([0.0] if sd is None else [0.0, -0.5 / (1 + (gap / sd) ** 2)])
    for _ in range(500):
        logs = point @ features
        height = special.logsumexp(logs)
        probabilities: Array = np.exp(logs - height)
        errors = features @ probabilities
        if np.abs(errors).max() < 1e-13:
            break
        spread = features - errors[:, None]
        step = np.linalg.lstsq((spread * probabilities) @ spread.T, errors)[0]
        while special.logsumexp((point - step) @ features) > height + 1e-14 * (1 + abs(height)):
            step /= 2
        if np.abs(step).max() <= 1e-15 * np.abs(point).max():
            break
        point = point - step
    return probabilities
