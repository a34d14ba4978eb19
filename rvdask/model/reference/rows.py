"""A run of a sample's rows, as a report reads them."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.cancellation import stop_if_cancelled

#: A slab is long enough to make up for visiting every series' bins, and no longer.
_SLAB_VALUES, _MIN_SLAB_ROWS = 2**19, 512


@dataclass(frozen=True, eq=False)
class RowBatch:
    """Rows as they were stored, shaped (rows, width), from the row numbered ``first``."""

    first: int
    values: NDArray[Any]
    weights: Array | None = None

    def picked(self, columns: list[int] | None) -> Array:
        """Return some columns, or all, as float64."""
        return np.ascontiguousarray(self.values[:, columns or slice(None)], np.float64)

    def slabs(self) -> Iterator[RowBatch]:
        """Yield the rows in runs that fit the cache."""
        step = max(_SLAB_VALUES // self.values.shape[1], _MIN_SLAB_ROWS)
        for start in range(0, len(self.values), step):
            stop_if_cancelled()
            run = slice(start, start + step)
            weights = None if self.weights is None else self.weights[run]
            yield RowBatch(self.first + start, self.values[run], weights)

    def generator(self, purpose: int) -> np.random.Generator:
        """Return a stream that depends on the rows alone, so that a report is repeatable."""
        content = zlib.crc32(self.values[:64].astype("<f8").tobytes())
        return np.random.default_rng([purpose, content, self.first])
