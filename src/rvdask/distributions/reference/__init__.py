"""The laws that a sample is judged against.

Each turns rows into *scores*, which are standard normal if the rows follow the law. So one
battery, made for N(0, I), serves them all, and its p-values stay calibrated under heavy tails.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rvdask.core.arrays import EPS, Array, Indices, Mask, reciprocal
from rvdask.distributions.reference.products import Expectation
from rvdask.distributions.reference.whitening import Whitener

#: A correlation matrix of float64 cannot show a share of variance much below this.
_THINNEST = 1e-14
#: Scores that come through a tabulated law carry errors of about this variance.
_THINNEST_LATENT = 1e-6
#: How far from 1 the sum of a probability vector may be: float32 must pass.
_SUM_LEEWAY = 1e-6
#: How near to 0 or 1 a probability may come before it is turned into a score.
_TAIL = EPS / 2


@dataclass(frozen=True, eq=False)
class Scores:
    """Some rows as their law sees them.

    Attributes
    ----------
    joint
        Columns that are independent standard normals.
    single
        Columns that are each standard normal, or None if ``joint`` serves.
    impossible
        The rows that the law cannot give.
    plain
        The columns that `Reference.expectation` is about, if there is one.
    """

    joint: Array
    single: Array | None
    impossible: Mask
    plain: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Reference(ABC):
    """A target and a law, for a sample of ``count`` rows that were rounded to ``dtype``."""

    names: tuple[str, ...]
    mean: Array
    cov: Array
    count: int
    dtype: str
    law: str
    #: What is tested where the joint scores leave components out.
    expectation: Expectation | None = None

    @cached_property
    def sd(self) -> Array:
        return np.sqrt(np.diag(self.cov))

    @cached_property
    def rounding(self) -> float:
        """The most that storing a value moves it, in sd."""
        offset = (np.abs(self.mean) * reciprocal(self.sd)).max()
        return float(np.finfo(self.dtype).eps * (1 + offset))

    @cached_property
    def whitener(self) -> Whitener:
        # In a thinner direction, so many rows would show the rounding as excess variance.
        floor = (self.rounding**2 + _THINNEST) * math.sqrt(self.count)
        return Whitener.of(self.mean, self.cov, min(floor, 0.01))

    @property
    def is_normal(self) -> bool:
        return False

    def matches(self, error: float) -> bool:
        """Tell whether an error of the moments, in sd, is rounding and far below chance."""
        return error <= min(1e-9 + 2 * self.rounding, 0.01 / math.sqrt(self.count))

    @property
    def accuracy(self) -> float:
        """How far the law's CDF may be from that of a sound sample, through no fault of its own."""
        return self.rounding / 4

    @property
    def support(self) -> Array:
        """The least and the greatest value of each component, shaped (2, k)."""
        return np.outer([-np.inf, np.inf], np.ones(len(self.names)))

    @property
    @abstractmethod
    def joint(self) -> Indices:
        """The components that `Scores.joint` stands for."""

    @property
    def single(self) -> Indices:
        """The components that `Scores.single` stands for."""
        return self.joint

    @abstractmethod
    def scores(self, stored: NDArray[Any], values: Array, rng: np.random.Generator) -> Scores:
        """Score rows, given as they were stored and as float64. ``rng`` breaks ties."""

    @abstractmethod
    def cdf(self, component: int, x: Array) -> Array:
        """Return the probability that a component is at most ``x``."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Elliptical(Reference):
    """The normal law or, with ``df``, the multivariate t."""

    df: float | None = None

    @property
    def is_normal(self) -> bool:
        return self.df is None

    @property
    def joint(self) -> Indices:
        return self.whitener.free

    def scores(self, stored: NDArray[Any], values: Array, rng: np.random.Generator) -> Scores:
        white = self.whitener.whiten(values)
        impossible = self.whitener.strays(values, white)
        if self.df is not None and white.size:
            white *= _normal_radii(white, self.df)[:, None]
        return Scores(white, None, impossible)

    def cdf(self, component: int, x: Array) -> Array:
        z = (x - self.mean[component]) / self.sd[component]
        if self.df is None:
            return np.asarray(special.ndtr(z))
        return np.asarray(special.stdtr(self.df, z * math.sqrt(self.df / (self.df - 2))))


def _normal_radii(white: Array, df: float) -> Array:
    """Return the factors that move whitened t rows to the normal law's radii of the same rank."""
    k, squares = white.shape[1], np.einsum("ij,ij->i", white, white)
    beyond = special.fdtrc(k, df, squares * (df / (df - 2) / k)).clip(1e-300, 1 - _TAIL)
    return np.asarray(np.sqrt(special.chdtri(k, beyond) * reciprocal(squares)))


