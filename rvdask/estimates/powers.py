"""Sums of the powers of some outputs, from which means, sds and their errors follow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.products import dots


@dataclass(frozen=True, eq=False)
class Powers:
    """The moments of each output. The last axis of each array runs over the outputs.

    Attributes
    ----------
    weighted
        ``weighted[p]`` is the sum of ``w * d**p`` for p up to 2, where w is a row's weight and d
        its distance from the mean.
    squared
        ``squared[p]`` is the sum of ``w**2 * d**p``, for p up to 4.
    """

    count: int
    mean: Array
    weighted: Array
    squared: Array

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> Powers:
        """Sum values of shape (outputs, rows), whose weights are not all zero."""
        count = values.shape[1]
        weight = count if weights is None else weights.sum()
        # Measured from one of its own values, a constant output stays exactly constant.
        origin = values[:, 0 if weights is None else weights.argmax()]
        d = values - origin[:, None]
        shift = (d.sum(axis=1) if weights is None else dots(d, weights)) / weight
        d -= shift[:, None]
        wd = d if weights is None else d * weights
        wd2 = wd * d
        weighted, squared = np.zeros((3, len(values))), np.zeros((5, len(values)))
        weighted[0], weighted[2] = weight, wd2.sum(axis=1)
        squared[0], squared[2] = count, weighted[2]
        if weights is not None:
            squared[0], squared[1], squared[2] = (
                dots(a, b) for a, b in ((weights, weights), (wd, weights), (wd, wd))
            )
        squared[3], squared[4] = dots(wd2, wd), dots(wd2, wd2)
        return cls(count, origin + shift, weighted, squared)

    @classmethod
    def side_by_side(cls, parts: list[Powers]) -> Powers:
        """Join the powers of several runs of outputs, over the same rows."""
        arrays = zip(*((part.mean, part.weighted, part.squared) for part in parts), strict=True)
        return cls(parts[0].count, *(np.concatenate(each, axis=-1) for each in arrays))

    @property
    def weight(self) -> float:
        return float(self.weighted[0, 0])

    def take(self, outputs: slice) -> Powers:
        arrays = self.mean, self.weighted, self.squared
        return Powers(self.count, *(array[..., outputs] for array in arrays))

    def about(self, centre: Array) -> tuple[Array, Array]:
        """Return `weighted` and `squared`, for the distances from another centre."""
        return shifted(self.weighted, self.mean - centre), shifted(self.squared, self.mean - centre)

    def merge(self, other: Powers) -> Powers:
        heavier, lighter = sorted([self, other], key=lambda part: -part.weight)
        share = lighter.weight / (self.weight + other.weight)
        mean = heavier.mean + share * (lighter.mean - heavier.mean)
        weighted, squared = map(np.add, self.about(mean), other.about(mean))
        weighted[1] = 0.0
        return Powers(self.count + other.count, mean, weighted, squared)


def shifted(sums: Array, step: Array) -> Array:
    """Return the sums of the powers of x + step, from those of x, by Pascal's triangle.

    >>> shifted(np.array([[1.0], [2.0], [4.0], [8.0]]), np.array([1.0])).ravel().tolist()
    [1.0, 3.0, 9.0, 27.0]
    """
    sums = sums.copy()
    for p in range(1, len(sums)):
        sums[p:] += step * sums[p - 1 : -1]
    return sums
