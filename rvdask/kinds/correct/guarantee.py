"""The guarantee of columns whose values are fixed, so that only their order can be chosen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask, diagonal, outer, reciprocal, restricted
from rvdask.core.guarantee import MomentGuarantee, ReadArray, Variables
from rvdask.core.jit import SMALL, kernel
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, summarise
from rvdask.kinds.correct.swaps import Goal

ALLOWANCES = "_rvdask/allowances"
_RANK_CORR, _RANKS, _RANK_SIZES = "_rvdask/rank_corr", "_rvdask/ranks", "_rvdask/rank_sizes"
#: The rows whose ranks are sought side by side.
_RUN = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class AllowanceGuarantee(MomentGuarantee):
    """The means and variances are exact, and each correlation is within its own allowance.

    ``tolerance`` is the largest allowance. The error is the largest of any entry, unless one is
    beyond its own allowance: it is then as far beyond the tolerance.

    Attributes
    ----------
    allowances
        The most that each entry of the covariance may err, in sd. Each mean has its variance's.
    ranks
        For each column, its rising values above their standardised mid-ranks, or None. A pair that
        has both is held to its entry of ``rank_corr``, in place of its covariance.
    """

    allowances: Array
    ranks: tuple[Array | None, ...]
    rank_corr: Array

    @classmethod
    def within(
        cls, exact: MomentGuarantee, goal: Goal, places: Sequence[int], ranks: Sequence[Array]
    ) -> Self:
        """Return an exact guarantee, eased for the pairs of a goal, which are at ``places``."""
        assert exact.tolerance is not None
        k, pairs = len(exact.mean), np.ix_(places, places)
        allowances, rank_corr = np.full((k, k), exact.tolerance), np.eye(k)
        allowances[pairs] += goal.allowances * (1 - np.eye(len(places)))
        rank_corr[pairs] = goal.corr
        tables = dict(zip(places, ranks, strict=True)) if goal.ranked else {}
        return cls.extending(
            exact,
            tolerance=float(allowances.max()),
            allowances=allowances,
            ranks=tuple(map(tables.get, range(k))),
            rank_corr=rank_corr,
        )

    def summarise(self, block: Block) -> MomentSummary:
        """Return the moments of the values, followed by the ranks of the columns that have any."""
        rows, tables = block.values, [table for table in self.ranks if table is not None]
        if tables:
            starts = np.cumsum([0, *(table.shape[1] for table in tables)])
            flat = np.ascontiguousarray(rows.reshape(-1, rows.shape[-1]))
            rows = _with_ranks(flat, np.flatnonzero(self._is_ranked), np.hstack(tables), starts)
            rows = rows.reshape(*block.values.shape[:-1], rows.shape[-1])
        near = np.r_[self.mean, np.zeros(len(tables))]
        return summarise(rows, self.ddof, block.weights, near, rows.size <= SMALL)

    def error(self, summary: MomentSummary) -> Array:
        assert self.tolerance is not None
        k, scale = len(self.mean), reciprocal(np.sqrt(np.diag(self.cov)))
        errors = np.abs(summary.cov[..., :k, :k] - self.cov) * outer(scale)
        i, j = np.triu_indices(len(ranked := np.flatnonzero(self._is_ranked)), 1)
        of_ranks = summary.cov[..., k:, k:]
        of_ranks = of_ranks * outer(reciprocal(np.sqrt(diagonal(of_ranks))))
        misses = of_ranks[..., i, j] - self.rank_corr[ranked[i], ranked[j]]
        errors[..., ranked[i], ranked[j]] = errors[..., ranked[j], ranked[i]] = np.abs(misses)
        means = self._mean_errors(self._of_values(summary)) * scale
        errors = np.concatenate([errors, means[..., None, :]], axis=-2)
        shares = (errors / np.vstack([self.allowances, np.diag(self.allowances)])).max((-2, -1))
        return np.asarray(np.where(shares <= 1, errors.max(axis=(-2, -1)), shares * self.tolerance))

    def targets(self, dims: tuple[str, ...]) -> Variables:
        arrays = {ALLOWANCES: self.allowances}
        if tables := [table for table in self.ranks if table is not None]:
            sizes = [0.0 if table is None else table.shape[1] for table in self.ranks]
            arrays |= {_RANK_CORR: self.rank_corr, _RANKS: np.hstack(tables)}
            arrays[_RANK_SIZES] = np.array(sizes, np.float64)
        return super().targets(dims) | {name: ((), array) for name, array in arrays.items()}

    def measured(self, summary: MomentSummary, dims: tuple[str, ...]) -> Variables:
        return super().measured(self._of_values(summary), dims)

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        exact = MomentGuarantee.restore(read, tolerance=tolerance, ddof=ddof)
        ranks: tuple[Array | None, ...] = (None,) * len(exact.mean)
        rank_corr, allowances = np.eye(len(ranks)), np.asarray(read(ALLOWANCES))
        if (sizes := read(_RANK_SIZES)) is not None:
            tables = np.hsplit(np.asarray(read(_RANKS)), np.cumsum(sizes[:-1]).astype(int))
            ranks = tuple(table if table.size else None for table in tables)
            rank_corr = np.asarray(read(_RANK_CORR))
        return cls.extending(exact, allowances=allowances, ranks=ranks, rank_corr=rank_corr)

    def restricted(self, places: Sequence[int]) -> Self:
        return replace(
            super().restricted(places),
            allowances=restricted(self.allowances, places),
            ranks=tuple(self.ranks[j] for j in places),
            rank_corr=restricted(self.rank_corr, places),
        )

    @property
    def summary_size(self) -> int:
        return MomentSummary.packed_size(self._width)

    def unpack(self, vector: Array) -> MomentSummary:
        return MomentSummary.unpack(vector, self._width, self.ddof)

    @property
    def _is_ranked(self) -> Mask:
        return np.array([table is not None for table in self.ranks])

    @property
    def _width(self) -> int:
        return len(self.mean) + int(self._is_ranked.sum())

    def _of_values(self, summary: MomentSummary) -> MomentSummary:
        own = slice(len(self.mean))
        origin, offset = summary.origin[..., own], summary.offset[..., own]
        return replace(
            summary, origin=origin, offset=offset, comoment=summary.comoment[..., own, own]
        )


@kernel
def _with_ranks(
    rows: Array, columns: NDArray[np.intp], tables: Array, starts: NDArray[np.intp]
) -> Array:
    """Append some columns' ranks to rows. A search without branches is far quicker than NumPy's."""
    out, k = np.empty((len(rows), rows.shape[1] + len(columns))), rows.shape[1]
    places, values = np.empty(_RUN, np.uint64), np.empty(_RUN)
    for first in range(0, len(rows), _RUN):
        count = min(_RUN, len(rows) - first)
        for i in range(count):
            for j in range(k):
                out[first + i, j] = rows[first + i, j]
        for j in range(len(columns)):
            ends, size = tables[0, starts[j] :], starts[j + 1] - starts[j]
            for i in range(count):
                places[i], values[i] = 0, rows[first + i, columns[j]]
            while size > 1:
                half = np.uint64(size // 2)
                for i in range(count):
                    places[i] += half * np.uint64(ends[places[i] + half - np.uint64(1)] < values[i])
                size -= size // 2
            for i in range(count):
                out[first + i, k + j] = tables[1, starts[j] + np.intp(places[i])]
    return out


def rank_table(values: Array, scores: Array, divisor: int, dtype: str) -> Array:
    """Return a column's entry in `AllowanceGuarantee.ranks`, from the scores of its mid-ranks."""
    return np.array([values.astype(dtype), scores * np.sqrt(divisor)], np.float64)
