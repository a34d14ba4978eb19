"""The distribution of some weighted values, in a form that merges and can be kept small.

It is held at knots. With a knot at every value it is exact. `Survival.thinned` keeps a few
thousand, at which it stays exact, and between them takes the weight to be spread evenly. The
knots are chosen by rank, so no scale, bound, tie or order of the values can defeat them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rvdask.core.arrays import EPS, Array


@dataclass(frozen=True, eq=False)
class Survival:
    """At each of some increasing knots, what lies beyond it.

    Its arrays may have a row for each of several distributions. One with fewer knots than the
    others then repeats its last.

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
            knots, beyond = values[order], sums_from(weights[order])
        if not (rises := knots[1:] > knots[:-1]).all():
            firsts = np.flatnonzero(np.concatenate([[True], rises]))
            knots, beyond = knots[firsts], np.append(beyond[firsts], 0.0)
        return cls(knots, beyond[1:], beyond[:-1], sums_from(np.diff(knots) * beyond[1:-1]))

    @classmethod
    def of_sorted(cls, values: Array, weights: Array | None, knots: Array) -> Survival:
        """Return that of each row of sorted values, at knots from its first to its last."""
        count = values.shape[1]
        firsts, lasts = (places(values, knots, side) for side in ("left", "right"))
        if weights is None:
            above, reached = (count - ranks.astype(np.float64) for ranks in (lasts, firsts))
        else:
            beyond, values = sums_from(weights), values * weights
            above, reached = _picked(beyond, lasts), _picked(beyond, firsts)
        starts = firsts + count * np.arange(len(values))[:, None]
        sums = np.add.reduceat(values.ravel(), starts.ravel()).reshape(knots.shape)[:, :-1]
        before_next = sums + np.diff(reached) * knots[:, :-1]
        before_next[np.diff(firsts) == 0] = 0.0  # For an empty run, reduceat gives a value.
        return cls(knots, above, reached, sums_from(before_next + np.diff(knots) * reached[:, 1:]))

    @staticmethod
    def knots_of_sorted(
        values: Array, weights: Array | None, shares: Array, thresholds: Sequence[float], few: int
    ) -> Array:
        """Return the knots that `thinned` would keep, for each row of sorted values."""
        count = values.shape[1]
        if (values[:, 1:] > values[:, :-1]).sum(axis=1).max() < few:
            return _distinct(values)
        if weights is None:
            kept = values[:, (count * (1 - shares)).astype(np.intp).clip(max=count - 1)]
        else:
            beyond = sums_from(weights)
            kept = _picked(values, places(-beyond[:, 1:], -beyond[:, :1] * shares, "left"))
        return _with_ends(kept, values, thresholds)

    @classmethod
    def stack(cls, parts: Sequence[Survival]) -> Survival:
        """Join several that have rows into one."""
        most = max(part.knots.shape[1] for part in parts)

        def padded(array: Array) -> Array:
            return array[:, np.arange(most).clip(max=array.shape[1] - 1)]

        arrays = zip(*(part._arrays for part in parts), strict=True)
        return cls(*(np.concatenate([*map(padded, each)]) for each in arrays))

    def take(self, rows: slice) -> Survival:
        return Survival(*(array[rows] for array in self._arrays))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.knots, self.above, self.reached, self.excess

    @property
    def weight(self) -> float:
        """The whole weight, of a single distribution."""
        return float(self.reached[0])

    def at(self, points: ArrayLike) -> Survival:
        """Return the distribution at other knots."""
        knots, points = self.knots, np.atleast_1d(np.asarray(points, np.float64))
        inside, weight = points.clip(knots[..., :1], knots[..., -1:]), self.reached[..., :1]
        left = places(knots, inside, "right") - 1
        start, above, reached, excess = (_picked(array, left) for array in self._arrays)
        right = np.minimum(left + 1, knots.shape[-1] - 1)
        gap, past = _picked(knots, right) - start, inside - start
        along = np.divide(past, gap, out=np.zeros(gap.shape), where=past > 0)
        spread = along * (above - _picked(self.reached, right))
        above = np.where(points < knots[..., :1], weight, above - spread)
        chord = excess + along * (_picked(self.excess, right) - excess)
        excess = chord - spread * (gap - past) / 2 + weight * (inside - points).clip(min=0)
        return Survival(points, above, np.where(points == start, reached, above), excess)

    def merge(self, other: Survival) -> Survival:
        knots = _distinct(np.concatenate([self.knots, other.knots], axis=-1))
        a, b = self.at(knots), other.at(knots)
        return Survival(knots, a.above + b.above, a.reached + b.reached, a.excess + b.excess)

    def thinned(self, shares: Array, thresholds: Sequence[float], few: int) -> Survival:
        """Keep knots that have these shares of the weight above them, and one at each threshold.

        Up to ``few`` knots are all kept, so that whole numbers stay exact.
        """
        last = self.knots.shape[-1] - 1
        if last < few:
            return self
        ranks = places(-self.above, -self.reached[..., :1] * shares, "left").clip(max=last)
        return self.at(_with_ends(_picked(self.knots, ranks), self.knots, thresholds))

    def quantile(self, level: float) -> float:
        """Return the least value at or below which that share of the weight lies."""
        return float(self.quantiles(np.array(level)))

    def quantiles(self, levels: Array) -> Array:
        """Return a quantile of each distribution."""
        allowed = share_beyond(levels)[..., None] * self.reached[..., :1]
        j = (self.above <= allowed).argmax(axis=-1, keepdims=True)
        before, end, reached = (j - 1).clip(min=0), _picked(self.knots, j), _picked(self.reached, j)
        start, above = _picked(self.knots, before), _picked(self.above, before)
        is_between = (j > 0) & (reached <= allowed)
        along = np.divide(above - allowed, above - reached, np.zeros(j.shape), where=is_between)
        return np.where(is_between, start + along * (end - start), end)[..., 0]

    def masses(self) -> tuple[Array, Array]:
        """Return values and their weights. What lies between two knots is put halfway."""
        knots, at_knots = self.knots, self.reached - self.above
        at_knots[..., 1:] *= knots[..., 1:] > knots[..., :-1]
        between = self.above[..., :-1] - self.reached[..., 1:]
        values = np.concatenate([knots, (knots[..., :-1] + knots[..., 1:]) / 2], axis=-1)
        return values, np.concatenate([at_knots, between], axis=-1).clip(min=0)


