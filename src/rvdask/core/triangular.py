"""Upper triangular matrices, whose zeros spare a wide one half the work of a product.

NumPy has no triangular routines, and SciPy's are slow to import, so these work by panels. Every
array may be a stack.
"""

import numpy as np

from rvdask.core.arrays import Array, diagonal

#: The columns of a panel. Narrower ones skip more zeros, and run further below BLAS's full speed.
PANEL = 128


def product(left: Array, right: Array, out: Array | None = None) -> Array:
    """Return ``left @ right``, skipping the rows of zeros at the foot of each panel of ``right``.

    >>> upper = np.triu(np.ones((300, 300)))
    >>> product(np.ones((1, 300)), upper)[0, [0, 200, 299]]
    array([  1., 201., 300.])
    """
    k = right.shape[-1]
    if k <= PANEL or right[..., PANEL:, 0].any():
        return np.asarray(np.matmul(left, right, out=out))
    if out is None:
        stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        out = np.empty((*stack, left.shape[-2], k))
    for start in range(0, k, PANEL):
        stop = start + PANEL
        panel = right[..., start:stop]
        depth = None if panel[..., stop:, :].any() else stop
        np.matmul(left[..., :depth], panel[..., :depth, :], out=out[..., start:stop])
    return out


def inverse(upper: Array) -> Array:
    """Return the inverse of an upper triangular matrix, by halves."""
    if upper.shape[-1] <= PANEL:
        return np.asarray(np.linalg.inv(upper))
    half, result = upper.shape[-1] // 2, np.zeros(upper.shape)
    first = result[..., :half, :half] = inverse(upper[..., :half, :half])
    last = result[..., half:, half:] = inverse(upper[..., half:, half:])
    result[..., :half, half:] = -first @ product(upper[..., :half, half:], last)
    return result


def cholesky_root(cov: Array) -> Array:
    """Return the upper triangular F for which ``F.T @ F`` is a positive definite ``cov``."""
    return np.asarray(np.linalg.cholesky(cov).mT)


def is_far_from_singular(cov: Array, least: float) -> bool:
    """Tell whether every eigenvalue of the correlations is above ``least``, without finding any."""
    lowered, at = cov.copy(), np.arange(cov.shape[-1])
    lowered[..., at, at] = diagonal(cov) * (1 - least)
    try:
        return bool(np.isfinite(diagonal(cholesky_root(lowered))).all())
    except np.linalg.LinAlgError:
        return False
