"""Tests of means, variances and correlations that hold whatever the sample's distribution.

They serve where normal scores cannot: ties hide a variable's latent value, a singular copula
leaves variables out, and probability vectors and unknown marginals have no joint scores. Each
moment is the mean of a product of two columns, the first of which may be a column of ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, Indices, correlations, outer, reciprocal

#: An unknown range is taken as this multiple of the sample's, and as at least this many sd.
_WIDENING, _LEAST_REACH = 1.5, 4.0
#: Values are clipped at this many sd, so that their fourth powers can be summed.
_FARTHEST = 1e50


@dataclass(frozen=True, eq=False)
class Products:
    """The weighted sums of all products of columns and of their squares, and the ranges."""

    sums: Array
    squares: Array
    least: Array
    most: Array

    @classmethod
    def of(cls, columns: Array, weights: Array) -> Products:
        rows = np.column_stack([np.ones(len(columns)), columns.clip(-_FARTHEST, _FARTHEST)])
        once = rows * np.sqrt(weights)[:, None]
        twice = once * rows
        return cls(once.T @ once, twice.T @ twice, rows.min(axis=0), rows.max(axis=0))

    def merge(self, other: Products) -> Products:
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return Products(self.sums + other.sums, self.squares + other.squares, least, most)

    @property
    def corr(self) -> Array:
        """The correlations of the columns."""
        means = self.sums / self.sums[0, 0]
        return correlations((means - outer(means[0]))[1:, 1:])[1]

    def likely_range(self) -> Array:
        """Return a range for each column, shaped (2, columns), that allows for an unseen tail.

        The sample's own kurtosis tells of such a tail, so its reach is measured in its own sd.
        """
        mean = self.sums[0] / self.sums[0, 0]
        sd = np.sqrt((np.diag(self.sums) / self.sums[0, 0] - mean**2).clip(min=0))
        seen = np.maximum(self.most - mean, mean - self.least) * reciprocal(sd)
        reach = np.maximum(_WIDENING * seen, _LEAST_REACH) * np.maximum(sd, 1) + np.abs(mean)
        return np.outer([-1, 1], np.where(self.most > self.least, reach, _FARTHEST))[:, 1:]


@dataclass(frozen=True, eq=False)
class Expectation:
    """What the target says of some columns, which have mean 0 and sd 1 under it.

    Attributes
    ----------
    components
        The variable that each column stands for.
    ranked
        Whether the columns are mid-ranks, whose range is known, or else the values themselves.
    centre, scale
        The mean and the sd that standardise them.
    support
        Their bounds before that, shaped (2, columns).
    errors
        How far each may be from the column that ``corr`` is about, as a root mean square.
    is_implied
        Whether ``corr`` only follows from a copula, since the target states Pearson's correlations.
    """

    components: Indices
    ranked: bool
    centre: Array
    scale: Array
    support: Array
    corr: Array
    errors: Array
    is_implied: bool = False

    def standardised(self, columns: Array) -> Array:
        return (columns - self.centre) / self.scale

    def pvalues(self, found: Products, count: float) -> Array:
        """Return a two-sided p-value for each product. Row 0 holds those of the means.

        The bound is that of Fan, Grama and Liu (2015) for sums of terms that are bounded on one
        side. It tends to the normal tail in a large sample, and unlike that stays valid where
        the terms are rare events.
        """
        expected = np.pad(self.corr, (1, 0))
        expected[0, 0] = 1.0
        mean, square = found.sums / found.sums[0, 0], found.squares / found.sums[0, 0]
        errors = np.r_[0.0, self.errors]
        miss = (np.abs(mean - expected) - errors - errors[:, None]).clip(min=0)
        spread = np.maximum(square - mean**2, 0) + (mean - expected) ** 2
        lowest, highest = self._product_range(found)
        # Only terms on the other side of the expected value, not yet seen, could explain a miss.
        room = np.where(mean > expected, expected - lowest, highest - expected).clip(min=1e-6)
        ratio = room * miss * reciprocal(spread)
        exponent = count * miss / room * (1 - np.log1p(ratio) * reciprocal(ratio))
        return np.asarray(np.minimum(2 * np.exp(-exponent), 1.0))

    def _product_range(self, found: Products) -> tuple[Array, Array]:
        ends = self.standardised(self.support)
        if not self.ranked:
            ends = ends.clip(*found.likely_range())
        low, high = np.column_stack([np.ones(2), ends])
        corners = np.array([outer(low), outer(high), np.outer(low, high), np.outer(high, low)])
        lowest = corners.min(axis=0)
        np.fill_diagonal(lowest, 0.0)
        return lowest, corners.max(axis=0)
