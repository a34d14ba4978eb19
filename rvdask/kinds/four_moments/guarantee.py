"""The guarantee that a sample's skewness and kurtosis are exact too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.guarantee import BASE_TOLERANCE, MomentGuarantee, ReadArray, Variables
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary
from rvdask.core.power_sums import SKEW_AND_KURTOSIS, four_moments, power_sums

FOUR_MOMENT_TOLERANCE = 1e-10


def four_moment_errors(found: Array, wanted: Array, tolerance: float) -> Array:
    """Return the errors of skewness and kurtosis, scaled so that ``tolerance`` bounds them too.

    Their own bound is 1e-10, and what rounding the stored values can do to a fourth moment.
    """
    fourth = np.fmax(wanted[:, 1], 2 * np.nan_to_num(wanted[:, 0]) ** 2) + 3
    bound = FOUR_MOMENT_TOLERANCE + 2 * fourth * (tolerance - BASE_TOLERANCE)
    return np.where(np.isnan(wanted), 0.0, np.abs(found - wanted) * (tolerance / bound)[:, None])


@dataclass(frozen=True, eq=False, kw_only=True)
class FourMomentSummary(MomentSummary):
    """Adds `power_sums`, which every part must have taken about the same origin and sd."""

    powers: Array

    @classmethod
    def of(cls, moments: MomentSummary, powers: Array) -> FourMomentSummary:
        shared = {field.name: getattr(moments, field.name) for field in fields(MomentSummary)}
        return cls(**shared, powers=powers)

    @property
    def skew_kurt(self) -> Array:
        """The skewness and the kurtosis, shaped (batches, k, 2)."""
        return four_moments(self.powers)[2]

    def merge(self, other: MomentSummary) -> FourMomentSummary:
        assert isinstance(other, FourMomentSummary)
        return self.of(super().merge(other), self.powers + other.powers)


@dataclass(frozen=True, eq=False, kw_only=True)
class FourMomentGuarantee(MomentGuarantee):
    """The skewness and kurtosis in ``skew_kurt``, which is shaped (k, 2), are exact as well."""

    skew_kurt: Array

    def summarise(self, block: Block) -> FourMomentSummary:
        powers = power_sums(block.values, self.mean, np.sqrt(self.cov.diagonal()), block.weights)
        return FourMomentSummary.of(super().summarise(block), powers)

    def error(self, summary: MomentSummary) -> Array:
        assert isinstance(summary, FourMomentSummary)
        if summary.count < 2:  # One row has no skewness or kurtosis to judge.
            return super().error(summary)
        errors = four_moment_errors(
            summary.skew_kurt, self.skew_kurt, self.tolerance or BASE_TOLERANCE
        )
        return np.asarray(np.maximum(super().error(summary), errors.max(axis=(-2, -1))))

    def targets(self, dims: tuple[str, ...]) -> Variables:
        return super().targets(dims) | _named("target", dims, self.skew_kurt)

    def measured(self, summary: MomentSummary, dims: tuple[str, ...]) -> Variables:
        assert isinstance(summary, FourMomentSummary)
        return super().measured(summary, dims) | _named("sample", dims, summary.skew_kurt[0])

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        skew_kurt = np.column_stack(
            [np.asarray(read(f"target_{name}")) for name in SKEW_AND_KURTOSIS]
        )
        moments = MomentGuarantee.restore(read, tolerance=tolerance, ddof=ddof)
        return cls.extending(moments, skew_kurt=skew_kurt)

    def restricted(self, places: Sequence[int]) -> Self:
        return replace(super().restricted(places), skew_kurt=self.skew_kurt[list(places)])

    @property
    def summary_size(self) -> int:
        return super().summary_size + 5 * len(self.skew_kurt)

    def pack(self, summary: MomentSummary) -> Array:
        assert isinstance(summary, FourMomentSummary)
        return np.concatenate([summary.pack(), summary.powers.ravel()])

    def unpack(self, vector: Array) -> FourMomentSummary:
        moments, powers = np.split(vector, [super().summary_size])
        return FourMomentSummary.of(super().unpack(moments), powers.reshape(1, -1, 5))


def _named(prefix: str, dims: tuple[str, ...], values: Array) -> Variables:
    return {
        f"{prefix}_{name}": (dims, values[:, i].copy()) for i, name in enumerate(SKEW_AND_KURTOSIS)
    }
