"""The distribution of one component of a probability vector, by which samples are judged."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from rvdask.core.arrays import Array

Cdf = Callable[[Array], ArrayLike]

#: Smaller float64 values are rounding: an exact fit lifts those that underflowed to about here.
_UNDERFLOW = 1e-250
#: The points at which a CDF without a closed form is tabulated, and the nodes that give each.
_TABLE, _NODES = 2049, 2048


@dataclass(frozen=True, eq=False)
class Component:
    """A distribution on [0, 1]: atoms, and a continuous part that has the rest of the mass.

    It can be pickled. ``atoms`` maps a value to its probability, and ``continuous`` is the
    CDF of the rest, rising from 0 to 1, or None if the atoms are everything. ``error`` bounds
    the error of a CDF that has no closed form.
    """

    mean: float
    sd: float
    continuous: Cdf | None
    atoms: Mapping[float, float] = field(default_factory=dict)
    error: float = 0.0

    @classmethod
    def of_share(cls, states: int, low: float, high: float, parent: Cdf) -> Self:
        """Return the distribution of one draw from a parent on [low, high], over a vector's sum.

        It tabulates ``P(X / (X + S) <= u) = E[G(S u / (1 - u))]``, with S the other draws' sum.
        """
        sums, masses = _sum_of_draws(low, high, parent, states - 1)
        points = np.linspace(low / (low + sums[-1]), high / (high + sums[0]), _TABLE)
        table = np.array([np.dot(masses, parent(sums * (u / (1 - u)))) for u in points])
        table[0], table[-1] = 0.0, 1.0
        deviations = (points[1:] + points[:-1]) / 2 - 1 / states
        # Sheppard's correction, for the mass of each step having been put at its middle.
        variance = np.diff(table) @ deviations**2 - (points[1] - points[0]) ** 2 / 12
        cdf = partial(np.interp, xp=points, fp=table)
        return cls(1 / states, math.sqrt(variance), cdf, error=1e-4)

    def cdf(self, values: ArrayLike) -> Array:
        """Return the probability of each value or less."""
        x = np.asarray(values, dtype=np.float64)
        total = np.zeros(x.shape)
        if self.continuous is not None:
            total += (1 - sum(self.atoms.values())) * np.clip(self.continuous(x.clip(0, 1)), 0, 1)
        for value, mass in self.atoms.items():
            total += mass * (x >= value)
        return total

    def bracket(self, values: np.ndarray) -> tuple[Array, Array]:
        """Return the CDF just below and just above stored values, as far as their dtype rounds.

        A point drawn uniformly between the two is itself uniform on [0, 1]. That holds at an
        atom too, and where a tiny alpha has rounded many values to 0 or to 1.
        """
        limits, x = np.finfo(values.dtype), values.astype(np.float64)
        slack = 2 * float(limits.eps) * x + max(float(limits.tiny), _UNDERFLOW)
        return self.cdf(x - slack), self.cdf(x + slack)


def _sum_of_draws(low: float, high: float, parent: Cdf, count: int) -> tuple[Array, Array]:
    """Return nodes and masses that stand for the sum of ``count`` draws from a parent."""
    cells = max(2**17 // count, 256)
    masses = np.diff(parent(np.linspace(low, high, cells + 1)))
    size = count * (cells - 1) + 1
    length = fft.next_fast_len(size, real=True)
    masses = fft.irfft(fft.rfft(masses, length) ** count, length)[:size].clip(min=0)
    sums = count * low + (np.arange(size) + count / 2) * ((high - low) / cells)
    # Drop the empty tails, and gather what is left into groups, each at its centre of mass.
    first, last = np.searchsorted(np.cumsum(masses / masses.sum()), [1e-9, 1 - 1e-9])
    sums, masses = sums[first : last + 1], masses[first : last + 1]
    starts = np.arange(0, len(sums), -(-len(sums) // _NODES))
    grouped, moments = np.add.reduceat(masses, starts), np.add.reduceat(masses * sums, starts)
    held = grouped > 0
    return moments[held] / grouped[held], grouped[held] / grouped.sum()
