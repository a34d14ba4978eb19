"""The least move of some latent rows that gives their values the wanted moments.

Let y = (1, x) be a row's standardised values, and d their slopes in its latent values. A
Gauss-Newton step moves the row by ``(d * (y @ multipliers)) @ metric``, with one symmetric matrix
of multipliers for all rows. Both d and y grow in a heavy tail, so the step falls on the few rows
that the error came from. Where a skewness or a kurtosis is wanted, the multipliers have two more
rows, which add a square and a cube of each x to ``y @ multipliers``.

Arrays are stacks of batches, of which none affects another.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from rvdask.core.arrays import Array, diagonal, outer, reciprocal
from rvdask.core.jit import kernel
from rvdask.core.power_sums import skew_and_kurtosis_of
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Parameters
from rvdask.univariate.quantile_kernel import REACH, interpolated

#: A step is solved to this share of its residual, or for at most so many iterations.
_ACCURACY, _MOST_ITERATIONS = 0.05, 50
#: The normal values at which slopes are tabulated.
_KNOTS = np.linspace(-REACH, REACH, 65)
#: About how far a row can move before its first slopes say nothing of its values.
_REACH_OF_SLOPES = 0.3


class Curves(Protocol):
    """Each variable's value, as a rising function of its latent normal value."""

    def transform(self, values: Array, slopes: Array | None = None) -> None:
        """Turn latent values into the variables' in place. Fill any ``slopes``, in their sds."""


