"""The source of `correct`: rows that the user already has."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Pieces, Tile
from rvdask.samplers.source import Source
from rvdask.samplers.streams import Streams


@dataclass(frozen=True, eq=False)
class Supplied(Source):
    """Blocks cut from the pieces that Dask hands to a task, however they were chunked.

    With a ``weight_scale``, the last column holds weights, which are multiplied by it.
    """

    weight_scale: float | None = None
    pieces: Pieces = field(default_factory=Pieces)

    @property
    def is_weighted(self) -> bool:
        return self.weight_scale is not None

    def fed(self, pieces: Pieces) -> Supplied:
        return replace(self, pieces=pieces)

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        parts = [part[:, : out.shape[-1]] for part in self.pieces.parts(block.rows)]
        np.concatenate(parts, out=out[0])

    def weights(self, streams: Streams, block: Tile) -> Array:
        assert self.weight_scale is not None
        parts = [part[:, -1] for part in self.pieces.parts(block.rows)]
        return np.concatenate(parts, dtype=np.float64)[None] * self.weight_scale