def share_beyond(levels: Array) -> Array:
    """Return the most of the weight that may lie above the quantile of each level."""
    # The margin is for a level such as 0.9, whose complement rounds to just under 0.1.
    return np.asarray(np.clip(1 - levels + 2 * EPS, 0.0, 1 - EPS))


def places(ordered: Array, points: Array, side: Literal["left", "right"]) -> NDArray[np.intp]:
    """Return ``searchsorted`` of a vector, or of each row of a matrix with its own points."""
    if ordered.ndim == 1:
        return ordered.searchsorted(points, side)
    return np.array([row.searchsorted(own, side) for row, own in zip(ordered, points, strict=True)])


def sums_from(values: Array) -> Array:
    """Return the sum from each place to the end, and a last 0. Small sums keep their digits."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., :-1][..., ::-1])
    return sums


def _picked(values: Array, ranks: NDArray[np.intp]) -> Array:
    """Return ``take_along_axis`` on the last axis, at the speed of a plain ``take``."""
    starts = np.arange(0, values.size, values.shape[-1]).reshape(*values.shape[:-1], 1)
    return values.take(ranks + starts)


def _with_ends(kept: Array, values: Array, thresholds: Sequence[float]) -> Array:
    """Return some of the sorted values as knots, with the first, the last and the thresholds."""
    first, last = values[..., :1], values[..., -1:]
    return _distinct(np.concatenate([first, kept, last, np.clip(thresholds, first, last)], axis=-1))


def _distinct(values: Array) -> Array:
    """Return the distinct values of each row in order, and then its last one again if need be."""
    values = np.sort(values, axis=-1)
    repeats = values[..., 1:] == values[..., :-1]
    np.copyto(values[..., 1:], values[..., -1:], where=repeats)
    values.sort(axis=-1)
    return values[..., : values.shape[-1] - repeats.sum(axis=-1).min()].copy()
