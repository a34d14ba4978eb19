"""The map from the correlation of two normal values to that of their marginals.

If ``f(z) = sum(a[m] h_m(z))`` and ``g(z) = sum(b[m] h_m(z))`` in orthonormal Hermite polynomials,
then normal values of correlation r give f and g the covariance ``sum(a[m] b[m] r**m)`` over
m >= 1 (Mehler's formula). So one quadrature for each distribution serves all pairs.

The series of two step functions converges slowly near r = 1 and r = -1. There, the share of their
largest jumps comes from the bivariate normal CDF instead.

A t is a normal row times a random scale. So in a t copula the formula holds for each scale, and
the series is the mean of theirs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from functools import cache, partial
from typing import Self

import numpy as np
from scipy import interpolate, special

from rvdask.core.arrays import Array, Indices, Mask, outer, spearman_of_latent
from rvdask.kinds.marginals.families.marginal import NORMAL, Marginal, StandardForm, quietly
from rvdask.kinds.marginals.jumps import Jumps, JumpTable, has_ties
from rvdask.kinds.marginals.quantile_kernel import REACH
from rvdask.kinds.marginals.quantile_table import KNOTS, STEP, table_of
from rvdask.kinds.marginals.student import normal_scores, scale_nodes
from rvdask.sampling.tilted import student_quantile

#: The terms of the series. It must be even, for the sake of the two that stand for the rest.
_TERMS = 128
#: Normal probabilities underflow soon after this.
_FAR = 37
_GRID: Array = np.arange(-_FAR / STEP, _FAR / STEP + 1) * STEP
_NEAR = np.abs(_GRID) <= REACH
#: The root of each point's weight in the trapezoid rule, which is spectrally accurate here.
_ROOT_WEIGHTS: Array = np.exp(-(_GRID**2) / 4) * np.sqrt(STEP / np.sqrt(2 * np.pi))
#: Up to this latent correlation, the terms that the series leaves out sum to under 1e-12.
_CONVERGED = 0.8
#: So many jumps of a step function are evaluated exactly beyond that.
_EXACT_JUMPS = 64
#: How far past a bound a correlation may be. A discrete pair is only ever near it, so its bound
#: may be given to the six digits that a message shows.
_LEEWAY, _DISCRETE_LEEWAY = 1e-9, 1e-6
_NO_JUMPS = Jumps(np.empty(0), np.empty(0))

#: The correlations of some pairs, and their slopes, as a function of the latent ones.
_Curve = Callable[[Array], tuple[Array, Array]]


@cache
def _hermite() -> Array:
    """Return h_1, h_2, ... on the grid, each times the root of the weights."""
    rows = [_ROOT_WEIGHTS, _GRID * _ROOT_WEIGHTS]
    for m in range(1, _TERMS):
        rows.append((_GRID * rows[m] - np.sqrt(m) * rows[m - 1]) / np.sqrt(m + 1))
    return np.array(rows[1:])


def _standardised(form: StandardForm) -> Array:
    """Return a form's map on the grid, less its mean, over its sd, times the root weights."""
    if form == NORMAL or not np.isfinite(form.sd):
        return np.asarray(_GRID * _ROOT_WEIGHTS)
    if form.discrete:  # It is a constant, since any other has `Jumps`.
        return np.zeros(len(_GRID))
    values = np.full(len(_GRID), form.mean)
    table = table_of(form)
    values[_NEAR] = table[:: (len(table) - 1) // (len(KNOTS) - 1), 0]
    weighted = (values - form.mean) / form.sd * _ROOT_WEIGHTS
    if np.abs(weighted[_NEAR][[0, -1]]).max() > 1e-5:  # Some variance lies beyond the table.
        with quietly():
            far = (form.at_normal(_GRID[~_NEAR]) - form.mean) / form.sd * _ROOT_WEIGHTS[~_NEAR]
        weighted[~_NEAR] = np.where(np.abs(far) < 1, far, 0.0)
    weighted -= (weighted @ _ROOT_WEIGHTS) * _ROOT_WEIGHTS
    return np.asarray(weighted / np.linalg.norm(weighted))


def _with_steps(function: Array | Jumps, places: Array) -> Array:
    """Return a function's covariance with a jump of 1 at each place, in the same normal value."""
    if isinstance(function, Jumps):
        return function.with_steps(places)
    integral = interpolate.CubicSpline(_GRID, function * _ROOT_WEIGHTS / STEP).antiderivative()
    return np.asarray(integral(_GRID[-1]) - integral(places))


@dataclass(frozen=True, eq=False)
class CorrelationMap:
    """The Pearson correlation of each pair of distributions, as a function of its latent one.

    A distribution without a variance stands in as a normal one.

    Attributes
    ----------
    kinds
        Each variable's row in the other arrays, which have one for each distinct form.
    lowest, highest
        The correlations that latent ones of -1 and 1 give: no copula reaches beyond them.
    jumps, jump_coefficients
        The largest jumps of each discrete form, and their own series.
    functions
        Each form's standardised map from a normal value.
    """

    kinds: Indices
    coefficients: Array
    lowest: Array
    highest: Array
    jumps: JumpTable
    jump_coefficients: Array
    functions: Sequence[Array | Jumps]

    @classmethod
    def of(cls, marginals: Sequence[Marginal]) -> CorrelationMap:
        forms = [marginal.form for marginal in marginals]
        rows = {form: i for i, form in enumerate(dict.fromkeys(forms))}
        functions = [
            Jumps.of_values(form)
            if np.isfinite(form.sd) and has_ties(form)
            else _standardised(form)
            for form in rows
        ]
        return cls._of(np.array([rows[form] for form in forms]), functions)

    @classmethod
    def of_curves(cls, curves: Callable[[Array], Array]) -> Self:
        """Return the map of rising functions of a normal value, each with mean 0 and sd 1."""
        functions = curves(_GRID) * _ROOT_WEIGHTS
        functions /= np.linalg.norm(functions, axis=1, keepdims=True)
        return cls._of(np.arange(len(functions)), list(functions))

    @classmethod
    def _of(cls, kinds: Indices, functions: Sequence[Array | Jumps]) -> Self:
        """Return the map of standardised functions, each given by its jumps or on the grid."""
        curves = np.array([np.zeros(len(_GRID)) if isinstance(f, Jumps) else f for f in functions])
        coefficients = _hermite() @ curves.T
        highest, lowest = curves @ curves.T, curves @ curves[:, ::-1].T
        steps = [f if isinstance(f, Jumps) else _NO_JUMPS for f in functions]
        table, largest = JumpTable.of(steps), [jumps.largest(_EXACT_JUMPS) for jumps in steps]
        jump_coefficients = np.zeros(coefficients.shape)
        stepped = np.flatnonzero(table.counts)
        for i in stepped.tolist():
            coefficients[:, i] = steps[i].coefficients(_TERMS)
            jump_coefficients[:, i] = largest[i].coefficients(_TERMS)
        for i, function in enumerate(functions if len(stepped) else ()):
            same, opposed = _with_steps(function, np.outer([1, -1], table.places))
            highest[i, stepped] = highest[stepped, i] = table.totals(same)[stepped]
            lowest[i, stepped] = lowest[stepped, i] = -table.totals(opposed)[stepped]
        highest, lowest = highest.clip(max=1), lowest.clip(min=-1)
        np.fill_diagonal(highest, 1.0)
        lowest = (lowest + lowest.T) / 2
        jumps = JumpTable.of(largest)
        return cls(kinds, coefficients, lowest, highest, jumps, jump_coefficients, functions)

    def under(self, df: float | None) -> CorrelationMap:
        """Return the map of the same distributions in a t copula, if there is a ``df``."""
        if df is None:
            return self
        own = {field.name: getattr(self, field.name) for field in fields(CorrelationMap)}
        return StudentCorrelationMap(**own, by_scale=_by_scale(self.functions, df))

    @property
    def discrete(self) -> Mask:
        """Which pairs have a discrete member."""
        stepped = self.jumps.counts[self.kinds] > 0
        return np.asarray(stepped[:, None] | stepped)

    def attainable(self) -> tuple[Array, Array]:
        """Return the least and the greatest Pearson correlation of every pair."""
        pairs = np.ix_(self.kinds, self.kinds)
        return self.lowest[pairs], self.highest[pairs]

    def reaches(self, pearson: Array) -> Mask:
        """Tell which correlations are attainable, as far as the quadrature can show."""
        lowest, highest = self.attainable()
        leeway = np.where(self.discrete, _DISCRETE_LEEWAY, _LEEWAY)
        return (lowest - leeway <= pearson) & (pearson <= highest + leeway)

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

    def _solve(self, i: Indices, j: Indices, wanted: Array) -> Array:
        if not self.jumps.counts.any():
            return _root(self._curve(i, j), wanted, 2e-15)
        # Jumps are slow to evaluate, so pairs that are alike are solved once. Their sums are
        # also less precise than a series.
        cases = np.column_stack([self.kinds[i], self.kinds[j], wanted])
        _, one, copies = np.unique(cases, axis=0, return_index=True, return_inverse=True)
        return _root(self._curve(i[one], j[one]), wanted[one], 1e-13)[copies.ravel()]

    def _curve(self, i: Indices, j: Indices) -> _Curve:
        series, first, second = self._series(i, j), self.kinds[i], self.kinds[j]
        stepped = self.jumps.counts[first] * self.jumps.counts[second] > 0
        if not stepped.any():
            return partial(_polynomial, series)
        own = self.jump_coefficients[:, first] * self.jump_coefficients[:, second]
        ends = [self.jumps.covariance(first, second, np.full(len(i), r))[0] for r in (-1.0, 1.0)]
        rest = series - _with_ends(own, *ends)

        def curve(r: Array) -> tuple[Array, Array]:
            near = stepped & (np.abs(r) > _CONVERGED)
            found = np.array(_polynomial(np.where(near, rest, series), r))
            found[:, near] += self.jumps.covariance(first[near], second[near], r[near])
            return found[0], found[1]

        return curve

    def _series(self, i: Indices, j: Indices) -> Array:
        """Return the coefficients of r, r**2, ... for some pairs, shaped (terms, pairs)."""
        first, second = self.kinds[i], self.kinds[j]
        series = self.coefficients[:, first] * self.coefficients[:, second]
        return _with_ends(series, self.lowest[first, second], self.highest[first, second])


class RankCorrelationMap(CorrelationMap):
    """The same for Spearman's correlation, which is Pearson's of the mid-ranks.

    A pair without ties has a closed form, whatever its marginals.
    """

    @classmethod
    def of(cls, marginals: Sequence[Marginal]) -> RankCorrelationMap:
        forms = [marginal.form if has_ties(marginal.form) else None for marginal in marginals]
        rows = {form: i for i, form in enumerate(dict.fromkeys(forms))}
        uniform = (special.ndtr(_GRID) - 0.5) * np.sqrt(12) * _ROOT_WEIGHTS
        functions = [Jumps.of_ranks(form).standardised() if form else uniform for form in rows]
        return cls._of(np.array([rows[form] for form in forms]), functions)

    def reaches(self, pearson: Array) -> Mask:
        return np.where(self.discrete, super().reaches(pearson), np.abs(pearson) <= 1)

    def pearson(self, latent: Array) -> Array:
        tied = self.discrete
        return np.where(tied, super().pearson(latent * tied), spearman_of_latent(latent))

    def latent(self, pearson: Array) -> Array:
        tied, untied = self.discrete, _latent_of_spearman(pearson.clip(-1, 1))
        return np.where(tied, super().latent(pearson * tied), untied)


@dataclass(frozen=True, eq=False)
class StudentCorrelationMap(CorrelationMap):
    """Either map in a t copula, whose bounds are a Gaussian one's.

    Two skewed variables share their scale, and so correlate even where their latent values do not.

    Attributes
    ----------
    by_scale
        The coefficients of h_0, h_1, ... at each scale, times the root of that scale's weight,
        shaped (terms, forms, scales).
    """

    by_scale: Array

    def _pairs(self, matrix: Array) -> list[tuple[Indices, Indices]]:
        return super()._pairs(np.ones(matrix.shape))

    def _curve(self, i: Indices, j: Indices) -> _Curve:
        first, second = self.kinds[i], self.kinds[j]
        (rows, row), (columns, column) = (
            np.unique(k, return_inverse=True) for k in (first, second)
        )
        terms = np.array([(term[rows] @ term[columns].T)[row, column] for term in self.by_scale])
        # Symmetric distributions must leave a correlation of 0 as it is.
        shared = np.where(np.abs(terms[0]) > 1e-14, terms[0], 0.0)
        ends = self.lowest[first, second] - shared, self.highest[first, second] - shared
        series = _with_ends(terms[1:], *ends)

        def curve(r: Array) -> tuple[Array, Array]:
            value, slope = _polynomial(series, r)
            return shared + value, slope

        return curve


def _by_scale(functions: Sequence[Array | Jumps], df: float) -> Array:
    """Return `StudentCorrelationMap.by_scale` for some standardised functions."""
    scales, weights = scale_nodes(df)
    basis = (np.vstack([_ROOT_WEIGHTS, _hermite()]) * _ROOT_WEIGHTS)[:, _NEAR]
    scores = normal_scores(np.outer(KNOTS, scales), df).clip(-_FAR, _FAR)
    result = np.empty((len(basis), len(functions), len(scales)))
    for i, function in enumerate(functions):
        if isinstance(function, Jumps):
            places, heights = student_quantile(function.places, df), function.heights
            for j, scale in enumerate(scales):
                shift = special.ndtr(-places / scale) - special.ndtr(-function.places)
                result[0, i, j] = heights @ shift
                result[1:, i, j] = Jumps(places / scale, heights).coefficients(_TERMS)
        else:
            result[:, i] = basis @ interpolate.CubicSpline(_GRID, function / _ROOT_WEIGHTS)(scores)
    result *= np.sqrt(weights)
    return result


def _with_ends(series: Array, lowest: Array, highest: Array) -> Array:
    """Add one odd and one even term, which stand for all the others and make the ends right."""
    odd = (highest - lowest) / 2 - series[0::2].sum(axis=0)
    even = (highest + lowest) / 2 - series[1::2].sum(axis=0)
    return np.vstack([series, odd, even])


def _polynomial(series: Array, r: Array) -> tuple[Array, Array]:
    """Return the value and the slope of a power series that has no constant term."""
    value, slope = np.zeros(len(r)), np.zeros(len(r))
    for coefficient in series[::-1]:
        value += coefficient
        slope *= r
        slope += value
        value *= r
    return value, slope


def _root(curve: _Curve, wanted: Array, tolerance: float) -> Array:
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


def _latent_of_spearman(rank_corr: Array) -> Array:
    """Return the correlations of the Gaussian copula that has these rank correlations.

    >>> _latent_of_spearman(np.array([-0.2, 1.0])).round(7)
    array([-0.2090569,  1.       ])
    """
    return np.where(np.abs(rank_corr) == 1, rank_corr, 2 * np.sin(np.pi / 6 * rank_corr))
