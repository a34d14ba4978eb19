"""The array type that every layer passes around."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

EPS = float(np.finfo(np.float64).eps)


def frozen(values: ArrayLike) -> Array:
    """Return a read-only float64 copy, which its giver can no longer change."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def outer(vectors: Array) -> Array:
    """Return the outer product of each vector in a stack with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def diagonal(matrices: Array) -> Array:
    """Return the diagonal of each matrix in a stack."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def reciprocal(values: Array) -> Array:
    """Return ``1 / values``, with 0 where a value is 0."""
    result: Array = np.divide(1.0, values, out=np.zeros(values.shape), where=values != 0)
    return result
