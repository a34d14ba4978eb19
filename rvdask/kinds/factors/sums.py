"""The sums that relate many variables to a few factors, without any k x k matrix."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, outer
from rvdask.core.jit import kernel
from rvdask.core.summary import Summary

#: The columns that are worked on at once, so that a block's share of them stays in the cache.
#: It fixes the residuals' streams.
STRIP = 4096


def strips(columns: range) -> list[slice]:
    """Cut a run of columns, which starts where a strip does, into strips."""
    return [slice(start, min(start + STRIP, columns.stop)) for start in columns[::STRIP]]


@dataclass(frozen=True, eq=False)
class FactorSums(Summary):
    """Weighted sums over the rows. Factors and variables alike must have means near zero.

    Attributes
    ----------
    weight_squares
        The sum of the weights' squares.
    factor_products
        The sums of the products among 1 and the factors, shaped (batches, 1 + m, 1 + m).
    products
        The sums of each variable times 1 and times each factor, shaped (batches, 1 + m, k).
    squares
        The sums of each variable's squares.
    """

    weight_squares: Array
    factor_products: Array
    products: Array
    squares: Array

    @classmethod
    def of(
        cls,
        factors: Array,
        weights: Array | None,
        variables: Iterable[Array],
        k: int,
        mixtures: Array | None = None,
    ) -> FactorSums:
        """Sum over a block, whose k variables come as contiguous strips, from left to right.

        With ``mixtures``, the variables are related to ``factors @ mixtures`` instead.
        """
        batches, rows, _ = factors.shape
        weights = np.ones((batches, rows)) if weights is None else np.array(weights, order="C")
        terms = with_constant(factors)
        related = terms if mixtures is None else with_constant(factors @ mixtures)
        weighted = (related * weights[..., None]).mT
        products, squares = np.empty((batches, related.shape[-1], k)), np.zeros((batches, k))
        for columns, strip in zip(strips(range(k)), variables, strict=True):
            np.matmul(weighted, strip, out=products[..., columns])
            _add_squares(strip, weights, columns.start, squares)
        factor_products = (terms * weights[..., None]).mT @ terms
        return cls(np.vecdot(weights, weights), factor_products, products, squares)

    def merge(self, other: FactorSums) -> FactorSums:
        return FactorSums(
            self.weight_squares + other.weight_squares,
            self.factor_products + other.factor_products,
            self.products + other.products,
            self.squares + other.squares,
        )

    @property
    def mean(self) -> Array:
        return self.products[:, 0] / self._weight

    @property
    def factor_mean(self) -> Array:
        return self.factor_products[:, 0, 1:] / self._weight

    def variances(self, ddof: int) -> Array:
        return (self.squares - self._weight * self.mean**2) / self.divisor(ddof)

    def factor_cov(self, ddof: int) -> Array:
        between = self._weight[..., None] * outer(self.factor_mean)
        return (self.factor_products[:, 1:, 1:] - between) / self.divisor(ddof)[..., None]

    def covariances(self, ddof: int, mixtures: Array | None = None) -> Array:
        """Return those of each factor, or of each mixture that was summed, with each variable."""
        centre = self.factor_mean if mixtures is None else self.factor_mean @ mixtures
        found: Array = self.products[:, 1:] - centre[..., None] * self.products[:, :1]
        found /= self.divisor(ddof)[..., None]
        return found

    def divisor(self, ddof: int) -> Array:
        """Return ``n - ddof``, or its like for weighted rows, shaped (batches, 1)."""
        return self._weight - ddof * self.weight_squares[:, None] / self._weight

    def pack(self) -> Array:
        """Return a stack of one batch as a flat vector."""
        return np.concatenate([array.ravel() for array in self._arrays().values()])

    @classmethod
    def unpack(cls, vector: Array, m: int, k: int) -> FactorSums:
        """Undo `pack`, for m factors and k variables."""
        first, second, third, last = np.split(vector, [1, 1 + (1 + m) ** 2, len(vector) - k])
        return cls(first, second.reshape(1, 1 + m, 1 + m), third.reshape(1, -1, k), last[None])

    @property
    def _weight(self) -> Array:
        return self.factor_products[:, 0, :1]


def with_constant(factors: Array) -> Array:
    """Return the factors after a column of ones."""
    return np.concatenate([np.ones((*factors.shape[:-1], 1)), factors], axis=-1)


@kernel
def _add_squares(strip: Array, weights: Array, start: int, squares: Array) -> None:
    batches, rows, width = strip.shape
    for batch in range(batches):
        sums = squares[batch, start : start + width]
        for row in range(rows):
            values, weight = strip[batch, row], weights[batch, row]
            for j in range(width):
                sums[j] += weight * values[j] * values[j]
