"""The map from the correlation of two normal values to that of rising functions of them.

If ``f(z) = sum(a[m] h_m(z))`` and ``g(z) = sum(b[m] h_m(z))`` in orthonormal Hermite polynomials,
then normal values of correlation r give f and g the covariance ``sum(a[m] b[m] r**m)`` over
m >= 1 (Mehler's formula). So one quadrature for each function serves all pairs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rvdask.core.arrays import Array, Indices, Mask, correlations, outer

#: The spacing of the normal values at which functions are given.
STEP = 1 / 64
#: The terms of the series. It must be even, for the sake of the two that stand for the rest.
TERMS = 128
#: Normal probabilities underflow soon after this.
FAR = 37
GRID: Array = np.arange(-FAR / STEP, FAR / STEP + 1) * STEP
#: The root of each point's weight in the trapezoid rule, which is spectrally accurate here.
ROOT_WEIGHTS: Array = np.exp(-(GRID**2) / 4) * np.sqrt(STEP / np.sqrt(2 * np.pi))
#: How far past a bound a correlation may be.
LEEWAY = 1e-9

#: The correlations of some pairs, and their slopes, as a function of the latent ones.
Curve = Callable[[Array], tuple[Array, Array]]


@cache
def hermite() -> Array:
    """Return h_1, h_2, ... on the grid, each times the root of the weights."""
    rows = [ROOT_WEIGHTS, GRID * ROOT_WEIGHTS]
    for m in range(1, TERMS):
        rows.append((GRID * rows[m] - np.sqrt(m) * rows[m - 1]) / np.sqrt(m + 1))
    return np.array(rows[1:])


def expanded(curves: Array) -> tuple[Array, Array, Array]:
    """Return some functions' Hermite coefficients, and the bounds of their correlations.

    Each row of ``curves`` is a standardised function on `GRID`, times `ROOT_WEIGHTS`.
    """
    return hermite() @ curves.T, curves @ curves[:, ::-1].T, curves @ curves.T


def as_bounds(lowest: Array, highest: Array) -> tuple[Array, Array]:
    """Return bounds of correlations without their rounding: symmetric, and within [-1, 1]."""
    lowest, highest = lowest.clip(min=-1), highest.clip(max=1)
    np.fill_diagonal(highest, 1.0)
    return (lowest + lowest.T) / 2, highest


@dataclass(frozen=True, eq=False)
class SmoothCorrelationMap:
    """The Pearson correlation of each pair of smooth functions, given their latent one.

    Attributes
    ----------
    kinds
        Each variable's row in the other arrays, which have one for each distinct function.
    lowest, highest
        The correlations that latent ones of -1 and 1 give: no copula reaches beyond them.
    """

    kinds: Indices
    coefficients: Array
    lowest: Array
    highest: Array

    def reaches(self, pearson: Array) -> Mask:
        """Tell which correlations are attainable, as far as the quadrature can show."""
        lowest, highest = self.attainable()
        return (lowest - self._leeway <= pearson) & (pearson <= highest + self._leeway)

    def attainable(self) -> tuple[Array, Array]:
        """Return the least and the greatest Pearson correlation of every pair."""
        pairs = np.ix_(self.kinds, self.kinds)
        return self.lowest[pairs], self.highest[pairs]

    def pearson(self, latent: Array) -> Array:
        """Return the Pearson correlations that a latent matrix gives."""
        result = np.eye(len(latent))
        for i, j in self._pairs(latent):
            result[i, j] = result[j, i] = self._curve(i, j)(latent[i, j])[0]
        return result.clip(-1, 1)

    def slopes(self, latent: Array) -> Array:
        """Return the derivative of each Pearson correlation in its latent one."""
        result = outer(self.coefficients[0, self.kinds])
        for i, j in self._pairs(latent):
            result[i, j] = result[j, i] = self._curve(i, j)(latent[i, j])[1]
        return result

    def latent(self, pearson: Array) -> Array:
        """Return the latent matrix, pair by pair. It need not be semidefinite.

        A correlation that is out of reach gives -1 or 1.
        """
        result = np.eye(len(pearson))
        for i, j in self._pairs(pearson):
            result[i, j] = result[j, i] = self._solve(i, j, pearson[i, j])
        return result

    def _pairs(self, matrix: Array) -> list[tuple[Indices, Indices]]:
        """Return the correlated pairs, in runs whose series stay in the cache."""
        i, j = np.nonzero(np.triu(matrix, 1))
        most = 4096
        return [(i[at : at + most], j[at : at + most]) for at in range(0, len(i), most)]

    @property
    def _leeway(self) -> Array | float:
        return LEEWAY

    def _solve(self, i: Indices, j: Indices, wanted: Array) -> Array:
        return solve_rising(self._curve(i, j), wanted, 2e-15)

    def _curve(self, i: Indices, j: Indices) -> Curve:
        return partial(polynomial, self._series(i, j))

    def _series(self, i: Indices, j: Indices) -> Array:
        """Return the coefficients of r, r**2, ... for some pairs, shaped (terms, pairs)."""
        first, second = self.kinds[i], self.kinds[j]
        series = self.coefficients[:, first] * self.coefficients[:, second]
        return with_ends(series, self.lowest[first, second], self.highest[first, second])


def map_of_curves(curves: Callable[[Array], Array]) -> SmoothCorrelationMap:
    """Return the map of rising functions of a normal value, each with mean 0 and sd 1."""
    functions = curves(GRID) * ROOT_WEIGHTS
    functions /= np.linalg.norm(functions, axis=1, keepdims=True)
    coefficients, lowest, highest = expanded(np.ascontiguousarray(functions))
    return SmoothCorrelationMap(
        np.arange(len(functions)), coefficients, *as_bounds(lowest, highest)
    )


def made_definite(latent: Array, least: float) -> Array:
    """Raise a latent matrix's eigenvalues to ``least``, and restore its unit diagonal."""
    values, vectors = np.linalg.eigh(latent)
    raised = (vectors * values.clip(min=least)) @ vectors.T
    return correlations((raised + raised.T) / 2)[1]


def with_ends(series: Array, lowest: Array, highest: Array) -> Array:
    """Add one odd and one even term, which stand for all the others and make the ends right."""
    odd = (highest - lowest) / 2 - series[0::2].sum(axis=0)
    even = (highest + lowest) / 2 - series[1::2].sum(axis=0)
    return np.vstack([series, odd, even])


def polynomial(series: Array, r: Array) -> tuple[Array, Array]:
    """Return the value and the slope of a power series that has no constant term."""
    value, slope = np.zeros(len(r)), np.zeros(len(r))
    for coefficient in series[::-1]:
        value += coefficient
        slope *= r
        slope += value
        value *= r
    return value, slope


def solve_rising(curve: Curve, wanted: Array, tolerance: float) -> Array:
    """Solve a rising curve on [-1, 1] by Newton's method, bisecting where it strays."""
    low, high = np.full(len(wanted), -1.0), np.ones(len(wanted))
    lowest, highest = curve(low)[0], curve(high)[0]
    wanted = wanted.clip(lowest, highest)
    r = np.select([wanted >= highest - 1e-12, wanted <= lowest + 1e-12], [high, low], wanted)
    for _ in range(64):
        value, slope = curve(r)
        unsolved = np.abs(value - wanted) > np.where(np.abs(r) == 1, 2e-12, tolerance)
        if not unsolved.any():
            break
        low, high = np.where(value < wanted, r, low), np.where(value > wanted, r, high)
        newton = r - (value - wanted) / slope.clip(min=1e-100)
        step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        r = np.where(unsolved, step, r)
    return r
