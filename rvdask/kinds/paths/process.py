"""Gauss-Markov processes of one standard variable, seen at given times."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Process(ABC):
    """A process y, from which a path is ``drift[t] * mean + y[t] @ root``.

    It moves as ``y[t] = y[t - 1] - decays[t] * y[t - 1] + shocks[t] * v[t]``, from 0. The
    *innovations* v are independent standard normals.
    """

    times: Array
    autocorr: float | None = None

    @property
    @abstractmethod
    def description(self) -> str:
        """What reports and messages call it."""

    @property
    @abstractmethod
    def drift(self) -> Array:
        """The multiple of the target's mean that holds at each time."""

    @property
    @abstractmethod
    def variances(self) -> Array:
        """The multiple of the target's covariance that holds at each time."""

    @property
    @abstractmethod
    def decays(self) -> Array:
        """The share of the last value that is forgotten by each time."""

    @property
    @abstractmethod
    def shocks(self) -> Array:
        """The sd of each value, given the one before."""

    @abstractmethod
    def link(self, earlier: Indices, later: Indices) -> tuple[Array, Array]:
        """Return the correlations of the values at pairs of positions, and ``sqrt(1 - corr**2)``.

        The second is worked out on its own, since it would lose its digits between near times.
        """

    @abstractmethod
    def covariances(self, positions: Indices) -> Array:
        """Return the covariance matrix of the values at some positions."""

    @property
    def step_variances(self) -> Array:
        """The variance of the change from each time to the next."""
        return self.decays[1:] ** 2 * self.variances[:-1] + self.shocks[1:] ** 2


@dataclass(frozen=True, eq=False)
class Brownian(Process):
    """Brownian motion, which is 0 at time 0."""

    @property
    def description(self) -> str:
        return "Brownian motion"

    @property
    def drift(self) -> Array:
        return self.times

    @property
    def variances(self) -> Array:
        return self.times

    @property
    def decays(self) -> Array:
        return np.zeros(len(self.times))

    @property
    def shocks(self) -> Array:
        return np.sqrt(np.diff(self.times, prepend=0.0))

    def link(self, earlier: Indices, later: Indices) -> tuple[Array, Array]:
        start, end = self.times[earlier], self.times[later]
        return np.sqrt(start / end), np.sqrt((end - start) / end)

    def covariances(self, positions: Indices) -> Array:
        return np.minimum.outer(self.times[positions], self.times[positions])


@dataclass(frozen=True, eq=False)
class Stationary(Process):
    """Unit variance at every time, and the correlation ``autocorr ** abs(s - t)``.

    It is the Ornstein-Uhlenbeck process, and on even times the autoregression of order 1.
    """

    autocorr: float

    @property
    def description(self) -> str:
        return f"a stationary process with autocorr {self.autocorr!r}"

    @property
    def drift(self) -> Array:
        return np.ones(len(self.times))

    @property
    def variances(self) -> Array:
        return np.ones(len(self.times))

    @property
    def decays(self) -> Array:
        corr, rest = self._across(np.diff(self.times))
        return np.append(1.0, np.where(corr > 0, rest**2 / (1 + np.abs(corr)), 1 - corr))

    @property
    def shocks(self) -> Array:
        return np.append(1.0, self._across(np.diff(self.times))[1])

    def link(self, earlier: Indices, later: Indices) -> tuple[Array, Array]:
        return self._across(self.times[later] - self.times[earlier])

    def covariances(self, positions: Indices) -> Array:
        times = self.times[positions]
        return np.power(self.autocorr, np.abs(times[:, None] - times))

    def _across(self, lags: Array) -> tuple[Array, Array]:
        with np.errstate(divide="ignore", under="ignore"):
            rate = np.log(abs(self.autocorr))
            return np.power(self.autocorr, lags), np.sqrt(-np.expm1(2 * rate * lags))


def process_at(times: Array, autocorr: float | None) -> Process:
    """Return the process that the option ``autocorr`` picks."""
    return Brownian(times) if autocorr is None else Stationary(times, autocorr)
