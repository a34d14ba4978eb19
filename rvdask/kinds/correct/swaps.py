"""Reaching correlations by swapping values within columns, which keeps every column's values.

A column is held as its *scores* in rising order, with the row that has each. Scores are centred,
and their squares sum to 1, so the sums of their products are correlations. A swap's effect on those
costs O(k), and is accepted if it lowers their weighted squared errors. Where no swap does, the
pairs that are still out of bounds gain weight, until one does again (Morris, 1993). Skewed columns
hang on a few far values, which that can leave in the wrong rows. Annealing then moves those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvdask.core.arrays import Array, Indices, outer
from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.errors import InputError
from rvdask.core.jit import inline, kernel
from rvdask.sampling.streams import State, Words, load, next_uniform

#: No correlation is guaranteed more closely than this, however many rows there are.
CLOSEST = 1e-4
#: The most columns whose correlations can all come within one step, since a swap disturbs every
#: pair that its column is in. With more, the steps allowed grow as the 1.5th power of their number.
FEW_COLUMNS = 15
#: Once every error is within its bound, swaps go on while they help, down to this share of the
#: closest guarantee.
_FINAL_SHARE = 0.25
#: At a stall, the weight of a pair that is out of bounds grows by one factor, and others' fade.
_GROWTH, _FADING = 1.3, 0.98
#: A sweep that removes less than this share of the squared errors has stalled.
_STALLED = 1e-3
#: The first and last temperature of annealing, in squares of the widest bound, and its most sweeps.
_HOT, _COLD, _SWEEPS = 300.0, 0.1, 300


class Effort(NamedTuple):
    """The swaps that a sweep tries in each column, and the work after which a stall is final.

    Work is counted, in about nanoseconds, so that the result does not depend on the machine.
    """

    tries: int
    work: int
    anneals: bool = False


THOROUGH, QUICK = Effort(4096, 5 * 10**9, anneals=True), Effort(1024, 0)


@dataclass(frozen=True, eq=False)
class Goal:
    """The correlations that some columns are to have, and how far each may be missed.

    Attributes
    ----------
    ranked
        Whether they are Spearman's, which are Pearson's of the mid-ranks.
    steps
        About how far the least swap moves each correlation.
    """

    names: tuple[str, ...]
    corr: Array
    ranked: bool
    steps: Array
    allowances: Array

    @classmethod
    def of(
        cls, names: tuple[str, ...], corr: Array, ranked: bool, n: int, gaps: Array, least: float
    ) -> Goal:
        """Return the goal of n rows. ``gaps`` is the spacing of each column's values, in its sd."""
        steps = outer(gaps) / n
        allowed = max(len(names) / FEW_COLUMNS, 1.0) ** 1.5
        return cls(names, corr, ranked, steps, np.maximum(allowed * steps, least))

    def excess(self, products: Array) -> Array:
        """Return by how much sums of products of scores exceed the goal."""
        return np.asarray((products - self.corr) * (1 - np.eye(len(self.names))))

    def shortfall(self, excess: Array) -> Array:
        """Return the largest error of each matrix, as a multiple of its allowance."""
        return np.asarray((np.abs(excess) / self.allowances).max(axis=(-2, -1)))

    def check_range(self, lowest: Array, highest: Array, because: str) -> None:
        """Refuse a correlation beyond those of its columns when they are sorted."""
        beyond = (self.corr < lowest - self.allowances) | (self.corr > highest + self.allowances)
        if len(pairs := np.argwhere(np.triu(beyond, 1))):
            i, j = pairs[0]
            raise InputError(
                f"{self.pair(i, j)}: with {because}, the attainable range is {lowest[i, j]:.6g} "
                f"to {highest[i, j]:.6g}. Choose a value within it."
            )

    def check_reached(self, excess: Array, remedy: str) -> None:
        """Refuse the best order that was found, if it is not good enough."""
        if self.shortfall(excess) <= 1:
            return
        i, j = divmod(int((np.abs(excess) / self.allowances).argmax()), len(self.names))
        raise InputError(
            f"{self.pair(i, j)} beside the other pairs: swapping values reached "
            f"{self.corr[i, j] + excess[i, j]:.6g}, and the guarantee is to come within "
            f"{self.allowances[i, j]:.2g}. {remedy}"
        )

    def pair(self, i: int, j: int) -> str:
        """Return how the refusal of a pair begins."""
        kind = "rank correlation" if self.ranked else "correlation"
        return (
            f"{self.names[i]!r} and {self.names[j]!r} cannot have a {kind} of {self.corr[i, j]:g}"
        )


