"""Each variable by itself: the range, skewness and kurtosis of its values, beside its target's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, reciprocal
from rvdask.core.moments import MomentSummary
from rvdask.core.power_sums import four_moments, power_sums, standardised
from rvdask.model.reference import Reference


@dataclass(frozen=True, eq=False)
class Profile:
    """The least and greatest value of each variable, and the sums of its powers 0 to 4.

    The powers are of ``(value - centre) / range``, so they neither overflow nor cancel, however
    far the rows are from their target. Rows without weight take no part.
    """

    least: Array
    greatest: Array
    centre: Array
    powers: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Profile | None:
        """Return the profile of some rows, or None if none has a weight."""
        if not weights.all():
            values, weights = values[weights > 0], weights[weights > 0]
        if not len(values):
            return None
        columns = np.ascontiguousarray(values.T)
        least, greatest = columns.min(axis=1), columns.max(axis=1)
        centre = (columns @ weights / weights.sum()).clip(least, greatest)
        powers = power_sums(values[None], centre, greatest - least, weights[None])[0]
        return cls(least, greatest, centre, powers)

    def merge(self, other: Profile) -> Profile:
        least = np.minimum(self.least, other.least)
        greatest = np.maximum(self.greatest, other.greatest)
        share = other.powers[:, 0] / (self.powers[:, 0] + other.powers[:, 0])
        centre = self.centre + share * (other.centre - self.centre)
        first, second = (part._powers_about(centre, greatest - least) for part in (self, other))
        return Profile(least, greatest, centre, first + second)

    def skew_and_kurtosis(self) -> Array:
        """Return the skewness and the excess kurtosis, shaped (2, k). A constant's are NaN."""
        return four_moments(self.powers)[2].T

    def _powers_about(self, centre: Array, scale: Array) -> Array:
        per_scale = reciprocal(scale)
        stretch = (self.greatest - self.least) * per_scale
        powers = self.powers * stretch[:, None] ** np.arange(5)
        return standardised(powers, (centre - self.centre) * per_scale, np.ones(len(scale)))


@dataclass(frozen=True, eq=False)
class Figures:
    """What a report's first table shows of each variable. One that is missing is not finite."""

    mean: Array
    sd: Array
    skew: Array
    kurtosis: Array
    min: Array
    max: Array

    @classmethod
    def achieved(cls, moments: MomentSummary, profile: Profile) -> Figures:
        sd = np.sqrt(np.diag(moments.cov).clip(min=0))
        skew, kurtosis = profile.skew_and_kurtosis()
        return cls(moments.mean, sd, skew, kurtosis, profile.least, profile.greatest)

    @classmethod
    def wanted(cls, reference: Reference) -> Figures:
        mean, sd = reference.target_mean, reference.target_sd
        skew, kurtosis = (
            np.where(sd > 0, np.nan if values is None else values, np.nan)
            for values in (reference.target_skew, reference.kurtosis)
        )
        lower, upper = reference.support
        mean, sd = (
            np.where(reference.has_mean, mean, np.nan),
            np.where(reference.has_sd, sd, np.nan),
        )
        return cls(mean, sd, skew, kurtosis, lower, upper)
