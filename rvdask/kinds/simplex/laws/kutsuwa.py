"""The methods of Kutsuwa, Morita, Kosako and Kojima (1972).

All but `TwoState` draw each component from a parent density and divide by the sum, so a
component's own distribution is only near the parent's.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.jit import kernel
from rvdask.kinds.simplex.laws.base import Dense, normalise
from rvdask.kinds.simplex.laws.component import Component
from rvdask.kinds.simplex.laws.variates import next_cut_normal, next_index
from rvdask.sampling.streams import Words, load, next_uniform

#: Half the base of the paper's triangle, in sigmas.
_TRIANGLE_REACH = 2.355


@dataclass(frozen=True)
class CutNormal:
    """The density N(centre, sigma**2), cut to ``low`` and ``high`` sigmas from its centre."""

    centre: float
    sigma: float
    low: float
    high: float

    @property
    def support(self) -> tuple[float, float]:
        return max(self.centre + self.sigma * self.low, 0.0), self.centre + self.sigma * self.high

    def draw(self, values: Array, stream: Words) -> int:
        """Draw by rejection, and return how many uniform values that took."""
        return _by_rejection(values, self.centre, self.sigma, self.low, self.high, stream)

    def cdf(self, x: Array) -> Array:
        first, last = special.ndtr([self.low, self.high])
        z = ((x - self.centre) / self.sigma).clip(self.low, self.high)
        return np.asarray((special.ndtr(z) - first) / (last - first))


@dataclass(frozen=True)
class _Lines:
    """The density ``rate exp(-rate x)`` on [0, head], then straight lines, scaled to mass 1.

    Each line has its start, its end, and the heights there.
    """

    lines: tuple[tuple[float, float, float, float], ...]
    rate: float = 1.0
    head: float = 0.0

    @property
    def support(self) -> tuple[float, float]:
        return 0.0 if self.head else self.lines[0][0], self.lines[-1][1]

    def draw(self, values: Array, stream: Words) -> int:
        """Draw by inversion, and return how many uniform values that took."""
        start, end, first, last = np.array(self.lines).T.copy()
        masses = (end - start) * (first + last) / 2
        before = np.cumsum([-math.expm1(-self.rate * self.head), *masses])
        slope = (last - first) / (end - start)
        return _by_inversion(values, self.rate, before, start, first, slope, stream)

    def cdf(self, x: Array) -> Array:
        x = np.append(x, np.inf)  # The mass below this last point is the whole.
        mass = -np.expm1(-self.rate * x.clip(0, self.head))
        for start, end, first, last in self.lines:
            run = x.clip(start, end) - start
            mass += run * (first + (last - first) / (end - start) * run / 2)
        return np.asarray(mass[:-1] / mass[-1])


#: The parents that the paper tuned to bring a component near the truncated exponential.
#: Its line for 8 states is printed as ending at 2.2, just after it has crossed zero.
_TUNED = {
    5: _Lines(((0.8, 0.9, 0.4, 0.4), (2.5, 5.5, 0.01 / 3, 0.01 / 3)), 8.0, 0.374467),
    8: _Lines(((0.4, 0.04074 / 0.01852, 0.04074 - 0.01852 * 0.4, 0.0),), 8.0, 0.4),
    10: _Lines(((0.4, 1.2, 0.1125 - 0.09375 * 0.4, 0.0),), 10.0, 0.351),
}


class _Normalised(Dense):
    @property
    @abstractmethod
    def parent(self) -> CutNormal | _Lines:
        """The density of each component before the division."""

    def draw(self, vectors: Array, stream: Words) -> None:
        self.parent.draw(vectors.reshape(-1), stream)
        normalise(vectors)

    def marginal(self, column: int) -> Component:
        return self._share

    @cached_property
    def _share(self) -> Component:
        return Component.of_share(self.states, *self.parent.support, self.parent.cdf)


@dataclass(frozen=True, eq=False)
class NormalShares(_Normalised):
    """The parent is N(1 / states, sigma**2), cut at ``width`` sigmas and at 0."""

    sigma: float
    width: float
    name = "normal"

    @property
    def parent(self) -> CutNormal:
        low = -min(self.width, 1 / (self.states * self.sigma))
        return CutNormal(1 / self.states, self.sigma, low, self.width)


@dataclass(frozen=True, eq=False)
class Triangular(_Normalised):
    """The parent is the paper's triangle about 1 / states, cut at 0."""

    sigma: float
    name = "triangular"

    @property
    def parent(self) -> _Lines:
        centre, reach = 1 / self.states, _TRIANGLE_REACH * self.sigma
        rising = (max(centre - reach, 0.0), centre, max(1 - centre / reach, 0.0), 1.0)
        return _Lines((rising, (centre, centre + reach, 1.0, 0.0)))


class Piecewise(_Normalised):
    """The parent is one of those that the paper tuned."""

    name = "piecewise"

    def check(self, counted: str) -> None:
        if self.states not in _TUNED:
            raise InputError(
                f"The distribution piecewise exists for 5, 8 or 10 {counted}, not {self.states:,}. "
                "Use marginal-exponential, which reaches the same target exactly for any number."
            )

    @property
    def parent(self) -> _Lines:
        return _TUNED[self.states]


@dataclass(frozen=True, eq=False)
class TwoState(Dense):
    """Every state gets ``base``, and two random states share the rest at a uniform point."""

    base: float
    name = "two-state"

    def check(self, counted: str) -> None:
        if not (self.base >= 0 and self.base * self.states < 1):
            raise InputError(
                f"base must be at least 0 and below 1/{counted} = {1 / self.states:.6g}, not "
                f"{self.base:g}."
            )

    def draw(self, vectors: Array, stream: Words) -> None:
        vectors.fill(self.base)
        _share_out(vectors, 1 - self.states * self.base, stream)

    def marginal(self, column: int) -> Component:
        surplus, chance = 1 - self.states * self.base, 2 / self.states
        uniform = partial(np.interp, xp=[self.base, self.base + surplus], fp=[0.0, 1.0])
        sd = surplus * math.sqrt(chance / 3 - chance**2 / 4)
        atoms = {self.base: 1 - chance} if self.states > 2 else {}
        return Component(1 / self.states, sd, uniform, atoms)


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
