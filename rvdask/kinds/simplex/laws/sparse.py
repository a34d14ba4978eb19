"""Sparse vectors: a distribution on a few states, which are chosen afresh for each vector."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array, Indices
from rvdask.core.jit import kernel
from rvdask.core.job import Job
from rvdask.core.layout import Tile
from rvdask.kinds.simplex.laws.base import Dense, SimplexDistribution
from rvdask.kinds.simplex.laws.component import Component
from rvdask.kinds.simplex.laws.variates import next_index
from rvdask.sampling.streams import Purpose, Streams, Words, load


@dataclass(frozen=True, eq=False)
class Sparse(SimplexDistribution):
    """The vectors of ``dense``, each spread over a random choice among ``states`` states."""

    dense: Dense

    @property
    def settings(self) -> Job:
        return self.dense.settings | {"nonzeros": self.dense.states}

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        vectors = out.reshape(-1, self.states)
        values = np.empty((len(vectors), self.dense.states))
        self.dense.fill(values, streams, block)
        vectors.fill(0.0)
        stream = streams.states(Purpose.SUPPORT, block.batches, block.index)
        _scatter(values, vectors, np.arange(self.states), stream)

    def marginal(self, column: int) -> Component:
        chosen, chance = self.dense.marginal(0), self.dense.states / self.states
        atoms = {value: mass * chance for value, mass in chosen.atoms.items()}
        atoms[0.0] = atoms.get(0.0, 0.0) + 1 - chance
        variance = chance * (chosen.sd**2 + (1 - chance) * chosen.mean**2)
        return replace(chosen, mean=chance * chosen.mean, sd=math.sqrt(variance), atoms=atoms)


@kernel
def _scatter(values: Array, vectors: Array, order: Indices, stream: Words) -> None:
    state = load(stream, 0)
    for i in range(values.shape[0]):
        # The start of a shuffle is a fair choice, whatever order the last row left behind.
        for j in range(values.shape[1]):
            step, state = next_index(len(order) - j, state)
            order[j], order[j + step] = order[j + step], order[j]
            vectors[i, order[j]] = values[i, j]
