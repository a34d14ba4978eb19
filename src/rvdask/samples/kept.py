"""Which rows of an input ``dropna`` keeps."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes


@dataclass(frozen=True, eq=False)
class Run:
    """A run of ``length`` rows, of which ``count`` are kept: those whose bit is set, or all."""

    length: int
    count: int
    bits: Bytes | None = None

    @classmethod
    def of(cls, mask: NDArray[np.bool_]) -> Run:
        count = int(mask.sum())
        return cls(len(mask), count, np.packbits(mask) if count < len(mask) else None)

    def mask(self) -> NDArray[np.bool_]:
        if self.bits is None:
            return np.ones(self.length, bool)
        return np.unpackbits(self.bits, count=self.length).view(bool)


@dataclass(frozen=True, eq=False)
class Kept:
    """All the runs of an input, in order."""

    runs: Sequence[Run]

    @cached_property
    def starts(self) -> list[int]:
        """Where each run starts in the input, and where the last one ends."""
        return list(accumulate((run.length for run in self.runs), initial=0))

    @cached_property
    def places(self) -> list[int]:
        """Where each run starts in the result, and where the last one ends."""
        return list(accumulate((run.count for run in self.runs), initial=0))

    @property
    def dropped(self) -> int:
        return self.starts[-1] - self.places[-1]

    @property
    def index(self) -> slice | NDArray[np.bool_]:
        """What picks the kept rows out of the whole input."""
        return np.concatenate([run.mask() for run in self.runs]) if self.dropped else slice(None)

    def read(self, read: Callable[[range], NDArray[Any]], rows: range) -> NDArray[Any]:
        """Return some of the result's rows, from a function that reads the input's."""
        if not self.dropped:
            return read(rows)
        first, stop = bisect_right(self.places, rows.start) - 1, bisect_left(self.places, rows.stop)
        mask = np.concatenate([run.mask() for run in self.runs[first:stop]])
        values = read(range(self.starts[first], self.starts[stop]))[mask]
        return values[rows.start - self.places[first] :][: len(rows)]
