"""What a pass keeps for `LeastMove`: the sums of all the rows, and a few of the rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, reciprocal
from rvdask.core.layout import Block
from rvdask.core.summary import Summary

#: Multiples of this fill the unit interval evenly, and so serve as each row's random number.
_GOLDEN = (5**0.5 - 1) / 2
#: How many rows stand in for all those that are not held.
_STAND_INS = 4096
_OF_ROWS = ("numbers", "influence", "weights", "latent", "fixed")


@dataclass(frozen=True, eq=False)
class Sums(Summary):
    """The weighted sums that `Movement.sums` lists, and the sum of the weights' squares."""

    products: Array
    weight_squares: Array

    def merge(self, other: Sums) -> Sums:
        return Sums(self.products + other.products, self.weight_squares + other.weight_squares)


@dataclass(frozen=True, eq=False)
class KeptRows(Sums):
    """The sums, and a priority sample of the rows (Duffield, Lund and Thorup, 2007).

    Attributes
    ----------
    numbers
        Each kept row's place in its batch. The most influential rows come first, and then others,
        drawn with chances in proportion to their influence.
    influence
        How fast a move of the row changes the moments.
    weights, latent, fixed
        Its weight, its latent values and the values of any fixed columns.
    """

    numbers: NDArray[np.int64]
    influence: Array
    weights: Array
    latent: Array
    fixed: Array

    @classmethod
    def of(cls, sums: Sums, latent: Block, fixed: Array | None, influence: Array) -> KeptRows:
        """Return what is kept of one block."""
        rows, z = latent.span.rows, latent.values
        return cls(
            sums.products,
            sums.weight_squares,
            np.broadcast_to(np.arange(rows.start, rows.stop), influence.shape),
            influence,
            np.ones(influence.shape) if latent.weights is None else latent.weights,
            z,
            z[..., :0] if fixed is None else fixed,
        )._thinned()

    @property
    def held(self) -> int:
        """How many of the first rows are moved one by one: several values for each moment."""
        return 256 + 4 * int(self.latent.shape[2])

    def merge(self, other: Sums) -> KeptRows:
        sums = super().merge(other)
        both = {name: np.hstack([getattr(self, name), getattr(other, name)]) for name in _OF_ROWS}
        return KeptRows(sums.products, sums.weight_squares, **both)._thinned()

    def stands_for(self, n: int) -> Array:
        """Return how many of a batch's n rows each kept one stands for."""
        if self.numbers.shape[1] == n:
            return np.ones(self.numbers.shape)
        counts = np.maximum(self._priority()[:, -1:] * reciprocal(self.influence), 1.0)
        counts[:, : self.held] = 1.0
        return counts

    def _thinned(self) -> KeptRows:
        """Return the same sums, with no more rows than are to be kept, in their order."""
        priority = self._priority()
        np.put_along_axis(priority, _largest(self.influence, self.held // 2), np.inf, axis=1)
        kept = np.sort(_largest(priority, self.held + _STAND_INS))
        batch = np.arange(len(kept))[:, None]
        kept = kept[batch, np.argsort(-priority[batch, kept], kind="stable")]
        return replace(self, **{name: getattr(self, name)[batch, kept] for name in _OF_ROWS})

    def _priority(self) -> Array:
        turns = (self.numbers // 2 + 1) * _GOLDEN  # Antithetic pairs are kept together.
        return np.asarray(self.influence / (np.floor(turns) + 1 - turns))


def _largest(values: Array, count: int) -> NDArray[np.intp]:
    count = min(count, values.shape[1])
    return np.argpartition(values, -count, axis=1)[:, -count:]
