"""Where the rows of each group lie in a sample, and how a group is named in a job and a store."""

from __future__ import annotations

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Indices
from rvdask.core.layout import Layout, Tiling

Value = TypeVar("Value")

#: The interval, in rows, at which interleaved groups' rows are counted. Stores depend on it.
COUNTED_ROWS = 2**16


class Place(NamedTuple):
    """A run of one group's own ``rows``, and ``where`` they are among some rows of the sample."""

    group: int
    rows: range
    where: slice | Indices


class Arrangement(ABC):
    """The order of the groups' rows along ``sample``. It is the same in every batch."""

    counts: Sequence[int]

    @abstractmethod
    def places(self, rows: range) -> Iterator[Place]:
        """Yield the groups that have any of these rows of the sample."""

    @abstractmethod
    def rows_of(self, group: int, rows: range) -> tuple[range, slice | Indices]:
        """Return the run of the sample that holds some of a group's rows, and where it has them."""


@dataclass(frozen=True)
class Stacked(Arrangement):
    """One whole group after another.

    >>> list(Stacked((3, 2)).places(range(2, 4)))[1]
    Place(group=1, rows=range(0, 1), where=slice(1, 2, None))
    """

    counts: Sequence[int]

    def places(self, rows: range) -> Iterator[Place]:
        starts = self._starts
        for group in range(bisect_right(starts, rows.start) - 1, bisect_left(starts, rows.stop)):
            start, stop = max(starts[group], rows.start), min(starts[group + 1], rows.stop)
            own = range(start - starts[group], stop - starts[group])
            yield Place(group, own, slice(start - rows.start, stop - rows.start))

    def rows_of(self, group: int, rows: range) -> tuple[range, slice]:
        start = self._starts[group]
        return range(start + rows.start, start + rows.stop), slice(None)

    @cached_property
    def _starts(self) -> list[int]:
        return list(accumulate(self.counts, initial=0))


class Interleaved(Arrangement):
    """Groups in any order.

    Attributes
    ----------
    codes
        Reads the number of the group of each of some rows.
    before
        How many rows each group has before every multiple of `COUNTED_ROWS`, and then in all.
    """

    def __init__(self, codes: Callable[[range], NDArray[Any]], before: NDArray[np.int64]) -> None:
        self.codes, self.before, self.counts = codes, before, before[-1].tolist()

    def places(self, rows: range) -> Iterator[Place]:
        run, lead = divmod(rows.start, COUNTED_ROWS)
        codes = self.codes(range(rows.start - lead, rows.stop))
        firsts = self.before[run] + np.bincount(codes[:lead], minlength=len(self.counts))
        for group, where in members_of(codes[lead:]):
            first = int(firsts[group])
            yield Place(group, range(first, first + len(where)), where)

    def rows_of(self, group: int, rows: range) -> tuple[range, Indices]:
        before = self.before[:, group].tolist()
        first, last = bisect_right(before, rows.start) - 1, bisect_left(before, rows.stop)
        runs = range(first * COUNTED_ROWS, min(last * COUNTED_ROWS, sum(self.counts)))
        found = np.flatnonzero(self.codes(runs) == group)
        where = found[rows.start - before[first] : rows.stop - before[first]]
        return runs[where[0] : where[-1] + 1], where - where[0]


def members_of(codes: NDArray[Any]) -> Iterator[tuple[int, Indices]]:
    """Yield each group that has any of some rows, with the positions of those rows."""
    order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
    for group, where in enumerate(np.split(order, np.cumsum(counts)[:-1])):
        if len(where):
            yield group, where


def measured_units(layout: Layout) -> Tiling:
    """Return the spans that are divided among the groups at once, to be measured.

    Finding the groups' rows takes a chunk of labels. But a chunk of batches has many summaries.
    """
    return layout.blocks if layout.batches else layout.chunks


def joined(groups: Sequence[Mapping[str, Value]]) -> dict[str, Value]:
    """Return what each group keeps by name as one mapping, from which `part_of` takes it again.

    >>> joined([{"mean": 1}, {"mean": 2}])
    {'group0_mean': 1, 'group1_mean': 2}
    """
    return {prefix(i) + name: v for i, named in enumerate(groups) for name, v in named.items()}


def part_of(named: Mapping[str, Value], group: int) -> dict[str, Value]:
    """Return one group's part of what was `joined`."""
    start = prefix(group)
    return {name.removeprefix(start): v for name, v in named.items() if name.startswith(start)}


def prefix(group: int) -> str:
    """Return how the names of a group's arrays begin."""
    return f"group{group}_"
