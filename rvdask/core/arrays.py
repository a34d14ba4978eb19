"""The array types that every layer passes around, and small operations on them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

EPS = float(np.finfo(np.float64).eps)
#: From here on, float64 does not hold every whole number.
WHOLE_LIMIT = 2**53


def frozen(values: ArrayLike) -> Array:
    """Return a read-only float64 copy, which later changes to the original do not affect."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def outer(vectors: Array) -> Array:
    """Return the outer product of each vector in a stack with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def diagonal(matrices: Array) -> Array:
    """Return the diagonal of each matrix in a stack."""
    return matrices.diagonal(0, -2, -1)


def cholesky_root(cov: Array) -> Array:
    """Return the upper triangular F for which ``F.T @ F`` is a positive definite ``cov``."""
    return np.asarray(np.linalg.cholesky(cov).mT)


def restricted(values: Array, places: Sequence[int]) -> Array:
    """Return a vector or a square matrix for some of its variables, in the order given."""
    return values[np.ix_(*[places] * values.ndim)]


def reciprocal(values: Array) -> Array:
    """Return ``1 / values``, with 0 where a value is 0."""
    if np.count_nonzero(values) == values.size:
        return np.asarray(np.divide(1.0, values, out=np.empty(values.shape)))
    result: Array = np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)
    return result


def are_whole(values: Array) -> Mask:
    """Tell which values are whole numbers that float64 cannot have rounded.

    >>> are_whole(np.array([3.0, 2.5, 2.0**53, np.nan])).tolist()
    [True, False, False, False]
    """
    return np.asarray((np.abs(values) < WHOLE_LIMIT) & (np.rint(values) == values))


def correlations(cov: Array) -> tuple[Array, Array]:
    """Return a matrix's sd and correlations, valid or not. A constant is uncorrelated."""
    sd = np.sqrt(np.diag(cov).clip(min=0))
    with np.errstate(over="ignore", invalid="ignore"):  # Such an sd is refused by the target.
        corr = outer(reciprocal(sd))
        corr *= cov
    np.fill_diagonal(corr, 1.0)
    return sd, corr


def spearman_of_latent(latent: Array) -> Array:
    """Return the rank correlations of normal variables that have these correlations."""
    return np.where(np.abs(latent) == 1, latent, 6 / np.pi * np.arcsin(latent / 2))