@dataclass(frozen=True, eq=False)
class Movement:
    """How the latent rows of a copula may move.

    Attributes
    ----------
    steepness
        Each variable's averaged slopes, as a table for `interpolated`, for all batches or for each.
    metric
        A power of the latent covariance, given the first ``fixed_count`` columns. So variables
        move together as they vary together. At a power of 1, a move that parts two close
        variables would cost so much that rows would go astray to avoid it.
    """

    curves: Curves
    target: Target
    fixed_count: int
    steepness: Array
    metric: Array

    @classmethod
    def of(
        cls,
        curves: Curves,
        target: Target,
        latent: Array,
        fixed_count: int,
        power: float,
        span: float,
    ) -> Movement:
        """Average slopes over ``span`` to each side, since an empirical curve's are ragged."""
        ends = np.repeat(np.add.outer([-span, span], _KNOTS)[..., None], len(latent), axis=-1)
        curves.transform(ends)
        steepness = (ends[1] - ends[0]) * reciprocal(2 * span * sd_of(target))
        fixed = slice(fixed_count)
        explained = latent[:, fixed] @ np.linalg.pinv(latent[fixed, fixed], 1e-10) @ latent[fixed]
        variances, axes = np.linalg.eigh(latent - explained)
        metric = (axes * np.where(variances > 1e-12, variances, 0.0) ** power) @ axes.T
        return cls(curves, target, fixed_count, steepness.T[None], metric)

    def recorded(self, batches: int) -> Parameters:
        """Return what a step needs besides its multipliers, to be the same on any machine."""
        return {
            "metric": np.tile(self.metric, (batches, 1, 1)),
            "steepness": np.tile(self.steepness, (batches, 1, 1)),
        }

    @cached_property
    def has_powers(self) -> bool:
        """Whether a skewness or a kurtosis is wanted."""
        return self.target.skew is not None or self.target.kurtosis is not None

    @cached_property
    def asked(self) -> Array:
        """1 for each of the `sums` that has a target. None does among the fixed columns alone."""
        width, given = 1 + len(self.metric), 1 + self.fixed_count
        asked = np.ones((width + 2 * self.has_powers, width))
        asked[:given, :given] = asked[width:, 0] = 0.0
        if self.has_powers:
            asked[width:, 1:] = ~np.isnan(skew_and_kurtosis_of(self.target).T)
        return asked

    def sums(self, y: Array, weights: Array) -> Array:
        """Return the weighted sum of ``outer(y)``, over any of the cubes and the fourth powers."""
        weighted = y * weights[..., None]
        sums: Array = weighted.mT @ y
        if not self.has_powers:
            return sums
        return np.hstack([sums, _sums_by_powers(y, weighted, 4)[:, 2:]])

    def influence(self, z: Array, values: Array, weights: Array | None) -> Array:
        """Return how fast a move of each row changes the `sums`.

        With powers it is the square of that, since far fewer rows decide those.
        """
        y, d = self.standardised(values), self.mean_slopes(z, weights)
        squares = np.einsum("...j,...j", y, y) * np.einsum("...j,...j", d, d)
        if not self.has_powers:
            return np.asarray(np.sqrt(squares))
        of_powers = (_of_fourth_powers(y, d) * self._per_usual).sum(axis=2)
        return np.asarray(squares + y.shape[2] * of_powers)

    @cached_property
    def _per_usual(self) -> Array:
        """What gives each column's fourth powers a like share of the influence, however heavy."""
        z = np.repeat(np.linspace(-4.5, 4.5, 65)[None, :, None], len(self.metric), axis=2)
        weights, d = np.exp(-(z**2) / 2), self.mean_slopes(z, None)
        self.curves.transform(z)
        return reciprocal(np.average(_of_fourth_powers(self.standardised(z), d), 1, weights))

    def standardised(self, values: Array) -> Array:
        """Return y for some rows of values."""
        return _standardised(values, self.target.mean.copy(), reciprocal(sd_of(self.target)))

    def mean_slopes(self, z: Array, weights: Array | None) -> Array:
        """Return d for some latent rows. It includes their weights, as their effect does."""
        stacked = z.reshape(len(self.steepness), -1, z.shape[2])
        d = interpolated(self.steepness.copy(), stacked).reshape(z.shape)
        return d if weights is None else d * weights[..., None]

    def moves(self, multipliers: Array, y: Array, d: Array) -> Array:
        """Return each row's move."""
        pull = y @ multipliers[:, : y.shape[2], 1:]
        if self.has_powers:
            _add_powers(pull, y, multipliers[:, -2:].copy())
        pull *= d
        return np.asarray(pull @ self.metric)

    def multipliers(self, change: Array, y: Array, d: Array, counts: Array) -> Array:
        """Return the multipliers that change the `sums` as asked, to first order.

        Each row is summed ``counts`` times.
        """
        counted, width = d * counts[..., None], y.shape[2]

        def effect(multipliers: Array) -> Array:
            shifts, found = self.moves(multipliers, y, d) * counted, np.zeros(change.shape)
            found[:, :width, 1:] = y.mT @ shifts
            found[:, :width] += found[:, :width].mT
            if self.has_powers:
                found[:, width:, 1:] = _sums_by_powers(y, shifts, 4)[:, 2:] * [[3.0], [4.0]]
            return np.asarray(found * self.asked)

        of_pairs = _rough_inverse(y, d, counted, self.metric)
        if not self.has_powers:
            return _conjugate_gradients(effect, of_pairs, change)
        of_columns = _inverse_by_columns(y, d * counted * self.metric.diagonal(), self.asked)

        def rough_inverse(residual: Array) -> Array:
            found = of_columns(residual)
            found[:, :width] += of_pairs(residual[:, :width])
            return found

        return _conjugate_gradients(effect, rough_inverse, change)


@kernel
def _standardised(values: Array, mean: Array, per_sd: Array) -> Array:
    y = np.empty((values.shape[0], values.shape[1], 1 + values.shape[2]))
    for batch in range(values.shape[0]):
        for i in range(values.shape[1]):
            y[batch, i, 0] = 1.0
            for j in range(values.shape[2]):
                y[batch, i, 1 + j] = (values[batch, i, j] - mean[j]) * per_sd[j]
    return y


def _of_fourth_powers(y: Array, d: Array) -> Array:
    """Return the squared slopes of the fourth powers, but for a constant factor."""
    x = y[..., 1:]
    return np.asarray((x * x * x * d) ** 2)


@kernel
def _add_powers(pull: Array, y: Array, multipliers: Array) -> None:
    """Add half the derivatives of x**3 and x**4, times their multipliers."""
    for batch in range(pull.shape[0]):
        third, fourth = 1.5 * multipliers[batch, 0, 1:], 2.0 * multipliers[batch, 1, 1:]
        for i in range(pull.shape[1]):
            for j in range(pull.shape[2]):
                x = y[batch, i, 1 + j]
                pull[batch, i, j] += x * x * (third[j] + x * fourth[j])


