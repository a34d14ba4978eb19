"""The distribution of some outputs over all the sections, and each section's part in its tails.

Levels and thresholds come as one number for each output. A sum over each section is shaped
(sections, outputs).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.summary import merge_all
from rvdask.core.survival import Survival, places, share_beyond, sums_from
from rvdask.estimates.sections import Kept, Section, Sketch, in_order


def pooled(sections: Sequence[Section]) -> AllValues | Sketches:
    """Return what some sections say of their outputs' distribution."""
    sketches = [each.values for each in sections if isinstance(each.values, Sketch)]
    if sketches:
        return Sketches(sketches)
    runs = [run for each in sections if isinstance(each.values, Kept) for run in each.values.runs]
    return AllValues(*Kept(runs).joined(), [each.powers.count for each in sections])


class AllValues:
    """Every value of each output, shaped (outputs, rows), with the sections one after another."""

    def __init__(self, values: Array, weights: Array | None, counts: Sequence[int]) -> None:
        self._values, self._weights = values, weights
        self._starts = np.cumsum([0, *counts[:-1]])
        self._sorted, ordered = in_order(values.copy(), weights)
        self._beyond = None if ordered is None else sums_from(ordered)
        self.is_weighted = weights is not None
        self.ends = self._sorted[:, 0], self._sorted[:, -1]

    def quantile(self, levels: Array) -> Array:
        """Return the least value at or below which that share of the weight lies."""
        allowed, count = share_beyond(levels), self._sorted.shape[1]
        if self._beyond is None:
            ranks = count - 1 - np.floor(allowed * count).astype(np.intp)
        else:
            ranks = (self._beyond[:, 1:] > (allowed * self._beyond[:, 0])[:, None]).sum(axis=1)
        return np.asarray(self._sorted[np.arange(len(ranks)), ranks])

    def shares_above(self, points: Array) -> Array:
        """Return the share of all the weight that lies above several points for each output."""
        ranks = places(self._sorted, points, "right")
        if self._beyond is None:
            return np.asarray(1 - ranks / self._sorted.shape[1])
        return np.asarray(np.take_along_axis(self._beyond, ranks, axis=1) / self._beyond[:, :1])

    def above(self, threshold: Array, power: int = 1) -> Array:
        """Sum a power of the weights of the rows that exceed a threshold."""
        return self._sums(self._values > threshold[:, None], power)

    def reached(self, threshold: Array, power: int = 1) -> Array:
        """Sum a power of the weights of the rows that equal or exceed it."""
        return self._sums(self._values >= threshold[:, None], power)

    def excess(self, threshold: Array) -> Array:
        """Sum the weighted amounts by which the rows exceed it."""
        return self._sums((self._values - threshold[:, None]).clip(min=0), 1)

    def excess_powers(self, threshold: Array, unit: Array) -> Array:
        """Sum the first four powers of those amounts in a unit, under the weights' squares."""
        excess = (self._values - threshold[:, None]).clip(min=0) / unit[:, None]
        square = excess * excess
        return np.array([self._sums(e, 2) for e in (excess, square, square * excess, square**2)])

    def _sums(self, terms: NDArray[Any], power: int) -> Array:
        if self._weights is not None:
            terms = terms * self._weights**power
        total = np.int32 if terms.dtype == bool else None
        return np.add.reduceat(terms, self._starts, axis=1, dtype=total).T.astype(np.float64)


class Sketches:
    """A sketch of each section. Its methods are those of `AllValues`."""

    def __init__(self, sections: Sequence[Sketch]) -> None:
        self._sections = [section.survivals for section in sections]
        self.is_weighted = len(self._sections[0]) > 1
        self.ends = self._whole.knots[:, 0], self._whole.knots[:, -1]

    @cached_property
    def _whole(self) -> Survival:
        return merge_all(survivals[0] for survivals in self._sections)

    def quantile(self, levels: Array) -> Array:
        return self._whole.quantiles(levels)

    def shares_above(self, points: Array) -> Array:
        return np.asarray(self._whole.at(points).above / self._whole.reached[:, :1])

    def above(self, threshold: Array, power: int = 1) -> Array:
        return np.array([there.above[:, 0] for there in self._at(threshold, power)])

    def reached(self, threshold: Array, power: int = 1) -> Array:
        return np.array([there.reached[:, 0] for there in self._at(threshold, power)])

    def excess(self, threshold: Array) -> Array:
        return np.array([there.excess[:, 0] for there in self._at(threshold, 1)])

    def excess_powers(self, threshold: Array, unit: Array) -> Array:
        sums = []
        for survivals in self._sections:
            values, squares = survivals[-1].masses()
            excess = (values - threshold[:, None]).clip(min=0) / unit[:, None]
            sums.append([np.vecdot(squares, excess**power) for power in (1, 2, 3, 4)])
        return np.array(sums).swapaxes(0, 1)

    def _at(self, threshold: Array, power: int) -> list[Survival]:
        return [own[0 if power == 1 else -1].at(threshold[:, None]) for own in self._sections]
