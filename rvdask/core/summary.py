"""Summaries of rows: what a pass reduces, by merging those of its parts."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from rvdask.core.arrays import Array


class Mergeable(Protocol):
    """Whatever is known of some rows, and can be joined with what is known of the next ones."""

    def merge(self, other: Self) -> Self: ...


Part = TypeVar("Part", bound=Mergeable)


@dataclass(frozen=True, eq=False)
class Summary(ABC):
    """Statistics of the same rows in each of a stack of batches.

    A subclass adds fields and `merge`. The first axis of each array field runs over the batches.
    """

    @abstractmethod
    def merge(self, other: Self) -> Self:
        """Return the summary of these rows and another's, in the same batches."""

    def statistics(self) -> dict[str, Array]:
        """Return, by name, what a store keeps of the raw rows' summary."""
        return {}

    def select(self, which: int | slice) -> Self:
        """Return the summary of some of the batches."""
        return replace(self, **{name: a[which].copy() for name, a in self._arrays().items()})

    def followed_by(self, others: Sequence[Self]) -> Self:
        """Return one stack of these batches and the next ones."""
        arrays = [stack._arrays() for stack in (self, *others)]
        joined: dict[str, Any] = {
            name: np.concatenate([each[name] for each in arrays]) for name in arrays[0]
        }
        return replace(self, **joined)

    def _arrays(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}


SummaryType = TypeVar("SummaryType", bound=Summary)


def concatenate(stacks: Sequence[SummaryType]) -> SummaryType:
    """Join the summaries of neighbouring batches into one stack."""
    return stacks[0].followed_by(stacks[1:]) if stacks[1:] else stacks[0]


class RunningMerge(Generic[Part]):
    """Merges parts pairwise as they come, so that rounding and memory grow only with their log."""

    def __init__(self) -> None:
        self.count = 0
        self._pending: list[Part] = []

    def add(self, part: Part) -> None:
        self.count += 1
        self._pending.append(part)
        for _ in range((self.count & -self.count).bit_length() - 1):
            self._merge_last()

    def total(self) -> Part:
        """Return all the parts as one. No other may be added afterwards."""
        while len(self._pending) > 1:
            self._merge_last()
        return self._pending[0]

    def _merge_last(self) -> None:
        self._pending[-2:] = [self._pending[-2].merge(self._pending[-1])]


def merge_all(parts: Iterable[Part]) -> Part:
    """Merge some parts, as `RunningMerge` does."""
    merged: RunningMerge[Part] = RunningMerge()
    for part in parts:
        merged.add(part)
    return merged.total()
