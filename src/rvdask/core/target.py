"""A target mean and covariance: checked once, on the correlation scale, and then trusted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from rvdask.core.arrays import EPS, Array, frozen, outer, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, warn

MAX_COMPONENTS = 5_000
#: The most that dropping eigenvalues as noise may move a correlation.
NOISE = 1e-13
#: The most that clipping negative eigenvalues, or averaging the triangles, may move one.
ROUNDING = 1e-6
#: Outside these bounds on a standard deviation, sums of squares leave float64's range.
SMALLEST_SD, LARGEST_SD = 1e-140, 1e140


class InvalidMatrixError(InputError):
    """A matrix was read, and is no covariance: it is asymmetric or not semidefinite."""

    def __init__(self, message: str, min_eigenvalue: float | None = None) -> None:
        super().__init__(message)
        self.min_eigenvalue = min_eigenvalue


@dataclass(frozen=True, eq=False)
class Target:
    """The mean and covariance that a sample is to have.

    Attributes
    ----------
    names : tuple of str
    mean : ndarray, shape (k,)
    cov : ndarray, shape (k, k)
        What was asked for, after any repair or clipping of rounding errors.
    rank : int
        The rank of the correlation matrix, so that units never matter.
    """

    names: tuple[str, ...]
    mean: Array
    cov: Array
    _spectrum: Spectrum = field(repr=False)

    @property
    def rank(self) -> int:
        return len(self._spectrum.values)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A covariance as ``sd``, and the eigenpairs of its correlations, largest first.

    Eigenvalues that are rounding noise are left out: ``vectors`` is k x rank.
    """

    sd: Array
    values: Array
    vectors: Array

    def root(self) -> Array:
        """Return the rank x k matrix F for which ``F.T @ F`` is the covariance."""
        root: Array = np.sqrt(self.values)[..., :, None] * self.vectors.mT * self.sd[..., None, :]
        return root


def spectrum_of(target: Target) -> Spectrum:
    """Return the decomposition that was made when the target was checked."""
    return target._spectrum


def default_names(k: int) -> tuple[str, ...]:
    """Return the names of components that were given none."""
    return tuple(f"x{i}" for i in range(k))


def check_size(k: int) -> None:
    """Refuse more components than the limit, before anything of that size is built."""
    if k > MAX_COMPONENTS:
        raise InputError(
            f"{k:,} components are more than the limit of {MAX_COMPONENTS:,}: the work grows as "
            "k cubed. Split the target into independent groups, and give each its own key."
        )


@one_blas_thread()
def make_target(mean: ArrayLike, cov: ArrayLike, names: Sequence[str] | None = None) -> Target:
    """Check a mean and a covariance, and return them as a `Target`.

    Making a target of a target's own values gives the same bits.

    >>> make_target([0, 0], [[1, 2], [2, 4]]).rank
    1
    """
    mean, cov = frozen(mean), frozen(cov)
    names = default_names(mean.size) if names is None else tuple(names)
    _check_shapes(mean, cov, names)
    _check_entries(mean, cov, names)
    sd = np.sqrt(np.diag(cov))
    cov = _symmetric(cov, sd, names)
    values, vectors = _eigenpairs(cov, sd)
    if values.size and values[-1] < -max(_noise_level(values), NOISE):
        cov = _clipped(cov, sd, values, vectors)
        values, vectors = _eigenpairs(cov, sd)
    rank = _rank(values, vectors)
    return Target(names, mean, cov, Spectrum(sd, values[:rank], vectors[:, :rank].copy()))


def _check_shapes(mean: Array, cov: Array, names: Sequence[str]) -> None:
    if cov.ndim != 2 or cov.shape[0] != cov.shape[1] or not cov.size:
        raise InputError(f"The covariance must be a square matrix, but has shape {cov.shape}.")
    k = len(cov)
    check_size(k)
    if mean.shape != (k,):
        raise InputError(f"The covariance is {k} x {k}, so mean needs {k} values, not {mean.size}.")
    if len(names) != k:
        raise InputError(f"The covariance is {k} x {k}, so names needs {k}, not {len(names)}.")
    if len(set(names)) < k:
        twice = next(name for i, name in enumerate(names) if name in names[:i])
        raise InputError(f"The name {twice!r} is used twice. Give each component its own.")


