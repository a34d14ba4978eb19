"""Skewness and kurtosis: the sums that give them, and the guarantee that they are exact.

Both are as `scipy.stats` gives them by default: the kurtosis is the excess over 3, and neither is
adjusted for the number of rows. NaN stands for one that is left free, or that a constant lacks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from math import comb
from typing import Self

import numpy as np

from rvdask.core.arrays import Array, reciprocal
from rvdask.core.guarantee import BASE_TOLERANCE, MomentGuarantee, ReadArray, Variables
from rvdask.core.jit import kernel
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary
from rvdask.core.target import Target

#: The options, in the order in which arrays of shapes hold them along their last axis.
SHAPE_NAMES = ("skew", "kurtosis")
SHAPE_TOLERANCE = 1e-10
#: Rows are summed in runs of this length, so that rounding does not grow with a block's.
_RUN = 256


def shape_of(target: Target) -> Array:
    """Return a target's skewness and kurtosis, shaped (k, 2)."""
    free = np.full(len(target.names), np.nan)
    shape = np.column_stack([free if v is None else v for v in (target.skew, target.kurtosis)])
    return np.where(target.cov.diagonal()[:, None] > 0, shape, np.nan)


def power_sums(rows: Array, origin: Array, sd: Array, weights: Array | None) -> Array:
    """Return the sums of the powers 0 to 4 of ``(rows - origin) / sd``, shaped (batches, k, 5)."""
    sums = np.zeros((len(rows), 5, rows.shape[-1]))
    # A kernel is compiled again for read-only arrays, so it is given none.
    weights = np.empty((0, 0)) if weights is None else np.require(weights, None, ["C", "W"])
    _power_sums(np.require(rows, None, ["C", "W"]), np.array(origin), reciprocal(sd), weights, sums)
    return sums.mT


@kernel
def _power_sums(rows: Array, origin: Array, per_sd: Array, weights: Array, sums: Array) -> None:
    batches, count, k = rows.shape
    run = np.empty((5, k))
    for batch in range(batches):
        for start in range(0, count, _RUN):
            run[:] = 0.0
            for i in range(start, min(start + _RUN, count)):
                weight = weights[batch, i] if weights.size else 1.0
                for j in range(k):
                    z = (rows[batch, i, j] - origin[j]) * per_sd[j]
                    square = weight * z * z
                    run[0, j] += weight
                    run[1, j] += weight * z
                    run[2, j] += square
                    run[3, j] += square * z
                    run[4, j] += square * z * z
            for power in range(5):
                for j in range(k):
                    sums[batch, power, j] += run[power, j]


def standardised(powers: Array, mean: Array, sd: Array) -> Array:
    """Turn the sums of the powers 0, 1, ... of y, on the last axis, into those of its z-score."""
    shift, result = -mean / sd, np.zeros(powers.shape)
    for p in range(powers.shape[-1]):
        for q in range(p + 1):
            result[..., p] += comb(p, q) * powers[..., q] / sd**q * shift ** (p - q)
    return result


@np.errstate(all="ignore")
def four_moments(sums: Array) -> tuple[Array, Array, Array]:
    """Return the mean, the sd with ddof=0, and the shape that `power_sums` imply.

    >>> four_moments(np.array([2.0, 2, 2, 2, 2]) + [2, 0, 0, 0, 0])
    (np.float64(0.5), np.float64(0.5), array([ 0., -2.]))
    """
    powers = sums / sums[..., :1]
    mean = powers[..., 1][()]
    sd = np.sqrt(powers[..., 2] - mean**2)
    return mean, sd, standardised(powers, mean, sd)[..., 3:] - [0.0, 3.0]


def shape_errors(found: Array, wanted: Array, tolerance: float) -> Array:
    """Return the errors of shapes, scaled so that ``tolerance`` bounds them as it does the others.

    Their own bound is 1e-10, and what rounding the stored values can do to a fourth moment.
    """
    fourth = np.fmax(wanted[:, 1], 2 * np.nan_to_num(wanted[:, 0]) ** 2) + 3
    bound = SHAPE_TOLERANCE + 2 * fourth * (tolerance - BASE_TOLERANCE)
    return np.where(np.isnan(wanted), 0.0, np.abs(found - wanted) * (tolerance / bound)[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeSummary(MomentSummary):
    """Adds `power_sums`, which every part must have taken about the same origin and sd."""

    powers: Array

    @classmethod
    def of(cls, moments: MomentSummary, powers: Array) -> ShapeSummary:
        shared = {field.name: getattr(moments, field.name) for field in fields(MomentSummary)}
        return cls(**shared, powers=powers)

    @property
    def shape(self) -> Array:
        """The skewness and the kurtosis, shaped (batches, k, 2)."""
        return four_moments(self.powers)[2]

    def merge(self, other: MomentSummary) -> ShapeSummary:
        assert isinstance(other, ShapeSummary)
        return self.of(super().merge(other), self.powers + other.powers)


@dataclass(frozen=True, eq=False, kw_only=True)
class ShapeGuarantee(MomentGuarantee):
    """The skewness and kurtosis in ``shape``, which is shaped (k, 2), are exact as well."""

    shape: Array

    def summarise(self, block: Block) -> ShapeSummary:
        powers = power_sums(block.values, self.mean, np.sqrt(self.cov.diagonal()), block.weights)
        return ShapeSummary.of(super().summarise(block), powers)

    def error(self, summary: MomentSummary) -> Array:
        assert isinstance(summary, ShapeSummary)
        if summary.count < 2:  # One row has no shape to judge.
            return super().error(summary)
        errors = shape_errors(summary.shape, self.shape, self.tolerance or BASE_TOLERANCE)
        return np.asarray(np.maximum(super().error(summary), errors.max(axis=(-2, -1))))

    def targets(self, dims: tuple[str, ...]) -> Variables:
        return super().targets(dims) | _named("target", dims, self.shape)

    def measured(self, summary: MomentSummary, dims: tuple[str, ...]) -> Variables:
        assert isinstance(summary, ShapeSummary)
        return super().measured(summary, dims) | _named("sample", dims, summary.shape[0])

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        shape = np.column_stack([np.asarray(read(f"target_{name}")) for name in SHAPE_NAMES])
        moments = MomentGuarantee.restore(read, tolerance=tolerance, ddof=ddof)
        return cls.extending(moments, shape=shape)

    def restricted(self, places: Sequence[int]) -> Self:
        return replace(super().restricted(places), shape=self.shape[list(places)])

    @property
    def summary_size(self) -> int:
        return super().summary_size + 5 * len(self.shape)

    def pack(self, summary: MomentSummary) -> Array:
        assert isinstance(summary, ShapeSummary)
        return np.concatenate([summary.pack(), summary.powers.ravel()])

    def unpack(self, vector: Array) -> ShapeSummary:
        moments, powers = np.split(vector, [super().summary_size])
        return ShapeSummary.of(super().unpack(moments), powers.reshape(1, -1, 5))


def _named(prefix: str, dims: tuple[str, ...], shape: Array) -> Variables:
    return {f"{prefix}_{name}": (dims, shape[:, i].copy()) for i, name in enumerate(SHAPE_NAMES)}
