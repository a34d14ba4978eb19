"""The Gauss-Markov process behind every path, and its moments at given times.

Each variable moves as ``dx = speed * (mean - x) dt + volatility dW``, where the speed is
``-log(autocorr)`` and the volatility is ``sd * sqrt(2 * speed)``. With an autocorr of 1 it moves as
``dx = mean dt + sd dW``. A geometric variable's logarithm has such shocks, about its own trend.

Every covariance is ``cov`` times some *factors*, entry by entry. They are shaped (times, k, k), or
(times, 1, 1) if the variables move alike.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rvdask.core.arrays import Array, Indices, Mask, diagonal, outer, restricted


@dataclass(frozen=True, eq=False)
class TermStructure:
    """A row of ``values`` for each period, which runs from the end of the one before to its own."""

    ends: Array
    values: Array

    @classmethod
    def flat(cls, values: Array) -> TermStructure:
        return cls(np.array([np.inf]), values[None])

    @property
    def is_flat(self) -> bool:
        return bool(np.isinf(self.ends[0]))

    @property
    def begins(self) -> Array:
        return np.append(-np.inf, self.ends[:-1])

    def rows_at(self, times: Array) -> Indices:
        """Return the row that holds just before each time."""
        return np.searchsorted(self.ends[:-1], times)


@dataclass(frozen=True, eq=False, kw_only=True)
class Process:
    """A process of k variables, seen at ``times``.

    Attributes
    ----------
    sd
        What the sds of ``cov`` are multiplied by.
    start
        The values at time 0. NaN marks a variable that has always run, and so is stationary.
    is_discrete
        Whether shocks come once in each unit of time, as an autocorr of 0 or less needs.
    """

    times: Array
    mean: TermStructure
    sd: TermStructure
    cov: Array
    autocorr: Array
    start: Array
    geometric: Mask
    is_discrete: bool

    def of_variables(self, places: Sequence[int]) -> Process:
        """Return the process of some of the variables."""
        return replace(
            self,
            mean=replace(self.mean, values=self.mean.values[:, places]),
            sd=replace(self.sd, values=self.sd.values[:, places]),
            cov=restricted(self.cov, places),
            autocorr=self.autocorr[places],
            start=self.start[places],
            geometric=self.geometric[places],
        )

    @property
    def description(self) -> str:
        """What reports and messages call it."""
        first = float(self.autocorr[0])
        if (self.autocorr != first).any():
            text = "a process with an autocorr for each variable"
        elif first == 1:
            text = "Brownian motion"
        else:
            kind = "stationary" if np.isnan(self.start).all() else "reverting"
            text = f"a {kind} process with autocorr {first!r}"
        text += "" if self.mean.is_flat and self.sd.is_flat else " on a term structure"
        return text + (", with geometric prices" if self.geometric.any() else "")

    @cached_property
    def moves_alike(self) -> bool:
        """Whether the variables are mixtures of copies of one process of a single variable."""
        traits = np.vstack([self.autocorr, self._origins, self.sd.values])
        return bool((traits == traits[:, :1]).all())

    @cached_property
    def means(self) -> Array:
        """The mean of each variable at each time. That of a price is its forward."""
        autocorr, origins = np.where(self.geometric, 1.0, self.autocorr), self._origins

        def kept(begins: Array, ends: Array) -> Array:
            return np.asarray(autocorr ** _gaps(begins, ends, origins))

        def gained(rows: Indices, begins: Array, ends: Array) -> Array:
            gaps = _gaps(begins, ends, origins)
            return np.where(autocorr == 1, gaps, _decays(autocorr, gaps)) * self.mean.values[rows]

        first = np.where(self.geometric, 0.0, np.nan_to_num(self.start))
        means = self._accumulated(self.mean, first, kept, gained)
        with np.errstate(over="ignore"):  # The guarantee refuses such prices.
            means[:, self.geometric] = self.start[self.geometric] * np.exp(means[:, self.geometric])
        return means

    @cached_property
    def centres(self) -> Array:
        """The mean of each variable at each time or, for a price, that of its logarithm."""
        return self.with_logarithms(self.means) - self.geometric * self.variances(self.factors) / 2

    def with_logarithms(self, values: Array) -> Array:
        """Return values whose last axis is the variables, with the logarithm of each price."""
        return logarithms(values, self.geometric)

    @cached_property
    def factors(self) -> Array:
        """The factors of the covariance at each time."""

        def kept(begins: Array, ends: Array) -> Array:
            return outer(self.kept(begins, ends))

        return self._accumulated(self.sd, np.zeros(self._mixing.shape), kept, self._gained_within)

    @cached_property
    def shock_factors(self) -> Array:
        """The factors of the covariance at each time, given the values at the one before."""
        return self.gained(self._earlier_times, self.times)

    @property
    def step_factors(self) -> Array:
        """The factors of the covariance of the change from each time to the next."""
        return outer(self.decays[1:]) * self.factors[:-1] + self.shock_factors[1:]

    def variances(self, factors: Array) -> Array:
        """Return the variance of each variable under some factors."""
        return np.asarray(diagonal(factors) * np.diag(self.cov))

    @cached_property
    def decays(self) -> Array:
        """The share of the last deviation from the mean that is forgotten by each time."""
        gaps = _gaps(self._earlier_times, self.times, self._origins[self._own])
        return _decays(self.autocorr[self._own], gaps)

    def kept(self, begins: Array, ends: Array) -> Array:
        """Return the share of a deviation from the mean that lasts through each interval."""
        return np.asarray(self.autocorr[self._own] ** _gaps(begins, ends, self._origins[self._own]))

    def gained(self, begins: Array, ends: Array) -> Array:
        """Return the factors of the covariance at each interval's end, given its beginning."""
        firsts = np.searchsorted(self.sd.ends[:-1], begins, "right")
        counts = np.maximum(self.sd.rows_at(ends) - firsts, 0) + 1
        # Each interval is cut into a piece for every period that it overlaps.
        owners, offsets = np.repeat(np.arange(len(ends)), counts), np.cumsum(counts) - counts
        rows = np.arange(len(owners)) + (firsts - offsets)[owners]
        since = np.maximum(begins[owners], self.sd.begins[rows])
        until = np.minimum(ends[owners], self.sd.ends[rows])
        pieces = self._gained_within(rows, since, until) * outer(self.kept(until, ends[owners]))
        return np.add.reduceat(pieces, offsets)

    def covariances(self, positions: Indices, variables: Indices) -> Array:
        """Return the covariance matrix of some entries, each a variable at a time's position."""
        own, times = np.zeros_like(variables) if self.moves_alike else variables, self.times
        shared = self.factors[np.minimum.outer(positions, positions), own[:, None], own]
        kept = self.autocorr[variables] ** (times[positions] - times[positions, None]).clip(min=0)
        return np.asarray(shared * (kept * kept.T) * self.cov[np.ix_(variables, variables)])

    @property
    def _own(self) -> slice:
        """The variables that have factors of their own."""
        return slice(1 if self.moves_alike else None)

    @property
    def _origins(self) -> Array:
        return np.where(np.isnan(self.start), -np.inf, 0.0)

    @property
    def _earlier_times(self) -> Array:
        return np.append(-np.inf, self.times[:-1])

    @cached_property
    def _mixing(self) -> Array:
        """The long-run factors of each pair. Unequal speeds weaken their shocks' correlation."""
        autocorr = self.autocorr[self._own]
        with np.errstate(divide="ignore", invalid="ignore"):
            speeds = -np.log(np.abs(autocorr))
            rates = 1 - outer(autocorr) if self.is_discrete else np.add.outer(speeds, speeds)
            volatilities = np.where(autocorr == 1, 1.0, np.sqrt(np.diag(rates)))
            return np.where(np.equal.outer(autocorr, autocorr), 1.0, outer(volatilities) / rates)

    def _gained_within(self, rows: Indices, begins: Array, ends: Array) -> Array:
        """Return `gained` for intervals that each lie within one row's period."""
        autocorr, origins = self.autocorr[self._own], self._origins[self._own]
        gaps = _gaps(begins, ends, np.maximum.outer(origins, origins))
        lost = _lost(autocorr[:, None], autocorr, gaps)
        shares = np.where(outer(autocorr) == 1, gaps, self._mixing * lost)
        return np.asarray(shares * outer(self.sd.values[rows, self._own]))

    def _accumulated(
        self,
        term: TermStructure,
        first: Array,
        kept: Callable[[Array, Array], Array],
        gained: Callable[[Indices, Array, Array], Array],
    ) -> Array:
        """Return, at each time, a moment that becomes ``kept * moment + gained`` over an interval.

        The periods are added up by doubling, so that rounding errors hardly grow with their number.
        """
        begins, lag = term.begins, 1
        periods = gained(np.arange(len(begins) - 1), begins[:-1], begins[1:])
        at_begins = np.concatenate([first[None], periods])
        while lag < len(begins):
            at_begins[lag:] += kept(begins[:-lag], begins[lag:]) * at_begins[:-lag]
            lag *= 2
        rows = term.rows_at(self.times)
        since = begins[rows], self.times
        return np.asarray(kept(*since) * at_begins[rows] + gained(rows, *since))


