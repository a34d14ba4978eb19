"""A stand-in for a column of data, which has nearly its distribution and no single row's value."""

from __future__ import annotations

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.survival import Survival

#: How many distinct values are pooled, and how many rows must share a value for it to stay.
_NEIGHBOURS = 10
#: A short column still makes this many pools, as long as each has half of `_NEIGHBOURS`.
_LEAST_POOLS = 10
#: The levels of the points that stand for a pool.
_LEVELS = (np.arange(40) + 0.5) / 40
#: No single row weighs more than this, once a table's weights are scaled.
_HEAVIEST_ROW = 2.0


def smoothed(column: Survival, rows: int, reach: float) -> Survival | None:
    """Replace each run of neighbouring values by a curve inside it, with its mean and variance.

    A curve ends at most the share ``reach`` of the way from its mean to the run's ends. A value
    that many rows share stays as it is. Return None if there are too few to pool.
    """
    values, weights = column.masses()
    size = int(np.clip(rows // _LEAST_POOLS, _NEIGHBOURS // 2, _NEIGHBOURS))
    is_shared = (weights >= size * column.weight / rows) & (weights > _HEAVIEST_ROW)
    is_shared[len(column.knots) :] = False  # Each of these stands for many values of a sketch.
    rare = np.flatnonzero(~is_shared & (weights > 1e-12 * column.weight))
    rare = rare[np.argsort(values[rare], kind="stable")]
    pools = np.array_split(rare, max(len(rare) // size, 1)) if len(rare) > 2 else []
    curves = [_curve(values[i], weights[i], reach) for i in pools]
    points = np.concatenate([values[is_shared], *curves])
    shares = np.repeat([weights[i].sum() / len(_LEVELS) for i in pools], len(_LEVELS))
    return Survival.of(points, np.r_[weights[is_shared], shares]) if len(points) > 1 else None


def _curve(values: Array, weights: Array, reach: float) -> Array:
    """Return the quantiles of a beta distribution with nearly the moments of some values."""
    mean = np.average(values, weights=weights)
    below, above = reach * _far(mean - values), reach * _far(values - mean)
    if not (below and above):  # The values differ only by rounding.
        return np.full(len(_LEVELS), mean)
    room = 1 / np.average((values - mean) / below * (values - mean) / above, weights=weights)
    size, width = max(room - 1, 0.05), below + above
    quantiles = special.betaincinv(size * below / width, size * above / width, _LEVELS)
    return np.asarray(mean - below + width * quantiles)


def _far(distances: Array) -> float:
    """Return a distance that depends on all the positive ones, and is at most the largest."""
    if (largest := distances.max()) <= 0:
        return 0.0
    scaled = distances.clip(min=0) / largest
    return float(largest * np.sum(scaled**7) / np.sum(scaled**6))
