"""Roots of a wide, well-conditioned matrix, by products alone, so that every core can help.

An eigendecomposition takes more arithmetic, and has the same bits only on one thread. Each
matrix here must be scaled as correlations are, with a diagonal of about 1.
"""

from __future__ import annotations

import numpy as np

from rvdask.core.arrays import EPS, Array, cholesky_root
from rvdask.core.products import gram, product

#: The size up to which LAPACK factors and inverts a matrix.
_SMALLEST_SPLIT = 64
#: Steps of the power method. A rough norm only slows Newton's iteration a little.
_POWER_STEPS = 6
#: Within this distance of I, three terms of a matrix's series give its root to rounding.
_NEAR_IDENTITY = 1e-5
#: Adding this and taking it away again turns far smaller entries into zeros.
_TINY = 1e-50


def inverse_cholesky(matrix: Array) -> Array:
    """Return the upper triangular W for which ``W.T @ matrix @ W`` is I.

    Raises `numpy.linalg.LinAlgError` unless the matrix is positive definite.
    """
    inverse = np.zeros(matrix.shape)
    _fill_inverse_cholesky(matrix, inverse)
    return inverse


def is_positive_definite(matrix: Array) -> bool:
    """Tell whether a matrix has a Cholesky factor. It is quicker than `inverse_cholesky`."""
    try:
        while len(matrix) > _SMALLEST_SPLIT:
            half = len(matrix) // 2
            matrix = _split(matrix, inverse_cholesky(matrix[:half, :half]))[1]
        return bool(np.isfinite(cholesky_root(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def _fill_inverse_cholesky(matrix: Array, out: Array) -> None:
    if len(matrix) <= _SMALLEST_SPLIT:
        out[:] = np.linalg.inv(cholesky_root(matrix))
        return
    half = len(matrix) // 2
    first, second = out[:half, :half], out[half:, half:]
    _fill_inverse_cholesky(matrix[:half, :half], first)
    corner, rest = _split(matrix, first)
    _fill_inverse_cholesky(rest, second)
    out[:half, half:] -= _without_tiny(product(product(first, corner), second))


def _split(matrix: Array, first: Array) -> tuple[Array, Array]:
    """Return the upper right corner of a Cholesky factor, and the matrix that is left to factor.

    ``first`` is the inverse of the factor's upper left corner.
    """
    half = len(first)
    corner = _without_tiny(product(first.T, matrix[:half, half:]))
    return corner, matrix[half:, half:] - gram(corner)


def inverse_of(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix."""
    return _without_tiny(gram(inverse_cholesky(matrix).T))


def symmetric_root(matrix: Array, *, inverse: bool = False) -> Array:
    """Return the symmetric square root of a positive definite matrix, or that of its inverse.

    This is the product form of Denman and Beavers's iteration (Higham, *Functions of Matrices*,
    section 6.3). The answer is ``root @ rest ** -0.5`` throughout, and each step takes the square
    root of the condition number of ``rest``. All these matrices commute, so their products are
    symmetric.

    >>> symmetric_root(np.array([[5.0, 4.0], [4.0, 5.0]])).round(12)
    array([[2., 1.],
           [1., 2.]])
    """
    rest = inverse_of(matrix)
    least, largest = 1 / _norm(rest), _norm(matrix)
    # A step multiplies the root by I + centre / rest. The first needs no product for that.
    centre = np.sqrt(least * largest)
    root = _add_identity(centre * rest, 1) if inverse else _add_identity(matrix.copy(), centre)
    rest = _stepped(matrix, rest, centre)
    while (spread := _spread(rest)) > _NEAR_IDENTITY:
        # A step takes these bounds on the eigenvalues to the next ones.
        least, largest = 4 * centre, (largest + centre) ** 2 / largest
        centre, factor = np.sqrt(least * largest), inverse_of(rest)
        rest = _stepped(rest, factor.copy(), centre)
        factor *= centre
        root = product(_without_tiny(root), _add_identity(factor, 1), symmetric=True)
        del factor
    return _without_tiny(_by_series(_without_tiny(root), _without_tiny(rest), spread))


def _stepped(rest: Array, inverse: Array, centre: float) -> Array:
    """Return ``(rest + centre)**2 / rest``, in the memory of ``inverse``."""
    inverse *= centre**2
    inverse += rest
    return _add_identity(inverse, 2 * centre)


def _by_series(root: Array, rest: Array, spread: float) -> Array:
    """Return ``root @ rest ** -0.5``, where ``rest`` is near a multiple of I. It changes both."""
    mean = rest.diagonal().mean()
    series = _add_identity(rest, -mean)
    series /= -2 * mean
    if spread**2 > EPS:
        series += 1.5 * gram(series)
    root += product(root, series, symmetric=True)
    root /= np.sqrt(mean)
    return root


def _spread(matrix: Array) -> float:
    """Estimate how far a matrix's eigenvalues lie from their mean, as a share of it."""
    mean = matrix.diagonal().mean()
    return float(_norm(matrix, mean) / mean)


def _add_identity(matrix: Array, times: float) -> Array:
    matrix[np.diag_indices_from(matrix)] += times
    return matrix


def _without_tiny(matrix: Array) -> Array:
    """Cut off correlations that die away. They would underflow, which many CPUs are slow at."""
    matrix += _TINY
    matrix -= _TINY
    return matrix


def _norm(matrix: Array, shift: float = 0.0) -> float:
    """Estimate the greatest distance of a symmetric matrix's eigenvalues from ``shift``."""
    vector = np.random.RandomState(0).standard_normal(len(matrix))  # This stream never changes.
    for _ in range(_POWER_STEPS):
        vector /= np.linalg.norm(vector) or 1.0
        vector = matrix @ vector - shift * vector
    return float(np.linalg.norm(vector))
