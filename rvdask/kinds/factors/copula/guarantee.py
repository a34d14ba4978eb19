"""What is exact about a factor copula's sample. It is measured from the stored values alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from rvdask.core.arrays import Array, Mask, reciprocal
from rvdask.core.guarantee import BOUNDS, WHOLE, Guarantee, ReadArray, Variables, outside_support
from rvdask.core.layout import Block
from rvdask.kinds.factors.copula.discrete import DiscreteColumns
from rvdask.kinds.factors.copula.sums import ColumnSums, weights_of
from rvdask.kinds.factors.copula.target import FactorCopulaTarget
from rvdask.univariate.families.marginal import bounds_of

_FITTED, _COUNTS = "_rvdask/fitted", "_rvdask/counts"


@dataclass(frozen=True, eq=False, kw_only=True)
class ColumnGuarantee(Guarantee[ColumnSums]):
    """Means and variances, whose errors are in the sd, and counts, whose errors are shares of n.

    Attributes
    ----------
    fitted
        The columns whose mean and variance are judged.
    counts
        Three rows: a column, a value, and to within one the number of rows that are below it.
    """

    mean: Array
    sd: Array
    fitted: Mask
    counts: Array
    bounds: Array
    whole: Mask

    @classmethod
    def of(
        cls,
        target: FactorCopulaTarget,
        discrete: DiscreteColumns,
        dtype: str,
        tolerance: float | None,
        ddof: int,
    ) -> Self:
        """Return a job's guarantee. Without a ``tolerance`` it only measures every column."""
        fitted, whole = np.ones(len(target.names), bool), np.zeros(len(target.names), bool)
        fitted[discrete.places] = tolerance is None
        whole[discrete.places] = discrete.are_whole
        return cls(
            mean=target.mean,
            sd=target.sd,
            fitted=fitted,
            counts=np.array([discrete.counted_columns, discrete.counted_values, discrete.expected]),
            bounds=bounds_of(target.marginals, dtype),
            whole=whole,
            tolerance=tolerance,
            ddof=ddof,
        )

    def summarise(self, block: Block) -> ColumnSums:
        centred, (columns, values, _) = block.values - self.mean, self.counts
        is_below = block.values.take(columns.astype(np.intp), axis=-1) < values
        terms = [centred, centred**2, is_below.astype(np.float64)]
        return ColumnSums.of(weights_of(centred, block.weights), terms)

    def error(self, summary: ColumnSums) -> Array:
        k, scale = len(self.mean), reciprocal(self.sd) * self.fitted
        errors = np.abs(summary.means[:, :k]) * scale
        if self._has_variances(summary):
            errors = np.maximum(errors, np.abs(self._variances(summary) - self.sd**2) * scale**2)
        misses = np.abs(summary.sums[:, 2 * k :] - self.counts[2])
        shares = np.where(misses < 1, 0.0, misses / summary.weights[:, :1])
        return np.asarray(np.hstack([errors, shares]).max(axis=-1))

    def violation(self, block: Block, dtype: str) -> str | None:
        return outside_support(block.values, dtype, self.bounds, self.whole)

    def targets(self, dims: tuple[str, ...]) -> Variables:
        arrays: Variables = {
            "target_mean": (dims, self.mean),
            "target_sd": (dims, self.sd),
            _FITTED: ((), self.fitted.astype(np.float64)),
            BOUNDS: ((), self.bounds),
            WHOLE: ((), self.whole.astype(np.float64)),
        }
        return arrays | {_COUNTS: ((), self.counts)} if self.counts.size else arrays

    def measured(self, summary: ColumnSums, dims: tuple[str, ...]) -> Variables:
        arrays: Variables = {"sample_mean": (dims, self.mean + summary.means[0, : len(self.mean)])}
        if self._has_variances(summary):
            arrays["sample_sd"] = dims, np.sqrt(self._variances(summary)[0].clip(min=0))
        return arrays

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        counts = read(_COUNTS)
        return cls(
            mean=np.asarray(read("target_mean")),
            sd=np.asarray(read("target_sd")),
            fitted=np.asarray(read(_FITTED)) > 0,
            counts=np.empty((3, 0)) if counts is None else counts,
            bounds=np.asarray(read(BOUNDS)),
            whole=np.asarray(read(WHOLE)) > 0,
            tolerance=tolerance,
            ddof=ddof,
        )

    @property
    def summary_size(self) -> int:
        return 2 + 2 * len(self.mean) + len(self.counts.T)

    def pack(self, summary: ColumnSums) -> Array:
        return np.concatenate([summary.weights.ravel(), summary.sums.ravel()])

    def unpack(self, vector: Array) -> ColumnSums:
        return ColumnSums(vector[None, :2], vector[None, 2:])

    def _has_variances(self, summary: ColumnSums) -> bool:
        """One row has none."""
        return bool((summary.weights[:, 0] ** 2 > self.ddof * summary.weights[:, 1]).all())

    def _variances(self, summary: ColumnSums) -> Array:
        mean, squares, _ = np.split(summary.means, [len(self.mean), 2 * len(self.mean)], axis=1)
        return np.asarray((squares - mean**2) * summary.unbiasing(self.ddof))
