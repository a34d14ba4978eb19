"""The order of each column's values that gives a sample the correlations of a target.

Iman and Conover (1982) sort each column by the ranks of correlated normal scores, which comes
within about 0.01 to 0.1. Here their step is repeated, with the scores' correlations moved against
the errors that it left, and swaps then remove the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices
from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.errors import InputError
from rvdask.core.spectrum import sample_spectrum
from rvdask.core.survival import sums_from
from rvdask.kinds.correct.keeping_transform import nearest_root
from rvdask.kinds.correct.swaps import (
    CLOSEST,
    THOROUGH,
    Effort,
    Goal,
    arranged,
    mid_ranks,
    scores_of,
    swap,
)
from rvdask.sampling.streams import Purpose, Streams

_MAX_SORTS = 30
#: Sorting ends when it leaves more than this share of the error.
_SLOW = 0.9
#: Ranks whose correlations have a smaller eigenvalue than this are too alike to be mixed.
_COLLINEAR = 1e-3
#: The most fresh searches, the most values that they take in all, and their effort.
_RESTARTS, _RESTARTED_VALUES, _BRIEF = 30, 300_000, Effort(1024, 10**7)


@dataclass(frozen=True, eq=False)
class SortedColumns:
    """A sample's columns, shaped (k, n): their rising values, their scores, and their rows.

    Attributes
    ----------
    gaps
        Each column's widest spacing beside a value that is repeated, as a difference of scores.
    """

    values: Array
    scores: Array
    order: Indices
    gaps: Array

    @classmethod
    def of(
        cls, rows: Array, names: tuple[str, ...], ranked: bool, streams: Streams
    ) -> SortedColumns:
        """Sort the columns, with ties in a random order."""
        n, k = rows.shape
        values, scores, order = np.empty((k, n)), np.empty((k, n)), np.empty((k, n), np.intp)
        gaps = np.empty(k)
        for j, column in enumerate(rows.T):
            shuffled = streams.generator(Purpose.TIES, 0, j).permutation(n)
            order[j] = shuffled[column[shuffled].argsort(kind="stable")]
            values[j] = column[order[j]]
            distinct, counts = np.unique(values[j], return_counts=True)
            if len(distinct) < 2:
                raise InputError(
                    f"{names[j]!r} is constant, so no order gives it a correlation. Leave it out "
                    "of columns."
                )
            weights = counts.astype(np.float64)
            own = scores_of(mid_ranks(weights) if ranked else distinct, weights)
            scores[j] = np.repeat(own, counts)
            gaps[j] = np.diff(own)[counts[:-1] + counts[1:] > 2].max(initial=0.0)
        return cls(values, scores, order, gaps)

    def goal(self, names: tuple[str, ...], corr: Array, ranked: bool) -> Goal:
        """Return the goal of these correlations, with the allowances that these values need."""
        n = self.values.shape[1]
        return Goal.of(names, corr, ranked, n, self.gaps * np.sqrt(n), max(CLOSEST, 1 / n))

    def distinct(self, j: int) -> tuple[Array, Array]:
        """Return a column's values and their scores, each once."""
        values, first = np.unique(self.values[j], return_index=True)
        return values, self.scores[j, first]

    def correlations(self, order: Indices) -> Array:
        """Return the correlations of the scores in some order."""
        rows = arranged(self.scores, order)
        return np.asarray(rows.T @ rows)


def reordered(
    columns: SortedColumns, goal: Goal, streams: Streams, kept: list[int]
) -> tuple[Indices, float]:
    """Return an order that meets the goal, and its largest error. ``kept`` columns keep theirs."""
    scores = columns.scores
    goal.check_range(scores @ scores[:, ::-1].T, scores @ scores.T, "their values")
    order, excess = columns.order, goal.excess(columns.correlations(columns.order))
    if goal.shortfall(excess) > 1:
        order, excess = _sorted_by_scores(columns, goal, streams, kept)
        stream = streams.states(Purpose.SWAP, range(1))
        swap(columns.scores, order, excess, goal.allowances, stream, THOROUGH, kept)
        excess = goal.excess(columns.correlations(order))
    if goal.shortfall(excess) > 1:
        _check_gaps(scores, goal, excess)
        order, excess = _restarted(columns, goal, streams, kept) or (order, excess)
    goal.check_reached(excess, "Weaken the correlations, or give more rows.")
    return order, float(np.abs(excess).max())


