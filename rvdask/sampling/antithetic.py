"""Sources that change the signs of another source's values."""

from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Tile
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams


@dataclass(frozen=True)
class Antithetic(Source):
    """Each row of a source, followed by its negative.

    Full blocks have an even length, so no pair is ever split between two.
    """

    source: Source

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        batches, rows, k = out.shape
        half = np.empty((batches, rows // 2, k))
        drawn = range(block.rows.start // 2, block.rows.stop // 2)
        self.source.fill(half, streams, replace(block, rows=drawn))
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
