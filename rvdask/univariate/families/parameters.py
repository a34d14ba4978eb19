"""The parameters that were given for one marginal: how they place it, and whether they agree."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import NamedTuple

from rvdask.core.arrays import EPS
from rvdask.core.errors import InputError, note
from rvdask.core.job import Job
from rvdask.univariate.families.marginal import NORMAL, Marginal, StandardForm

#: Redundant parameters agree if they differ by no more than this share of the marginal's spread.
AGREEMENT = 1e-6
#: A mean or sd that is off by less than this share of the sd may be a rounded one.
ROUNDED = 1e-2

#: How a parameter depends on a distribution's place: it equals ``loc * first + scale * second``.
Equation = tuple[float, float]


class GivenParameters:
    """One marginal's parameters. A mean or an sd that it needs and lacks is borrowed.

    ``values`` ends up with all that was used, so that it describes the distribution on its own.
    ``lists`` holds the parameters that are several numbers.
    """

    def __init__(
        self,
        name: str,
        family: str,
        values: Mapping[str, float],
        rest: Mapping[str, float],
        lists: Mapping[str, list[float]] | None = None,
    ) -> None:
        self.name, self.family = name, family
        self.values, self.lists = dict(values), dict(lists or {})
        self._own = set(values)
        self._rest = rest
        self._assumed: list[str] = []

    def __contains__(self, parameter: str) -> bool:
        return parameter in self.values

    def __getitem__(self, parameter: str) -> float:
        if parameter not in self.values:
            if parameter not in ("mean", "sd"):
                raise self.refusal(f"needs {parameter}. Give it")
            if parameter not in self._rest:
                self._assumed.append(parameter)
            self.values[parameter] = self._rest.get(parameter, float(parameter == "sd"))
        return self.values[parameter]

    def offers(self, parameter: str) -> bool:
        """Tell whether a mean or an sd is given, here or by the rest of the target."""
        return parameter in self.values or parameter in self._rest

    def is_borrowed(self, parameter: str) -> bool:
        """Tell whether a parameter that is in use was not among the marginal's own."""
        return parameter not in self._own

    def default(self, parameter: str, value: float) -> float:
        """Return a parameter, which takes a usual value if it was not given."""
        return self.values.setdefault(parameter, value)

    def positive(self, parameter: str) -> float:
        """Return a parameter that must be above zero."""
        if self[parameter] <= 0:
            raise self.refusal(f"has {parameter} = {self[parameter]:g}. It must be above 0")
        return self[parameter]

    def distance(self, low: str, high: str) -> float:
        """Return by how much one parameter exceeds another, as it must."""
        if self[high] <= self[low]:
            raise self.refusal(
                f"has {low} = {self[low]:.12g} and {high} = {self[high]:.12g}. "
                f"Its {high} must be above its {low}"
            )
        return self[high] - self[low]

    def refusal(self, problem: str) -> InputError:
        """Return the error that says what is wrong with this marginal."""
        assumed = " and ".join(f"{name} = {self.values[name]:g}" for name in self._assumed)
        hint = f" Since none was given, {assumed} was assumed." if assumed else ""
        return InputError(f"The {self.family} marginal of {self.name!r} {problem}.{hint}")

    def constant(self) -> Marginal:
        """Return the distribution of a variable that has no variance."""
        mean = self["mean"]
        if not self.values.get("lower", mean) <= mean <= self.values.get("upper", mean):
            raise self.refusal(f"is the constant {mean:g}, outside its bounds. Correct them")
        description: Job = {"distribution": "normal", "mean": mean, "sd": 0.0}
        return Marginal(description, NORMAL, mean, 0.0, mean, 0.0, mean, mean, tuple(self._assumed))

    def placed(self, form: StandardForm, **own: Equation) -> Marginal:
        """Shift and stretch a form to meet the first two parameters that bear on its place.

        Bounds come first, then the family's ``own`` parameters, and last the mean and the sd.
        """
        ends = zip(("lower", "upper"), form.support, strict=True)
        equations = {name: (1.0, end) for name, end in ends if math.isfinite(end)} | own
        moments = {"mean": (1.0, form.mean), "sd": (0.0, form.sd)}
        moments = {name: pair for name, pair in moments.items() if math.isfinite(pair[1])}
        equations |= moments
        order = [name for name in equations if name in self]
        order += [name for name in moments if name not in self]
        first, (a, b) = order[0], equations[order[0]]
        independent = [name for name in order if a * equations[name][1] != b * equations[name][0]]
        if not independent:
            raise self.refusal("has no variance, so an sd cannot size it. Give its mode and scale")
        second, (c, d) = independent[0], equations[independent[0]]
        scale = (a * self[second] - c * self[first]) / (a * d - b * c)
        if not scale > 0:
            raise self.refusal(
                f"has {first} = {self[first]:.12g} and {second} = {self[second]:.12g}, which "
                "leave it no width. Correct one of them"
            )
        loc = self[first] - b * scale if a else self[second] - d * scale
        return self.marginal(form, loc, scale, **own)

    def marginal(
        self, form: StandardForm, loc: float, scale: float, /, **own: Equation
    ) -> Marginal:
        """Return a placed form as a marginal, once every parameter is seen to agree with it."""
        lower, upper = form.support
        equations = {"lower": (1.0, lower), "upper": (1.0, upper), **own}
        equations |= {"mean": (1.0, form.mean), "sd": (0.0, form.sd)}
        found = {name: a * loc + b * scale for name, (a, b) in equations.items()}
        spread = found["sd"] if math.isfinite(found["sd"]) else scale
        for name, value in found.items():
            if name in self:
                self._reconcile(name, value, spread, abs(loc))
        found |= self.values
        description: Job = {"distribution": self.family, **dict(sorted(self.values.items()))}
        mean, sd, lower, upper = (found[name] for name in ("mean", "sd", "lower", "upper"))
        return Marginal(description, form, loc, scale, mean, sd, lower, upper, tuple(self._assumed))

    def _reconcile(self, name: str, value: float, spread: float, size: float) -> None:
        given = self.values[name]
        if not math.isfinite(value):
            raise self.refusal(f"has no finite {name}, so it cannot be {given:g}. Leave it out")
        error = abs(given - value)
        if error <= AGREEMENT * spread + 4 * EPS * max(size, abs(given)):
            return
        if name in ("mean", "sd") and error <= ROUNDED * spread and _rounds_to(value, given):
            note(
                f"The {name} of {self.name!r}, {given:.12g}, is taken for a rounding of its "
                f"marginal's own, {value:.12g}, which is the target."
            )
            del self.values[name]
            return
        raise self.refusal(
            f"has {name} = {value:.12g} by its other parameters, which disagrees with the "
            f"{given:.12g} that was given. Correct it, or leave out a redundant parameter"
        )


def _rounds_to(value: float, given: float) -> bool:
    """Tell whether a quoted number is a value rounded to three digits or more."""
    digits = max(3, len(Decimal(repr(given)).normalize().as_tuple().digits))
    return float(f"{value:.{digits - 1}e}") == given


class Family(NamedTuple):
    """How a distribution is built.

    Attributes
    ----------
    parameters
        Those that it takes beside ``mean`` and ``sd``.
    unknowns
        Those that percentiles are solved for, unless they are given. Without any it takes none.
    above_a_bound
        Whether it is nearest to normal in the logarithm of the distance from ``lower``.
    """

    build: Callable[[GivenParameters], Marginal]
    parameters: tuple[str, ...]
    unknowns: tuple[str, ...] = ()
    above_a_bound: bool = False
