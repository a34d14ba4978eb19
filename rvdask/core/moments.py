"""The mean and covariance of a set of rows, in a form that merges without losing digits."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, diagonal, reciprocal
from rvdask.core.display import Display, moment_display, variable_display
from rvdask.core.errors import InputError
from rvdask.core.grid import Grid
from rvdask.core.kernels import centred_sums
from rvdask.core.products import add_outer, column_sums, dots, gram
from rvdask.core.summary import Summary
from rvdask.core.target import MeanAndCovariance, default_names
from rvdask.core.text import counted


@dataclass(frozen=True, eq=False, repr=False)
class Moments(MeanAndCovariance):
    """The count, mean and covariance of a sample. It prints as a table, and serves as ``like``.

    Attributes
    ----------
    names : tuple of str
    count : int
        The number of rows.
    mean : ndarray, shape (k,)
    cov : ndarray, shape (k, k)
        With the divisor ``count - ddof``, or with weights as `numpy.cov` treats ``aweights``.
    ddof : int
    skew, kurtosis : ndarray, shape (k,), or None
        With ``match=4``, as `scipy.stats` gives them by default. A constant's are NaN.
    """

    count: int
    mean: Array
    cov: Array
    ddof: int = 1
    skew: Array | None = None
    kurtosis: Array | None = None
    names: tuple[str, ...] = field(default=(), kw_only=True)
    grid: Grid | None = field(default=None, kw_only=True)

    def to_xarray(self) -> Any:
        """Return each cell's mean and sd along the dim ``statistic``, on the sample's grid."""
        return _on_grid(self.grid, self.mean, np.sqrt(np.diag(self.cov)))

    def _display(self) -> Display:
        names = self.names or default_names(len(self.mean))
        size = f"{counted(self.count, 'row')} of {counted(len(names), 'variable')}"
        heading = f"Moments of {size}, ddof={self.ddof}"
        shape = {"skewness": self.skew, "kurtosis": self.kurtosis}
        return moment_display(heading, names, self.mean, self.cov, shape)


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleMoments(MeanAndCovariance):
    """The moments of a few rows of many cells, whose covariance is ``loadings @ loadings.T``."""

    names: tuple[str, ...]
    count: int
    mean: Array
    loadings: Array
    ddof: int
    grid: Grid | None

    @cached_property
    def sd(self) -> Array:
        return np.asarray(np.linalg.norm(self.loadings, axis=1))

    @property
    def cov(self) -> Array:
        raise InputError(
            f"A covariance matrix of {len(self.names):,} cells is too large to be built. Use sd, "
            "or loadings: the covariance is loadings @ loadings.T."
        )

    def to_xarray(self) -> Any:
        """Return each cell's mean and sd along the dim ``statistic``, on the sample's grid."""
        return _on_grid(self.grid, self.mean, self.sd)

    def _display(self) -> Display:
        size = f"{counted(self.count, 'row')} of {counted(len(self.names), 'cell')}"
        heading = f"Moments of {size}, ddof={self.ddof}"
        return variable_display(heading, self.names, self.mean, self.sd, {}, None)


def _on_grid(grid: Grid | None, mean: Array, sd: Array) -> Any:
    if grid is None:
        raise InputError("These are the moments of a table, which has no grid. Use mean and cov.")
    arrays = grid.labelled(grid.spread(np.stack([mean, sd])), ["statistic"])
    return grid.joined(arrays).assign_coords(statistic=["mean", "sd"])


@dataclass(frozen=True, eq=False)
class MomentSummary(Summary):
    """The sums from which the mean and covariance of each batch follow.

    Attributes
    ----------
    count
        The rows of each batch.
    weight, weight_squares
        The sums of the rows' weights, and of their squares. Without weights both are the count.
    weight_pairs
        The sum of the products of two different rows' weights. It is ``weight**2`` less
        ``weight_squares``, but that difference loses its digits if one weight dwarfs the rest.
    origin, offset
        The mean, as a point near it and the rest. A sample far from zero then loses no digits
        when two means are subtracted.
    comoment
        The weighted sum of the centred rows' outer products. It is empty if only the mean is kept.
    """

    count: int
    weight: Array
    weight_squares: Array
    weight_pairs: Array
    origin: Array
    offset: Array
    comoment: Array
    ddof: int = 1

    @classmethod
    def of_means(cls, count: int, mean: Array) -> MomentSummary:
        """Return a summary that keeps the mean alone."""
        nothing = np.empty((*mean.shape[:-1], 0, 0))
        return cls(count, *_equal_weights(count, mean), mean, np.zeros_like(mean), nothing)

    @classmethod
    def of_sums(cls, count: int, sums: Array, weights: Array | None) -> MomentSummary:
        """Return a summary that keeps the mean alone, from sums over rows with any weights."""
        if weights is None:
            return cls.of_means(count, sums / count)
        totals = _weight_totals(weights)
        mean, nothing = sums / totals[0][..., None], np.empty((*sums.shape[:-1], 0, 0))
        return cls(count, *totals, mean, np.zeros_like(mean), nothing)

    @classmethod
    def about_zero(cls, count: int, sums: Array, products: Array, ddof: int) -> MomentSummary:
        """Return the summary of rows whose mean is near zero, from sums that it then owns."""
        mean = sums / count
        add_outer(products, mean, np.full((1, 1), -float(count)))
        return cls(count, *_equal_weights(count, mean), np.zeros_like(mean), mean, products, ddof)

    @property
    def mean(self) -> Array:
        return self.origin + self.offset

    @property
    def cov(self) -> Array:
        return self.comoment / self.divisor[..., None, None]

    @property
    def divisor(self) -> Array:
        """What the comoment is divided by: ``count - ddof``, if the weights are equal."""
        weight, squares, pairs = self.weight, self.weight_squares, self.weight_pairs
        concentrated = (pairs + (1 - self.ddof) * squares) / weight
        return np.where(pairs < squares, concentrated, weight - self.ddof * squares / weight)

    @property
    def effective_count(self) -> float:
        """How many equal rows would be as precise as those of one weighted batch (Kish)."""
        return float((self.weight**2 / self.weight_squares).item())

    def statistics(self) -> dict[str, Array]:
        return {"mean": self.mean, "cov": self.cov} if self.comoment.size else {}

    def merge(self, other: MomentSummary) -> MomentSummary:
        # The heavier part's origin is the nearer to the joint mean.
        a, b = (other, self) if (other.weight > self.weight).all() else (self, other)
        if not b.weight.any():
            return replace(a, count=a.count + b.count)
        weight = a.weight + b.weight
        share = (b.weight / weight)[..., None]
        shift = (b.origin - a.origin) + (b.offset - a.offset)
        comoment = a.comoment + b.comoment
        if comoment.size:  # Chan, Golub and LeVeque (1979).
            add_outer(comoment, shift * np.sqrt(a.weight[..., None] * share))
        squares = a.weight_squares + b.weight_squares
        pairs = a.weight_pairs + b.weight_pairs + 2 * a.weight * b.weight
        offset = a.offset + shift * share
        return MomentSummary(
            a.count + b.count, weight, squares, pairs, a.origin, offset, comoment, a.ddof
        )

    def pack(self) -> Array:
        """Return a stack of one batch as a flat vector.

        Of the weights' squares and their pairs, the smaller gives the other without loss. It is
        the pairs if it has a minus sign.
        """
        squares, pairs, comoment = self.weight_squares[0], self.weight_pairs[0], self.comoment[0]
        totals = [self.count, self.weight[0], -pairs if 0 < pairs < squares else squares]
        triangle = comoment[np.tri(len(comoment), dtype=bool)]
        return np.concatenate([totals, self.origin[0], self.offset[0], triangle])

    @staticmethod
    def packed_size(k: int, has_cov: bool = True) -> int:
        """Return the length of what `pack` gives for k columns."""
        return 3 + 2 * k + (k * (k + 1) // 2 if has_cov else 0)

    @classmethod
    def unpack(cls, vector: Array, k: int, ddof: int) -> MomentSummary:
        """Undo `pack`."""
        count, weight, smaller, origin, offset, triangle = np.split(
            vector, [1, 2, 3, 3 + k, 3 + 2 * k]
        )
        size = k if triangle.size else 0
        comoment, lower = np.empty((size, size)), np.tri(size, dtype=bool)
        comoment[lower] = comoment.T[lower] = triangle
        larger = weight**2 - np.abs(smaller)
        squares, pairs = (larger, -smaller) if smaller[0] < 0 else (smaller, larger)
        stack = origin[None], offset[None], comoment[None]
        return cls(int(count[0]), weight, squares, pairs, *stack, ddof)


def summarise(
    rows: Array,
    ddof: int = 1,
    weights: Array | None = None,
    near: Array | None = None,
    small: bool = False,
) -> MomentSummary:
    """Return the moments of rows shaped ``(..., count, k)``, with weights ``(..., count)``.

    ``near`` is a guess at the mean. A good one saves a sweep, and a poor one costs only time.
    ``small`` is as in `centred_sums`.

    >>> summarise(1e9 + np.arange(4.0)[:, None]).cov
    array([[1.66666667]])
    """
    if near is not None:
        result = _about(np.full(rows[..., 0, :].shape, near), rows, ddof, weights, small)
        if (result.offset**2 * result.weight[..., None] <= diagonal(result.comoment)).all():
            return result
    # Going by way of one row makes the mean of a constant column exact.
    if weights is None:
        anchor = rows[..., :1, :]
        shift = column_sums(rows - anchor) / rows.shape[-2]
    else:
        anchor = np.take_along_axis(rows, weights.argmax(axis=-1)[..., None, None], axis=-2)
        shift = column_sums(rows - anchor, weights) * reciprocal(weights.sum(-1, keepdims=True))
    return _about(anchor[..., 0, :] + shift, rows, ddof, weights, small)


def sums_about(
    rows: Array, origin: Array, weights: Array | None, small: bool = False
) -> tuple[Array, Array]:
    """Return the weighted sums of the rows less an origin, and of their outer products."""
    if weights is None:
        return centred_sums(rows, origin, small)
    centred = rows - origin[..., None, :]
    sums = column_sums(centred, weights)
    centred *= np.sqrt(weights)[..., None]
    return sums, gram(centred)


def _about(
    origin: Array, rows: Array, ddof: int, weights: Array | None, small: bool
) -> MomentSummary:
    count = rows.shape[-2]
    totals = _equal_weights(count, origin) if weights is None else _weight_totals(weights)
    sums, products = sums_about(rows, origin, weights, small)
    weight = totals[0][..., None]
    offset = sums / np.where(weight > 0, weight, 1.0)
    add_outer(products, offset, -weight)
    return MomentSummary(count, *totals, origin, offset, products, ddof)


def _equal_weights(count: int, mean: Array) -> tuple[Array, Array, Array]:
    weight = np.full(mean.shape[:-1], float(count))
    return weight, weight, weight * (count - 1)


def _weight_totals(weights: Array) -> tuple[Array, Array, Array]:
    """Return the sums of the weights, of their squares and of their pairs' products."""
    largest, others = weights.max(axis=-1), weights.copy()
    np.put_along_axis(others, weights.argmax(axis=-1, keepdims=True), 0.0, axis=-1)
    rest, squares = others.sum(axis=-1), dots(others, others)
    return largest + rest, largest**2 + squares, rest * (2 * largest + rest) - squares
