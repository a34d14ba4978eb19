"""The guarantee of batches whose counts are rounded by chance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from rvdask.core.arrays import Array, diagonal, outer, reciprocal
from rvdask.core.guarantee import ReadArray, Variables
from rvdask.core.moments import MomentSummary
from rvdask.kinds.correct.guarantee import AllowanceGuarantee

SLACK = "_rvdask/slack"


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundedGuarantee(AllowanceGuarantee):
    """Discrete columns' means and variances have some slack, and correlations use a batch's own.

    Attributes
    ----------
    slack
        The most that each mean and each variance may err, in sd, shaped (2, width). It is 0 for
        a continuous column. Errors within it do not count towards ``max_error``.
    """

    slack: Array = field(default_factory=lambda: np.zeros((2, 0)))

    def error(self, summary: MomentSummary) -> Array:
        assert self.tolerance is not None
        k, width = len(self.mean), summary.offset.shape[-1]
        ranked = np.flatnonzero(self._is_ranked)
        wanted = np.zeros((width, width))
        wanted[:k, :k], wanted[k:, k:] = self.cov, self.rank_corr[np.ix_(ranked, ranked)]
        is_rounded = np.r_[self.slack[0] > 0, np.ones(len(ranked), bool)]
        per_sd = reciprocal(np.sqrt(np.diag(wanted)))
        ratios = np.where(is_rounded, diagonal(summary.cov).clip(min=0) * per_sd**2, 1.0)
        shifts = ((summary.origin[..., :k] - self.mean) + summary.offset[..., :k]) * is_rounded[:k]
        own = np.abs(np.stack([shifts * per_sd[:k], ratios[..., :k] - 1], axis=-2))
        shares = (own * reciprocal(self.slack)).max(axis=(-2, -1))

        # What is left is judged as if the counts had given the target's means and variances.
        sizes, offset = outer(np.sqrt(ratios)), summary.offset.copy()
        cov = wanted + (summary.cov - wanted * sizes) / sizes.clip(min=1)
        offset[..., :k] -= shifts
        comoment = cov * summary.divisor[..., None, None]
        error = super().error(replace(summary, offset=offset, comoment=comoment))
        return np.asarray(np.where(shares <= 1, error, np.maximum(error, shares * self.tolerance)))

    def targets(self, dims: tuple[str, ...]) -> Variables:
        return super().targets(dims) | {SLACK: ((), self.slack)}

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        allowed = super().restore(read, tolerance=tolerance, ddof=ddof)
        return replace(allowed, slack=np.asarray(read(SLACK)))

    def restricted(self, places: Sequence[int]) -> Self:
        return replace(super().restricted(places), slack=self.slack[:, list(places)])
