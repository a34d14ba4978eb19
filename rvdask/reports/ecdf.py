"""Empirical distributions that can be merged, and their Kolmogorov-Smirnov distances.

Each series of values is read through the CDF that it should follow, and so should be uniform.
A small sample keeps those probabilities, and its distances are exact. A large one counts them
in equal bins, where the empirical CDF is exact at every edge, so that a distance is at most one
bin too low.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel

#: The most probabilities, or counts, that the series may hold between them.
CELLS = 2**22
#: Where `CELLS` allows, a distance's bound is one over this many roots of n.
BINS_PER_ROOT = 50
_KNOTS = 2**15
#: The most by which a table of `_KNOTS` misses its CDF.
_TABLE_ERROR = 2.5e-8
#: The chance that a valid sample's distances pass `Binning.likely_bound`.
RISK = 1e-6

#: Values that should be standard normal or, with a number of degrees of freedom, chi.
Series = tuple[Array, int | None]


def cdf(values: Array, df: int | None) -> Array:
    """Return the probabilities of a series."""
    return np.asarray(special.ndtr(values) if df is None else special.chdtr(df, values**2))


@lru_cache(maxsize=32)
def _table(df: int | None) -> tuple[float, Array]:
    """Tabulate a CDF over ``t / (1 + |t|)``, where t is the distance from a centre."""
    centre, squeezed = math.sqrt(df or 0), np.linspace(-1, 1, _KNOTS + 1)[1:-1]
    points = centre + squeezed / (1 - np.abs(squeezed))
    inner = cdf(points if df is None else points.clip(min=0), df)
    return centre, np.concatenate([[0.0], inner, [1.0, 1.0]])


@kernel
def _count(values: Array, weights: Array, centre: float, table: Array, bins: NDArray[Any]) -> None:
    # In three loops, the first is vectorised and the last waits for many bins at once.
    half, last = (len(table) - 2) / 2, len(bins) - 1.0
    places, chosen = np.empty(len(values)), np.empty(len(values), np.uint32)
    for i in range(len(values)):
        t = values[i] - centre
        place = (1.0 + t / (1.0 + abs(t))) * half
        places[i] = place if place >= 0.0 else 0.0  # Not even NaN may index outside the table.
    for i in range(len(values)):
        knot = np.uint32(places[i])
        share = table[knot] + (places[i] - knot) * (table[knot + np.uint32(1)] - table[knot])
        chosen[i] = np.uint32(min(share * len(bins), last))
    for i in range(len(values)):
        bins[chosen[i]] += weights[i]


@dataclass(frozen=True)
class Binning:
    """How ``series`` series of ``count`` values each are kept."""

    series: int
    count: int
    weighted: bool = False

    @property
    def bins(self) -> int | None:
        """The bins of each series, or None if the values themselves are kept."""
        if self.series * self.count <= CELLS:
            return None
        return min(math.ceil(BINS_PER_ROOT * math.sqrt(self.count)), CELLS // self.series)

    @property
    def bound(self) -> float:
        """The most by which a distance can differ from the true one."""
        return 1 / self.bins + _TABLE_ERROR if self.bins else 0.0

    @property
    def likely_bound(self) -> float:
        """A bound that holds but for `RISK`, if the values are random within each bin.

        It is the Dvoretzky-Kiefer-Wolfowitz inequality in every bin. Beside one over the root
        of n it stays the same however large n is.
        """
        if not self.bins:
            return 0.0
        spread = math.log(2 * self.bins * self.series / RISK) / (2 * self.bins * self.count)
        return min(self.bound, math.sqrt(spread) + _TABLE_ERROR)

    def empty(self) -> Ecdf:
        """Return the empirical distributions of no rows."""
        if not self.bins:
            return ExactEcdf([], [])
        whole = np.uint32 if self.count < 2**32 else np.uint64
        return BinnedEcdf(
            np.zeros((self.series, self.bins), np.float64 if self.weighted else whole)
        )


@dataclass(eq=False)
class ExactEcdf:
    """The probabilities themselves, as runs shaped (series, rows), and their weights."""

    runs: list[Array]
    weights: list[Array]

    def add(self, series: Iterable[Series], weights: Array) -> None:
        """Take in more rows."""
        self.runs.append(np.reshape([cdf(*each) for each in series], (-1, len(weights))))
        self.weights.append(weights)

    def merge(self, other: ExactEcdf) -> ExactEcdf:
        return ExactEcdf(self.runs + other.runs, self.weights + other.weights)

    def steps(self, series: int) -> tuple[Array, Array]:
        """Return the probabilities in order, and the empirical CDF at each."""
        values = np.concatenate([run[series] for run in self.runs])
        order = values.argsort()
        mass = np.concatenate(self.weights)[order].cumsum()
        return values[order], mass / mass[-1]

    def distance(self, series: int) -> float:
        """Return a series' Kolmogorov-Smirnov distance from the uniform distribution."""
        values, mass = self.steps(series)
        return float(max((mass - values).max(), values[0], (values[1:] - mass[:-1]).max()))

    def quantiles(self, series: int, levels: Array) -> Array:
        """Return the probabilities below which some shares of a series lie."""
        values, mass = self.steps(series)
        return np.asarray(np.interp(levels, mass - np.diff(mass, prepend=0) / 2, values))


@dataclass(eq=False)
class BinnedEcdf:
    """The weight in each bin, shaped (series, bins)."""

    counts: NDArray[Any]

    def add(self, series: Iterable[Series], weights: Array) -> None:
        """Take in more rows."""
        weights = weights.astype(self.counts.dtype)
        for (values, df), bins in zip(series, self.counts, strict=True):
            _count(values, weights, *_table(df), bins)

    def merge(self, other: BinnedEcdf) -> BinnedEcdf:
        return BinnedEcdf(self.counts + other.counts)

    def steps(self, series: int) -> tuple[Array, Array]:
        """Return the bins' edges, and the empirical CDF at each."""
        mass = np.concatenate([[0.0], self.counts[series].cumsum(dtype=np.float64)])
        return np.linspace(0, 1, len(mass)), mass / mass[-1]

    def distance(self, series: int) -> float:
        """Return a series' Kolmogorov-Smirnov distance, as the bins' edges show it."""
        edges, mass = self.steps(series)
        return float(np.abs(mass - edges).max())

    def quantiles(self, series: int, levels: Array) -> Array:
        """Return the probabilities below which some shares of a series lie."""
        edges, mass = self.steps(series)
        return np.asarray(np.interp(levels, mass, edges))


Ecdf = ExactEcdf | BinnedEcdf
