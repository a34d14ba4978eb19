"""One choice of axes wherever a decomposition leaves it open, so that every machine agrees.

LAPACK may return either sign of an eigenvector, and any basis for equal eigenvalues. Which it
returns depends on the CPU and the library's version. Version 0.2.0 kept LAPACK's basis, so the
stores and recipes that it wrote are read with ``basis="lapack"``.

No such choice is continuous: principal axes swap where two variances cross, and each must change
its sign somewhere. `smooth_axes` stays near them and never jumps, as bumping a target needs.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from rvdask.core.arrays import Array, diagonal, reciprocal
from rvdask.core.blas import one_blas_thread

#: Values count as equal within this share of the largest. Rounding turns the axes of any others
#: by about 1e-11 at most.
_EQUAL = 1e-5
#: The first coordinate is preferred to the last by this share, so that rounding breaks no tie.
_PREFERENCE = 1e-3
#: A column depends on the earlier ones if they leave less than this share of its length.
_DEPENDENT = 1e-6
#: Steps of subspace iteration. More come nearer to the principal axes, and turn faster at a tie.
_STEPS = 4
#: How much of the other variables is mixed into each starting axis.
_MIXED = 0.2


def smooth_axes(cov: Array, start: Array) -> Array:
    """Return orthonormal columns near the principal axes of ``cov``, the largest first.

    They are what a few steps of subspace iteration make of the columns of ``start``, and so are
    a smooth function of both. Axes of like variance stay mixed, which costs a point set little.

    >>> smooth_axes(np.diag([1.0, 100.0]), np.array([[1.0, 1.0], [1.0, -1.0]])).round(3) + 0
    array([[0., 1.],
           [1., 0.]])
    """
    values, vectors = np.linalg.eigh(cov)
    values, vectors = values[::-1], vectors[:, ::-1]
    # Among the eigenvectors a step only scales rows, so the short axes keep their digits.
    growth = (values / (values[0] or 1.0) + _EQUAL) ** _STEPS
    return np.asarray(vectors @ triangular_axes(growth[:, None] * (vectors.T @ start)))


def unit_free_axes(root: Array) -> Array:
    """Return axes for a root's rows that follow its correlations smoothly, and ignore its sds.

    They are near those of a Cholesky factor, from which equal sds turn `smooth_axes` slowly. A
    little of every variable in each, in no pattern, lets it reach the axes of any target.
    """
    rank, k = root.shape
    irregular = np.random.RandomState(0).standard_normal((rank, k))  # This stream never changes.
    mixtures = np.eye(rank, k) + _MIXED * irregular / np.sqrt(k)
    return triangular_axes(root * reciprocal(np.linalg.norm(root, axis=0)) @ mixtures.T)


def triangular_axes(root: Array) -> Array:
    """Return the rotation of a root onto the upper triangular one with a positive diagonal."""
    rotation, upper = np.linalg.qr(root)
    signed: Array = rotation * np.where(diagonal(upper) < 0, -1.0, 1.0)[..., None, :]
    return signed


def fixed_axes(vectors: Array, values: Array, root: Array) -> Array:
    """Return orthonormal ``vectors`` in a form that depends only on the spaces that they span.

    They are columns, with ``values`` in descending order, and ``vectors.T @ root`` gives their
    coordinates. Each points along its largest coordinate. Among equal values the first comes as
    near as it can to one coordinate axis, the second to another, and so on. All may be stacks.

    >>> turned = np.array([[0.6, 0.8], [0.8, -0.6]])
    >>> fixed_axes(turned, np.ones(2), np.eye(2)).round(12) + 0
    array([[1., 0.],
           [0., 1.]])
    """
    k = root.shape[-1]
    coordinates = vectors.mT @ root * np.exp(-_PREFERENCE * np.arange(k) / k)
    largest = np.take_along_axis(coordinates, np.abs(coordinates).argmax(-1, keepdims=True), -1)
    fixed = np.where(largest.mT < 0, -vectors, vectors)
    is_apart = -np.diff(values) > _EQUAL * values[..., :1]
    for at in map(tuple, np.argwhere(~is_apart.all(axis=-1))):
        for start, stop in pairwise([0, *np.flatnonzero(is_apart[at]) + 1, values.shape[-1]]):
            if stop - start > 1:
                equal = slice(start, stop)
                fixed[at][:, equal] = vectors[at][:, equal] @ _pivoted(coordinates[at][equal])
    return fixed


def independent_first(root: Array) -> Array:
    """Move to the end each column of a root that depends on the earlier ones.

    A QR decomposition would make an axis of the rounding errors that such a column leaves.
    """
    rank, k = root.shape
    if rank == k:
        return root
    found, count, is_dependent = np.zeros((rank, rank)), 0, np.ones(k, bool)
    for j, column in enumerate((root * reciprocal(np.linalg.norm(root, axis=0))).T):
        rest = column - found @ column @ found
        rest -= found @ rest @ found
        if (length := np.linalg.norm(rest)) > _DEPENDENT:
            found[count], is_dependent[j] = rest / length, False
            count += 1
    return root[:, np.argsort(is_dependent, kind="stable")]


def _pivoted(coordinates: Array) -> Array:
    """Return the rotation that makes rows triangular, taking the longest column first."""
    from scipy.linalg import qr  # It is slow to import, and few jobs have equal values.

    with one_blas_thread():
        rotation, upper, _ = qr(coordinates, pivoting=True)
    return np.asarray(rotation * np.where(np.diag(upper) < 0, -1.0, 1.0))
