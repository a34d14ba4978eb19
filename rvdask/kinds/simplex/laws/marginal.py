"""Vectors whose components have exactly a wanted distribution, with no division to distort it.

The wanted density is a mixture of uniform ones, its horizontal slices. Each vector picks an
interval for every component, such that the midpoints sum to 1, and fills them from *rings*:
uniform values whose sum is constant. A point that is uniform on a sphere projects onto any
axis as a uniform value (Archimedes), and a ring is its projections onto evenly spaced axes.
"""

import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.jit import kernel
from rvdask.kinds.simplex.laws.base import Dense, normalise
from rvdask.kinds.simplex.laws.component import Component
from rvdask.kinds.simplex.laws.dirichlet import Exponential
from rvdask.kinds.simplex.laws.kutsuwa import CutNormal
from rvdask.kinds.simplex.laws.variates import next_cut_normal, next_erlang, next_index
from rvdask.sampling.streams import State, Words, load, next_uniform


@dataclass(frozen=True, eq=False)
class MarginalNormal(Dense):
    """Each component is N(1 / states, sigma**2), cut at ``width`` sigmas on both sides."""

    sigma: float
    width: float
    name = "marginal-normal"

    def check(self, counted: str) -> None:
        super().check(counted)
        if self.width * self.sigma * self.states > 1 + 1e-12:  # A rounded limit must pass too.
            raise InputError(
                f"For marginal-normal, width x sigma must be at most 1/{counted}, or probabilities "
                f"would be negative. With width {self.width:g}, give a sigma of at most "
                f"{1 / (self.states * self.width):.13g}, not {self.sigma:.13g}; or give a smaller "
                "width."
            )

    def draw(self, vectors: Array, stream: Words) -> None:
        _normal_vectors(vectors, self.sigma, self.width, stream)
        normalise(vectors)  # This removes only rounding.

    def marginal(self, column: int) -> Component:
        # The shares of a chi-square's mean, and of its mass, that lie below width**2.
        of_mean, of_mass = special.gammainc([1.5, 0.5], self.width**2 / 2)
        density = CutNormal(1 / self.states, self.sigma, -self.width, self.width)
        return Component(density.centre, self.sigma * math.sqrt(of_mean / of_mass), density.cdf)


class MarginalExponential(Exponential):
    """Each component has a density ``c a exp(-a u)`` on [0, 1]. For two states, that is uniform."""

    name = "marginal-exponential"

    def draw(self, vectors: Array, stream: Words) -> None:
        if self.states == 2:
            super().draw(vectors, stream)
        else:
            _exponential_vectors(vectors, exponential_rate(self.states), stream)
            normalise(vectors)  # This removes only rounding.

    def marginal(self, column: int) -> Component:
        if self.states == 2:
            return super().marginal(column)
        rate = exponential_rate(self.states)
        variance = 1 / rate**2 - math.exp(-rate) / math.expm1(-rate) ** 2
        return Component(1 / self.states, math.sqrt(variance), partial(_exponential_cdf, rate))


def _exponential_cdf(rate: float, x: Array) -> Array:
    return np.expm1(-rate * x) / math.expm1(-rate)


@cache
def exponential_rate(states: int) -> float:
    """Return the rate at which an exponential density, cut at 1, has the mean ``1 / states``.

    >>> round(exponential_rate(5), 4)
    4.801
    """
    low, high = 1.0, float(states)
    while low < (rate := (low + high) / 2) < high:
        mean = 1 / rate + math.exp(-rate) / math.expm1(-rate)
        low, high = (rate, high) if mean > 1 / states else (low, rate)
    return rate


@kernel
def _ring(
    members: Array, low: float, high: float, tilt: float, height: float, state: State
) -> State:
    """Fill ``members`` with values uniform on [low, high].

    ``height`` is uniform on [-1, 1]. The members' mean lies ``tilt * height`` half-widths from
    the midpoint, provided that there are two or more of them or that the tilt is 1 or -1.
    """
    turn, state = next_uniform(state)
    half = (high - low) / 2
    centre = low + half * (1 + tilt * height)
    radius = half * math.sqrt((1 - tilt * tilt) * (1 - height * height))
    x, y = radius * math.cos(math.tau * turn), radius * math.sin(math.tau * turn)
    cosine, sine = math.cos(math.tau / len(members)), math.sin(math.tau / len(members))
    for i in range(len(members)):
        members[i] = max(centre + x, 0.0)
        x, y = x * cosine - y * sine, x * sine + y * cosine
    return state


@kernel
def _shuffle(vector: Array, state: State) -> State:
    for i in range(1, len(vector)):
        j, state = next_index(i + 1, state)
        vector[i], vector[j] = vector[j], vector[i]
    return state


