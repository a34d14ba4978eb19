"""The distribution of some weighted values, in a form that merges and can be kept small.

It is held at knots. With a knot at every value it is exact. `Survival.thinned` keeps a few
thousand, at which it stays exact, and between them takes the weight to be spread evenly. The
knots are chosen by rank, so no scale, bound, tie or order of the values can defeat them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rvdask.core.arrays import EPS, Array

#: The shares of the weight that lie beyond the knots, at either end. Each is 0.5% more than
#: the last, so a quantile is resolved as finely far into a tail as near the median.
_TAIL_SHARES = 0.5 * np.exp(-0.005 * np.arange(6000))
#: Near a level that is asked for the knots close in further, by these parts of its tail.
_APPROACHES = 0.1 * np.exp(-0.05 * np.arange(300))
#: The most knots that are kept without thinning, so that whole numbers stay exact.
_FEW_KNOTS = 2**13


def knot_shares(levels: Sequence[float]) -> Array:
    """Return the shares of the weight that lie above the knots which `Survival.thinned` keeps."""
    steps = np.concatenate([_APPROACHES, -_APPROACHES])
    near = [1 - level + min(level, 1 - level) * steps for level in levels]
    return np.sort(np.concatenate([_TAIL_SHARES, 1 - _TAIL_SHARES, *near]))[::-1]


@dataclass(frozen=True, eq=False)
class Survival:
    """At each of some increasing knots, what lies beyond it.

    Attributes
    ----------
    above, reached
        The weight of the values that exceed the knot, and of those that equal or exceed it.
    excess
        The weighted sum of the amounts by which values exceed the knot.

    Examples
    --------
    >>> found = Survival.of(np.array([3.0, 1.0, 2.0, 2.0]))
    >>> found.above.tolist(), found.excess.tolist(), found.quantile(0.75)
    ([3.0, 1.0, 0.0], [4.0, 1.0, 0.0], 2.0)
    """

    knots: Array
    above: Array
    reached: Array
    excess: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None = None) -> Survival:
        """Return the exact distribution of some values."""
        if weights is None:
            knots, beyond = np.sort(values), np.arange(len(values), -1.0, -1.0)
        else:
            order = np.argsort(values, kind="stable")  # Ties are then summed in one order.
            knots, beyond = values[order], _sums_from(weights[order])
        if not (rises := knots[1:] > knots[:-1]).all():
            firsts = np.flatnonzero(np.concatenate([[True], rises]))
            knots, beyond = knots[firsts], np.append(beyond[firsts], 0.0)
        return cls(knots, beyond[1:], beyond[:-1], _sums_from(np.diff(knots) * beyond[1:-1]))

    @classmethod
    def of_sorted(cls, values: Array, shares: Array, thresholds: Sequence[float]) -> Survival:
        """Return `thinned` for sorted values of equal weight, with no other array of their size."""
        count = len(values)
        if np.count_nonzero(values[1:] > values[:-1]) < _FEW_KNOTS:
            return cls.of(values)
        kept = values[(count * (1 - shares)).astype(np.intp).clip(max=count - 1)]
        knots = _with_ends(kept, values, thresholds)
        firsts = np.searchsorted(values, knots)
        reached = (count - firsts).astype(np.float64)
        above = (count - np.searchsorted(values, knots, "right")).astype(np.float64)
        before_next = np.add.reduceat(values, firsts)[:-1] - np.diff(firsts) * knots[:-1]
        before_next[np.diff(firsts) == 0] = 0.0  # For an empty run, reduceat gives a value.
        return cls(knots, above, reached, _sums_from(before_next + np.diff(knots) * reached[1:]))

    @property
    def weight(self) -> float:
        return float(self.reached[0])

    def at(self, points: ArrayLike) -> Survival:
        """Return the distribution at other knots."""
        knots, points = self.knots, np.atleast_1d(np.asarray(points, np.float64))
        inside = points.clip(knots[0], knots[-1])
        left = np.searchsorted(knots, inside, "right") - 1
        right = np.minimum(left + 1, len(knots) - 1)
        gap, past = knots[right] - knots[left], inside - knots[left]
        along = np.divide(past, gap, out=np.zeros(len(gap)), where=past > 0)
        spread = along * (self.above[left] - self.reached[right])
        above = np.where(points < knots[0], self.weight, self.above[left] - spread)
        reached = np.where(points == knots[left], self.reached[left], above)
        chord = self.excess[left] + along * (self.excess[right] - self.excess[left])
        excess = chord - spread * (gap - past) / 2 + self.weight * (inside - points).clip(min=0)
        return Survival(points, above, reached, excess)

    def merge(self, other: Survival) -> Survival:
        knots = _distinct(np.concatenate([self.knots, other.knots]))
        a, b = self.at(knots), other.at(knots)
        return Survival(knots, a.above + b.above, a.reached + b.reached, a.excess + b.excess)

    def thinned(
        self, shares: Array, thresholds: Sequence[float], few: int = _FEW_KNOTS
    ) -> Survival:
        """Keep the knots about these `knot_shares`, and have one at each threshold."""
        last = len(self.knots) - 1
        if last < few:
            return self
        kept = self.knots[np.searchsorted(-self.above, -self.weight * shares).clip(max=last)]
        return self.at(_with_ends(kept, self.knots, thresholds))

    def quantile(self, level: float) -> float:
        """Return the least value at or below which that share of the weight lies."""
        # The margin is for a level such as 0.9, whose complement rounds to just under 0.1.
        allowed = min(max(1 - level + 2 * EPS, 0.0), 1 - EPS) * self.weight
        j = int((self.above <= allowed).argmax())
        if j == 0 or self.reached[j] > allowed:
            return float(self.knots[j])
        along = (self.above[j - 1] - allowed) / (self.above[j - 1] - self.reached[j])
        return float(self.knots[j - 1] + along * (self.knots[j] - self.knots[j - 1]))

    def masses(self) -> tuple[Array, Array]:
        """Return values and their weights. What lies between two knots is put halfway."""
        values = np.concatenate([self.knots, (self.knots[:-1] + self.knots[1:]) / 2])
        weights = np.concatenate([self.reached - self.above, self.above[:-1] - self.reached[1:]])
        return values, weights.clip(min=0)


def _with_ends(kept: Array, values: Array, thresholds: Sequence[float]) -> Array:
    """Return some of the sorted values as knots, with the first, the last and the thresholds."""
    inside = np.clip(thresholds, values[0], values[-1])
    return _distinct(np.concatenate([values[:1], kept, values[-1:], inside]))


def _distinct(runs: Array) -> Array:
    """Return the distinct values of a few sorted runs, which a stable sort only has to merge."""
    values = np.sort(runs, kind="stable")
    return values.compress(np.append(True, values[1:] > values[:-1]))


def _sums_from(values: Array) -> Array:
    """Return the sum from each place to the end, and a last 0. Small sums keep their digits."""
    sums = np.zeros(len(values) + 1)
    np.cumsum(values[::-1], out=sums[:-1][::-1])
    return sums
