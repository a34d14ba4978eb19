"""Moments: the summary of a set of rows that can be merged with another's."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array, diagonal, outer
from rvdask.core.sums import centred_sums


@dataclass(frozen=True, eq=False)
class Moments:
    """The count, mean and covariance of a set of rows.

    The arrays may have leading axes, for a stack of samples with the same count.

    Attributes
    ----------
    count : int
        The number of rows.
    mean : ndarray, shape (k,)
    cov : ndarray, shape (k, k)
        With the divisor ``count - ddof``, or with weights as `numpy.cov` treats ``aweights``.
    ddof : int
    """

    count: int
    _weight: float
    _weight_squares: float
    # The sum of the products of two different rows' weights. It is ``_weight**2`` less
    # ``_weight_squares``, but that difference loses its digits if one weight dwarfs the rest.
    _weight_pairs: float
    # The mean is kept in two parts, a point near it and the rest, so that a sample far from
    # zero loses no digits when two means are subtracted.
    _origin: Array
    _offset: Array
    _scatter: Array
    ddof: int = 1

    @property
    def mean(self) -> Array:
        return self._origin + self._offset

    @property
    def cov(self) -> Array:
        return self._scatter / self._divisor

    @property
    def _divisor(self) -> float:
        weight, squares = self._weight, self._weight_squares
        if self._weight_pairs < squares:
            return (self._weight_pairs + (1 - self.ddof) * squares) / weight
        return weight - self.ddof * squares / weight

    def __repr__(self) -> str:
        return f"Moments(count={self.count}, mean={self.mean!r}, cov={self.cov!r})"


def summarise(
    rows: Array, ddof: int = 1, weights: Array | None = None, near: Array | None = None
) -> Moments:
    """Return the moments of rows shaped ``(..., count, k)``.

    ``near`` is a guess at the mean. A good one saves a sweep, and a poor one costs only time.

    >>> summarise(1e9 + np.arange(4.0)[:, None]).cov
    array([[1.66666667]])
    """
    if near is not None:
        result = _about(np.broadcast_to(near, rows[..., 0, :].shape), rows, ddof, weights)
        if np.all(result._offset**2 * result._weight <= diagonal(result._scatter)):
            return result
    # Going by way of one row makes the mean of a constant column exact.
    anchor = rows[..., 0 if weights is None else int(weights.argmax()), :]
    shares = np.ones(rows.shape[-2]) if weights is None else weights
    origin = anchor + shares @ (rows - anchor[..., None, :]) / (shares.sum() or 1.0)
    return _about(origin, rows, ddof, weights)


def _about(origin: Array, rows: Array, ddof: int, weights: Array | None) -> Moments:
    count = rows.shape[-2]
    if weights is None:
        weight = squares = float(count)
        pairs = weight * (weight - 1)
        sums, products = centred_sums(rows, origin)
    else:
        weight, squares = float(weights.sum()), float(weights @ weights)
        pairs = _pair_products(weights)
        centred = rows - origin[..., None, :]
        sums = weights @ centred
        centred *= np.sqrt(weights)[:, None]
        products = centred.mT @ centred
    offset = sums / (weight or 1.0)
    products -= outer(offset) * weight
    return Moments(count, weight, squares, pairs, origin, offset, products, ddof)


def _pair_products(weights: Array) -> float:
    largest = int(weights.argmax())
    others = np.delete(weights, largest)
    return float(others.sum() * (2 * weights[largest] + others.sum()) - others @ others)


def of_means(count: int, mean: Array) -> Moments:
    """Return moments that track the mean alone, for rows too wide to need a covariance."""
    nothing = np.empty((*mean.shape[:-1], 0, 0))
    return Moments(count, count, count, count * (count - 1.0), mean, np.zeros_like(mean), nothing)


def merge(a: Moments, b: Moments) -> Moments:
    """Return the moments of two disjoint sets of rows taken together."""
    count = a.count + b.count
    if not (a._weight and b._weight):
        return replace(a if a._weight else b, count=count)
    if b._weight > a._weight:  # The heavier part's origin is the nearer to the joint mean.
        a, b = b, a
    weight = a._weight + b._weight
    shift = (b._origin - a._origin) + (b._offset - a._offset)
    scatter = a._scatter + b._scatter
    if scatter.size:  # Chan, Golub and LeVeque (1979).
        scatter += outer(shift * np.sqrt(a._weight * (b._weight / weight)))
    offset = a._offset + shift * (b._weight / weight)
    squares = a._weight_squares + b._weight_squares
    pairs = a._weight_pairs + b._weight_pairs + 2 * a._weight * b._weight
    return Moments(count, weight, squares, pairs, a._origin, offset, scatter, a.ddof)


def merge_all(parts: Iterable[Moments]) -> Moments:
    """Merge pairwise, so that rounding and memory grow only with the log of the parts."""
    pending: list[Moments] = []
    for number, part in enumerate(parts, start=1):
        pending.append(part)
        for _ in range((number & -number).bit_length() - 1):
            pending[-2:] = [merge(*pending[-2:])]
    while len(pending) > 1:
        pending[-2:] = [merge(*pending[-2:])]
    return pending[0]


def concatenate(stacks: Sequence[Moments]) -> Moments:
    """Join stacks of samples along their first axis."""
    if len(stacks) == 1:
        return stacks[0]
    return replace(
        stacks[0],
        _origin=np.concatenate([stack._origin for stack in stacks]),
        _offset=np.concatenate([stack._offset for stack in stacks]),
        _scatter=np.concatenate([stack._scatter for stack in stacks]),
    )


def select(stack: Moments, which: int | slice) -> Moments:
    """Index a stack of samples."""
    return replace(
        stack,
        _origin=stack._origin[which].copy(),
        _offset=stack._offset[which].copy(),
        _scatter=stack._scatter[which].copy(),
    )


def to_vector(one: Moments) -> Array:
    """Pack a stack of one sample as a flat vector.

    Of the weights' squares and their pairs, the smaller gives the other without loss. It is
    the pairs if it has a minus sign.
    """
    scatter = one._scatter[0]
    squares, pairs = one._weight_squares, one._weight_pairs
    totals = [one.count, one._weight, -pairs if 0 < pairs < squares else squares]
    return np.concatenate(
        [totals, one._origin[0], one._offset[0], scatter[np.tri(len(scatter), dtype=bool)]]
    )


def from_vector(vector: Array, k: int, ddof: int) -> Moments:
    """Undo `to_vector`."""
    (count, weight, smaller), origin, offset, triangle = np.split(vector, [3, 3 + k, 3 + 2 * k])
    size = k if triangle.size else 0
    scatter, lower = np.empty((size, size)), np.tri(size, dtype=bool)
    scatter[lower] = scatter.T[lower] = triangle
    larger = weight**2 - abs(smaller)
    squares, pairs = (larger, -smaller) if smaller < 0 else (smaller, larger)
    stack = origin[None], offset[None], scatter[None]
    return Moments(int(count), weight, squares, pairs, *stack, ddof)
