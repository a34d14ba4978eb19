"""Sources that change the signs of another source's values."""

from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Tile
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams


def pairs_of(block: Tile) -> Tile:
    """Return the block that has one row for each of a block's pairs."""
    return replace(block, rows=range(block.rows.start // 2, block.rows.stop // 2))


@dataclass(frozen=True)
class Antithetic(Source):
    """Each row of a source, followed by its negative.

    Full blocks have an even length, so no pair is ever split between two. A weighted source
    must give the weights that a row and its negative share.
    """

    source: Source

    @property
    def is_weighted(self) -> bool:
        return self.source.is_weighted

    def weights(self, streams: Streams, block: Tile) -> Array:
        return self.source.weights(streams, pairs_of(block)).repeat(2, axis=1)

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        batches, rows, k = out.shape
        half = np.empty((batches, rows // 2, k))
        self.source.fill(half, streams, pairs_of(block))
        out[:, 0::2] = half
        np.negative(half, out=out[:, 1::2])


@dataclass(frozen=True)
class Flipped(Source):
    """A source with some columns negated."""

    source: Source
    columns: tuple[int, ...]

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        self.source.fill(out, streams, block)
        signs = np.ones(out.shape[-1])
        signs[list(self.columns)] = -1.0
        out *= signs
