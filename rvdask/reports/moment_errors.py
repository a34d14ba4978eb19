"""Tyanev's defects: how a sample's mean and covariance miss their target."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rvdask.core.arrays import Array, outer, reciprocal
from rvdask.model.reference.whitening import Whitener

#: Variances of two axes that differ by less than this share of the largest are lost in rounding.
_TIED = 1e-9


@dataclass(frozen=True, eq=False)
class Defects:
    """The errors of one mean and covariance.

    Attributes
    ----------
    mean_norm
        The length of the whitened error of the mean.
    eigenvalues
        Those of the whitened covariance, largest first. The target's are all 1.
    axis_tilt
        See `tilt`.
    mean_errors, cov_errors
        Each entry's error, in units of the target's sd.
    """

    mean_norm: float
    eigenvalues: Array
    axis_tilt: float | None
    mean_errors: Array
    cov_errors: Array

    @classmethod
    def of(
        cls, mean: Array, cov: Array, target: Array, whitener: Whitener, count: float
    ) -> Defects:
        """Measure moments against the covariance ``target``, and the mean of its whitener."""
        per_sd = reciprocal(np.sqrt(np.diag(target)))
        return cls(
            float(np.linalg.norm(whitener.whiten(mean))),
            eigenvalues_of(whitener.whiten_cov(cov)),
            tilt(target, cov, count),
            (mean - whitener.mean) * per_sd,
            (cov - target) * outer(per_sd),
        )

    @property
    def mean_error(self) -> float:
        return float(np.abs(self.mean_errors).max())

    @property
    def cov_error(self) -> float:
        return float(np.abs(self.cov_errors).max())


def eigenvalues_of(cov: Array) -> Array:
    """Return a covariance's eigenvalues, largest first."""
    return np.asarray(np.linalg.eigvalsh(cov)[::-1], np.float64)


def usual_range(rank: int, count: float) -> tuple[float, float]:
    """Return where the whitened eigenvalues of a random normal sample mostly lie.

    >>> usual_range(4, 16)
    (0.25, 2.25)
    """
    reach = math.sqrt(rank / count)
    return max(1 - reach, 0.0) ** 2, (1 + reach) ** 2


def tilt(cov: Array, other: Array, count: float) -> float | None:
    """Return the largest angle, in degrees, between the principal axes of two covariances.

    Axes of ``cov`` whose lengths ``count`` rows cannot tell apart have no direction of their own,
    so the space that they span is compared instead. A sphere has no axes at all, and gives None.

    >>> round(tilt(np.diag([4.0, 1]), np.array([[2.5, 1.5], [1.5, 2.5]]), 1000), 6)
    45.0
    """
    values, axes = np.linalg.eigh(cov)
    least_step = min(3 / math.sqrt(count), 0.5) * values[1:] + _TIED * values[-1]
    cuts = [0, *(1 + np.flatnonzero(np.diff(values) > least_step)), len(values)]
    if len(cuts) == 2:
        return None
    overlap = axes.T @ np.linalg.eigh(other)[1]
    # What an axis has outside its own space gives the sine, which keeps a small angle's digits.
    outside = (np.delete(overlap[:, a:b], slice(a, b), axis=0) for a, b in pairwise(cuts))
    sine = max(float(np.linalg.norm(part, 2)) for part in outside)
    return math.degrees(math.asin(min(sine, 1.0)))