@kernel
def _normal_vectors(vectors: Array, sigma: float, width: float, stream: Words) -> None:
    state, centre = load(stream, 0), 1 / vectors.shape[1]
    for vector in vectors:
        # A point uniform under the density picks the slice that it lies on.
        normal, state = next_cut_normal(-width, width, state)
        depth, state = next_erlang(1, state)
        reach = sigma * min(width, math.sqrt(normal * normal + 2 * depth))
        share, state = next_uniform(state)
        state = _ring(vector, centre - reach, centre + reach, 0.0, 2 * share - 1, state)
        state = _shuffle(vector, state)


@kernel
def _exponential_vectors(vectors: Array, rate: float, stream: Words) -> None:
    """Pair a short slice [0, s] with a long one [0, t], and draw a vector from the pair.

    A slice's length has the density ``c a**2 y exp(-a y)`` below 1, an atom at 1, and the
    mean ``2 / states``. Its partner comes from the other side of that mean, weighted by its
    distance from it. That weights pairs by t - s, so their mixture has the wanted density.
    """
    state, mean = load(stream, 0), 2 / vectors.shape[1]
    whole = rate * math.exp(-rate) / -math.expm1(-rate)
    # The atom's share of E[(length - mean)+], the weight of all the long partners.
    beyond = math.exp(-rate) * (2 - mean + 2 / rate)
    weight = math.exp(-rate * mean) * (mean + 2 / rate) - beyond
    whole_partner = rate * math.exp(-rate) * (1 - mean) / weight
    for vector in vectors:
        length, state = _next_length(0.0, rate, whole, 0.0, state)
        if length < mean:
            short = length
            long, state = _next_length(mean, rate, whole_partner, 2 / (2 + rate * mean), state)
        else:
            long = length
            short, state = _next_short_partner(mean, rate, state)
        state = _shuffle(vector, _fill_from_pair(vector, short, long, state))


@kernel
def _next_length(
    start: float, rate: float, atom: float, third_order: float, state: State
) -> tuple[float, State]:
    """Return 1 with the chance ``atom``, or else ``start`` plus a gamma value, if that is less.

    The gamma's shape is 3 with the chance ``third_order``, and otherwise 2.
    """
    share, state = next_uniform(state)
    if share < atom:
        return 1.0, state
    while True:
        share, state = next_uniform(state)
        excess, state = next_erlang(2 + (share < third_order), state)
        if start + excess / rate < 1:
            return start + excess / rate, state


@kernel
def _next_short_partner(mean: float, rate: float, state: State) -> tuple[float, State]:
    """Draw from the density ``(mean - y) y exp(-rate y)`` on [0, mean], by rejection."""
    while True:
        share, state = next_uniform(state)
        length, state = next_erlang(2, state)
        if length / rate < mean * share:
            return length / rate, state


@kernel
def _fill_from_pair(vector: Array, short: float, long: float, state: State) -> State:
    """Draw from the mixture of [0, short] and [0, long] that has the mean ``1 / states``.

    A whole number of long intervals seldom gives that mean, so a *block* raises their lower
    end until the midpoints sum to 1. It is taken with the largest chance that the mixture
    allows. What is left over is again a mixture of two slices, one of which is new.
    """
    states = len(vector)
    mean = 2 / states
    while True:
        longs = (2 - states * short) / (long - short)
        count = min(int(longs), states - 1) if longs >= 1 else 0
        if count:
            cut = (longs - count) * (long - short) / count
            chance = min(longs * (long - cut) / (count * long), (states - longs) / (states - count))
        else:
            cut = mean - short
            chance = (states - longs) * (short - cut) / (states * short)
        share, state = next_uniform(state)
        # Once the cut meets the short slice, the block is the whole mixture.
        if share < chance or (count > 0 and abs(cut - short) <= 1e-15):
            break
        short, long = (short, cut) if cut > mean else (cut, long)
    share, state = next_uniform(state)
    height = 2 * share - 1
    if count == 0:
        return _ring(vector, cut, short, 0.0, height, state)
    # A ring of one cannot hold its own sum still, so the other ring leans against it.
    long_tilt = short_tilt = 0.0
    if count == 1:
        long_tilt, short_tilt = 1.0, -min((long - cut) / ((states - 1) * short), 1.0)
    elif count == states - 1:
        long_tilt, short_tilt = min(short / ((states - 1) * (long - cut)), 1.0), -1.0
    state = _ring(vector[:count], cut, long, long_tilt, height, state)
    return _ring(vector[count:], 0.0, short, short_tilt, height, state)
