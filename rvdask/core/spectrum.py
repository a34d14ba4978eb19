"""The eigendecomposition of a correlation matrix, refined until its root rebuilds the matrix.

LAPACK's eigenvalues are right only to within rounding of the *largest* one. Where one factor
dominates thousands of variables, the unrefined root misses the matrix by 1e-12 or more.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import EPS, Array, cholesky_root, correlations, diagonal, outer, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.forks import fork_safe_lock
from rvdask.core.products import gram, product
from rvdask.core.roots import is_positive_definite, symmetric_root

#: The most that dropping eigenvalues as rounding noise may move a correlation.
NOISE = 1e-13
#: A root that rebuilds its correlations this well is left as it is.
GOOD_ENOUGH = 1e-14
#: The number of variables from which an eigendecomposition is slow enough to avoid.
WIDE = 128
#: With no eigenvalue below this, a target's roots are the same with or without its eigenpairs.
FAR_FROM_SINGULAR = 1e-4
#: With none below this, whitening hardly magnifies the rounding of a measured covariance.
FAR_FROM_COLLINEAR = 0.02

_lock = fork_safe_lock()


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A covariance as ``sd``, and the eigenpairs of its correlations, largest first.

    Eigenvalues that are rounding noise are left out: ``vectors`` is k x rank. ``refined``
    stands in for ``sqrt(values) * vectors.T`` where that is not accurate enough.
    """

    sd: Array
    values: Array
    vectors: Array
    refined: Array | None = None

    @property
    def rank(self) -> int:
        return int(self.values.shape[-1])

    def root(self) -> Array:
        """Return the rank x k matrix F for which ``F.T @ F`` is the covariance."""
        root = self.refined
        if root is None:
            root = np.sqrt(self.values)[..., :, None] * self.vectors.mT
        return np.asarray(root * self.sd[..., None, :])


@dataclass(eq=False)
class Definite:
    """A covariance for which `is_wide_and_definite` holds. It is decomposed only on demand."""

    cov: Array
    _spectrum: Spectrum | None = None
    _symmetric_root: Array | None = None

    @property
    def rank(self) -> int:
        return len(self.cov)

    @property
    def sd(self) -> Array:
        return np.sqrt(self.cov.diagonal())

    @one_blas_thread()
    def root(self) -> Array:
        """Return the upper triangular F for which ``F.T @ F`` is the covariance."""
        return cholesky_root(self.cov)

    def symmetric_root(self) -> Array:
        """Return the symmetric root of the correlations, with each column times its sd."""
        with one_blas_thread(), _lock:
            if self._symmetric_root is None:
                self._symmetric_root = symmetric_root(correlations(self.cov)[1]) * self.sd
            return self._symmetric_root

    def spectrum(self) -> Spectrum:
        with one_blas_thread(), _lock:
            if self._spectrum is None:
                self._spectrum = decompose(self.cov)[0]
            return self._spectrum


def is_wide_and_definite(cov: Array, least: float) -> bool:
    """Tell whether a covariance is wide, and its correlations have no eigenvalue below ``least``.

    Its roots are then found sooner without its eigenpairs.
    """
    if len(cov) < WIDE or not cov.diagonal().all():
        return False
    lowered = correlations(cov)[1]
    np.fill_diagonal(lowered, 1 - least)
    with np.errstate(all="ignore"):  # A matrix that is no covariance may overflow.
        return is_positive_definite(lowered)


def factored(cov: Array) -> Spectrum | Definite:
    """Return the rank and a root of one measured covariance, by the quicker means."""
    return Definite(cov) if is_wide_and_definite(cov, FAR_FROM_SINGULAR) else sample_spectrum(cov)


def sample_spectrum(cov: Array) -> Spectrum:
    """Decompose a stack of measured covariances, keeping the least rank among them."""
    sd = np.sqrt(np.maximum(diagonal(cov), 0.0))
    values, vectors = np.linalg.eigh(cov * outer(reciprocal(sd)))
    values, vectors = values[..., ::-1], vectors[..., ::-1]
    # Sums over rows carry a few times the rounding of a matrix that was typed in.
    noise = 8 * EPS * np.sqrt(sd.shape[-1]) * values[..., :1]
    rank = int((values > noise).sum(axis=-1).min())
    return Spectrum(sd, values[..., :rank], vectors[..., :rank])