def _check_gaps(scores: Array, goal: Goal, excess: Array) -> None:
    """Refuse a correlation that is too high or too low, whichever value an outlier is beside."""
    for i, j in np.argwhere(np.abs(excess) > goal.allowances):
        own = scores[i] if scores[i, -1] > -scores[i, 0] else scores[i, ::-1]
        ends = np.sort([_beside_last(own, scores[j]), _beside_last(own, scores[j, ::-1])[::-1]], 0)
        wanted, allowed = goal.corr[i, j], goal.allowances[i, j]
        is_below, is_above = ends[1] < wanted - allowed, ends[0] > wanted + allowed
        if (is_below | is_above).all() and is_below.any() and is_above.any():
            raise InputError(
                f"{goal.pair(i, j)}: one value of {goal.names[i]!r} lies so far out that no order "
                f"gives one between {ends[1, is_below].max():.6g} and "
                f"{ends[0, is_above].min():.6g}. Choose another, or give rank_corr, or more rows."
            )


def _beside_last(first: Array, second: Array) -> Array:
    """Return the sum of two columns' products, with each value of the second moved to its end."""
    before = np.cumsum(np.append(0.0, first[:-1] * second[:-1]))
    return np.asarray(before + sums_from(first[:-1] * second[1:]) + first[-1] * second)


def _restarted(
    columns: SortedColumns, goal: Goal, streams: Streams, kept: list[int]
) -> tuple[Indices, Array] | None:
    """Search from shuffled orders. In few rows, no small step leads an outlier to another row."""
    for attempt in range(1, min(_RESTARTS, _RESTARTED_VALUES // columns.order.size) + 1):
        order = streams.generator(Purpose.SHUFFLE, attempt).permuted(columns.order, axis=1)
        order[kept] = columns.order[kept]
        stream = streams.states(Purpose.SWAP, range(attempt, attempt + 1))
        excess = goal.excess(columns.correlations(order))
        swap(columns.scores, order, excess, goal.allowances, stream, _BRIEF, kept)
        if goal.shortfall(excess := goal.excess(columns.correlations(order))) <= 1:
            return order, excess
    return None


def _sorted_by_scores(
    columns: SortedColumns, goal: Goal, streams: Streams, kept: list[int]
) -> tuple[Indices, Array]:
    white, latent = _white_scores(columns, streams), goal.corr
    if kept:
        # The kept columns' own scores take the place of normal ones, and are never mixed.
        own = arranged(columns.scores, columns.order).T * np.sqrt(white.shape[1] - 1)
        rows = _power(latent, 0.5) @ white
        rows[kept] = own[kept]
        found = np.asarray(np.corrcoef(rows))
        white, root = _power(found, -0.5) @ rows, _power(found, 0.5)
        rank = sample_spectrum(found[np.ix_(kept, kept)]).rank
    best, least = (columns.order, latent), np.inf
    for _ in range(_MAX_SORTS):
        stop_if_cancelled()
        mixing = nearest_root(root, latent, kept, rank).T if kept else _power(latent, 0.5)
        order = (mixing @ white).argsort(axis=1)
        order[kept] = columns.order[kept]
        excess = goal.excess(columns.correlations(order))
        error = float(np.linalg.norm(excess / goal.allowances))
        if error < least:
            best = order, excess
        if error > _SLOW * least or goal.shortfall(excess) <= 1:
            break
        least, latent = error, (latent - excess).clip(-1, 1)
    return best


def _white_scores(columns: SortedColumns, streams: Streams) -> Array:
    """Return uncorrelated scores, shaped (k, n), as near as can be to those of the ranks.

    So the rows keep what they can of their order. Columns that were sorted have none to keep.
    """
    k, n = columns.order.shape
    normal = np.broadcast_to(special.ndtri((np.arange(n) + 0.5) / n), (k, n))
    scores = arranged(normal, columns.order).T
    rises = np.diff(arranged(columns.values, columns.order), axis=0)
    is_sorted = (rises >= 0).all(axis=0) | (rises <= 0).all(axis=0)
    if is_sorted.sum() > 1 or np.linalg.eigvalsh(np.corrcoef(scores))[0] < _COLLINEAR:
        scores = streams.generator(Purpose.SHUFFLE, 0).permuted(scores, axis=1)
    corr = np.asarray(np.corrcoef(scores))
    return np.asarray(_power(corr, -0.5) @ scores)


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a symmetric matrix's semidefinite part."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(
        (vectors * values.clip(min=0.0 if exponent > 0 else 1e-12) ** exponent) @ vectors.T
    )