def logarithms(values: Array, where: Mask) -> Array:
    """Take the logarithms of some variables. A value that no price can have becomes a far one."""
    if not where.any():
        return values
    return np.asarray(np.log(values.clip(min=np.finfo(float).tiny), out=values.copy(), where=where))


def _gaps(begins: Array, ends: Array, origins: Array) -> Array:
    """Return how much of each interval lies after each origin."""
    each = (slice(None), *[None] * origins.ndim)
    return np.asarray((ends[each] - np.maximum(begins[each], origins)).clip(min=0))


def _lost(one: Array, other: Array, gaps: Array) -> Array:
    """Return ``1 - (one * other) ** gaps``, with all its digits however small it is."""
    with np.errstate(divide="ignore", invalid="ignore"):
        lost = -np.expm1((np.log(np.abs(one)) + np.log(np.abs(other))) * gaps)
        changes_sign = (one * other < 0) & (gaps % 2 == 1)
    return np.where(gaps > 0, np.where(changes_sign, 2 - lost, lost), 0.0)


def _decays(autocorr: Array, gaps: Array) -> Array:
    """Return ``1 - autocorr ** gaps``, with all its digits however small it is."""
    kept, rest = autocorr**gaps, np.sqrt(_lost(autocorr, autocorr, gaps))
    return np.where(kept > 0, rest**2 / (1 + np.abs(kept)), 1 - kept)
