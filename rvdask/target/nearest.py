"""The nearest correlation matrix in the Frobenius norm (Higham 2002), by Newton's method.

The nearest X to G, with given entries on a mask that includes the diagonal, is the
semidefinite part of ``G + Y``, where Y lies on the mask and minimises the convex dual
``|(G + Y)_+|^2 / 2 - <G, Y>``. Its gradient is X's error on the mask. Qi and Sun (2006) showed
that Newton's method converges quadratically on it, with conjugate gradients for each step.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import EPS, Array, Mask, correlations, outer, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.spectrum import NOISE

#: Larger "correlations" than this are a wrong file, and leave no digits for the answer.
LARGEST = 1e4
_STEPS, _GRADIENT_STEPS, _HALVINGS = 200, 200, 30


class FixedEntriesError(InputError):
    """No correlation matrix has the entries that were to stay. ``block`` holds them, if known."""

    def __init__(self, message: str, block: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.block = block


@one_blas_thread()
def nearest_valid(matrix: Array, fixed: Mask | None = None, floor: float = 0.0) -> Array:
    """Return the valid matrix whose correlations are nearest, with the same diagonal.

    A valid matrix comes back as it is, and so do the entries that ``fixed`` marks. No
    eigenvalue of the result's correlations is below ``floor``.

    >>> nearest_valid(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])).round(4)
    array([[1.    , 0.7607, 0.1573],
           [0.7607, 1.    , 0.7607],
           [0.1573, 0.7607, 1.    ]])
    """
    kept = np.eye(len(matrix), dtype=bool)
    if fixed is not None:
        kept |= fixed | fixed.T
    symmetric = (matrix + matrix.T) / 2
    sd, corr = correlations(symmetric)
    if np.abs(corr).max() > LARGEST:
        raise InputError(
            f"The matrix implies a correlation of {np.abs(corr).max():.3g}, too far from valid to "
            "repair. Check its diagonal and its units."
        )
    varies = outer(sd) > 0
    values = np.linalg.eigvalsh(corr)
    if values[0] >= floor if floor else _is_semidefinite(values):
        return np.where(varies, symmetric, 0.0)
    # X has no eigenvalue below m just if (X - m I) / (1 - m) is valid, and that map scales all
    # distances alike. Here m is a little above the floor, so that rounding does not undercut it.
    shrink = 1 - floor - 4 * _rounding_error(values) if floor else 1.0
    scale = np.where(np.eye(len(matrix), dtype=bool), 1.0, shrink)
    return np.where(kept & varies, symmetric, _newton(corr / scale, kept) * scale * outer(sd))


def _rounding_error(values: NDArray[Any]) -> float:
    return max(NOISE, 4 * EPS * np.sqrt(len(values)) * float(np.abs(values).max()))


def _is_semidefinite(ascending: NDArray[Any]) -> bool:
    return bool(ascending[0] >= -_rounding_error(ascending))


@dataclass(frozen=True)
class _Point:
    """The dual at one Y: the eigenpairs of ``G + Y``, their semidefinite part, and its error."""

    shift: Array
    values: Array
    vectors: Array
    nearest: Array
    gradient: Array
    dual: float

    @property
    def error(self) -> float:
        return float(np.linalg.norm(self.gradient))


def _newton(corr: Array, kept: Mask) -> Array:
    basis, wanted = _open_range(corr, kept), corr[kept]

    def at(shift: Array) -> _Point:
        shifted = corr.copy()
        shifted[kept] += shift
        values, vectors = np.linalg.eigh(shifted if basis is None else basis.T @ shifted @ basis)
        vectors = vectors if basis is None else basis @ vectors
        root = vectors[:, values > 0] * np.sqrt(values[values > 0])
        nearest = root @ root.T
        dual = np.sum(values[values > 0] ** 2) / 2 - wanted @ shift
        return _Point(shift, values, vectors, nearest, nearest[kept] - wanted, float(dual))

    # No correlation matrix is farther from G than this. The dual bounds the distance from
    # below, so passing it proves that there is none.
    least_dual = (np.sum(corr**2) - np.sum((np.abs(corr) + 1) ** 2)) / 2
    point = at(np.zeros(len(wanted)))
    for _ in range(_STEPS):
        floor = EPS * np.abs(point.values).max()
        if point.dual < least_dual:
            raise FixedEntriesError("contradict each other: no valid matrix has them all")
        if point.error <= floor:
            break
        better = _line_search(at, point, _newton_step(point, kept))
        if better is None:
            break
        stalled = point.error < 1e3 * floor and better.error > point.error / 2
        point = better
        if stalled:
            break
    return _restore_fixed(point, corr, kept)


def _open_range(corr: Array, kept: Mask) -> Array | None:
    """Return a basis for the range that fixed blocks leave open, unless that is everything.

    A singular block forces its null vectors on the whole matrix. Without projecting them
    out, the dual has no minimum.
    """
    null = []
    for block in {tuple(np.flatnonzero(row).tolist()) for row in kept[kept.sum(axis=1) > 1]}:
        if kept[np.ix_(block, block)].all():
            values, vectors = np.linalg.eigh(corr[np.ix_(block, block)])
            if not _is_semidefinite(values):
                raise FixedEntriesError(
                    f"is itself invalid, with an eigenvalue of {values[0]:.6g}", block
                )
            spread = np.zeros((len(corr), int(np.sum(values <= _rounding_error(values)))))
            spread[list(block)] = vectors[:, : spread.shape[1]]
            null.append(spread)
    if not any(part.size for part in null):
        return None
    left, sizes, _ = np.linalg.svd(np.hstack(null))
    return np.array(left[:, np.sum(sizes > 1e-8) :])


def _newton_step(point: _Point, kept: Mask) -> Array:
    """Solve the Newton equations, as closely as this step can use, by conjugate gradients."""
    hessian, diagonal = _hessian(point, kept)
    damping = min(1e-6, point.error) * 1e-2 + 1e-14
    scale = 1 / (diagonal + damping + 1e-8)
    enough = max(min(0.1, point.error) * point.error, EPS * np.abs(point.values).max() / 4)
    step, residual = np.zeros_like(point.gradient), -point.gradient
    direction = scale * residual
    product = residual @ direction
    for _ in range(_GRADIENT_STEPS):
        image = hessian(direction) + damping * direction
        if (curvature := direction @ image) <= 0:
            break
        step += product / curvature * direction
        residual = residual - product / curvature * image
        if np.linalg.norm(residual) <= enough:
            break
        previous, product = product, residual @ (scale * residual)
        direction = scale * residual + product / previous * direction
    return step


def _hessian(point: _Point, kept: Mask) -> tuple[Callable[[Array], Array], Array]:
    """Return the dual's Hessian as a function, and an estimate of its diagonal.

    It maps H to ``P (W * (P' H P)) P'`` on the mask, where W holds the divided differences of
    ``max(0, .)`` at the eigenvalues. The rows of W for the negative eigenvalues are all that
    differ from 1 and those for the positive ones all that differ from 0, so the fewer serve.
    """
    values, vectors = point.values, point.vectors
    positive = values > 0
    complement = vectors.shape[1] == len(vectors) and 2 * positive.sum() > len(values)
    few = ~positive if complement else positive
    # Half of the weight within the few, since the product is added to its transpose.
    weights = np.full((int(few.sum()), len(values)), 0.5)
    weights[:, ~few] = values[few, None] / (values[few, None] - values[~few])
    part = np.ascontiguousarray(vectors[:, few])
    only_diagonal = kept.sum() == len(kept)

    def product(entries: Array) -> Array:
        if only_diagonal:
            inner = weights * ((part.T * entries) @ vectors)
            image: Array = 2 * np.einsum("ij,ij->i", part, vectors @ inner.T)
        else:
            full = np.zeros(kept.shape)
            full[kept] = entries
            half = part @ ((weights * (part.T @ full @ vectors)) @ vectors.T)
            image = (half + half.T)[kept]
        return entries - image if complement else image

    squares = part**2 @ (weights @ (vectors**2).T)
    diagonal = (squares + squares.T)[kept]
    return product, (1 - diagonal if complement else diagonal).clip(min=0)


def _line_search(at: Callable[[Array], _Point], point: _Point, step: Array) -> _Point | None:
    slope = float(point.gradient @ step)
    rounding = 100 * EPS * float(point.values @ point.values)
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        trial = at(point.shift + length * step)
        if -length * slope > rounding:
            if trial.dual <= point.dual + 1e-4 * length * slope:
                return trial
        # Near the end the dual's gain is lost in its rounding, and only the error shows it.
        elif trial.error < point.error:
            return trial
        elif point.error < 1e3 * EPS * np.abs(point.values).max():
            break
    return None


def _restore_fixed(point: _Point, corr: Array, kept: Mask) -> Array:
    """Put the kept entries back exactly, and make sure that the matrix is still valid."""
    scale = reciprocal(np.sqrt(np.diag(point.nearest)))
    nearest = np.where(kept, corr, (point.nearest * outer(scale)).clip(-1, 1))
    if point.error > 1e-8 or not _is_semidefinite(np.linalg.eigvalsh(nearest)):
        if kept.sum() == len(kept):
            raise InputError("The repair did not converge. Check the matrix's scale.")
        raise FixedEntriesError("leave too little room for the repair to converge")
    return nearest
