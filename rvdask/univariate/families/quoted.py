"""What engineers quote in place of a family's parameters: a CoV, or percentiles."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.univariate.families.marginal import Marginal, quietly
from rvdask.univariate.families.parameters import AGREEMENT, ROUNDED, Family, GivenParameters

Build = Callable[[GivenParameters], Marginal]

_POSITIVE = ("sigma", "scale", "shape", "alpha", "beta")
_PERCENTILE = re.compile(r"p(\d{1,2}(?:\.\d+)?)")


def quoted_name(text: object) -> str | None:
    """Return ``cv``, or a percentile's name, if some text spells one.

    >>> quoted_name("C.o.V."), quoted_name("P 97.5"), quoted_name("median"), quoted_name("p")
    ('cv', 'p97.5', 'p50', None)
    """
    key = re.sub(r"[\s_]", "", str(text).casefold()).replace("median", "p50")
    if (match := _PERCENTILE.fullmatch(key)) and float(match[1]):
        return f"p{float(match[1]):g}"
    return "cv" if key.replace(".", "") in ("cv", "cov", "coefficientofvariation") else None


def from_quoted(
    given: GivenParameters, family: Family | None, build: Build, rest: Mapping[str, float]
) -> Marginal:
    """Return the marginal of parameters among which are a cv or percentiles.

    Its description has the family's own parameters in their place. SciPy's have no ``family``.
    """
    values = dict(given.values)
    percentiles = {name: values.pop(name) for name in given.values if _PERCENTILE.fullmatch(name)}
    if "cv" in given and ("mean" in given or not percentiles):
        cv, mean = values.pop("cv"), values.get("mean", rest.get("mean"))
        if not mean or cv < 0:
            raise given.refusal(
                f"has cv = {cv:g}. That is its sd over its mean, so it cannot be negative, and "
                "needs a mean that is not 0. Give the mean, or else an sd"
            )
        values["mean"], sd = mean, cv * abs(mean)
        if abs(values.setdefault("sd", sd) - sd) > ROUNDED * sd:
            raise given.refusal(f"has sd = {given['sd']:g}, but its cv gives {sd:g}. Leave one out")
    if percentiles:
        if family is None or not family.unknowns:
            raise given.refusal("cannot be given by percentiles. Give its own parameters")
        return _Fit(given, family, build, values, _rising(given, percentiles)).solved()
    return build(GivenParameters(given.name, given.family, values, rest))


def _rising(given: GivenParameters, percentiles: Mapping[str, float]) -> dict[float, float]:
    """Return each percentile by the probability below it, in rising order."""
    points = dict(sorted((float(name[1:]) / 100, x) for name, x in percentiles.items()))
    steps = np.diff(list(points.values()))
    # Chances of exceeding, and values in the wrong order, agree only if the levels mirror.
    if len(steps) and np.all(steps < 0) and np.allclose(np.add([*points], [*points][::-1]), 1):
        note(f"The percentiles of {given.name!r} fall, and were read as chances of exceeding.")
        return {1 - p: x for p, x in reversed(points.items())}
    if not np.all(steps > 0):
        raise given.refusal(
            "has percentiles that do not rise. Correct them: the value that is exceeded with a "
            "chance of 90% is p10"
        )
    return points


@dataclass(frozen=True)
class _Fit:
    """The search for a family's parameters, from percentiles and any mean, sd or cv."""

    given: GivenParameters
    family: Family
    build: Build
    values: Mapping[str, float]
    points: Mapping[float, float]

    @property
    def _conditions(self) -> list[tuple[str | float, float]]:
        """What must hold. The outer percentiles come first, since they fix the rest best."""
        points = list(self.points.items())
        moments = [(key, self.values[key]) for key in ("mean", "sd", "cv") if key in self.values]
        return [*points[:1], *points[1:][-1:], *moments, *points[1:-1]]

    def solved(self) -> Marginal:
        given, conditions = self.given, self._conditions
        unknowns = [name for name in self.family.unknowns if name not in self.values]
        if unknowns == ["lower", "upper", "mode"] and len(conditions) == 2:
            unknowns.pop()  # It is symmetric.
        if len(conditions) < len(unknowns):
            raise given.refusal("needs more than that. Give another percentile, or its mean")

        def errors(steps: Array) -> Array:
            try:
                return self._errors(self._marginal(unknowns, steps))[: len(unknowns)]
            except (InputError, ArithmeticError):
                return np.full(len(unknowns), np.nan)

        steps = np.zeros(len(unknowns))
        with quietly():
            try:
                if unknowns:
                    steps = optimize.least_squares(errors, steps, xtol=1e-15, gtol=1e-15).x
                marginal = self._marginal(unknowns, steps)
                misses = np.abs(self._errors(marginal))
            except (ValueError, ArithmeticError):
                misses = np.full(len(conditions), np.nan)
        if not (np.all(misses[: len(unknowns)] <= AGREEMENT) and np.all(misses <= ROUNDED)):
            raise given.refusal(
                "cannot have all the percentiles and parameters that were given. Leave one out, "
                "or use another distribution"
            )
        return marginal

    def _errors(self, marginal: Marginal) -> Array:
        """Return by how much each condition is missed, as a share of the spread."""
        spread, errors = self._start()[1], []
        for key, wanted in self._conditions:
            if key in ("sd", "cv"):
                size = abs(marginal.mean) if key == "cv" else 1.0
                errors.append(np.log(marginal.sd / size / wanted))
            else:
                found = float(marginal.ppf(key)) if isinstance(key, float) else marginal.mean
                errors.append((self._straight(found) - self._straight(wanted)) / spread)
        return np.array(errors)

    def _straight(self, x: float) -> float:
        """Return a value on the scale where the family is nearest to a normal distribution."""
        if not self.family.above_a_bound:
            return x
        return float(np.log(x - self.values.get("lower", 0.0)))

    def _start(self) -> tuple[float, float]:
        """Return the centre and spread of a normal with these percentiles, on that scale."""
        z, x = special.ndtri(list(self.points)), list(map(self._straight, self.points.values()))
        if len(x) > 1:
            spread = (x[-1] - x[0]) / (z[-1] - z[0])
        elif self.family.above_a_bound:
            spread = 0.3
        else:
            others = [abs(x[0] - self.values[k]) for k in ("mean", "mode") if k in self.values]
            spread = self.values.get("sd") or max(others, default=0.0) or abs(x[0]) / 10 or 1.0
        return x[0] - z[0] * spread, spread

    def _marginal(self, unknowns: list[str], steps: Array) -> Marginal:
        """Return the marginal whose unknowns are these steps away from their first guesses."""
        centre, spread = self._start()
        family = self.given.family
        values = {k: v for k, v in self.values.items() if k not in ("mean", "sd", "cv")}
        first = {"mu": centre, "mode": centre, "sigma": spread, "alpha": 2.0, "beta": 2.0}
        first["lower"] = min(centre, values.get("mode", centre)) - 3 * spread
        first["upper"] = max(centre, values.get("mode", centre)) + 3 * spread
        first["shape"] = 1 + spread**-2 if family == "gamma" else 1 / spread
        first["scale"] = math.exp(centre) if self.family.above_a_bound else spread
        first["scale"] /= values.get("shape", first["shape"]) if family == "gamma" else 1
        for name, step in zip(unknowns, steps.tolist(), strict=True):
            is_positive = name in _POSITIVE
            values[name] = float(
                first[name] * math.exp(step) if is_positive else first[name] + spread * step
            )
        if "mode" in self.family.unknowns and "mode" not in values:
            values["mode"] = (values["lower"] + values["upper"]) / 2
        return self.build(GivenParameters(self.given.name, family, values, {}))
