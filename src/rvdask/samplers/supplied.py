"""The source of `correct`: rows that the user already has."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.layout import Tile
from rvdask.samplers.source import Source
from rvdask.samplers.streams import Streams


@dataclass(frozen=True, eq=False)
class Pieces:
    """The chunks of a user's array that one task was given. The first starts at ``first_row``."""

    first_row: int = 0
    arrays: Sequence[NDArray[Any]] = ()

    def parts(self, rows: range) -> Iterator[NDArray[Any]]:
        """Yield the parts of the chunks that make up a run of rows."""
        start = self.first_row
        for array in self.arrays:
            if start < rows.stop and start + len(array) > rows.start:
                yield array[max(rows.start - start, 0) : rows.stop - start]
            start += len(array)


@dataclass(frozen=True, eq=False)
class Supplied(Source):
    """Blocks cut from the pieces that Dask hands to a task, however they were chunked.

    With a ``weight_scale``, the last column holds weights, which are multiplied by it.
    """

    weight_scale: float | None = None
    pieces: Pieces = Pieces()

    def fed(self, pieces: Pieces) -> Supplied:
        return replace(self, pieces=pieces)

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        parts = [part[:, : out.shape[-1]] for part in self.pieces.parts(block.rows)]
        np.concatenate(parts, out=out[0])

    def weights(self, block: Tile) -> Array | None:
        if self.weight_scale is None:
            return None
        parts = [part[:, -1] for part in self.pieces.parts(block.rows)]
        return np.concatenate(parts, dtype=np.float64) * self.weight_scale
