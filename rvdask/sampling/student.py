"""The multivariate t: normal rows, each divided by the root of its own chi-squared value."""

import math
from dataclasses import dataclass

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.core.layout import Tile
from rvdask.sampling.gamma import next_gamma
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Purpose, Streams, Words, load


@dataclass(frozen=True)
class Student(Source):
    """Rows of the multivariate t with unit covariance, which needs ``df > 2``.

    If the normal rows come in mirrored pairs, each pair shares a radius and so stays mirrored.
    """

    normal: Source
    df: float
    paired: bool = False

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        self.normal.fill(out, streams, block)
        scale_rows(out, streams, block, self.df, self.paired)


def scale_rows(rows: Array, streams: Streams, block: Tile, df: float, paired: bool) -> None:
    """Multiply each of a block's rows by the factor that makes a normal row a t."""
    _scale_rows(rows, streams.states(Purpose.RADIUS, block.batches, block.index), df / 2, paired)


@kernel
def _scale_rows(rows: Array, states: Words, shape: float, paired: bool) -> None:
    for batch in range(rows.shape[0]):
        state, factor = load(states, batch), 1.0
        for i in range(rows.shape[1]):
            if not (paired and i % 2):
                gamma, state = next_gamma(shape, state)
                factor = math.sqrt((shape - 1.0) / gamma)
            for j in range(rows.shape[2]):
                rows[batch, i, j] *= factor
