"""Whitening: the map that gives rows of a known mean and covariance those of N(0, I)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from rvdask.core.arrays import Array, Indices, Mask, outer, reciprocal

#: How far a determined variable may stray, in sd: a text file's six digits must pass.
_LEEWAY = 1e-3
#: How far a constant may stray, beside its value: float32 must pass.
_CONSTANT_LEEWAY = 1e-6


@dataclass(frozen=True, eq=False)
class Whitener:
    """The symmetric whitening of a covariance's correlations, which ignores units.

    Of all whitenings it moves each standardised variable least, so the result can go by the
    variables' names. A singular covariance has ``free`` variables, which are whitened, and
    ``bound`` ones, which are constant or follow from those by ``regression``, within ``leeway``.
    """

    mean: Array
    free: Indices
    matrix: Array
    bound: Indices
    regression: Array
    leeway: Array

    @classmethod
    def of(cls, mean: Array, cov: Array, floor: float) -> Whitener:
        """Whiten ``cov``. A variable is bound if the free ones leave it ``floor`` of its variance.

        >>> Whitener.of(np.zeros(3), np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 9]]), 1e-12).free
        array([0, 2])
        """
        sd = np.sqrt(np.diag(cov))
        per_sd = reciprocal(sd)
        corr = cov * outer(per_sd)
        np.fill_diagonal(corr, sd > 0)
        _, pivots, rank, _ = lapack.dpstrf(corr, tol=floor) if sd.any() else (0, sd, 0, 0)
        free = np.sort(pivots[:rank]).astype(np.intp) - 1
        bound = np.setdiff1d(np.arange(len(sd)), free)
        values, vectors = np.linalg.eigh(corr[np.ix_(free, free)])
        root = (vectors / np.sqrt(values.clip(min=floor / len(sd)))) @ vectors.T
        regression = root @ corr[np.ix_(free, bound)] * sd[bound]
        leeway = np.where(sd > 0, (_LEEWAY + 10 * floor**0.5) * sd, _CONSTANT_LEEWAY * np.abs(mean))
        return cls(mean, free, per_sd[free, None] * root, bound, regression, leeway[bound])

    def whiten(self, rows: Array) -> Array:
        """Return the whitened free variables of some rows."""
        centred = rows - self.mean
        return (centred[..., self.free] if self.bound.size else centred) @ self.matrix

    def whiten_cov(self, cov: Array) -> Array:
        """Return the covariance that rows of this covariance have once they are whitened."""
        return self.matrix.T @ cov[np.ix_(self.free, self.free)] @ self.matrix

    def strays(self, rows: Array, white: Array) -> Mask:
        """Tell which rows leave the plane that a singular covariance confines them to."""
        misses = rows[:, self.bound] - self.mean[self.bound] - white @ self.regression
        return np.asarray((np.abs(misses) > self.leeway).any(axis=1))
