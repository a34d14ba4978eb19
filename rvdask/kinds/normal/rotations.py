"""The methods: each picks the rotation Q in ``S = W Q F``.

Whitened rows w have unit covariance, and the centred raw rows are ``w @ raw.root``, where
``raw.root`` is p x k. F is r x k, and ``F.T @ F`` is the target. Any p x r matrix Q with
orthonormal columns makes the result exact, so a method decides only *which* exact sample
it is. Raw arrays may be stacks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rvdask.core.arrays import Array, reciprocal
from rvdask.core.axes import (
    fixed_axes,
    independent_first,
    smooth_axes,
    triangular_axes,
    unit_free_axes,
)
from rvdask.core.products import product
from rvdask.core.spectrum import Spectrum

#: A point set with at most this many columns is even enough for symmetric whitening.
_EVEN_COLUMNS = 4
#: The names in `ROTATIONS` that give a target of full rank its Cholesky factor.
TRIANGULAR = ("cholesky", "lapack-cholesky")


@dataclass(frozen=True, eq=False)
class Whitened:
    """How whitened rows relate to the raw ones.

    ``axes`` (p x k) holds the eigenvectors of the raw correlations, as rows.
    """

    root: Array
    axes: Array


def _polar(matrices: Array) -> Array:
    """Return the nearest matrices with orthonormal columns."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return product(left, right)


def _onto_axes(raw: Whitened, directions: Array) -> Array:
    """Rotate as symmetric whitening does, then onto orthonormal ``directions``."""
    rotation = product(raw.axes, directions)
    p, k = raw.axes.shape[-2:]
    return rotation if p == k else _polar(rotation)


def _principal(root: Array, basis: str) -> Array:
    """Return the rotation of a root onto its covariance's principal axes, largest first."""
    rotation, lengths, axes = np.linalg.svd(root, full_matrices=False)
    if basis == "fixed":
        return fixed_axes(rotation, lengths, root)
    sizes = np.abs(axes)
    leading = (sizes > (1 - 1e-6) * sizes.max(axis=-1, keepdims=True)).argmax(axis=-1)
    signs = np.sign(np.take_along_axis(axes, leading[..., None], axis=-1))
    signed: Array = rotation * signs.mT
    return signed


def _largest_first(root: Array, basis: str) -> Array:
    """Return a rotation of a target's root that is near `_principal`, and smooth in the target."""
    if basis == "lapack":
        return _principal(root, basis)
    scaled = root / np.abs(root).max()
    return smooth_axes(scaled @ scaled.T, unit_free_axes(root))


def principal_root(target: Spectrum, basis: str) -> Array:
    """Return the root by which ``pca`` maps whitened rows: row i lies near principal axis i."""
    root = target.root()
    return _largest_first(root, basis).T @ root


def _symmetric(raw: Whitened, target: Spectrum) -> Array:
    return _onto_axes(raw, target.vectors)


def _nearest(raw: Whitened, target: Spectrum) -> Array:
    scale = reciprocal(target.sd)
    return _polar(product(raw.root * scale, (target.root() * scale).T))


def _tyanev(raw: Whitened, target: Spectrum, basis: str) -> Array:
    return _principal(raw.root, basis)[..., : target.rank] @ _principal(target.root(), basis).T


def _cholesky(raw: Whitened, target: Spectrum, basis: str) -> Array:
    root = independent_first(target.root()) if basis == "fixed" else target.root()
    return triangular_axes(raw.root)[..., : target.rank] @ triangular_axes(root).T


def _pca(raw: Whitened, target: Spectrum, basis: str) -> Array:
    return _onto_axes(raw, np.eye(*target.vectors.shape)) @ _largest_first(target.root(), basis).T


def _ordered_pca(raw: Whitened, target: Spectrum, basis: str) -> Array:
    """Whiten each raw column by the earlier ones alone, as a point set needs.

    Its late columns are the least even, and symmetric whitening would mix them into the first
    ones, which carry most of the variance.
    """
    if len(target.sd) <= _EVEN_COLUMNS:
        return _pca(raw, target, basis)
    return triangular_axes(raw.root)[..., : target.rank] @ _largest_first(target.root(), basis).T


def axis_first(raw: Whitened, axis: Array) -> Array:
    """Return the rotation of whitened rows that keeps the raw rows' coordinate along an axis.

    That coordinate is only shifted and scaled, and each other is whitened by those before it.
    The raw rows must have full rank.
    """
    basis = np.linalg.qr(axis[:, None], mode="complete").Q
    return np.asarray(triangular_axes(raw.root @ basis) @ basis.T)


def rotation_for(method: str, is_point_set: bool, basis: str = "fixed") -> str:
    """Return the name in `ROTATIONS` by which a method treats a sampler's rows."""
    name = "ordered-pca" if method == "pca" and is_point_set else method
    return f"lapack-{name}" if basis == "lapack" and name in _WITH_BASIS else name


_WITH_BASIS = {"tyanev": _tyanev, "cholesky": _cholesky, "pca": _pca, "ordered-pca": _ordered_pca}
ROTATIONS: dict[str, Callable[[Whitened, Spectrum], Array]] = {
    "symmetric": _symmetric,
    "nearest": _nearest,
    **{name: partial(rotate, basis="fixed") for name, rotate in _WITH_BASIS.items()},
    **{f"lapack-{name}": partial(rotate, basis="lapack") for name, rotate in _WITH_BASIS.items()},
}