def _check_entries(mean: Array, cov: Array, names: Sequence[str]) -> None:
    for i in np.flatnonzero(~np.isfinite(mean)).tolist():
        raise InputError(f"The mean of {names[i]!r} is {mean[i]}. Give a finite number.")
    for i, j in np.argwhere(~np.isfinite(cov)):
        raise InputError(f"The matrix holds {cov[i, j]} at {_at(i, j, names)}. It must be finite.")
    for i, variance in enumerate(np.diag(cov)):
        if variance < 0:
            raise InvalidMatrixError(
                f"The matrix is not positive semidefinite: the variance of {names[i]!r} is "
                f"negative, {variance:g}. Correct that entry."
            )
        if variance == 0 and (cov[i].any() or cov[:, i].any()):
            raise InvalidMatrixError(
                f"The matrix is not positive semidefinite: {names[i]!r} has no variance, yet a "
                "covariance with another component. Give it a variance, or zero its row and column."
            )
        if variance and not SMALLEST_SD <= np.sqrt(variance) <= LARGEST_SD:
            raise InputError(
                f"The sd of {names[i]!r}, {np.sqrt(variance):g}, is outside the range of "
                f"{SMALLEST_SD:g} to {LARGEST_SD:g}. Change its units."
            )


def _at(i: int, j: int, names: Sequence[str]) -> str:
    labelled = tuple(names) != default_names(len(names))
    return f"({i}, {j})" + (f", that is ({names[i]!r}, {names[j]!r})" if labelled else "")


def _symmetric(cov: Array, sd: Array, names: Sequence[str]) -> Array:
    if np.array_equal(cov, cov.T):
        return cov
    gap = np.abs(cov - cov.T) * outer(reciprocal(sd))
    i, j = divmod(int(gap.argmax()), len(cov))
    if gap[i, j] > ROUNDING:
        raise InvalidMatrixError(
            f"The matrix is not symmetric at {_at(i, j, names)}: it holds {cov[i, j]:.9g} there, "
            f"and {cov[j, i]:.9g} at ({j}, {i}). Make the two equal."
        )
    if gap[i, j] > NOISE:
        warn(f"The matrix's triangles differ by up to {gap[i, j]:.1e}; their average is used.")
    return frozen((cov + cov.T) / 2)


def _eigenpairs(cov: Array, sd: Array) -> tuple[Array, Array]:
    """Decompose the correlations of the components that vary; the others get zero rows."""
    varies = np.flatnonzero(sd)
    vectors = np.zeros((len(sd), len(varies)))
    if np.count_nonzero(cov) == len(varies):
        vectors[varies, np.arange(len(varies))] = 1.0
        return np.ones(len(varies)), vectors
    corr = cov[np.ix_(varies, varies)] / outer(sd[varies])
    np.fill_diagonal(corr, 1.0)
    values, ascending = np.linalg.eigh(corr)
    vectors[varies] = ascending[:, ::-1]
    return values[::-1].copy(), vectors


def _noise_level(values: Array) -> float:
    """Return the size of the eigenvalues that rounding alone gives a singular matrix."""
    return float(4 * EPS * np.sqrt(len(values)) * values.max(initial=0.0))


def _rank(values: Array, vectors: Array) -> int:
    rank = int(np.sum(values > _noise_level(values)))
    dropped = (vectors[:, rank:] * values[rank:]) @ vectors[:, rank:].T
    # No entry of the dropped part exceeds its largest eigenvalue, so the fallback is safe.
    return rank if np.abs(dropped).max() <= NOISE else int(np.sum(values > NOISE))


def _clipped(cov: Array, sd: Array, values: Array, vectors: Array) -> Array:
    """Remove negative eigenvalues of rounding size, and keep the variances."""
    root = vectors * np.sqrt(values.clip(min=0))
    root *= reciprocal(np.linalg.norm(root, axis=1))[:, None]
    corr = root @ root.T
    moved = np.abs(corr - cov * outer(reciprocal(sd))).max()
    if moved > ROUNDING:
        raise InvalidMatrixError(
            "The matrix is not positive semidefinite: the least eigenvalue of its correlations "
            f"is {values[-1]:.6g}, so no sample can have it. `rvdask check` shows the entries to "
            "blame; repair=True (--repair) uses the nearest valid matrix.",
            float(values[-1]),
        )
    warn(
        f"The matrix has an eigenvalue of {values[-1]:.1e}, as rounded entries do. It was clipped "
        f"to zero, which moves no correlation by more than {moved:.1e}."
    )
    clipped = corr * outer(sd)
    np.fill_diagonal(clipped, np.diag(cov))
    return frozen(clipped)