def mid_ranks(counts: Array) -> Array:
    """Return the mean rank of each of some rising values, given how many rows have it.

    >>> mid_ranks(np.array([1, 2, 1]))
    array([1. , 2.5, 4. ])
    """
    return np.asarray(np.cumsum(counts) - (counts - 1) / 2)


def scores_of(values: Array, counts: Array) -> Array:
    """Return values, each held by a count of rows, centred and with squares that sum to 1."""
    centred = values - values[counts.argmax()]
    centred -= (centred * counts).sum() / counts.sum()
    return np.asarray(centred / np.sqrt((centred**2 * counts).sum()))


def arranged(rising: Array, order: Indices) -> Array:
    """Return the rows, shaped (n, k), of columns that are held as `swap` holds them."""
    columns = np.empty(rising.shape, rising.dtype)
    np.put_along_axis(columns, order, rising, axis=1)
    return np.ascontiguousarray(columns.T)


def swap(
    scores: Array,
    order: Indices,
    excess: Array,
    bounds: Array,
    stream: Words,
    effort: Effort,
    kept: Sequence[int] = (),
) -> None:
    """Change ``order``, so that the sums of products fall by ``excess``, give or take ``bounds``.

    ``scores`` and ``order`` are shaped (k, n): each column's rising scores, and the row of each.
    The ``kept`` columns stay as they are. It may fall short, so the caller measures the result.
    """
    rows, errors = arranged(scores, order), np.array(excess, order="C")
    # The margin keeps rounding from putting a pair beyond its bound after all.
    aim = _FINAL_SHARE * (min(CLOSEST, bounds.min()) if effort.work else bounds.min())
    bounds, (tries, work, anneals) = 0.9999 * bounds, effort
    ends = _run_ends(scores)
    ends[list(kept)] = len(rows)  # No value then has a partner to swap with.
    columns = rows, order, ends, errors
    _search(*columns, bounds, aim, stream, tries, work // 25 if anneals else work)
    if not anneals or (np.abs(errors) <= bounds).all():
        return
    # Narrow bounds forbid every large swap, so all pairs start from the widest and then narrow.
    k, level = len(errors), float(bounds.max())
    sweeps = int(np.clip(work // (2 * k * tries * (k + 30)), 2, _SWEEPS))
    stop_if_cancelled()
    _anneal(*columns, level**-2, np.geomspace(_HOT, _COLD, sweeps), stream, tries)
    while (level := level / 4) > bounds.min():
        stop_if_cancelled()
        _search(*columns, np.maximum(bounds, level), np.inf, stream, tries, work // 50)
    _search(*columns, bounds, aim, stream, tries, work)


@kernel
def _run_ends(scores: Array) -> Indices:
    """Return, for each place in each rising column, the first that has a greater score."""
    ends = np.empty(scores.shape, np.intp)
    for j in range(len(scores)):
        end = scores.shape[1]
        for place in range(end - 1, -1, -1):
            ends[j, place] = end
            if place and scores[j, place - 1] != scores[j, place]:
                end = place
    return ends


@kernel
def _search(
    rows: Array,
    order: Indices,
    ends: Indices,
    errors: Array,
    bounds: Array,
    aim: float,
    stream: Words,
    tries: int,
    work: int,
) -> None:
    k, state = len(errors), load(stream, 0)
    boosts, weights, aims = np.ones((k, k)), np.empty(k), np.full(k, aim)
    # Partners are near in rank, so that no row becomes an outlier, until that has not been enough.
    farthest = len(rows) // 4
    while True:
        is_met: np.bool_ = np.bool_(True)  # A literal would compile _sweep twice.
        before, gain = 0.0, 0.0
        for j in range(k):
            is_met &= _is_within(errors[j], bounds[j])
        for j in range(k):
            if _is_within(errors[j], aims if is_met else bounds[j]):
                continue
            for i in range(k):
                weights[i] = 0.0 if i == j else boosts[j, i] / bounds[j, i] ** 2
                before += weights[i] * errors[j, i] ** 2
            gained, state = _sweep(
                rows,
                j,
                order[j],
                ends[j],
                errors,
                bounds[j],
                weights,
                is_met,
                tries,
                farthest,
                0.0,
                state,
            )
            gain += gained
            work -= tries * (k + 30)
        if gain > _STALLED * before:
            continue
        if is_met or work < 0:
            return
        farthest = 2 * len(rows)
        for j in range(k):
            for i in range(k):
                if abs(errors[j, i]) > bounds[j, i]:
                    boosts[j, i] = min(boosts[j, i] * _GROWTH, 1e6)
                else:
                    boosts[j, i] = 1 + (boosts[j, i] - 1) * _FADING


@kernel
def _anneal(
    rows: Array,
    order: Indices,
    ends: Indices,
    errors: Array,
    weight: float,
    heats: Array,
    stream: Words,
    tries: int,
) -> None:
    """Sweep every column at each heat, with one weight for all the pairs."""
    (n, k), state = rows.shape, load(stream, 0)
    weights, is_met = np.full(k, weight), np.bool_(False)
    for heat in heats:
        for j in range(k):
            weights[j] = 0.0
            _, state = _sweep(
                rows,
                j,
                order[j],
                ends[j],
                errors,
                weights,
                weights,
                is_met,
                tries,
                2 * n,
                heat,
                state,
            )
            weights[j] = weight


@inline
def _is_within(errors: Array, bounds: Array) -> bool:
    is_within = True
    for i in range(len(errors)):
        is_within &= abs(errors[i]) <= bounds[i]
    return is_within


@kernel
def _sweep(
    rows: Array,
    j: int,
    order: Indices,
    ends: Indices,
    errors: Array,
    bounds: Array,
    weights: Array,
    is_met: np.bool_,
    tries: int,
    farthest: int,
    heat: float,
    state: State,
) -> tuple[float, State]:
    """Try swaps in one column, and return what they gained. Bounds that are met stay so.

    A swap that loses less than ``heat`` is accepted now and then.
    """
    n, k = rows.shape
    total, scales = 0.0, int(np.log2(farthest + 1.5)) + 1
    for _ in range(min(tries, n * n // 2)):
        draw, state = next_uniform(state)
        low = int(draw * n)
        if ends[low] == n:
            continue
        # The partner has the next value up, or is within a power of two of places above.
        first = ends[low]
        draw, state = next_uniform(state)
        reach = min(max(ends[first] - first, 1 << int(draw * scales)), n - first)
        draw, state = next_uniform(state)
        high = first + int(draw * reach)
        a, b = order[low], order[high]
        rise, gain = rows[b, j] - rows[a, j], 0.0
        for i in range(k):
            change = rise * (rows[a, i] - rows[b, i])
            gain -= weights[i] * change * (2 * errors[j, i] + change)
        if gain < 1e-9:
            if heat == 0 or gain <= -heat:
                continue
            draw, state = next_uniform(state)
            if gain <= -heat * (draw * draw) * (draw * draw):
                continue
        is_allowed = True
        for i in range(k if is_met else 0):
            after = errors[j, i] + rise * (rows[a, i] - rows[b, i])
            is_allowed &= i == j or abs(after) <= bounds[i]
        if not is_allowed:
            continue
        for i in range(k):
            if i != j:
                errors[j, i] += rise * (rows[a, i] - rows[b, i])
                errors[i, j] = errors[j, i]
        rows[a, j], rows[b, j] = rows[b, j], rows[a, j]
        order[low], order[high] = b, a
        total += gain
    return total, state
