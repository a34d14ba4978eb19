"""What is exact about a sample with groups: each group's own guarantee, over its own rows."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Self

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.groups import Arrangement, Interleaved, measured_units, prefix
from rvdask.core.guarantee import WHOLE, Guarantee, ReadArray, Variables
from rvdask.core.layout import BLOCK_VALUES, MIN_BLOCK_ROWS, Block, Layout, Span, Tiling
from rvdask.core.summary import Summary, merge_all
from rvdask.files.store.backend import RECORDS

#: Each group's tolerance, or NaN; and the counts by which interleaved groups are found.
TOLERANCES, COUNTS = f"{RECORDS}/group_tolerances", f"{RECORDS}/group_counts"


def stored_name(group: int, name: str) -> str:
    """Return where a store keeps one of the arrays of a group's guarantee."""
    return f"{RECORDS}/{prefix(group)}{name.removeprefix(f'{RECORDS}/')}"


@dataclass(frozen=True, eq=False)
class GroupSummary(Summary):
    """The summary of each group that has any of some rows, by its number."""

    parts: dict[int, Summary]

    def merge(self, other: GroupSummary) -> GroupSummary:
        both = {i: part.merge(other.parts[i]) for i, part in self.parts.items() if i in other.parts}
        return GroupSummary(self.parts | other.parts | both)

    def select(self, which: int | slice) -> GroupSummary:
        return GroupSummary({i: part.select(which) for i, part in self.parts.items()})

    def followed_by(self, others: Sequence[GroupSummary]) -> GroupSummary:
        parts = self.parts.items()
        return GroupSummary({i: s.followed_by([o.parts[i] for o in others]) for i, s in parts})


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupGuarantee(Guarantee[GroupSummary]):
    """Every group meets its own guarantee. The tolerance is the widest of theirs."""

    groups: Sequence[Guarantee[Any]]
    arrangement: Arrangement

    @classmethod
    def of(cls, groups: Sequence[Guarantee[Any]], arrangement: Arrangement) -> Self:
        widest = max((g.tolerance for g in groups if g.tolerance is not None), default=None)
        return cls(groups=groups, arrangement=arrangement, tolerance=widest, ddof=groups[0].ddof)

    def blocks(self, layout: Layout) -> Tiling:
        return measured_units(layout)

    def summarise(self, block: Block) -> GroupSummary:
        return merge_all(
            GroupSummary({i: self.groups[i].summarise(part)}) for i, part in self._divided(block)
        )

    def violation(self, block: Block, dtype: str) -> str | None:
        found = (self.groups[i].violation(part, dtype) for i, part in self._divided(block))
        return next(filter(None, found), None)

    def error(self, summary: GroupSummary) -> Array:
        """Return the largest error of any group.

        One that is past its group's own tolerance is scaled to be as far past the widest.
        """
        errors = []
        for i, group in enumerate(self.groups):
            error = group.error(summary.parts[i])
            if group.tolerance and self.tolerance:
                error = (
                    np.where(error > group.tolerance, self.tolerance / group.tolerance, 1) * error
                )
            elif self.tolerance:  # This group is not exact, and needs only to be finite.
                error = np.where(np.isfinite(error), 0.0, error)
            errors.append(error)
        return np.asarray(np.max(errors, axis=0))

    def targets(self, dims: tuple[str, ...]) -> Variables:
        tolerances = np.array([group.tolerance or math.nan for group in self.groups])
        own = [group.targets(dims) for group in self.groups]
        arrays = _hidden(own)
        if all(WHOLE in each for each in own):
            arrays[WHOLE] = (), np.min([each[WHOLE][1] for each in own], axis=0)
        if isinstance(self.arrangement, Interleaved):
            arrays[COUNTS] = (), self.arrangement.before
        return arrays | {TOLERANCES: ((), tolerances)}

    def measured(self, summary: GroupSummary, dims: tuple[str, ...]) -> Variables:
        return _hidden([g.measured(summary.parts[i], dims) for i, g in enumerate(self.groups)])

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        raise TypeError("Each group's model restores its guarantee: see Grouped.stored_guarantee.")

    @property
    def summary_size(self) -> int:
        return self._starts[-1]

    def pack(self, summary: GroupSummary) -> Array:
        """Return a flag for each group that has any rows, and then each group's own vector."""
        vector, starts = np.zeros(self.summary_size), self._starts
        for i, part in summary.parts.items():
            vector[i], vector[starts[i] : starts[i + 1]] = 1.0, self.groups[i].pack(part)
        return vector

    def unpack(self, vector: Array) -> GroupSummary:
        flags, *parts = np.split(vector, self._starts[:-1])
        present = np.flatnonzero(flags).tolist()
        return GroupSummary({i: self.groups[i].unpack(parts[i]) for i in present})

    @property
    def _starts(self) -> list[int]:
        return list(accumulate((g.summary_size for g in self.groups), initial=len(self.groups)))

    def _divided(self, block: Block) -> Iterator[tuple[int, Block]]:
        """Yield each group's rows, by its own row numbers, in runs that fit the cache."""
        step = max(BLOCK_VALUES // block.values.shape[-1], MIN_BLOCK_ROWS)
        for group, rows, where in self.arrangement.places(block.span.rows):
            weights = None if block.weights is None else block.weights[:, where]
            whole = Block(Span(block.span.batches, rows), block.values[:, where], weights)
            for start in range(0, len(rows), step):
                part = whole.cut(Span(block.span.batches, rows[start : start + step]))
                yield group, Block(part.span, np.ascontiguousarray(part.values), part.weights)


def _hidden(groups: Sequence[Variables]) -> Variables:
    """Name each group's arrays apart, with dims of their own, since their shapes may differ."""
    arrays: Variables = {}
    for i, variables in enumerate(groups):
        for name, (_, values) in variables.items():
            stem = stored_name(i, name).removeprefix(f"{RECORDS}/")
            arrays[stored_name(i, name)] = tuple(f"{stem}_{a}" for a in range(values.ndim)), values
    return arrays
