"""The methods of Kutsuwa, Morita, Kosako and Kojima (1972).

All but the two-state law draw each component from a parent density and divide by the sum,
so a component's own law is only near the parent's.
"""

import math
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.distributions.simplex.base import Law, normalise
from rvdask.distributions.simplex.variates import next_cut_normal, next_index
from rvdask.samplers.streams import Words, load, next_uniform

#: Half the base of the paper's triangle, in sigmas.
TRIANGLE_REACH = 2.355

#: A straight stretch of a density: its start, its end, and the heights there.
Line = tuple[float, float, float, float]


@dataclass(frozen=True)
class CutNormal(Law):
    """The parent is N(1 / states, sigma**2), cut at ``width`` sigmas and at 0."""

    states: int
    sigma: float
    width: float

    @property
    def low(self) -> float:
        """The lower cut, in sigmas from the centre."""
        return -min(self.width, 1 / (self.states * self.sigma))

    def draw(self, vectors: Array, stream: Words) -> None:
        self.draw_parent(vectors.reshape(-1), stream)
        normalise(vectors)

    def draw_parent(self, values: Array, stream: Words) -> int:
        """Draw from the parent by rejection, and return how many uniform values that took."""
        return _by_rejection(values, 1 / self.states, self.sigma, self.low, self.width, stream)


@dataclass(frozen=True)
class Piecewise(Law):
    """The parent is ``rate exp(-rate x)`` on [0, head], then straight lines, scaled to mass 1."""

    states: int
    lines: tuple[Line, ...]
    rate: float = 1.0
    head: float = 0.0

    def draw(self, vectors: Array, stream: Words) -> None:
        self.draw_parent(vectors.reshape(-1), stream)
        normalise(vectors)

    def draw_parent(self, values: Array, stream: Words) -> int:
        """Draw from the parent by inversion, and return how many uniform values that took."""
        start, end, first, last = np.array(self.lines).T.copy()
        masses = (end - start) * (first + last) / 2
        before = np.cumsum([-math.expm1(-self.rate * self.head), *masses])
        slope = (last - first) / (end - start)
        return _by_inversion(values, self.rate, before, start, first, slope, stream)


def triangular(states: int, sigma: float) -> Piecewise:
    """Return the law whose parent is the paper's triangle about 1 / states, cut at 0."""
    centre, reach = 1 / states, TRIANGLE_REACH * sigma
    rising = (max(centre - reach, 0.0), centre, max(1 - centre / reach, 0.0), 1.0)
    return Piecewise(states, (rising, (centre, centre + reach, 1.0, 0.0)))


#: The parents that the paper tuned to bring a component near the truncated exponential.
#: Its line for 8 states is printed as ending at 2.2, just after it has crossed zero.
TUNED = {
    5: Piecewise(5, ((0.8, 0.9, 0.4, 0.4), (2.5, 5.5, 0.01 / 3, 0.01 / 3)), 8.0, 0.374467),
    8: Piecewise(8, ((0.4, 0.04074 / 0.01852, 0.04074 - 0.01852 * 0.4, 0.0),), 8.0, 0.4),
    10: Piecewise(10, ((0.4, 1.2, 0.1125 - 0.09375 * 0.4, 0.0),), 10.0, 0.351),
}


@dataclass(frozen=True)
class TwoState(Law):
    """Every state gets ``base``, and two random states share the rest at a uniform point."""

    states: int
    base: float

    def draw(self, vectors: Array, stream: Words) -> None:
        vectors.fill(self.base)
        _share_out(vectors, 1 - self.states * self.base, stream)


@kernel
def _by_rejection(
    values: Array, centre: float, sigma: float, low: float, high: float, stream: Words
) -> int:
    state = load(stream, 0)
    for i in range(len(values)):
        normal, state = next_cut_normal(low, high, state)
        values[i] = max(centre + sigma * normal, 0.0)
    return int(state[3] - stream[0, 3])


@kernel
def _by_inversion(
    values: Array,
    rate: float,
    before: Array,
    start: Array,
    height: Array,
    slope: Array,
    stream: Words,
) -> int:
    """Invert the CDF. ``before`` holds the mass below each line, and then the whole mass."""
    state = load(stream, 0)
    for i in range(len(values)):
        share, state = next_uniform(state)
        mass = (1 - share) * before[-1]
        if mass <= before[0]:
            values[i] = -math.log1p(-mass) / rate
            continue
        line = 0
        for j in range(1, len(start)):
            line += mass > before[j]
        mass -= before[line]
        # The quadratic's root, in the form that also serves a level line.
        reached = math.sqrt(max(height[line] ** 2 + 2 * slope[line] * mass, 0.0))
        values[i] = start[line] + 2 * mass / (height[line] + reached)
    return int(state[3] - stream[0, 3])


@kernel
def _share_out(vectors: Array, surplus: float, stream: Words) -> None:
    state, states = load(stream, 0), vectors.shape[1]
    for i in range(vectors.shape[0]):
        first, state = next_index(states, state)
        second, state = next_index(states - 1, state)
        share, state = next_uniform(state)
        vectors[i, first] += surplus * share
        vectors[i, second + (second >= first)] += surplus * (1 - share)
