"""What every distribution of probability vectors has in common."""

import math
from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np

from rvdask.core.arrays import Array, Indices
from rvdask.core.errors import InputError
from rvdask.core.jit import kernel
from rvdask.core.job import Job
from rvdask.core.layout import Tile
from rvdask.kinds.simplex.laws.component import Component
from rvdask.kinds.simplex.laws.variates import next_index
from rvdask.options import SimplexName
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Purpose, Streams, Words, load

#: The longest uncompensated sum. It errs by under 4e-15, even if every rounding goes one way.
_RUN = 32
#: The closed ranges of the parameters that set a spread. Rejection slows down as the width grows.
_RANGES = {"sigma": (1e-9, 1.0), "width": (0.01, 10.0)}

#: How far a probability vector's sum may be from 1.
SUM_TOLERANCE = {"float64": 1e-14, "float32": 2.0**-23}


@dataclass(frozen=True, eq=False)
class SimplexDistribution(Source):
    """Independent vectors of ``states`` probabilities."""

    states: int

    @property
    def mean(self) -> Array | float:
        """The mean, which broadcasts to the shape of one vector or transition matrix."""
        return 1 / self.states

    @abstractmethod
    def marginal(self, column: int) -> Component:
        """Return the distribution of one column of a flattened vector or transition matrix."""

    @property
    @abstractmethod
    def settings(self) -> Job:
        """The option ``law`` and its parameters, as a job records them."""


class Dense(SimplexDistribution):
    """Vectors that are drawn whole. A subclass's fields are the options that it takes."""

    #: The value of the option ``law`` that chooses it.
    name: ClassVar[SimplexName]

    @classmethod
    def parameters(cls) -> list[str]:
        return [field.name for field in fields(cls) if field.name != "states"]

    @property
    def settings(self) -> Job:
        return {"law": self.name, **{name: getattr(self, name) for name in self.parameters()}}

    def check(self, counted: str) -> None:
        """Refuse parameters that are out of range. ``counted`` is the option behind ``states``."""
        for name, (least, most) in _RANGES.items():
            if not least <= (value := getattr(self, name, least)) <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {value:g}.")

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        stream = streams.states(Purpose.SIMPLEX, block.batches, block.index)
        self.draw(out.reshape(-1, self.states), stream)

    @abstractmethod
    def draw(self, vectors: Array, stream: Words) -> None:
        """Fill an array shaped (count, states) from the one state that ``stream`` holds."""


@kernel
def normalise(vectors: Array) -> None:
    """Divide each row by its sum, which leaves it within 1e-14 of 1 for any number of states."""
    states = vectors.shape[1]
    for i in range(vectors.shape[0]):
        total = 0.0
        if states <= _RUN:
            for j in range(states):
                total += vectors[i, j]
        else:
            total = _long_sum(vectors[i])
        scale = 1 / total
        for j in range(states):
            # The product can fall a bit short of 1, and an absorbing state must not leak.
            vectors[i, j] = 1.0 if vectors[i, j] == total else vectors[i, j] * scale


@kernel
def _long_sum(values: Array) -> float:
    """Add runs of positive values directly, and the runs' sums with Neumaier's compensation."""
    total = lost = 0.0
    for start in range(0, len(values), _RUN):
        part = 0.0
        for value in values[start : start + _RUN]:
            part += value
        larger, smaller = max(total, part), min(total, part)
        total = larger + smaller
        lost += (larger - total) + smaller
    return total + lost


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
