"""The summary of a factor copula's passes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.summary import Summary


@dataclass(frozen=True, eq=False)
class ColumnSums(Summary):
    """Weighted sums over the rows, shaped (batches, ...).

    ``weights`` holds the sum of the weights, and that of their squares.
    """

    weights: Array
    sums: Array

    @classmethod
    def of(cls, weights: Array, terms: list[Array]) -> ColumnSums:
        """Sum terms that are shaped (batches, rows, columns), and put the sums end to end."""
        sums = np.hstack([(weights[:, None] @ term)[:, 0] for term in terms])
        return cls(np.column_stack([weights.sum(axis=1), np.vecdot(weights, weights)]), sums)

    def merge(self, other: ColumnSums) -> ColumnSums:
        return ColumnSums(self.weights + other.weights, self.sums + other.sums)

    @property
    def means(self) -> Array:
        return self.sums / self.weights[:, :1]

    def unbiasing(self, ddof: int) -> Array:
        """Return ``n / (n - ddof)``, or its like for weighted rows, shaped (batches, 1)."""
        return 1 / (1 - ddof * self.weights[:, 1:] / self.weights[:, :1] ** 2)


def weights_of(values: Array, weights: Array | None) -> Array:
    """Return the weights of a block's rows, which are 1 if it has none."""
    return np.ones(values.shape[:2]) if weights is None else weights
