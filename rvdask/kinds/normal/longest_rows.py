"""Exact moments for a t with heavy tails, reached by moving only its longest rows.

Such a sample's covariance errs because it has too few far rows, or one too far, and an affine map
would pass that error on to every row. So the longest rows are moved first, until the sample's
moments are its *robust* ones, which weigh each row as the t's likelihood does. Those err only as
the bulk does, and the affine map that follows is near the identity.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvdask.core.arrays import EPS, Array, outer
from rvdask.core.jit import kernel
from rvdask.core.kernels import check_stack
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, sums_about
from rvdask.core.summary import Summary
from rvdask.core.transform import Measure, Parameters, Transform

#: From this df on, the affine map alone leaves a sample nearer its distribution than a plain one.
LIGHT_DF = 8
#: Below this df, a linear correction of all the rows leaves a sample worse than a plain one.
HEAVY_DF = 5
#: Below this df, paths and factor models have too few far rows to carry an exact variance.
LEAST_EXACT_DF = 3
#: The most rows that are moved: this many, or that many for each variable if that is more.
_MOST_ROWS, _MOST_ROWS_PER_VARIABLE = 1024, 8


@dataclass(frozen=True, eq=False)
class Tails(Summary):
    """The longest raw rows, longest first, and the sums of all rows' products.

    Attributes
    ----------
    products, robust
        The sums of the outer products of ``[1, *row]``: plain, and with the robust weights.
    """

    rows: Array
    products: Array
    robust: Array
    ddof: int

    def merge(self, other: Tails) -> Tails:
        rows = np.hstack([self.rows, other.rows])
        sums = self.products + other.products, self.robust + other.robust
        return Tails(_longest(rows, _squares(rows)), *sums, self.ddof)

    def statistics(self) -> dict[str, Array]:
        mean, scatter = _centred(self.products)
        return {"mean": mean, "cov": scatter / (self.products[:, :1, :1] - self.ddof)}


@dataclass(frozen=True, eq=False)
class LongestRows(Transform[Any]):
    """``x @ stretch + shift`` where a row's squares exceed ``threshold``, then the affine map."""

    affine: Transform[MomentSummary]
    df: float
    paired: bool
    ddof: int = 1
    exact: bool = True

    def fit(self, measure: Measure[Any]) -> Parameters:
        move = self._least_harmful(measure({}))
        return move | self.affine.fit(lambda trial: measure(move | trial))

    def summarise(self, parameters: Parameters, raw: Block) -> Summary:
        if not parameters:
            return self._tails(raw)
        moved = replace(raw, values=raw.values.copy())
        _move(parameters, moved.values)
        return self.affine.summarise(parameters, moved)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        _move(parameters, raw.values)
        self.affine.apply(parameters, raw, out)

    def _tails(self, raw: Block) -> Tails:
        rows, squares = raw.values, _squares(raw.values)
        robust = _products(rows, (self.df + rows.shape[-1]) / (self.df - 2 + squares))
        return Tails(_longest(rows, squares), _products(rows), robust, self.ddof)

    def _least_harmful(self, tails: Tails) -> Parameters:
        """Try moving no rows, then the fewest that span every direction, twice as many, and so on.

        Moving m rows by a share d of their length counts as ``m**1.5 * d**2``, for small d. The
        power of 1 would be a likelihood's, and the extra half spares the common quantiles.
        """
        batches, kept, k = tails.rows.shape
        n, squares = int(tails.products[0, 0, 0]), _squares(tails.rows)
        centre, scatter = _centred(tails.robust)
        wanted = n * outer(np.hstack([np.ones((batches, 1)), centre]))
        wanted[:, 1:, 1:] += scatter

        def harm_to_all(missed: Array) -> Array:
            return np.asarray(n**1.5 * np.log1p((missed**2).sum((1, 2)) / (4 * k * n**2)))

        best = {
            "threshold": 2 * squares[:, 0],
            "stretch": np.tile(np.eye(k), (batches, 1, 1)),
            "shift": np.zeros((batches, k)),
        }
        least = harm_to_all(wanted - tails.products)
        count = fewest = 2 * k if self.paired else k + 1
        while count < kept and count <= max(fewest, n // 4):
            rows = tails.rows[:, :count]
            own = _products(rows)
            needed = wanted - (tails.products - own)
            stretch, shift = _transport(own, needed)
            moved = rows @ stretch + shift[:, None]
            shares = _squares(moved - rows) / np.sqrt(_squares(moved) * squares[:, :count] + EPS)
            harm = count**0.5 * np.log1p(shares).sum(axis=1)
            harm += harm_to_all(needed - _products(moved))
            is_better, least = harm < least, np.minimum(harm, least)
            threshold = squares[:, count - 1 : count + 1].mean(axis=1)
            for name, values in ("threshold", threshold), ("stretch", stretch), ("shift", shift):
                best[name][is_better] = values[is_better]
            count *= 2
        return best


def _squares(rows: Array) -> Array:
    return np.asarray(np.einsum("bij,bij->bi", rows, rows))


def _longest(rows: Array, squares: Array) -> Array:
    """Return the rows of each batch that may be moved, longest first, and one more."""
    batches, count, k = rows.shape
    room = min(max(_MOST_ROWS, _MOST_ROWS_PER_VARIABLE * (k + 1)) + 1, count)
    batch, kept = np.arange(batches)[:, None], np.argpartition(-squares, room - 1)[:, :room]
    return rows[batch, kept[batch, np.argsort(-squares[batch, kept])]]


def _products(rows: Array, weights: Array | None = None) -> Array:
    """Return the weighted sums of the outer products of ``[1, *row]``."""
    batches, count, k = rows.shape
    sums, products = sums_about(rows, np.zeros((batches, k)), weights)
    bordered = np.empty((batches, k + 1, k + 1))
    bordered[:, 0, 0] = count if weights is None else weights.sum(axis=1)
    bordered[:, 0, 1:] = bordered[:, 1:, 0] = sums
    bordered[:, 1:, 1:] = products
    return bordered


def _centred(products: Array) -> tuple[Array, Array]:
    """Return the mean and the scatter about it, from what `_products` gives."""
    weight = products[:, 0, 0]
    mean = products[:, 0, 1:] / weight[:, None]
    return mean, products[:, 1:, 1:] - weight[:, None, None] * outer(mean)


def _transport(own: Array, needed: Array) -> tuple[Array, Array]:
    """Return the matrix and the shift that move rows least, from their products to others.

    Where the scatter that is needed is negative, they come as near as they can.
    """
    (mean, scatter), (new_mean, new_scatter) = _centred(own), _centred(needed)
    values, vectors = np.linalg.eigh(scatter)
    lengths = np.sqrt(np.maximum(values, EPS * values[:, -1:]))[:, None]
    root, whitener = vectors * lengths, vectors / lengths
    values, vectors = np.linalg.eigh(root.mT @ new_scatter @ root)
    half = whitener @ vectors * values.clip(min=0)[:, None] ** 0.25
    stretch = half @ half.mT
    return stretch, new_mean - (mean[:, None] @ stretch)[:, 0]


def _move(parameters: Parameters, rows: Array) -> None:
    threshold, stretch, shift = (parameters[n].copy() for n in ("threshold", "stretch", "shift"))
    k = rows.shape[-1]
    check_stack(threshold)
    check_stack(stretch, k, k)
    check_stack(shift, k)
    _move_rows(rows, threshold, stretch, shift)


@kernel
def _move_rows(rows: Array, thresholds: Array, stretches: Array, shifts: Array) -> None:
    batches, count, k = rows.shape
    old = np.empty(k)
    for batch in range(batches):
        threshold = thresholds[batch % len(thresholds)]
        stretch, shift = stretches[batch % len(stretches)], shifts[batch % len(shifts)]
        for row in range(count):
            squares = 0.0
            for j in range(k):
                squares += rows[batch, row, j] ** 2
            if squares > threshold:
                for j in range(k):
                    old[j], rows[batch, row, j] = rows[batch, row, j], shift[j]
                for i in range(k):
                    for j in range(k):
                        rows[batch, row, j] += old[i] * stretch[i, j]
