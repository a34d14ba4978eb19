"""Errors that allow for weights having been fitted to the rows that they weigh.

The fit takes back the part of each row's error that its terms explain. So the error of a figure is
that of the residuals of a weighted regression on those terms. What is regressed, such as "is above
the quantile", is known only after the pass. The pass therefore shares each row's terms between the
two nearest of some knots along each output, and any function of an output is then read at those.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rvdask.core.arrays import Array, Mask, reciprocal
from rvdask.core.survival import Survival
from rvdask.estimates.sections import Resolution, in_order, knot_shares
from rvdask.model.calibration import Calibration

#: The sums that are kept of all the outputs together, and the fewest and most knots of each.
_ALL_SUMS, _KNOTS = 2**22, (48, 1000)
#: The least share of the weight that a knot leaves beyond it.
_LEAST_SHARE = 1e-9
#: How far, in its own sd, a term's mean may be from 0 in rows that are as they were fitted.
_ROUNDING = 1e-6


@dataclass(frozen=True, eq=False)
class _KnotSums:
    """Sums of some rows' terms, under the weights and under their squares, along one output.

    Attributes
    ----------
    sums
        A row for each knot. The first term is 1, and the last two columns are the sums of the
        weights' third and fourth powers.
    blur
        What sharing the rows between knots has added to the sums of the output's square.
    """

    knots: Array
    sums: Array
    blur: Array

    @classmethod
    def of(cls, values: Array, sums: Array, resolution: Resolution) -> _KnotSums:
        from scipy import sparse

        if not len(values):
            return cls(values, sums, np.zeros(sums.shape[1]))
        count = int(np.clip(_ALL_SUMS // (resolution.width * sums.shape[1]), *_KNOTS))
        edges = [*resolution.thresholds, *np.nextafter(resolution.thresholds, np.inf)]
        shares = knot_shares(resolution.levels, count, _LEAST_SHARE)
        ordered = in_order(values[None], sums[:, 0])
        (knots,) = Survival.knots_of_sorted(*ordered, shares, edges, count)
        left = knots.searchsorted(values, "right") - 1
        right = np.minimum(left + 1, len(knots) - 1)
        past, before = values - knots[left], knots[right] - values
        share = np.divide(past, past + before, out=np.zeros(len(past)), where=past > 0)
        entries = (
            np.column_stack([1 - share, share]).ravel(),
            np.column_stack([left, right]).ravel(),
        )
        starts = 2 * np.arange(len(values) + 1)
        sharing = sparse.csc_array((*entries, starts), (len(knots), len(values)))
        return cls(knots, sharing @ sums, past * before @ sums)

    def merge(self, other: _KnotSums, resolution: Resolution) -> _KnotSums:
        knots, sums = np.append(self.knots, other.knots), np.vstack([self.sums, other.sums])
        joined = _KnotSums.of(knots, sums, resolution)
        return replace(joined, blur=joined.blur + self.blur + other.blur)


@dataclass(frozen=True, eq=False)
class FitSums:
    """What the regression of each output on the terms needs to know of some rows.

    A term is a value, a square or a product whose weighted mean the reweighting fixed.

    Attributes
    ----------
    products
        The sums of the terms' products, under the weights and under their squares.
    sections
        The weighted sums of the terms over each section, by its number.
    """

    calibration: Calibration
    by_output: Sequence[_KnotSums]
    products: Array
    sections: Mapping[int, Array]

    @classmethod
    def of(
        cls,
        calibration: Calibration,
        terms: Array,
        weights: Array,
        sections: Mapping[int, slice],
        values: Array,
        is_kept: Mask,
        resolution: Resolution,
    ) -> FitSums:
        """Sum a run of rows, whose outputs ``values`` count only where ``is_kept``."""
        terms = np.column_stack([np.ones(len(terms)), terms])
        weighted = terms * weights[:, None]
        squares = weights * weights
        powers = [weighted, terms * squares[:, None], squares * weights, squares * squares]
        sums = np.column_stack(powers)[is_kept]
        return cls(
            calibration,
            [_KnotSums.of(own[is_kept], sums, resolution) for own in values],
            np.array([weighted.T @ terms, weighted.T @ weighted]),
            {number: weighted[rows, 1:].sum(axis=0) for number, rows in sections.items()},
        )

    def merge(self, other: FitSums, resolution: Resolution) -> FitSums:
        pairs = zip(self.by_output, other.by_output, strict=True)
        numbers = {**self.sections, **other.sections}
        return FitSums(
            self.calibration,
            [first.merge(second, resolution) for first, second in pairs],
            self.products + other.products,
            {i: np.add(self.sections.get(i, 0.0), other.sections.get(i, 0.0)) for i in numbers},
        )

    def take(self, outputs: slice) -> FitSums:
        return replace(self, by_output=self.by_output[outputs])

    @property
    def is_as_fitted(self) -> bool:
        """Whether these are all the rows that were fitted, with their values and their weights."""
        means = self.products[0] / self.products[0, 0, 0]
        return bool((np.abs(means[0, 1:]) <= _ROUNDING * (1 + np.sqrt(np.diag(means)[1:]))).all())

    @cached_property
    def knots(self) -> Array:
        """Those of each output, shaped (knots, outputs). The last is repeated as need be."""
        most = max(len(own.knots) for own in self.by_output)
        return np.array([own.knots.take(range(most), mode="clip") for own in self.by_output]).T

    def regressed(self, centred: Array, is_square: bool) -> tuple[Array, Array]:
        """Regress a function of each output, given at the `knots` less its mean.

        Return its slopes, shaped (terms, outputs), and what they take from its sum of squares
        under the squares of the weights.
        """
        pairs = zip(centred.T, self.by_output, strict=True)
        sums = [at[: len(own.knots)] @ own.sums - is_square * own.blur for at, own in pairs]
        weighted, squared = np.array(sums).T[:-2].reshape(2, -1, len(sums))[:, 1:]
        slopes = self._response @ weighted / self.products[0, 0, 0]
        return slopes, np.sum(slopes * (2 * squared - self.products[1, 1:, 1:] @ slopes), axis=0)

    def skew_and_kurtosis(self, centred: Array) -> tuple[Array, Array]:
        """Return those of the weighted sum of such a function, in which a few rows may be heavy."""
        found, scaled = [], centred * reciprocal(np.abs(centred).max(axis=0))
        for at, own in zip(scaled.T, self.by_output, strict=True):
            powers = at[: len(own.knots), None] ** [2, 3, 4]
            found.append(np.sum(powers * own.sums[:, [self.products.shape[1], -2, -1]], axis=0))
        second, third, fourth = np.array(found).T
        per_variance = reciprocal(second)
        return third * per_variance * np.sqrt(per_variance), fourth * per_variance * per_variance

    @property
    def inflation(self) -> float:
        """What makes up for the share of the residuals' squares that the fit itself removes."""
        used = np.sum(self._response * self.products[1, 1:, 1:]) / self.products[0, 0, 0] ** 2
        return 1 / (1 - used) if used < 1 else np.nan

    @cached_property
    def _response(self) -> Array:
        return self.calibration.response(self.products[0, 1:, 1:] / self.products[0, 0, 0])
