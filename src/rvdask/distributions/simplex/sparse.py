"""Sparse vectors: a law on a few states, which are chosen afresh for each vector."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.core.layout import Tile
from rvdask.distributions.simplex.base import Law
from rvdask.distributions.simplex.variates import next_index
from rvdask.samplers.source import Source
from rvdask.samplers.streams import Purpose, Streams, Words, load


@dataclass(frozen=True, eq=False)
class Sparse(Source):
    """The vectors of ``law``, each spread over a random choice among ``states`` states."""

    law: Law
    states: int

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        vectors = out.reshape(-1, self.states)
        values = np.empty((len(vectors), self.law.states))
        self.law.fill(values, streams, block)
        vectors.fill(0.0)
        stream = streams.states(Purpose.SUPPORT, block.batches, block.index)
        _scatter(values, vectors, np.arange(self.states), stream)


@kernel
def _scatter(values: Array, vectors: Array, order: NDArray[np.intp], stream: Words) -> None:
    state = load(stream, 0)
    for i in range(values.shape[0]):
        # The start of a shuffle is a fair choice, whatever order the last row left behind.
        for j in range(values.shape[1]):
            step, state = next_index(len(order) - j, state)
            order[j], order[j + step] = order[j + step], order[j]
            vectors[i, order[j]] = values[i, j]
