"""What a sample promises, and how far given rows are from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, outer, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.jit import fast_kernel
from rvdask.core.summary import Moments, of_means, summarise
from rvdask.core.target import Target

BASE_TOLERANCE = 1e-12
LOOSEST_TOLERANCE = 1e-3
#: How far a probability vector's sum may be from 1.
SUM_TOLERANCE = {"float64": 1e-14, "float32": 2.0**-23}


@dataclass(frozen=True, eq=False)
class Promise:
    """The conditions under which a sample is published, and passes `verify`.

    Attributes
    ----------
    mean
        The target mean of a flattened row.
    cov
        The target covariance. Probabilities have none, and their error is the absolute
        error of the mean.
    tolerance
        The bound on `error`, or None for an inexact job.
    bounds
        The least and the greatest value allowed in each column, shaped (2, width).
    states
        For probabilities: each run of so many values lies in [0, 1] and sums to 1.
    """

    mean: Array
    cov: Array | None = None
    ddof: int = 1
    tolerance: float | None = None
    bounds: Array | None = None
    states: int | None = None

    def summarise(self, rows: Array, weights: Array | None = None) -> Moments:
        """Return what `error` needs to know of rows shaped (batches, count, width)."""
        if self.cov is None:
            count = rows.shape[-2]
            return of_means(count, np.ones(count) @ rows / count)
        return summarise(rows, self.ddof, weights, near=self.mean)

    def error(self, moments: Moments) -> Array:
        """Return the largest error of each sample in a stack, in units of the target's sd."""
        gap = np.abs((moments._origin - self.mean) + moments._offset)
        if self.cov is None:
            return np.asarray(gap.max(axis=-1))
        scale = reciprocal(np.sqrt(np.diag(self.cov)))
        error = np.asarray((gap * scale).max(axis=-1))
        if moments.count <= self.ddof:  # One row has no covariance to judge.
            return error
        gaps = np.abs(moments.cov - self.cov) * outer(scale)
        return np.asarray(np.maximum(error, gaps.max(axis=(-2, -1))))

    def met_by(self, error: float) -> bool:
        """Tell whether a measured error is good enough. NaN and infinity never are."""
        return bool(np.isfinite(error)) and (self.tolerance is None or error <= self.tolerance)

    def violation(self, rows: Array, dtype: str) -> str | None:
        """Say how rows that were stored as ``dtype`` leave their support, if they do."""
        if self.states and _count_off_simplex(rows.reshape(-1, self.states), SUM_TOLERANCE[dtype]):
            return "a vector has a value outside [0, 1], or does not sum to 1"
        if self.bounds is not None:
            lower, upper = self.bounds.astype(dtype)
            if not np.all((rows >= lower) & (rows <= upper)):
                return "a value lies outside the support of its marginal"
        return None


@fast_kernel
def _count_off_simplex(vectors: Array, tolerance: float) -> int:
    count = 0
    for i in range(vectors.shape[0]):
        # Whole numbers of 2**-60 add without rounding, however many states there are.
        total, inside = 0, True
        for j in range(vectors.shape[1]):
            value = vectors[i, j]
            inside &= (value >= 0.0) & (value <= 1.0) & (total < 2**61)
            total += int(value * 2.0**60 + 0.5)
        count += not (inside and abs(total - 2**60) <= tolerance * 2.0**60)
    return count


def tolerance_for(target: Target, dtype: str) -> float:
    """Return ``1e-12 + 2 eps (1 + max |mean| / sd)``, with the eps of ``dtype``."""
    offset = np.abs(target.mean) * reciprocal(np.sqrt(np.diag(target.cov)))
    return BASE_TOLERANCE + 2 * float(np.finfo(dtype).eps) * (1 + float(offset.max()))


def promise_of(
    target: Target, *, ddof: int, dtype: str, exact: bool, bounds: Array | None = None
) -> Promise:
    """Return the promise of a job with this target, or refuse a ``dtype`` that cannot keep it."""
    sd, limits = np.sqrt(np.diag(target.cov)), np.finfo(dtype)
    wider = "Use dtype float64, or " if dtype == "float32" else "Instead, "
    too_large = np.abs(target.mean) + 40 * sd > float(limits.max)
    too_small = (sd > 0) & (sd * float(limits.eps) < float(limits.tiny))
    for i in np.flatnonzero(too_large | too_small):
        raise InputError(
            f"{target.names[i]!r}, with mean {target.mean[i]:g} and sd {sd[i]:g}, is out of the "
            f"range of {dtype}. {wider}change its units."
        )
    tolerance = tolerance_for(target, dtype)
    if exact and tolerance > LOOSEST_TOLERANCE:
        i = (np.abs(target.mean) * reciprocal(sd)).argmax()
        raise InputError(
            f"{dtype} cannot hold {target.names[i]!r}: beside its mean of {target.mean[i]:g}, an "
            f"sd of {sd[i]:g} has too few digits left (the tolerance would be {tolerance:.1e}, "
            f"past {LOOSEST_TOLERANCE:g}). {wider}draw about zero and add the mean later."
        )
    return Promise(target.mean, target.cov, ddof, tolerance if exact else None, bounds)
