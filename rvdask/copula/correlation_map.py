"""The map from the correlation of two normal values to that of their marginals.

It extends `SmoothCorrelationMap` to step functions, whose series converges slowly near r = 1 and
r = -1. There, the share of their largest jumps comes from the bivariate normal CDF instead.

A t is a normal row times a random scale. So in a t copula there is a series for each scale, and
the map's is the mean of theirs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Self

import numpy as np
from scipy import interpolate, special

from rvdask.copula.hermite import (
    FAR,
    GRID,
    LEEWAY,
    ROOT_WEIGHTS,
    STEP,
    TERMS,
    Curve,
    SmoothCorrelationMap,
    as_bounds,
    expanded,
    hermite,
    polynomial,
    solve_rising,
    with_ends,
)
from rvdask.copula.jumps import Jumps, JumpTable, has_ties
from rvdask.core.arrays import Array, Indices, Mask, spearman_of_latent
from rvdask.sampling.tails.tilted import student_quantile
from rvdask.univariate.families.marginal import NORMAL, Marginal, StandardForm, quietly
from rvdask.univariate.quantile_kernel import REACH
from rvdask.univariate.quantile_table import KNOTS, table_of
from rvdask.univariate.student import normal_scores, scale_nodes

_NEAR = np.abs(GRID) <= REACH
#: Up to this latent correlation, the terms that the series leaves out sum to under 1e-12.
_CONVERGED = 0.8
#: The number of jumps of a step function that are evaluated exactly beyond that.
_EXACT_JUMPS = 64
#: How far past a bound a discrete pair may be: a message shows that bound to six digits.
_DISCRETE_LEEWAY = 1e-6
_NO_JUMPS = Jumps(np.empty(0), np.empty(0))


def _standardised(form: StandardForm) -> Array:
    """Return a form's map on the grid, less its mean, over its sd, times the root weights."""
    if form == NORMAL or not np.isfinite(form.sd):
        return np.asarray(GRID * ROOT_WEIGHTS)
    if form.discrete:  # It is a constant, since any other has `Jumps`.
        return np.zeros(len(GRID))
    values = np.full(len(GRID), form.mean)
    table = table_of(form)
    values[_NEAR] = table[:: (len(table) - 1) // (len(KNOTS) - 1), 0]
    weighted = (values - form.mean) / form.sd * ROOT_WEIGHTS
    if np.abs(weighted[_NEAR][[0, -1]]).max() > 1e-5:  # Some variance lies beyond the table.
        with quietly():
            far = (form.at_normal(GRID[~_NEAR]) - form.mean) / form.sd * ROOT_WEIGHTS[~_NEAR]
        weighted[~_NEAR] = np.where(np.abs(far) < 1, far, 0.0)
    weighted -= (weighted @ ROOT_WEIGHTS) * ROOT_WEIGHTS
    return np.asarray(weighted / np.linalg.norm(weighted))


def _with_steps(function: Array | Jumps, places: Array) -> Array:
    """Return a function's covariance with a jump of 1 at each place, in the same normal value."""
    if isinstance(function, Jumps):
        return function.with_steps(places)
    integral = interpolate.CubicSpline(GRID, function * ROOT_WEIGHTS / STEP).antiderivative()
    return np.asarray(integral(GRID[-1]) - integral(places))


@dataclass(frozen=True, eq=False)
class CorrelationMap(SmoothCorrelationMap):
    """The Pearson correlation of each pair of distributions, as a function of its latent one.

    A distribution without a variance stands in as a normal one.

    Attributes
    ----------
    jumps, jump_coefficients
        The largest jumps of each discrete form, and their own series.
    functions
        Each form's standardised map from a normal value.
    """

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
    def _of(cls, kinds: Indices, functions: Sequence[Array | Jumps]) -> Self:
        """Return the map of standardised functions, each given by its jumps or on the grid."""
        curves = np.array([np.zeros(len(GRID)) if isinstance(f, Jumps) else f for f in functions])
        coefficients, lowest, highest = expanded(curves)
        steps = [f if isinstance(f, Jumps) else _NO_JUMPS for f in functions]
        table, largest = JumpTable.of(steps), [jumps.largest(_EXACT_JUMPS) for jumps in steps]
        jump_coefficients = np.zeros(coefficients.shape)
        stepped = np.flatnonzero(table.counts)
        for i in stepped.tolist():
            coefficients[:, i] = steps[i].coefficients(TERMS)
            jump_coefficients[:, i] = largest[i].coefficients(TERMS)
        if len(stepped):
            for i, function in enumerate(functions):
                same, opposed = _with_steps(function, np.outer([1, -1], table.places))
                highest[i, stepped] = highest[stepped, i] = table.totals(same)[stepped]
                lowest[i, stepped] = lowest[stepped, i] = -table.totals(opposed)[stepped]
        lowest, highest = as_bounds(lowest, highest)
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

    @property
    def _leeway(self) -> Array:
        return np.where(self.discrete, _DISCRETE_LEEWAY, LEEWAY)

    def _solve(self, i: Indices, j: Indices, wanted: Array) -> Array:
        if not self.jumps.counts.any():
            return super()._solve(i, j, wanted)
        # Jumps are slow to evaluate, so pairs that are alike are solved once. Their sums are
        # also less precise than a series.
        cases = np.column_stack([self.kinds[i], self.kinds[j], wanted])
        _, one, copies = np.unique(cases, axis=0, return_index=True, return_inverse=True)
        return solve_rising(self._curve(i[one], j[one]), wanted[one], 1e-13)[copies.ravel()]

    def _curve(self, i: Indices, j: Indices) -> Curve:
        series, first, second = self._series(i, j), self.kinds[i], self.kinds[j]
        stepped = self.jumps.counts[first] * self.jumps.counts[second] > 0
        if not stepped.any():
            return partial(polynomial, series)
        own = self.jump_coefficients[:, first] * self.jump_coefficients[:, second]
        ends = [self.jumps.covariance(first, second, np.full(len(i), r))[0] for r in (-1.0, 1.0)]
        rest = series - with_ends(own, *ends)

        def curve(r: Array) -> tuple[Array, Array]:
            near = stepped & (np.abs(r) > _CONVERGED)
            found = np.array(polynomial(np.where(near, rest, series), r))
            found[:, near] += self.jumps.covariance(first[near], second[near], r[near])
            return found[0], found[1]

        return curve


class RankCorrelationMap(CorrelationMap):
    """The same for Spearman's correlation, which is Pearson's of the mid-ranks.

    A pair without ties has a closed form, whatever its marginals.
    """

    @classmethod
    def of(cls, marginals: Sequence[Marginal]) -> RankCorrelationMap:
        forms = [marginal.form if has_ties(marginal.form) else None for marginal in marginals]
        rows = {form: i for i, form in enumerate(dict.fromkeys(forms))}
        uniform = (special.ndtr(GRID) - 0.5) * np.sqrt(12) * ROOT_WEIGHTS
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

    def _curve(self, i: Indices, j: Indices) -> Curve:
        first, second = self.kinds[i], self.kinds[j]
        (rows, row), (columns, column) = (
            np.unique(k, return_inverse=True) for k in (first, second)
        )
        terms = np.array([(term[rows] @ term[columns].T)[row, column] for term in self.by_scale])
        # Symmetric distributions must leave a correlation of 0 as it is.
        shared = np.where(np.abs(terms[0]) > 1e-14, terms[0], 0.0)
        ends = self.lowest[first, second] - shared, self.highest[first, second] - shared
        series = with_ends(terms[1:], *ends)

        def curve(r: Array) -> tuple[Array, Array]:
            value, slope = polynomial(series, r)
            return shared + value, slope

        return curve


def _by_scale(functions: Sequence[Array | Jumps], df: float) -> Array:
    """Return `StudentCorrelationMap.by_scale` for some standardised functions."""
    scales, weights = scale_nodes(df)
    basis = (np.vstack([ROOT_WEIGHTS, hermite()]) * ROOT_WEIGHTS)[:, _NEAR]
    scores = normal_scores(np.outer(KNOTS, scales), df).clip(-FAR, FAR)
    result = np.empty((len(basis), len(functions), len(scales)))
    for i, function in enumerate(functions):
        if isinstance(function, Jumps):
            places, heights = student_quantile(function.places, df), function.heights
            for j, scale in enumerate(scales):
                shift = special.ndtr(-places / scale) - special.ndtr(-function.places)
                result[0, i, j] = heights @ shift
                result[1:, i, j] = Jumps(places / scale, heights).coefficients(TERMS)
        else:
            result[:, i] = basis @ interpolate.CubicSpline(GRID, function / ROOT_WEIGHTS)(scores)
    result *= np.sqrt(weights)
    return result


def _latent_of_spearman(rank_corr: Array) -> Array:
    """Return the correlations of the Gaussian copula that has these rank correlations.

    >>> _latent_of_spearman(np.array([-0.2, 1.0])).round(7)
    array([-0.2090569,  1.       ])
    """
    return np.where(np.abs(rank_corr) == 1, rank_corr, 2 * np.sin(np.pi / 6 * rank_corr))
