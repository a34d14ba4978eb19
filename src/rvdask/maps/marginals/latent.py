"""The link between the correlation of two normal values and that of their marginals.

If ``f(z) = sum(a[m] h_m(z))`` and ``g(z) = sum(b[m] h_m(z))`` in orthonormal Hermite polynomials,
then normal values of correlation r give f and g the covariance ``sum(a[m] b[m] r**m)`` over
m >= 1 (Mehler's formula). So one quadrature for each law serves all pairs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Indices, outer
from rvdask.maps.marginals.law import NORMAL, Law, Shape, quietly
from rvdask.maps.marginals.lookup import REACH
from rvdask.maps.marginals.tables import KNOTS, STEP, STEPS_REACH, Steps, table_of

#: The terms of the series. It must be even, for the sake of the two that stand for the rest.
_TERMS = 128
#: Normal probabilities underflow soon after this.
_FAR = 37
_GRID: Array = np.arange(-_FAR / STEP, _FAR / STEP + 1) * STEP
_NEAR = np.abs(_GRID) <= REACH
#: The root of each point's weight in the trapezoid rule, which is spectrally accurate here.
_ROOT_WEIGHTS: Array = np.exp(-(_GRID**2) / 4) * np.sqrt(STEP / np.sqrt(2 * np.pi))
#: A discrete law is averaged over so many points in each cell of the grid.
_SUBDIVISIONS = 32


@cache
def _hermite() -> Array:
    """Return h_1, h_2, ... on the grid, each times the root of the weights."""
    rows = [_ROOT_WEIGHTS, _GRID * _ROOT_WEIGHTS]
    for m in range(1, _TERMS):
        rows.append((_GRID * rows[m] - np.sqrt(m) * rows[m - 1]) / np.sqrt(m + 1))
    return np.array(rows[1:])


def _standardised(shape: Shape) -> Array:
    """Return a shape's map on the grid, less its mean, over its sd, times the root weights."""
    if shape == NORMAL or not np.isfinite(shape.sd):
        return np.asarray(_GRID * _ROOT_WEIGHTS)
    values = np.full(len(_GRID), shape.mean)
    if shape.discrete:
        offsets = (np.arange(_SUBDIVISIONS) + 0.5) / _SUBDIVISIONS - 0.5
        z = (KNOTS[:, None] + STEP * offsets).clip(-STEPS_REACH, STEPS_REACH)
        with quietly():
            values[_NEAR] = Steps.of(shape).at_normal(z).mean(axis=1)
        return np.asarray((values - shape.mean) / (shape.sd or 1.0) * _ROOT_WEIGHTS)
    table = table_of(shape)
    values[_NEAR] = table[:: (len(table) - 1) // (len(KNOTS) - 1), 0]
    weighted = (values - shape.mean) / shape.sd * _ROOT_WEIGHTS
    if np.abs(weighted[_NEAR][[0, -1]]).max() > 1e-5:  # Some variance lies beyond the table.
        with quietly():
            far = (shape.at_normal(_GRID[~_NEAR]) - shape.mean) / shape.sd * _ROOT_WEIGHTS[~_NEAR]
        weighted[~_NEAR] = np.where(np.abs(far) < 1, far, 0.0)
    weighted -= (weighted @ _ROOT_WEIGHTS) * _ROOT_WEIGHTS
    return np.asarray(weighted / np.linalg.norm(weighted))


@dataclass(frozen=True, eq=False)
class Link:
    """The Pearson correlation of each pair of laws, as a function of its latent one.

    A law without a variance stands in as a normal one.

    Attributes
    ----------
    kinds
        Each component's row in the other arrays, which have one for each distinct shape.
    lowest, highest
        The correlations that latent ones of -1 and 1 give: no joint law reaches beyond them.
    """

    kinds: Indices
    coefficients: Array
    lowest: Array
    highest: Array

    @classmethod
    def of(cls, laws: Sequence[Law]) -> Link:
        rows = {shape: i for i, shape in enumerate(dict.fromkeys(law.shape for law in laws))}
        curves = np.array([_standardised(shape) for shape in rows])
        highest = (curves @ curves.T).clip(max=1)
        np.fill_diagonal(highest, 1.0)
        lowest = (curves @ curves[:, ::-1].T).clip(min=-1)
        kinds = np.array([rows[law.shape] for law in laws])
        return cls(kinds, _hermite() @ curves.T, (lowest + lowest.T) / 2, highest)

    def attainable(self) -> tuple[Array, Array]:
        """Return the least and the greatest Pearson correlation of every pair."""
        pairs = np.ix_(self.kinds, self.kinds)
        return self.lowest[pairs], self.highest[pairs]

    def reaches(self, pearson: Array) -> NDArray[np.bool_]:
        """Tell which correlations are attainable, as far as the quadrature can show."""
        lowest, highest = self.attainable()
        return (lowest - 1e-9 <= pearson) & (pearson <= highest + 1e-9)

    def pearson(self, latent: Array) -> Array:
        """Return the Pearson correlations that a latent matrix gives."""
        result = np.eye(len(latent))
        for i, j in _pairs(latent):
            result[i, j] = result[j, i] = _polynomial(self._series(i, j), latent[i, j])[0]
        return result.clip(-1, 1)

    def slopes(self, latent: Array) -> Array:
        """Return the derivative of each Pearson correlation in its latent one."""
        result = outer(self.coefficients[0, self.kinds])
        for i, j in _pairs(latent):
            result[i, j] = result[j, i] = _polynomial(self._series(i, j), latent[i, j])[1]
        return result

    def latent(self, pearson: Array) -> Array:
        """Return the latent matrix, pair by pair. It need not be semidefinite.

        A correlation that is out of reach gives -1 or 1.
        """
        result = np.eye(len(pearson))
        for i, j in _pairs(pearson):
            result[i, j] = result[j, i] = _root(self._series(i, j), pearson[i, j])
        return result

    def _series(self, i: Indices, j: Indices) -> Array:
        """Return the coefficients of r, r**2, ... for some pairs, shaped (terms, pairs)."""
        first, second = self.kinds[i], self.kinds[j]
        series = self.coefficients[:, first] * self.coefficients[:, second]
        highest, lowest = self.highest[first, second], self.lowest[first, second]
        # One odd and one even term stand for all the others, and make the ends right.
        odd = (highest - lowest) / 2 - series[0::2].sum(axis=0)
        even = (highest + lowest) / 2 - series[1::2].sum(axis=0)
        return np.vstack([series, odd, even])


def _pairs(matrix: Array) -> list[tuple[Indices, Indices]]:
    """Return the correlated pairs, in runs whose series stay in the cache."""
    i, j = np.nonzero(np.triu(matrix, 1))
    most = 4096
    return [(i[at : at + most], j[at : at + most]) for at in range(0, len(i), most)]


def _polynomial(series: Array, r: Array) -> tuple[Array, Array]:
    """Return the value and the slope of a power series that has no constant term."""
    value, slope = np.zeros(len(r)), np.zeros(len(r))
    for coefficient in series[::-1]:
        value += coefficient
        slope *= r
        slope += value
        value *= r
    return value, slope


def _root(series: Array, wanted: Array) -> Array:
    """Solve a rising series on [-1, 1] by Newton's method, bisecting where it strays."""
    low, high = np.full(len(wanted), -1.0), np.ones(len(wanted))
    lowest, highest = _polynomial(series, low)[0], _polynomial(series, high)[0]
    wanted = wanted.clip(lowest, highest)
    r = np.select([wanted >= highest - 1e-12, wanted <= lowest + 1e-12], [high, low], wanted)
    for _ in range(64):
        value, slope = _polynomial(series, r)
        unsolved = np.abs(value - wanted) > np.where(np.abs(r) == 1, 2e-12, 2e-15)
        if not unsolved.any():
            break
        low, high = np.where(value < wanted, r, low), np.where(value > wanted, r, high)
        newton = r - (value - wanted) / slope.clip(min=1e-100)
        step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        r = np.where(unsolved, step, r)
    return r


def latent_of_spearman(rank_corr: Array) -> Array:
    """Return the correlations of the Gaussian copula that has these rank correlations.

    >>> latent_of_spearman(np.array([-0.2, 1.0])).round(7)
    array([-0.2090569,  1.       ])
    """
    return np.where(np.abs(rank_corr) == 1, rank_corr, 2 * np.sin(np.pi / 6 * rank_corr))


def spearman_of_latent(latent: Array) -> Array:
    """Undo `latent_of_spearman`."""
    return np.where(np.abs(latent) == 1, latent, 6 / np.pi * np.arcsin(latent / 2))
