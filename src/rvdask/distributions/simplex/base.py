"""What every law of probability vectors has in common."""

from abc import abstractmethod

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.core.layout import Tile
from rvdask.samplers.source import Source
from rvdask.samplers.streams import Purpose, Streams, Words

#: Plain sums of so many values err by under 4e-15, even if every rounding goes one way.
_RUN = 32

#: How far a probability vector's sum may be from 1.
SUM_TOLERANCE = {"float64": 1e-14, "float32": 2.0**-23}


class Law(Source):
    """Independent vectors of ``states`` probabilities, drawn in turn from each block's stream."""

    states: int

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
    """Add runs of positive values plainly, and the runs' sums with Neumaier's compensation."""
    total = lost = 0.0
    for start in range(0, len(values), _RUN):
        part = 0.0
        for value in values[start : start + _RUN]:
            part += value
        larger, smaller = max(total, part), min(total, part)
        total = larger + smaller
        lost += (larger - total) + smaller
    return total + lost
