"""What the forced and quasi-random samplers share."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.core.layout import Tile
from rvdask.sampling.normal import Normal
from rvdask.sampling.scrambling import derive
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Purpose, Streams, Words


@dataclass(frozen=True, kw_only=True)
class PointSet(Source):
    """Evenly spread normal points in the first columns, and plain draws in any others.

    Attributes
    ----------
    n
        The rows of each batch.
    forced
        How many columns the points fill.
    scramble
        Whether the seed randomises the points, afresh for each batch.
    mirrored
        Whether only ``n // 2`` rows are drawn, each to be followed by its negative.
    """

    n: int
    forced: int
    scramble: bool = True
    mirrored: bool = False

    @abstractmethod
    def draw(self, columns: Array, rows: range, keys: Words) -> None:
        """Write normal values into ``columns``, which is (batches, forced, rows).

        ``keys`` (batches, forced) holds random bits, the same for every block of a batch.
        """

    def check(self, k: int) -> None:
        """Refuse settings that cannot hold, for rows of k variables."""

    def hazard(self, k: int, batches: int) -> str | None:
        """Return what the user should be warned of, if anything."""
        return None

    def multiple(self) -> tuple[int, str] | None:
        """Return what ``n`` must be a multiple of, and why, if the points come in groups."""
        return None

    def least_rows(self, rank: int, batches: int) -> tuple[int, str] | None:
        """Return how many rows a rank takes, and why, if that may be more than for plain draws."""
        return None

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        batches, rows, k = out.shape
        if self.forced < k:
            Normal().fill(out, streams, block)
        if self.scramble:
            states = streams.states(Purpose.SCRAMBLE, block.batches)
        else:
            states = np.zeros((batches, 4), np.uint64)
        keys = np.empty((batches, self.forced), np.uint64)
        columns = np.empty((batches, self.forced, rows))
        _derive_keys(keys, states)
        self.draw(columns, block.rows, keys)
        _transpose(out, columns)


@kernel
def _derive_keys(keys: Words, states: Words) -> None:
    for batch in range(keys.shape[0]):
        for column in range(keys.shape[1]):
            keys[batch, column] = derive(states[batch, 0], column) ^ states[batch, 1]


@kernel
def _transpose(out: Array, columns: Array) -> None:
    """Copy in squares of a few cache lines, since both strides may be large powers of two."""
    batches, width, rows = columns.shape
    for batch in range(batches):
        for left in range(0, width, 8):
            for top in range(0, rows, 8):
                for column in range(left, min(left + 8, width)):
                    for row in range(top, min(top + 8, rows)):
                        i, j = np.uint64(row), np.uint64(column)  # No test for a negative index.
                        out[batch, i, j] = columns[batch, j, i]