class Marginal(Protocol):
    """The law of one component."""

    def cdf(self, values: ArrayLike, /) -> Array:
        """Return the probability of each value or less."""

    def bracket(self, values: NDArray[Any]) -> tuple[Array, Array]:
        """Return the CDF just below and just above stored values."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Componentwise(Reference):
    """A law for each component. Those in ``linked`` are joined by a Gaussian copula.

    Attributes
    ----------
    marginals
        None where a component's law is not known.
    latent
        The copula's correlations among ``linked``.
    discrete
        The components that cannot take a value which has no probability of its own.
    table_error
        The error of a CDF that is tabulated, here or in the sampler.
    states
        For probabilities: each run of so many stored values sums to 1.
    """

    marginals: Sequence[Marginal | None]
    bounds: Array
    linked: Sequence[int] = ()
    latent: Array | None = None
    discrete: frozenset[int] = frozenset()
    table_error: float = 0.0
    states: int | None = None

    @property
    def accuracy(self) -> float:
        return self.table_error + (super().accuracy if self.linked else 0.0)

    @property
    def support(self) -> Array:
        return self.bounds

    @cached_property
    def _unlink(self) -> Whitener | None:
        if self.latent is None or not self.linked:
            return None
        floor = (self.rounding**2 + _THINNEST_LATENT**2) * math.sqrt(self.count)
        return Whitener.of(np.zeros(len(self.linked)), self.latent, max(floor, _THINNEST_LATENT))

    @property
    def joint(self) -> Indices:
        return np.array(self.linked, np.intp)[self._unlink.free if self._unlink else slice(0)]

    @property
    def single(self) -> Indices:
        return np.flatnonzero([law is not None for law in self.marginals] & (self.sd > 0))

    def scores(self, stored: NDArray[Any], values: Array, rng: np.random.Generator) -> Scores:
        columns = self.single
        single = np.empty((len(values), len(columns)), order="F")
        ranks, impossible = np.empty_like(single), self._impossible(stored, values)
        rounded = values.astype(self.dtype, copy=False)
        for place, j in enumerate(columns):
            law = self.marginals[j]
            assert law is not None
            low, high = law.bracket(rounded[:, j])
            ranks[:, place] = (low + high) / 2
            if j in self.discrete:
                impossible |= high <= low
            # At an atom, a point drawn between the two is uniform where the CDF itself is not.
            share = low + rng.random(len(low)) * (high - low)
            single[:, place] = special.ndtri(share.clip(_TAIL, 1 - _TAIL))
        linked = single[:, np.searchsorted(columns, self.linked)]
        joint = self._unlink.whiten(linked) if self._unlink else single[:, :0]
        if (expected := self.expectation) is None:
            return Scores(joint, single, impossible)
        plain = ranks if expected.ranked else values[:, expected.components]
        return Scores(joint, single, impossible, expected.standardised(plain))

    def cdf(self, component: int, x: Array) -> Array:
        law = self.marginals[component]
        return np.full(x.shape, np.nan) if law is None else law.cdf(x)

    def _impossible(self, stored: NDArray[Any], values: Array) -> Mask:
        lower, upper = np.where(self.sd > 0, self.bounds, self.mean)
        slack = 2 * float(np.finfo(self.dtype).eps)
        outside = (values < lower - slack * np.abs(lower)) | (
            values > upper + slack * np.abs(upper)
        )
        impossible: Mask = outside.any(axis=1)
        if self.states:
            sums = stored.reshape(len(stored), -1, self.states).sum(axis=-1, dtype=np.float64)
            impossible |= (np.abs(sums - 1) > _SUM_LEEWAY).any(axis=1)
        return impossible