@kernel
def _sums_by_powers(y: Array, amounts: Array, count: int) -> Array:
    """Sum each column's amounts times the first powers of its y, from 0. Last columns match."""
    batches, rows, k = amounts.shape
    sums, first = np.zeros((batches, count, k)), y.shape[2] - k
    for batch in range(batches):
        for i in range(rows):
            for j in range(k):
                term = amounts[batch, i, j]
                for power in range(count):
                    sums[batch, power, j] += term
                    term *= y[batch, i, first + j]
    return sums


def _conjugate_gradients(
    effect: Callable[[Array], Array], rough_inverse: Callable[[Array], Array], change: Array
) -> Array:
    """Solve a stack of systems at once, which SciPy's solver cannot."""
    found, residual = np.zeros(change.shape), change
    direction = rough_inverse(residual)
    size = first = dot(residual, direction)
    for _ in range(_MOST_ITERATIONS):
        if not (going := size > _ACCURACY**2 * first).any():
            break
        response = effect(direction)
        length = going * size * reciprocal(dot(direction, response))
        found, residual = found + length * direction, residual - length * response
        ahead, before = rough_inverse(residual), size
        size = dot(residual, ahead)
        direction = ahead + going * size * reciprocal(before) * direction
    return found


def _rough_inverse(y: Array, d: Array, counted: Array, metric: Array) -> Callable[[Array], Array]:
    """Return the inverse that the effect would have if slopes were independent of values.

    That effect is ``G @ multipliers @ H`` plus its transpose, and one basis makes both diagonal.
    """
    shares = np.vecdot(d, counted)
    shares *= reciprocal(shares.sum(axis=1, keepdims=True))
    values, vectors = np.linalg.eigh((y * shares[..., None]).mT @ y)
    basis = vectors * np.sqrt(_inverse(values))[:, None]
    values, vectors = np.linalg.eigh(basis[:, 1:].mT @ (d.mT @ counted * metric) @ basis[:, 1:])
    basis = basis @ vectors
    scale = _inverse(values[:, None] + values[..., None])
    return lambda residual: basis @ (basis.mT @ residual @ basis * scale) @ basis.mT


def _inverse_by_columns(y: Array, ease: Array, asked: Array) -> Callable[[Array], Array]:
    """Return the inverse of the effect of each column's four multipliers on its own four sums."""
    own = 1 + np.arange(ease.shape[2])
    rows = np.column_stack(np.broadcast_arrays(0, own, len(asked) - 2, len(asked) - 1))
    columns, powers = own[:, None], np.arange(4)
    factors = asked[rows, columns] * [2, 2, 3, 4]  # A mean's multiplier stands twice.
    effect = _sums_by_powers(y, ease, 7).mT[..., powers[:, None] + powers] * outer(factors) / 2
    scale = outer(reciprocal(np.sqrt(diagonal(effect))))
    inverse = np.linalg.inv(effect * scale + 1e-13 * np.eye(4)) * scale

    def solve(residual: Array) -> Array:
        # Indexing puts the batches last in memory, where their number would change the rounding.
        lacking = np.ascontiguousarray(residual[:, rows, columns] * [2, 1, 1, 1])
        found = np.zeros(residual.shape)
        found[:, rows, columns] = (inverse @ lacking[..., None])[..., 0]
        found[:, own, 0] = found[:, 0, own]
        return found

    return solve


def _inverse(values: Array) -> Array:
    """Invert eigenvalues, but for those that are only rounding beside their batch's largest."""
    largest = values.max(axis=tuple(range(1, values.ndim)), keepdims=True)
    return reciprocal(np.where(values > 1e-13 * largest, values, 0.0))


def bounded(moves: Array) -> Array:
    """Shorten moves that were taken in one step, to less than the reach of their slopes."""
    return moves * np.sqrt(yielding(moves))[..., None]


def yielding(moves: Array) -> Array:
    """Return about how much of a further move `bounded` would leave to each row."""
    per_value = np.einsum("...j,...j", moves, moves) / moves.shape[-1]
    return np.asarray(1 / (1 + per_value / _REACH_OF_SLOPES**2))


def dot(first: Array, second: Array) -> Array:
    """Return the sum of the products of two matrices' entries, shaped (batches, 1, 1)."""
    return np.asarray((first * second).sum(axis=(1, 2), keepdims=True))
