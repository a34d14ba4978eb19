"""The two products that take most of a job's time: a block's sums, and its affine image."""

import numpy as np

from rvdask.core.arrays import Array


def centred_sums(rows: Array, origin: Array) -> tuple[Array, Array]:
    """Return the sums of ``rows - origin`` and of their products, for each sample of a stack."""
    centred = rows - origin[..., None, :] if origin.any() else rows
    return np.ones(rows.shape[-2]) @ centred, centred.mT @ centred


def affine(rows: Array, matrix: Array, offset: Array, out: Array) -> None:
    """Set ``out`` to ``rows @ matrix + offset``, for each sample of a stack."""
    np.matmul(rows, matrix, out=out)
    out += offset[..., None, :]
