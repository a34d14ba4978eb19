"""A discrete distribution as a step function of a normal value, and the covariance of two.

Such a function is a sum of jumps, so its Hermite coefficients, its covariance with another and
the bounds of that covariance all have closed forms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices
from rvdask.univariate.families.marginal import StandardForm, quietly
from rvdask.univariate.quantile_table import SteppedQuantiles

#: The values on each side of the median that are taken one by one. Others are grouped.
_WINDOW = 2048
#: A tail with less probability than this is joined to the value next to it.
_NEGLIGIBLE = 1e-18
#: Pairs of jumps are evaluated in runs of about this length, to bound the memory.
_RUN = 2**18


@dataclass(frozen=True, eq=False)
class Jumps:
    """A function of a normal value that rises by ``heights`` at ``places``, which are sorted."""

    places: Array
    heights: Array

    @classmethod
    def of_values(cls, form: StandardForm) -> Jumps:
        """Return a discrete form's values, over their sd."""
        values, places = _atoms(form)
        sd = cls(places, np.diff(values)).sd
        # A heavy tail holds some of the variance beyond the last value that was listed.
        return cls(places, np.diff(values) / (form.sd if form.sd > 1.0001 * sd else sd))

    @classmethod
    def of_ranks(cls, form: StandardForm) -> Jumps:
        """Return a discrete form's mid-ranks, as shares of the sample."""
        places = _atoms(form)[1]
        edges = np.r_[-np.inf, places, np.inf]
        below, above = edges[:-2], edges[2:]
        sign = np.where(places > 0, -1.0, 1.0)  # Each tail keeps its digits from its own side.
        return cls(places, np.abs(special.ndtr(sign * above) - special.ndtr(sign * below)) / 2)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.heights @ self.with_steps(self.places)))

    def standardised(self) -> Jumps:
        return Jumps(self.places, self.heights / self.sd)

    def largest(self, count: int) -> Jumps:
        """Return the jumps that hold the most of what a Hermite series leaves out."""
        order = np.argsort(-self.heights * np.exp(-(self.places**2) / 4), kind="stable")
        kept = np.sort(order[:count])
        return Jumps(self.places[kept], self.heights[kept])

    def coefficients(self, terms: int) -> Array:
        """Return the coefficients of the orthonormal Hermite polynomials h_1, h_2, ..."""
        z = self.places
        before, now = np.zeros(len(z)), self.heights * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        result = np.empty(terms)
        for m in range(terms):
            result[m] = now.sum() / np.sqrt(m + 1)
            before, now = now, (z * now - np.sqrt(m) * before) / np.sqrt(m + 1)
        return result

    def with_steps(self, places: Array) -> Array:
        """Return the covariance with a jump of 1 at each place, in the same normal value."""
        lower = np.r_[0.0, np.cumsum(self.heights * special.ndtr(self.places))]
        upper = np.r_[np.cumsum((self.heights * special.ndtr(-self.places))[::-1])[::-1], 0.0]
        at = np.searchsorted(self.places, places)
        return np.asarray(lower[at] * special.ndtr(-places) + upper[at] * special.ndtr(places))


def has_ties(form: StandardForm) -> bool:
    """Tell whether a standard form is discrete, and no constant."""
    return form.discrete and len(_atoms(form)[1]) > 0


@lru_cache(maxsize=2048)
def _atoms(form: StandardForm) -> tuple[Array, Array]:
    """Return a discrete form's values, and the normal values at which it steps to the next."""
    with quietly():
        if form.atoms:
            values = np.array(form.atoms)
            ends = (values[:-1] + values[1:]) / 2
        else:
            last = _lattice(form)
            values, ends = (last + np.r_[last[0], last[:-1] + 1]) / 2, last[:-1]
        places = form.to_normal(ends)
    kept = np.flatnonzero(np.abs(places) < -special.ndtri(_NEGLIGIBLE))
    first = kept[0] if len(kept) else 0
    return values[np.r_[first, kept + 1]], np.maximum.accumulate(places[kept])


def _lattice(form: StandardForm) -> Array:
    """Return the last value of each group, for a form whose values are whole steps apart."""
    median = float(form.at_normal(np.zeros(1))[0])
    window = np.unique((median + np.arange(-_WINDOW, _WINDOW + 1)).clip(*form.support))
    below = form.curves.cdf(window[0] - 1, *form.arguments)
    if below + form.curves.sf(window[-1], *form.arguments) < 1e-14:
        return window
    return np.union1d(window, SteppedQuantiles.of(form).values[1:-1])


@dataclass(frozen=True, eq=False)
class JumpTable:
    """Several step functions end to end, so that many pairs can be evaluated at once."""

    places: Array
    heights: Array
    starts: Indices
    counts: Indices

    @classmethod
    def of(cls, functions: Sequence[Jumps]) -> JumpTable:
        counts = np.array([len(jumps.places) for jumps in functions], np.intp)
        places = np.concatenate([jumps.places for jumps in functions])
        heights = np.concatenate([jumps.heights for jumps in functions])
        return cls(places, heights, np.cumsum(counts) - counts, counts)

    def totals(self, values: Array) -> Array:
        """Return each function's sum of its heights times a value for each of its jumps."""
        owners = np.repeat(np.arange(len(self.counts)), self.counts)
        return np.asarray(np.bincount(owners, self.heights * values, len(self.counts)), np.float64)

    def covariance(self, first: Indices, second: Indices, r: Array) -> Array:
        """Return the covariances of pairs at latent correlations r, and below them the slopes."""
        sizes = self.counts[first] * self.counts[second]
        cuts = 1 + np.flatnonzero(np.diff(np.cumsum(sizes) // _RUN))
        runs = np.split(np.arange(len(r)), cuts)
        return np.hstack([self._covariance(first[run], second[run], r[run]) for run in runs])

    def _covariance(self, first: Indices, second: Indices, r: Array) -> Array:
        sizes = self.counts[first] * self.counts[second]
        pair = np.repeat(np.arange(len(r)), sizes)
        within = np.arange(len(pair)) - (np.cumsum(sizes) - sizes)[pair]
        i, j = np.divmod(within, self.counts[second][pair])
        i, j = i + self.starts[first][pair], j + self.starts[second][pair]
        parts = _of_unit_jumps(self.places[i], self.places[j], r[pair])
        weights = self.heights[i] * self.heights[j]
        return np.array([np.bincount(pair, weights * part, len(r)) for part in parts])


def _of_unit_jumps(a: Array, b: Array, r: Array) -> tuple[Array, Array]:
    """Return the covariance of jumps of 1 at a and b, and its slope in r (Owen, 1956)."""
    # Mirroring a jump into the lower tail changes only signs, and keeps a rare value's digits.
    sign = np.where((a > 0) == (b > 0), 1.0, -1.0)
    a, b, r = -np.abs(a).clip(min=1e-100), -np.abs(b).clip(min=1e-100), sign * r
    spread = np.sqrt((1 - r) * (1 + r)).clip(min=1e-100)
    p, q = special.ndtr(a), special.ndtr(b)
    both = (p + q) / 2
    both -= special.owens_t(a, (b - r * a) / (a * spread))
    both -= special.owens_t(b, (a - r * b) / (b * spread))
    density = np.exp(-(((a - r * b) / spread) ** 2 + b**2) / 2) / (2 * np.pi * spread)
    return sign * (both - p * q), density
