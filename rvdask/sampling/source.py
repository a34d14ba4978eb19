"""What the pipeline asks of anything that supplies raw rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import RUN_VALUES, Block, Pieces, Span, Tile, Tiling
from rvdask.sampling.streams import Streams


class Source(ABC):
    """Raw rows, as a pure function of the seed and of a block's position.

    A source has no cursor, so a second pass, a retry and a resume all see the same numbers,
    and a late block costs what an early one does. It is pickled to reach the workers.
    """

    #: The most values that `read_blocks` is asked for.
    run_values: ClassVar[int] = RUN_VALUES

    @property
    def is_weighted(self) -> bool:
        """Whether the rows have `weights`."""
        return False

    @abstractmethod
    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        """Write a block into ``out``, which is C-contiguous and (batches, rows, width).

        A block is a run of one batch's rows, or several whole batches. ``block.index`` is
        its number within its batch. Its first row is a multiple of the full block length,
        which is a power of two.
        """

    def weights(self, streams: Streams, block: Tile) -> Array:
        """Return the relative weights of a block's rows, shaped (batches, rows)."""
        return np.ones(block.shape)

    def read(self, out: Array, streams: Streams, block: Tile) -> Block:
        """Fill ``out``, and return it with its weights."""
        self.fill(out, streams, block)
        return Block(block, out, self.weights(streams, block) if self.is_weighted else None)

    def read_blocks(self, out: Array, streams: Streams, run: Tile, blocks: Tiling) -> Block:
        """Do as `read` does, for a run of several full blocks of one batch."""
        read = [self.read(out[block.within(run)], streams, block) for block in blocks.over(run)]
        weights = [block.weights for block in read if block.weights is not None]
        return Block(run, out, np.concatenate(weights, axis=1) if weights else None)

    def sums(
        self, streams: Streams, span: Span, blocks: Tiling, width: int
    ) -> tuple[Array, Array] | None:
        """Return the sums of one batch's rows over several blocks, and those of their products.

        It is None unless the rows are centred on zero, and this is quicker than reading them.
        """
        return None

    def with_pieces(self, pieces: Pieces) -> Source:
        """Return this source, ready to read the pieces of input that a task was given."""
        return self
