"""Skewness and kurtosis: the sums that give them.

Both are as `scipy.stats` gives them by default: the kurtosis is the excess over 3, and neither is
adjusted for the number of rows. NaN stands for one that is left free, or that a constant lacks.
"""

from __future__ import annotations

from math import comb

import numpy as np

from rvdask.core.arrays import Array, reciprocal
from rvdask.core.jit import kernel
from rvdask.core.target import Target

#: The two options, in the order in which arrays hold them along their last axis.
SKEW_AND_KURTOSIS = ("skew", "kurtosis")
#: Rows are summed in runs of this length, so that rounding does not grow with a block's.
_RUN = 256


def skew_and_kurtosis_of(target: Target) -> Array:
    """Return a target's skewness and kurtosis, shaped (k, 2)."""
    free = np.full(len(target.names), np.nan)
    both = np.column_stack([free if v is None else v for v in (target.skew, target.kurtosis)])
    return np.where(target.cov.diagonal()[:, None] > 0, both, np.nan)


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
    """Return the mean, the sd with ddof=0, the skewness and the kurtosis from `power_sums`.

    >>> four_moments(np.array([2.0, 2, 2, 2, 2]) + [2, 0, 0, 0, 0])
    (np.float64(0.5), np.float64(0.5), array([ 0., -2.]))
    """
    powers = sums / sums[..., :1]
    mean = powers[..., 1][()]
    sd = np.sqrt(powers[..., 2] - mean**2)
    return mean, sd, standardised(powers, mean, sd)[..., 3:] - [0.0, 3.0]
