"""Matrix products that let other threads run, with the same bits for any number of cores.

A wide one is cut into tiles by its shape alone, and one BLAS thread computes each tile whole.
"""

from __future__ import annotations

import math
from functools import cache
from itertools import pairwise

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.cores import run_on_idle_cores

#: The longest side of a tile. Larger ones are hardly faster, and keep fewer cores busy.
TILE = 256


def product(a: Array, b: Array, out: Array | None = None, *, symmetric: bool = False) -> Array:
    """Return ``a @ b``, for matrices or stacks. ``out`` must not overlap either.

    A triangular factor halves the work, since its tiles of zeros are skipped. So does a result
    that is known to be ``symmetric``, since only one of its triangles is computed.
    """
    if b.shape[-1] <= TILE or not a.size:
        return np.asarray(np.matmul(a, b, out=out))
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), a.shape[-2], b.shape[-1])
    result = np.empty(shape) if out is None else out
    rows = [(strip, _nonzero(a[..., strip, :])) for strip in strips(shape[-2])]
    columns = [(strip, _nonzero(b.mT[..., strip, :])) for strip in strips(shape[-1])]

    def compute(tile: tuple[int, int]) -> None:
        (i, left), (j, right) = rows[tile[0]], columns[tile[1]]
        inner = slice(max(left.start, right.start), min(left.stop, right.stop))
        np.matmul(a[..., i, inner], b[..., inner, j], out=result[..., i, j])
        if symmetric and i != j:
            result[..., j, i] = result[..., i, j].mT

    tiles = [(i, j) for i, j in np.ndindex(len(rows), len(columns)) if j <= i or not symmetric]
    run_on_idle_cores(compute, tiles)
    return result


def gram(rows: Array) -> Array:
    """Return ``rows.T @ rows``, for a matrix or a stack."""
    if rows.shape[-1] <= TILE:
        return _sum_over_rows(rows, rows)
    return product(rows.mT, rows, symmetric=True)


def column_sums(rows: Array, weights: Array | None = None) -> Array:
    """Return the sum of the rows of a matrix or a stack, with any weights. ``sum`` is slower."""
    weights = np.ones(rows.shape[:-1]) if weights is None else weights
    return _sum_over_rows(weights[..., None], rows)[..., 0, :]


def dots(a: Array, b: Array) -> Array:
    """Return `numpy.vecdot`, which would hold the GIL."""
    return np.asarray(np.einsum("...i,...i->...", a, b))


def _sum_over_rows(a: Array, b: Array) -> Array:
    """Return ``a.mT @ b``. For a small result ``@`` holds the GIL, and `numpy.dot` does not."""
    if math.prod(a.shape[:-2]) != 1:
        return a.mT @ b
    result: Array = np.dot(a.reshape(a.shape[-2:]).T, b.reshape(b.shape[-2:]))
    return result.reshape(*a.shape[:-2], *result.shape)


def add_outer(matrices: Array, vectors: Array, weights: Array | None = None) -> None:
    """Add to each matrix of a stack its vector's outer product with itself, times any weight."""

    def add(strip: slice) -> None:
        part = vectors[..., strip, None] * vectors[..., None, :]
        if weights is not None:
            part *= weights[..., None]
        matrices[..., strip, :] += part

    if vectors.shape[-1] <= TILE:
        add(slice(None))
    else:
        run_on_idle_cores(add, strips(vectors.shape[-1]))


@cache
def strips(length: int) -> tuple[slice, ...]:
    """Cut a side of a matrix into the fewest even parts that are no longer than a tile."""
    count = -(-length // TILE)
    return tuple(slice(*ends) for ends in pairwise(length * i // count for i in range(count + 1)))


def _nonzero(strip: Array) -> slice:
    """Return the columns from a strip's first tile that is not all zeros to its last."""
    tiles = strips(strip.shape[-1])

    def is_used(columns: slice) -> bool:
        tile = strip[..., columns]
        return bool(tile.flat[0] or tile.any())

    first = next(filter(is_used, tiles), None)
    if first is None:
        return slice(0, 0)
    return slice(first.start, next(filter(is_used, reversed(tiles))).stop)
