"""The reference of variables that each have a distribution of their own, under a copula."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from rvdask.core.arrays import Array, Indices, Mask
from rvdask.model.reference import LEAST_TAIL, Reference, Scores, normal_radii
from rvdask.model.reference.rows import RowBatch
from rvdask.model.reference.whitening import Whitener

#: Scores that come through a tabulated distribution carry errors of about this variance.
_THINNEST_LATENT = 1e-6


class Bracketed(Protocol):
    """The marginal of one variable, as stored values show it."""

    def cdf(self, values: ArrayLike, /) -> Array:
        """Return the probability of each value or less."""

    def bracket(self, values: NDArray[Any]) -> tuple[Array, Array]:
        """Return the CDF just below and just above stored values."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Componentwise(Reference):
    """A distribution for each variable. Those in ``linked`` are joined by a copula.

    Attributes
    ----------
    marginals
        None where a variable's distribution is not known.
    latent
        The copula's correlations among ``linked``.
    df
        Those of a t copula. Without them it is Gaussian.
    discrete
        The variables that cannot take a value which has no probability of its own.
    table_error
        The error of a CDF that is tabulated, here or in the sampler.
    """

    title: str
    marginals: Sequence[Bracketed | None]
    bounds: Array
    linked: Sequence[int] = ()
    latent: Array | None = None
    df: float | None = None
    discrete: frozenset[int] = frozenset()
    table_error: float = 0.0

    @property
    def description(self) -> str:
        return self.title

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
        return np.flatnonzero([each is not None for each in self.marginals] & (self.sd > 0))

    def scores(self, rows: RowBatch, values: Array) -> Scores:
        columns = self.single
        single = np.empty((len(values), len(columns)), order="F")
        ranks, impossible = np.empty_like(single), self._impossible(rows.values, values)
        rounded, rng = values.astype(self.dtype, copy=False), rows.generator(0)
        for place, j in enumerate(columns):
            marginal = self.marginals[j]
            assert marginal is not None
            low, high = marginal.bracket(rounded[:, j])
            ranks[:, place] = (low + high) / 2
            if j in self.discrete:
                impossible |= high <= low
            # At an atom, a point drawn between the two is uniform where the CDF itself is not.
            share = low + rng.random(len(low)) * (high - low)
            single[:, place] = special.ndtri(share.clip(LEAST_TAIL, 1 - LEAST_TAIL))
        linked = single[:, np.searchsorted(columns, self.linked)]
        joint = self._unlinked(linked)
        if (expected := self.expectation) is None:
            return Scores(joint, single, impossible)
        tested = ranks if expected.ranked else values[:, expected.components]
        return Scores(joint, single, impossible, expected.standardised(tested))

    def cdf(self, component: int, x: Array) -> Array:
        marginal = self.marginals[component]
        return super().cdf(component, x) if marginal is None else marginal.cdf(x)

    def _unlinked(self, linked: Array) -> Array:
        """Return the joint scores that the linked variables' own scores give."""
        if self._unlink is None:
            return linked[:, :0]
        if self.df is None:
            return self._unlink.whiten(linked)
        from rvdask.sampling.tails.tilted import student_quantile

        white = self._unlink.whiten(student_quantile(linked, self.df))
        return white * normal_radii(white, self.df)[:, None]

    def _impossible(self, stored: NDArray[Any], values: Array) -> Mask:
        lower, upper = np.where(self.sd > 0, self.bounds, self.mean)
        slack = 2 * float(np.finfo(self.dtype).eps)
        outside = (values < lower - slack * np.abs(lower)) | (
            values > upper + slack * np.abs(upper)
        )
        impossible: Mask = outside.any(axis=1)
        return impossible
