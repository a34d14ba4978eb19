"""The Dirichlet law: independent gamma values, divided by their sum."""

import math
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.distributions.simplex.base import Law, normalise
from rvdask.distributions.simplex.variates import exponential_of, next_erlang
from rvdask.samplers.gamma import next_gamma
from rvdask.samplers.streams import Words, load, next_bits

#: `Flat` takes bits from so many generators, so many times each in a round. This fixes its values.
_LANES, _STEPS = 32, 8


@dataclass(frozen=True)
class Flat(Law):
    """Normalised exponentials: the uniform law on the simplex, a Dirichlet with alpha 1."""

    states: int

    def draw(self, vectors: Array, stream: Words) -> None:
        _exponentials(vectors.reshape(-1), stream)
        normalise(vectors)


@dataclass(frozen=True, eq=False)
class Dirichlet(Law):
    """Vectors that take the rows of ``alpha`` in turn. Where it is 0, so are they."""

    states: int
    alpha: Array

    def draw(self, vectors: Array, stream: Words) -> None:
        _gammas(vectors, np.array(self.alpha, ndmin=2, order="C"), stream)
        normalise(vectors)


@kernel
def _exponentials(values: Array, stream: Words) -> None:
    """Draw Exp(1) values from SFC64 generators that the stream seeds, run side by side in SIMD."""
    state = load(stream, 0)
    lanes, bits = np.empty(4 * _LANES, np.uint64), np.empty(_STEPS * _LANES, np.uint64)
    for i in range(len(lanes)):
        lanes[i], state = next_bits(state)
    for start in range(0, len(values), len(bits)):
        for a in range(_LANES):
            b, c, counter = a + _LANES, a + 2 * _LANES, a + 3 * _LANES
            lane = lanes[a], lanes[b], lanes[c], lanes[counter]
            for step in range(_STEPS):
                bits[step * _LANES + a], lane = next_bits(lane)
            lanes[a], lanes[b], lanes[c], lanes[counter] = lane
        part = values[start : start + len(bits)]
        for i in range(len(part)):
            part[i], state = exponential_of(bits[i], state)


@kernel
def _gammas(vectors: Array, alpha: Array, stream: Words) -> None:
    """Draw gamma values, each row on a scale of its own.

    Below a shape of 1, Gamma(a) is Gamma(a + 1) exp(-E / a), and for a tiny shape that factor
    underflows. So the factors wait as exponents until the row's largest can be taken out.
    """
    state, row = load(stream, 0), 0
    decay = np.empty(vectors.shape[1])
    for i in range(vectors.shape[0]):
        least = math.inf
        for j in range(len(decay)):
            shape = alpha[row, j]
            vectors[i, j] = decay[j] = 0.0
            if shape == 0:
                continue
            if shape < 1:
                exponential, state = next_erlang(1, state)
                decay[j] = exponential / shape
                shape += 1
            vectors[i, j], state = next_gamma(shape, state)
            least = min(least, decay[j])
        for j in range(len(decay)):
            if decay[j] > least:
                vectors[i, j] *= math.exp(least - decay[j])
        row = row + 1 if row + 1 < len(alpha) else 0
