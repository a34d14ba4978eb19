"""The two products that take most of a job's time: a block's sums, and its affine image.

BLAS is built for wide matrices, and NumPy broadcasts a short row slowly, so narrow blocks have
kernels of their own. The widths at which BLAS takes over are where it measured as fast.
A small sample needs no kernel at all, so that it waits for neither Numba nor its compiler.
"""

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.buffers import scratch
from rvdask.core.jit import SMALL, fast_kernel, inline, kernel
from rvdask.core.products import column_sums, gram, product

NARROW_SUMS = 32
_NARROW_AFFINE = 7
_LONG_ROW = 256
#: The rows of a narrow block that fit in the first-level cache.
_TILE = 256


def centred_sums(rows: Array, origin: Array, small: bool = False) -> tuple[Array, Array]:
    """Return the sums of ``rows - origin`` and of their products, for each sample of a stack.

    ``small`` asks for no kernel, which changes the last bits of a narrow block's sums.
    """
    if small:
        centred = rows - origin[..., None, :] if origin.any() else rows
        return np.ones(rows.shape[-2]) @ centred, centred.mT @ centred
    *stack, count, k = rows.shape
    rows = np.ascontiguousarray(rows).reshape(-1, count, k)
    origin = np.full((*stack, k), origin, np.float64).reshape(-1, k)
    if k <= NARROW_SUMS:
        sums, products = np.zeros((len(rows), k)), np.zeros((len(rows), k, k))
        narrow_sums(rows, origin, sums, products)
    else:
        if origin.any():
            centred = scratch("centred", rows.nbytes).view(np.float64).reshape(rows.shape)
            _shift(rows, -origin, centred)
            rows = centred
        sums, products = column_sums(rows), gram(rows)
    return sums.reshape(*stack, k), products.reshape(*stack, k, k)


def check_stack(stack: Array, *shape: int) -> None:
    """Refuse arrays of another shape. Kernels check no index, and a recipe may have been edited."""
    if stack.shape[1:] != shape:
        raise ValueError(f"Expected a stack of arrays of shape {shape}, and got {stack.shape}.")


def affine(rows: Array, matrix: Array, offset: Array, out: Array) -> None:
    """Set ``out`` to ``rows @ matrix + offset``. A stack of one matrix serves every sample."""
    p, k = rows.shape[-1], out.shape[-1]
    check_stack(matrix, p, k)
    check_stack(offset, k)
    if not p == k <= _NARROW_AFFINE:
        _shift(product(rows, matrix, out), offset, out)
    elif rows.size <= SMALL:
        _small_affine(rows, matrix, offset, out)
    else:
        matrix, offset = np.array(matrix, order="C"), np.array(offset, order="C")
        _narrow_affine(rows, matrix, offset, out, (0,) * k)


def _small_affine(rows: Array, matrix: Array, offset: Array, out: Array) -> None:
    """Repeat `_narrow_affine`, bit for bit, along the columns."""
    columns = np.zeros(out.mT.shape)
    for i in range(rows.shape[-1]):
        columns += matrix[:, i, :, None] * rows[:, None, :, i]
    np.add(columns, offset[..., None], out=out.mT)


def _shift(rows: Array, offsets: Array, out: Array) -> None:
    """Add an offset to every row. ``out`` may be ``rows``."""
    if rows.size <= SMALL or rows.shape[-1] >= _LONG_ROW:
        np.add(rows, offsets[:, None], out=out)
    else:
        _narrow_shift(rows, np.array(offsets, order="C"), out)


@fast_kernel
def narrow_sums(rows: Array, origin: Array, sums: Array, products: Array) -> None:
    """Transpose each tile, so that products run along contiguous memory, two by two at once."""
    batches, count, k = rows.shape
    even = k + k % 2
    tile, totals = np.zeros((even, _TILE)), np.empty((even, even + 1))
    for batch in range(batches):
        totals[:] = 0.0
        for start in range(0, count, _TILE):
            part = rows[batch, start : start + _TILE]
            for j in range(k):
                column, centre = tile[j], origin[batch, j]
                for t in range(len(part)):
                    column[t] = part[t, j] - centre
            _add_products(tile, len(part), totals)
        for i in range(k):
            sums[batch, i] = totals[i, even]
            for j in range(i + 1):
                products[batch, i, j] = products[batch, j, i] = totals[i, j]


@inline
def _add_products(tile: Array, length: int, totals: Array) -> None:
    """Add to the lower triangle of ``totals``, and the column sums to its last column."""
    for i in range(0, len(tile), 2):
        a, b = tile[i], tile[i + 1]
        sum_a = sum_b = 0.0
        for t in range(length):
            sum_a += a[t]
            sum_b += b[t]
        totals[i, len(tile)] += sum_a
        totals[i + 1, len(tile)] += sum_b
        for j in range(0, i + 1, 2):
            c, d = tile[j], tile[j + 1]
            ac = ad = bc = bd = 0.0
            for t in range(length):
                ac += a[t] * c[t]
                ad += a[t] * d[t]
                bc += b[t] * c[t]
                bd += b[t] * d[t]
            totals[i, j] += ac
            totals[i, j + 1] += ad
            totals[i + 1, j] += bc
            totals[i + 1, j + 1] += bd


@kernel
def _narrow_affine(
    rows: Array, matrices: Array, offsets: Array, out: Array, width: tuple[int, ...]
) -> None:
    """A tuple's length is part of its type, so each width is compiled with its loops unrolled."""
    k = len(width)
    for batch in range(len(rows)):
        x, y = rows[batch].reshape(-1), out[batch].reshape(-1)
        matrix, offset = matrices[batch % len(matrices)].reshape(-1), offsets[batch % len(offsets)]
        for t in range(rows.shape[1]):
            for j in range(k):
                total = 0.0
                for i in range(k):
                    total += x[t * k + i] * matrix[i * k + j]
                y[t * k + j] = total + offset[j]


@kernel
def _narrow_shift(rows: Array, offsets: Array, out: Array) -> None:
    """Add the offset as one long repeating run."""
    k = rows.shape[2]
    run = np.empty(max(_TILE // k, 1) * k)
    for batch in range(len(rows)):
        for i in range(len(run)):
            run[i] = offsets[batch % len(offsets), i % k]
        x, y = rows[batch].reshape(-1), out[batch].reshape(-1)
        for start in range(0, len(x), len(run)):
            source, sink = x[start : start + len(run)], y[start : start + len(run)]
            for i in range(len(source)):
                sink[i] = source[i] + run[i]