def decompose(cov: Array) -> tuple[Spectrum, float]:
    """Return the spectrum of a symmetric matrix, and the least eigenvalue of its correlations.

    The least eigenvalue is given as 0 unless it is negative by more than rounding noise. Then
    the matrix is no covariance, and its spectrum is of no use.
    """
    sd = np.sqrt(np.diag(cov))
    varies = np.flatnonzero(sd)
    if np.count_nonzero(cov) == len(varies):
        return Spectrum(sd, np.ones(len(varies)), np.eye(len(sd))[:, varies]), 0.0
    values, vectors, root, least = _eigenpairs(_correlations(cov, sd))
    refined = None if root is None else _spread(root.T, sd).T
    return Spectrum(sd, values, _spread(vectors, sd), refined), least


def clipped_correlations(cov: Array) -> Array:
    """Return a matrix's correlations, with its negative eigenvalues raised to zero."""
    sd = np.sqrt(np.diag(cov))
    values, vectors = _descending(_correlations(cov, sd))
    root = _spread(vectors, sd) * np.sqrt(values.clip(min=0))
    root *= reciprocal(np.linalg.norm(root, axis=1))[:, None]
    return gram(root.T)


def _correlations(cov: Array, sd: Array) -> Array:
    """Return the correlations of the variables that vary."""
    varies = np.flatnonzero(sd)
    if len(varies) < len(sd):
        cov, sd = cov[np.ix_(varies, varies)], sd[varies]
    corr: Array = cov / outer(sd)
    np.fill_diagonal(corr, 1.0)
    return corr


def _spread(vectors: Array, sd: Array) -> Array:
    """Give eigenvectors a zero for each variable that is constant."""
    if len(vectors) == len(sd):
        return np.ascontiguousarray(vectors)
    full = np.zeros((len(sd), vectors.shape[1]))
    full[sd > 0] = vectors
    return full


def _eigenpairs(corr: Array) -> tuple[Array, Array, Array | None, float]:
    """Return the eigenpairs that are not noise, any refined root, and any negative eigenvalue."""
    values, vectors = _descending(corr)
    noise = 4 * EPS * np.sqrt(len(values)) * values[0]
    rank = int(np.count_nonzero(values > noise))
    least = float(values[-1])
    values, vectors, rest = values[:rank], vectors[:, :rank], vectors[:, rank:]
    if least < -max(noise, NOISE):
        return values, vectors, None, least
    root = np.sqrt(values)[:, None] * vectors.T
    residual = corr - gram(root)
    if np.abs(residual).max() <= GOOD_ENOUGH:
        return values, vectors, None, 0.0
    root += _newton_step(values, vectors, rest, residual)
    if not rest.size or np.abs(residual := corr - gram(root)).max() <= NOISE:
        return values, vectors, root, 0.0
    # Eigenvalues that were lost beside the largest stand out in what the root leaves over.
    small, rotation = _descending(product(product(rest.T, residual), rest))
    found = rest @ rotation[:, small > NOISE]
    values, vectors = np.append(values, small[small > NOISE]), np.hstack([vectors, found])
    root = np.vstack([root, np.sqrt(values[rank:])[:, None] * found.T])
    is_rebuilt = np.abs(corr - gram(root)).max() <= 2 * NOISE
    return values, vectors, root, 0.0 if is_rebuilt else min(float(small[-1]), -NOISE)


def _descending(matrix: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1].copy(), np.ascontiguousarray(vectors[:, ::-1])


def _newton_step(values: Array, vectors: Array, rest: Array, residual: Array) -> Array:
    """Return the D for which ``F.T @ D + D.T @ F`` is the residual, where F is the unrefined root.

    Among the eigenvectors that equation is solved entry by entry. ``rest`` holds those that the
    root leaves out.
    """
    roots, projected = np.sqrt(values), product(vectors.T, residual)
    among = product(projected, vectors, symmetric=True) / (roots[:, None] + roots)
    step = product(among, vectors.T)
    if rest.size:
        step += product(product(projected, rest) / roots[:, None], rest.T)
    return step
