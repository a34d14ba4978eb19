"""The Dirichlet distribution: independent gamma values, divided by their sum."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.kinds.simplex.laws.base import Dense, normalise
from rvdask.kinds.simplex.laws.component import Component
from rvdask.kinds.simplex.laws.variates import exponential_of, next_erlang
from rvdask.options import SimplexName
from rvdask.sampling.gamma import next_gamma
from rvdask.sampling.streams import Words, load, next_bits

#: The generators that exponentials take bits from, and the draws of each in a round. These fix a
#: seed's values.
_LANES, _STEPS = 32, 8


class _Gammas(Dense):
    name: ClassVar[SimplexName] = "dirichlet"

    @property
    def alphas(self) -> Array:
        """The rows of parameters that vectors take in turn. Where one is 0, so are the values."""
        return np.ones((1, self.states))

    def draw(self, vectors: Array, stream: Words) -> None:
        _gammas(vectors, np.array(self.alphas, order="C"), stream)
        normalise(vectors)

    def marginal(self, column: int) -> Component:
        row, state = divmod(column, self.states)
        alpha = self.alphas[row % len(self.alphas)]
        own, rest = float(alpha[state]), float(np.delete(alpha, state).sum())
        total = own + rest
        if not (own and rest):
            return Component(own / total, 0.0, None, {own / total: 1.0})
        sd = math.sqrt((own / total) * (rest / total) / (total + 1))
        return Component(own / total, sd, partial(special.betainc, own, rest))


@dataclass(frozen=True, eq=False)
class Dirichlet(_Gammas):
    """``alpha`` is one number, or one for each state."""

    alpha: Array | float

    @property
    def alphas(self) -> Array:
        return np.full((1, self.states), self.alpha)

    @property
    def mean(self) -> Array | float:
        return self.alpha / np.sum(self.alpha) if np.ndim(self.alpha) else super().mean

    def draw(self, vectors: Array, stream: Words) -> None:
        if np.all(self.alpha == 1):
            Exponential(self.states).draw(vectors, stream)
        else:
            super().draw(vectors, stream)


@dataclass(frozen=True, eq=False)
class Around(_Gammas):
    """Scatter about a vector or about each row of a matrix, before any fit to an exact mean."""

    around: Array
    concentration: Array | float

    @cached_property
    def alphas(self) -> Array:
        return np.array(self.around * np.expand_dims(self.concentration, -1), ndmin=2)

    @property
    def mean(self) -> Array:
        return self.around


class Exponential(_Gammas):
    """Normalised exponentials, which are uniform on the simplex: a Dirichlet with alpha 1."""

    name: ClassVar[SimplexName] = "exponential"

    def draw(self, vectors: Array, stream: Words) -> None:
        _exponentials(vectors.reshape(-1), stream)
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
