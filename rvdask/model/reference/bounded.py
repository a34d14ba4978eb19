"""Marginals that have bounds: what their stored values show, and their skewness."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rvdask.core.arrays import Array

#: Within this share of a bound, or below `UNDERFLOW`, float64 values are mostly rounding.
_NEAR, UNDERFLOW = 1e-12, 1e-240
_CELLS = 1000


@dataclass(frozen=True, eq=False)
class RoundedMarginal:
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
            edge = self.lower + _NEAR * abs(self.lower) + UNDERFLOW
            low[values <= edge], high[values <= edge] = 0.0, self.cdf(edge)
        if math.isfinite(self.upper):
            edge = self.upper - _NEAR * abs(self.upper) - UNDERFLOW
            low[values > edge], high[values > edge] = self.cdf(edge), 1.0
        return low, high


def bounded_skewness(
    cdf: Callable[[Array], Array], mean: float, sd: float, lower: float, upper: float
) -> float:
    """Return the skewness of a distribution between two bounds, to about three digits.

    >>> round(bounded_skewness(lambda x: x**2, 2 / 3, 18**-0.5, 0, 1), 3)
    -0.566
    """
    if not sd > 0:
        return math.nan
    # The cells widen away from the mean, so they resolve a distribution of any width.
    first, last = np.arcsinh([(lower - mean) / sd, (upper - mean) / sd])
    edges = mean + sd * np.sinh(np.linspace(first, last, _CELLS + 1))
    edges[[0, -1]] = lower, upper
    points = np.r_[lower, (edges[1:] + edges[:-1]) / 2]
    return skewness_of(points, np.diff(cdf(edges), prepend=0.0))


def skewness_of(points: Array, masses: Array) -> float:
    """Return the skewness of some points that have these probabilities."""
    deviations = points - masses @ points
    variance = float(masses @ deviations**2)
    return float(masses @ deviations**3) / variance**1.5 if variance > 0 else math.nan
