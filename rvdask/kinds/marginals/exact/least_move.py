"""The least move of some latent rows that gives their values the wanted moments.

Let y = (1, x) be a row's standardised values, and d their slopes in its latent values. A
Gauss-Newton step moves the row by ``(d * (y @ multipliers)) @ metric``, with one symmetric matrix
of multipliers for all rows. Both d and y grow in a heavy tail, so the step falls on the few rows
that the error came from. Arrays are stacks of batches, of which none affects another.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, reciprocal
from rvdask.core.jit import kernel
from rvdask.core.target import Target, sd_of
from rvdask.marginals.quantile_kernel import REACH, interpolated
from rvdask.marginals.quantile_table import Tables

#: A step is solved to this share of its residual, or for at most so many iterations.
_ACCURACY, _MOST_ITERATIONS = 0.05, 50
#: The normal values at which slopes are tabulated.
_KNOTS = np.linspace(-REACH, REACH, 65)
#: About how far a row can move before its first slopes say nothing of its values.
_REACH_OF_SLOPES = 0.3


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

    tables: Tables
    target: Target
    fixed_count: int
    steepness: Array
    metric: Array

    @classmethod
    def of(
        cls,
        tables: Tables,
        target: Target,
        latent: Array,
        fixed_count: int,
        power: float,
        span: float,
    ) -> Movement:
        """Average slopes over ``span`` to each side, since an empirical curve's are ragged."""
        ends = np.repeat(np.add.outer([-span, span], _KNOTS)[..., None], len(latent), axis=-1)
        tables.transform(ends)
        steepness = (ends[1] - ends[0]) * reciprocal(2 * span * sd_of(target))
        fixed = slice(fixed_count)
        explained = latent[:, fixed] @ np.linalg.pinv(latent[fixed, fixed], 1e-10) @ latent[fixed]
        variances, axes = np.linalg.eigh(latent - explained)
        metric = (axes * np.where(variances > 1e-12, variances, 0.0) ** power) @ axes.T
        return cls(tables, target, fixed_count, steepness.T[None], metric)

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
        pull = y @ multipliers[..., 1:]
        pull *= d
        return np.asarray(pull @ self.metric)

    def multipliers(self, change: Array, y: Array, d: Array, counts: Array) -> Array:
        """Return the multipliers that change the sum of ``outer(y)`` as asked, to first order.

        Each row is summed ``counts`` times.
        """
        counted = d * counts[..., None]

        def effect(multipliers: Array) -> Array:
            half = np.zeros(change.shape)
            half[..., 1:] = y.mT @ (self.moves(multipliers, y, d) * counted)
            return np.asarray(half + half.mT)

        return _conjugate_gradients(effect, _rough_inverse(y, d, counted, self.metric), change)


@kernel
def _standardised(values: Array, mean: Array, per_sd: Array) -> Array:
    y = np.empty((values.shape[0], values.shape[1], 1 + values.shape[2]))
    for batch in range(values.shape[0]):
        for i in range(values.shape[1]):
            y[batch, i, 0] = 1.0
            for j in range(values.shape[2]):
                y[batch, i, 1 + j] = (values[batch, i, j] - mean[j]) * per_sd[j]
    return y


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
