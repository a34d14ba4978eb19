"""The law of one component of a probability vector or transition matrix, to judge samples by."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, special

from rvdask.core.arrays import Array
from rvdask.distributions.simplex import kutsuwa
from rvdask.distributions.simplex.marginal import exponential_rate

Cdf = Callable[[Array], Array]

#: Smaller float64 values are rounding: an exact fit lifts those that underflowed to about here.
_UNDERFLOW = 1e-250
#: The points at which a CDF without a closed form is tabulated, and the nodes that give each.
_TABLE, _NODES = 2049, 2048


@dataclass(frozen=True, eq=False)
class ComponentLaw:
    """A law on [0, 1]: atoms, and a continuous part that has the rest of the mass.

    It can be pickled. ``atoms`` maps a value to its probability, and ``continuous`` is the
    CDF of the rest, rising from 0 to 1, or None if the atoms are everything.
    """

    mean: float
    sd: float
    continuous: Cdf | None
    atoms: Mapping[float, float] = field(default_factory=dict)

    def cdf(self, values: ArrayLike) -> Array:
        """Return the probability of each value or less."""
        x = np.asarray(values, dtype=np.float64)
        total = np.zeros(x.shape)
        if self.continuous is not None:
            total += (1 - sum(self.atoms.values())) * self.continuous(x.clip(0, 1)).clip(0, 1)
        for value, mass in self.atoms.items():
            total += mass * (x >= value)
        return total

    def bracket(self, values: np.ndarray) -> tuple[Array, Array]:
        """Return the CDF just below and just above stored values, as far as their dtype rounds.

        A point drawn uniformly between the two is uniform on [0, 1] under the law. That holds
        at an atom too, and where a tiny alpha has rounded many values to 0 or to 1.
        """
        limits, x = np.finfo(values.dtype), values.astype(np.float64)
        slack = 2 * float(limits.eps) * x + max(float(limits.tiny), _UNDERFLOW)
        return self.cdf(x - slack), self.cdf(x + slack)


def component_law(job: Mapping[str, Any], column: int) -> ComponentLaw:
    """Return the law of one column of a flattened row, from a resolved job.

    With ``around`` it is the law before an exact fit, which moves each component by about a
    standard error of its mean. The CDFs of ``normal``, ``triangular`` and ``piecewise`` come
    from quadrature and are good to 1e-4; the others are closed forms.

    >>> law = component_law({"law": "two-state", "states": 4, "base": 0.1}, 0)
    >>> law.atoms, law.cdf([0.0, 0.1, 0.4]).round(2).tolist()
    ({0.1: 0.5}, [0.0, 0.5, 0.75])
    """
    states = job["states"] if isinstance(job["states"], int) else len(job["states"])
    row, state = divmod(column, states)
    if "around" in job:
        around = np.atleast_2d(job["around"])
        concentration = np.broadcast_to(job["concentration"], len(around))
        return _dirichlet(around[row] * concentration[row], state)
    if np.ndim(job.get("alpha", 1)):
        return _dirichlet(np.asarray(job["alpha"]), state)
    nonzeros = job.get("nonzeros", states)
    return _thinned(_exchangeable(job, nonzeros), nonzeros / states)


def _exchangeable(job: Mapping[str, Any], states: int) -> ComponentLaw:
    match job["law"]:
        case "normal":
            return _normalised(kutsuwa.CutNormal(states, job["sigma"], job["width"]))
        case "triangular":
            return _normalised(kutsuwa.triangular(states, job["sigma"]))
        case "piecewise":
            return _normalised(kutsuwa.TUNED[states])
        case "two-state":
            return _two_state(states, job["base"])
        case "marginal-normal":
            return _cut_normal(1 / states, job["sigma"], job["width"])
        case "marginal-exponential" if states > 2:
            return _cut_exponential(states)
        case _:
            return _dirichlet(np.full(states, job.get("alpha", 1.0)), 0)


def _thinned(law: ComponentLaw, chance: float) -> ComponentLaw:
    """Return the law of a value that follows ``law`` with some chance, and is otherwise 0."""
    if chance == 1:
        return law
    atoms = {value: mass * chance for value, mass in law.atoms.items()}
    atoms[0.0] = atoms.get(0.0, 0.0) + 1 - chance
    variance = chance * (law.sd**2 + (1 - chance) * law.mean**2)
    return ComponentLaw(chance * law.mean, math.sqrt(variance), law.continuous, atoms)


def _dirichlet(alpha: Array, state: int) -> ComponentLaw:
    own, rest = float(alpha[state]), float(np.delete(alpha, state).sum())
    total = own + rest
    if not (own and rest):
        return ComponentLaw(own / total, 0.0, None, {own / total: 1.0})
    sd = math.sqrt((own / total) * (rest / total) / (total + 1))
    return ComponentLaw(own / total, sd, partial(special.betainc, own, rest))


def _two_state(states: int, base: float) -> ComponentLaw:
    surplus, chance = 1 - states * base, 2 / states
    uniform = partial(_interpolated, [base, base + surplus], [0.0, 1.0])
    sd = surplus * math.sqrt(chance / 3 - chance**2 / 4)
    return ComponentLaw(1 / states, sd, uniform, {base: 1 - chance} if states > 2 else {})


def _interpolated(points: ArrayLike, table: ArrayLike, x: Array) -> Array:
    return np.asarray(np.interp(x, np.asarray(points), np.asarray(table)))


def _cut_normal(centre: float, sigma: float, width: float) -> ComponentLaw:
    # The share of a chi-square's mean that lies below width**2, over the share of its mass.
    shrinkage = special.gammainc(1.5, width**2 / 2) / special.gammainc(0.5, width**2 / 2)
    cdf = partial(_cut_normal_cdf, centre, sigma, -width, width)
    return ComponentLaw(centre, sigma * math.sqrt(shrinkage), cdf)


def _cut_normal_cdf(centre: float, sigma: float, low: float, high: float, x: Array) -> Array:
    first, last = special.ndtr([low, high])
    return np.asarray(
        (special.ndtr(((x - centre) / sigma).clip(low, high)) - first) / (last - first)
    )


def _cut_exponential(states: int) -> ComponentLaw:
    rate = exponential_rate(states)
    variance = 1 / rate**2 - math.exp(-rate) / math.expm1(-rate) ** 2
    return ComponentLaw(1 / states, math.sqrt(variance), partial(_cut_exponential_cdf, rate))


def _cut_exponential_cdf(rate: float, x: Array) -> Array:
    return np.expm1(-rate * x) / math.expm1(-rate)


def _parent(law: kutsuwa.CutNormal | kutsuwa.Piecewise) -> tuple[float, float, Cdf]:
    """Return the ends of a parent density's support, and its CDF."""
    if isinstance(law, kutsuwa.CutNormal):
        centre = 1 / law.states
        cdf = partial(_cut_normal_cdf, centre, law.sigma, law.low, law.width)
        return max(centre + law.sigma * law.low, 0.0), centre + law.sigma * law.width, cdf

    def mass_below(x: Array) -> Array:
        mass: Array = -np.expm1(-law.rate * x.clip(0, law.head))
        for start, end, first, last in law.lines:
            run = x.clip(start, end) - start
            mass += run * (first + (last - first) / (end - start) * run / 2)
        return mass

    whole = mass_below(np.array([np.inf]))
    return 0.0 if law.head else law.lines[0][0], law.lines[-1][1], lambda x: mass_below(x) / whole


@lru_cache(maxsize=8)
def _normalised(law: kutsuwa.CutNormal | kutsuwa.Piecewise) -> ComponentLaw:
    """Tabulate ``P(X / (X + S) <= u) = E[G(S u / (1 - u))]``, with S the other draws' sum."""
    low, high, parent = _parent(law)
    sums, masses = _sum_of_draws(low, high, parent, law.states - 1)
    points = np.linspace(low / (low + sums[-1]), high / (high + sums[0]), _TABLE)
    table = np.array([masses @ parent(sums * (u / (1 - u))) for u in points])
    table[0], table[-1] = 0.0, 1.0
    gaps = (points[1:] + points[:-1]) / 2 - 1 / law.states
    # Sheppard's correction, for the mass of each step having been put at its middle.
    variance = np.diff(table) @ gaps**2 - (points[1] - points[0]) ** 2 / 12
    return ComponentLaw(1 / law.states, math.sqrt(variance), partial(_interpolated, points, table))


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
