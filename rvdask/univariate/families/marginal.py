"""The distribution of one variable: a standard form, shifted and stretched."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from rvdask.core.arrays import Array, are_whole
from rvdask.core.errors import ignored_warnings
from rvdask.core.job import Job


@contextmanager
def quietly() -> Iterator[None]:
    """Silence SciPy where it is asked about far tails. What it answers is checked instead."""
    with ignored_warnings(), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class StandardForm:
    """A distribution before it is shifted and stretched. Variables of one form share a table.

    ``curves`` has SciPy's ``cdf``, ``sf``, ``ppf`` and ``isf``, which take ``arguments`` after
    the point. ``mean`` and ``sd`` are not finite where it has none. ``atoms`` lists the
    values of a discrete form that was given by a list. Those of any other are whole steps apart.
    ``table`` is set if the form is defined by its quantile table.
    """

    curves: Any
    arguments: tuple[float, ...]
    support: tuple[float, float]
    mean: float
    sd: float
    discrete: bool = False
    atoms: tuple[float, ...] = ()
    table: Array | None = field(default=None, compare=False)

    def at_normal(self, z: Array) -> Array:
        """Return the quantiles that match normal values, each from its own tail."""
        tail, low = special.ndtr(-np.abs(z)), z <= 0
        values = np.empty(z.shape)
        values[low] = self._each(self.curves.ppf, tail[low])
        values[~low] = self._each(self.curves.isf, tail[~low])
        return values

    def to_normal(self, x: ArrayLike) -> Array:
        """Return the normal values that match the CDF at some points, each from its own tail."""
        below, above = self.curves.cdf(x, *self.arguments), self.curves.sf(x, *self.arguments)
        return np.asarray(np.where(below < 0.5, special.ndtri(below), -special.ndtri(above)))

    def _each(self, function: Callable[..., Any], points: Array) -> Any:
        """Evaluate a function, with NaN at the points where its root finder gives up."""
        try:
            return function(points, *self.arguments)
        except (ArithmeticError, RuntimeError, ValueError):
            if len(points) < 2:
                return np.full(len(points), np.nan)
            return np.concatenate([self._each(function, p) for p in np.array_split(points, 2)])


class _PolishedT:
    """The t's functions. Its quantiles take a Newton step, since older SciPy's err by 1e-10."""

    cdf, sf, stats = stats.t.cdf, stats.t.sf, stats.t.stats

    @staticmethod
    def ppf(q: Array, df: float) -> Array:
        tail = np.minimum(q, np.subtract(1, q))
        rough = stats.t.ppf(tail, df)
        with np.errstate(all="ignore"):
            step = (special.stdtr(df, rough) - tail) / stats.t.pdf(rough, df)
            lower = np.where(np.abs(step) < 1e-3 * np.abs(rough), rough - step, rough)
        return np.asarray(np.where(np.greater(q, 0.5), -lower, lower))

    @classmethod
    def isf(cls, q: Array, df: float) -> Array:
        return -cls.ppf(q, df)


def standard_form(
    family: Any, *arguments: float, moments: tuple[float, float] | None = None
) -> StandardForm:
    """Return a standard form of a SciPy family. Give the mean and sd where SciPy's lose digits."""
    with quietly():
        lower, upper = family.support(*arguments)
        if moments is None:
            mean, variance = family.stats(*arguments, moments="mv")
            moments = float(mean), float(np.sqrt(variance))
    discrete = isinstance(family, stats.rv_discrete)
    curves = _PolishedT if family is stats.t else family
    return StandardForm(curves, arguments, (float(lower), float(upper)), *moments, discrete)


NORMAL = StandardForm(stats.norm, (), (-math.inf, math.inf), 0.0, 1.0)


@dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution of ``loc + scale * X``, where X has a standard form.

    ``mean``, ``sd`` and the bounds are those that were quoted, where they were, so that they
    carry no rounding. A ``scale`` of 0 makes a constant. ``assumed`` names those of ``mean``
    and ``sd`` that the distribution needs and that nothing gave. ``description`` is its JSON: its
    ``distribution``, and the parameters by which it was given.
    """

    description: Job
    form: StandardForm
    loc: float
    scale: float
    mean: float
    sd: float
    lower: float
    upper: float
    assumed: tuple[str, ...] = ()

    @property
    def has_variance(self) -> bool:
        return math.isfinite(self.sd)

    @property
    def is_smoothed(self) -> bool:
        """Whether it is a smooth curve near the values of a table's column, rounded or not."""
        return "knots" in self.description

    @property
    def is_whole(self) -> bool:
        """Whether every value is a whole number that float64 holds."""
        values = self.loc + np.array(self.form.atoms or (0.0,))
        return self.form.discrete and bool(are_whole(values).all())

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and sd or, without a variance, those of a normal with the same quartiles."""
        if self.has_variance:
            return self.mean, self.sd
        low, median, high = self.ppf([0.25, 0.5, 0.75])
        return median, (high - low) / 1.3489795003921634 or self.scale

    def cdf(self, x: ArrayLike) -> Array:
        """Return the probability of a value at or below ``x``."""
        return self._at(self.form.curves.cdf, self._standard(x))

    def ppf(self, q: ArrayLike) -> Array:
        """Return the value that has probability ``q`` at or below it."""
        if not self.scale:
            return np.full(np.shape(q), self.loc)
        values = self.loc + self.scale * self._at(self.form.curves.ppf, q)
        return np.clip(values, self.lower, self.upper)

    def _standard(self, x: ArrayLike) -> Array:
        offset = np.asarray(x, dtype=np.float64) - self.loc
        return offset / self.scale if self.scale else np.where(offset < 0, -np.inf, np.inf)

    def _at(self, function: Callable[..., Any], points: ArrayLike) -> Array:
        return np.asarray(function(points, *self.form.arguments), dtype=np.float64)


def is_described(description: Mapping[str, Any]) -> bool:
    """Tell whether a description gives its marginal again, and is not an object's fingerprint."""
    return "fingerprint" not in description


def bounds_of(marginals: Sequence[Marginal], dtype: str = "float64") -> Array:
    """Return the least and the greatest value of ``dtype`` in each support, shaped (2, k)."""
    exact = np.array([(marginal.lower, marginal.upper) for marginal in marginals]).T
    with np.errstate(over="ignore"):
        rounded = exact.astype(dtype)
    inward = np.array([[np.inf], [-np.inf]], dtype)
    outside = np.stack([rounded[0] < exact[0], rounded[1] > exact[1]]) & (exact[0] < exact[1])
    return np.where(outside, np.nextafter(rounded, inward), rounded).astype(np.float64)
