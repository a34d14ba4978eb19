"""Views: moments that weighted rows must have, as functions of the means of a few products."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.job import Job
from rvdask.core.labels import Labels

#: The options that hold views of one variable, each with the highest power that it takes.
POWERS = {"mean": 1, "sd": 2, "skew": 3, "kurtosis": 4}
PAIRWISE = ("corr", "cov")
_WORDS = {"skew": "skewness", "corr": "correlation", "cov": "covariance"}
#: The steps of first derivatives, which is imaginary and so loses no digits, and of second ones.
_IMAGINARY_STEP, _REAL_STEP = 1e-30, 1e-7

#: Some variables, of which any may be repeated, that are multiplied together.
Product = tuple[str, ...]


class View(NamedTuple):
    """The value that a statistic of one variable, or of two, must have."""

    statistic: str
    variables: Labels
    value: float

    @property
    def subject(self) -> str:
        word = _WORDS.get(self.statistic, self.statistic)
        return f"the {word} of {' and '.join(map(repr, self.variables))}"

    @property
    def products(self) -> list[Product]:
        """Those whose means decide it."""
        if self.statistic in POWERS:
            return [self.variables * power for power in range(1, POWERS[self.statistic] + 1)]
        a, b = self.variables
        return [(a,), (b,), (a, b), *([(a, a), (b, b)] if self.statistic == "corr" else [])]


def variables_of(views: Sequence[View]) -> Labels:
    """Return the variables that some views name, each once."""
    return tuple(dict.fromkeys(name for view in views for name in view.variables))


def values_of(views: Sequence[View], statistic: str) -> dict[str, float]:
    """Return the views of one statistic of single variables, by name."""
    return {view.variables[0]: view.value for view in views if view.statistic == statistic}


def as_options(views: Sequence[View]) -> Job:
    """Return the options that state some views, such as ``corr={"a": {"b": 0.5}}``."""
    options: dict[str, Any] = {}
    for statistic, (*outer, last), value in views:
        entries = options.setdefault(statistic, {})
        for name in outer:
            entries = entries.setdefault(name, {})
        entries[last] = value
    return options


def recorded_views(job: Mapping[str, Any]) -> list[View]:
    """Undo `as_options`."""
    views = [View(s, (name,), v) for s in POWERS for name, v in job.get(s, {}).items()]
    rows = ((s, a, row) for s in PAIRWISE for a, row in job.get(s, {}).items())
    return views + [View(s, (a, b), v) for s, a, row in rows for b, v in row.items()]


@dataclass(frozen=True, eq=False)
class Views:
    """Some views, with the units that their variables are measured in.

    The *moments* are the weighted means of the `products` of ``(value - centre) / scale``. A mean
    that is given is its variable's centre, and an sd its scale. Other views take those as known,
    so they are linear in the moments unless they depend on a mean or an sd that is free.

    Attributes
    ----------
    places
        Where each variable is in a flattened row.
    """

    views: Sequence[View]
    centre: Mapping[str, float]
    scale: Mapping[str, float]
    places: Mapping[str, int]

    def among(self, names: Sequence[str]) -> Views | None:
        """Return the same views of rows with these variables, unless one is missing."""
        places = {name: j for j, name in enumerate(names) if name in self.centre}
        return replace(self, places=places) if len(places) == len(self.centre) else None

    @cached_property
    def products(self) -> dict[Product, int]:
        """The position of each. One always comes after its factors."""
        found = dict.fromkeys(product for view in self.views for product in view.products)
        return {product: i for i, product in enumerate(found)}

    @cached_property
    def is_linear(self) -> bool:
        scale_free = [view for view in self.views if view.statistic not in ("mean", "sd", "cov")]
        return set(self.centre) <= self._has_mean and set(variables_of(scale_free)) <= self._has_sd

    def terms(self, rows: NDArray[Any]) -> Array:
        """Return the products of rows shaped (..., count, width), as (..., products, count)."""
        out = np.empty((*rows.shape[:-2], len(self.products), rows.shape[-2]))
        for (*others, name), i in self.products.items():
            if others:
                first, second = self.products[tuple(others)], self.products[name,]
                np.multiply(out[..., first, :], out[..., second, :], out=out[..., i, :])
            else:
                out[..., i, :] = rows[..., self.places[name]]
                out[..., i, :] -= self.centre[name]
                out[..., i, :] /= self.scale[name]
        return out

    def misses(self, moments: Array, divisor: Array | float) -> Array:
        """Return each view's error, in units of the scales, for moments shaped (..., products).

        ``divisor`` is that of a covariance, as a share of the whole weight.
        """
        out = np.empty((*moments.shape[:-1], len(self.views)))
        for j, view in enumerate(self.views):
            out[..., j] = self._miss(view, moments[..., self._own(view)], divisor)
        return out

    def slopes(self, moments: Array, divisor: float) -> Array:
        """Return the derivatives of `misses`, shaped (views, products)."""
        out = np.zeros((len(self.views), len(moments)))
        for j, view in enumerate(self.views):
            out[j, self._own(view)] = self._slope(view, moments[self._own(view)], divisor)
        return out

    def curvature(self, moments: Array, divisor: float, multipliers: Array) -> Array:
        """Return the second derivatives of a weighted sum of the `misses`."""
        out = np.zeros((len(moments), len(moments)))
        for view, multiplier in zip(self.views, multipliers, strict=True):
            own = self._own(view)
            points = moments[own] + _REAL_STEP * np.array([np.eye(len(own)), -np.eye(len(own))])
            ahead, behind = self._slope(view, points, divisor)
            out[np.ix_(own, own)] += multiplier * (ahead - behind) / (2 * _REAL_STEP)
        return (out + out.T) / 2

    def reached(self, view: View, miss: float) -> float:
        """Return the value of a view's statistic, from its error."""
        if view.statistic == "sd":
            return float(np.sqrt(max(view.value**2 + miss * self._unit(view), 0.0)))
        return view.value + miss * self._unit(view)

    def _miss(self, view: View, moments: NDArray[Any], divisor: Array | float) -> Any:
        raw = dict(zip(view.products, np.moveaxis(moments, -1, 0), strict=True))

        def mean(name: str) -> Any:
            return 0.0 if name in self._has_mean else raw[name,]

        def comoment(a: str, b: str) -> Any:
            return raw[a, b] - mean(a) * mean(b)

        def variance(name: str) -> Any:
            return divisor if name in self._has_sd else comoment(name, name)

        a, b = view.variables[0], view.variables[-1]
        m, value, unit = mean(a), view.value, self._unit(view)
        match view.statistic:
            case "mean":
                return raw[a,]
            case "sd":
                return comoment(a, a) / divisor - value**2 / unit
            case "cov":
                return comoment(a, b) / divisor - value / unit
            case "corr":
                return comoment(a, b) / np.sqrt(variance(a) * variance(b)) - value
            case "skew":
                third = raw[a, a, a] - 3 * m * raw[a, a] + 2 * m**3
                return (third / variance(a) ** 1.5 - value) / unit
        fourth = raw[a, a, a, a] - 4 * m * raw[a, a, a] + 6 * m**2 * raw[a, a] - 3 * m**4
        return (fourth / variance(a) ** 2 - 3 - value) / unit

    def _slope(self, view: View, moments: Array, divisor: float) -> Array:
        points = moments[..., None, :] + 1j * _IMAGINARY_STEP * np.eye(moments.shape[-1])
        return np.asarray(self._miss(view, points, divisor).imag / _IMAGINARY_STEP)

    def _unit(self, view: View) -> float:
        first, last = self.scale[view.variables[0]], self.scale[view.variables[-1]]
        units = {"mean": first, "sd": first * last, "cov": first * last}
        return units.get(view.statistic, max(abs(view.value), 1.0))

    def _own(self, view: View) -> list[int]:
        return [self.products[product] for product in view.products]

    @cached_property
    def _has_mean(self) -> set[str]:
        return set(values_of(self.views, "mean"))

    @cached_property
    def _has_sd(self) -> set[str]:
        return set(values_of(self.views, "sd"))
