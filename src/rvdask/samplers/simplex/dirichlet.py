"""The Dirichlet law: independent gamma values, divided by their sum."""

import math
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.samplers.simplex.law import Law, normalise
from rvdask.samplers.simplex.variates import next_erlang, next_exponential, next_gamma
from rvdask.samplers.streams import Words, load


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
    state = load(stream, 0)
    for i in range(len(values)):
        values[i], state = next_exponential(state)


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
