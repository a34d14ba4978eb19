"""A target mean and covariance: checked once, on the correlation scale, and then trusted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from rvdask.core.arrays import EPS, Array, correlations, frozen, outer, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.display import Display, Displayed, moment_display
from rvdask.core.errors import InputError, note, warn
from rvdask.core.products import product
from rvdask.core.spectrum import (
    FAR_FROM_SINGULAR,
    NOISE,
    Definite,
    Spectrum,
    clipped_correlations,
    decompose,
    is_wide_and_definite,
)
from rvdask.core.text import counted

MAX_COMPONENTS = 5_000
#: The most that clipping negative eigenvalues, or averaging the triangles, may move one.
ROUNDING = 1e-6
_EPS32 = float(np.finfo(np.float32).eps)
#: Outside these bounds on a standard deviation, sums of squares leave float64's range.
SMALLEST_SD, LARGEST_SD = 1e-140, 1e140


class InvalidMatrixError(InputError):
    """A matrix was read, and is no covariance: it is asymmetric or not semidefinite."""

    def __init__(self, message: str, min_eigenvalue: float | None = None) -> None:
        super().__init__(message)
        self.min_eigenvalue = min_eigenvalue


class MeanAndCovariance(Displayed):
    """A result that holds moments and no rows. Any such result serves as ``like``."""

    if TYPE_CHECKING:

        @property
        def names(self) -> tuple[str, ...]: ...
        @property
        def mean(self) -> Array: ...
        @property
        def cov(self) -> Array: ...


@dataclass(frozen=True, eq=False, repr=False)
class Target(MeanAndCovariance):
    """The mean and covariance that a sample is to have. It prints, and serves as ``like``.

    Attributes
    ----------
    names : tuple of str
    mean : ndarray, shape (k,)
    cov : ndarray, shape (k, k)
        What was asked for, after any repair or clipping of rounding errors.
    rank : int
        The rank of the correlation matrix, so that units never matter.
    skew, kurtosis : ndarray, shape (k,), or None
        If they were asked for. The kurtosis is the excess over 3, and NaN leaves one free.
    """

    names: tuple[str, ...]
    mean: Array
    cov: Array
    _spectrum: Spectrum | Definite = field(repr=False)
    skew: Array | None = None
    kurtosis: Array | None = None

    @property
    def rank(self) -> int:
        return self._spectrum.rank

    def _display(self) -> Display:
        heading = f"Target of {counted(len(self.names), 'variable')}, rank {self.rank:,}"
        shape = {"skewness": self.skew, "kurtosis": self.kurtosis}
        return moment_display(heading, self.names, self.mean, self.cov, shape)


def spectrum_of(target: Target) -> Spectrum:
    """Return the decomposition of a target's covariance, which is made only once."""
    spectrum = target._spectrum
    return spectrum.spectrum() if isinstance(spectrum, Definite) else spectrum


def triangular_root_of(target: Target) -> Array:
    """Return the upper triangular F, rank x k, for which ``F.T @ F`` is the covariance."""
    if isinstance(target._spectrum, Definite):
        return target._spectrum.root()
    upper = np.linalg.qr(target._spectrum.root(), mode="r")
    return np.asarray(upper * np.where(np.diag(upper) < 0, -1.0, 1.0)[:, None])


def symmetric_root_of(target: Target) -> Array:
    """Return the symmetric root of a target's correlations, with each column times its sd."""
    spectrum = target._spectrum
    if isinstance(spectrum, Definite):
        return spectrum.symmetric_root()
    return product(spectrum.vectors, spectrum.root())


def is_definite(target: Target) -> bool:
    """Tell whether a target is wide and far from singular, so that it has a usable inverse."""
    return isinstance(target._spectrum, Definite)


def sd_of(target: Target) -> Array:
    """Return a target's standard deviations."""
    return np.sqrt(target.cov.diagonal())


def default_names(k: int) -> tuple[str, ...]:
    """Return the names of variables that were given none."""
    return tuple(f"x{i}" for i in range(k))


def check_size(k: int) -> None:
    """Refuse more variables than the limit, before anything of that size is built."""
    if k > MAX_COMPONENTS:
        raise InputError(
            f"{k:,} variables are more than the limit of {MAX_COMPONENTS:,}: the work grows as "
            "k cubed. Give a factor model as loadings, draw a time series with paths, or split the "
            "target into independent groups, each with its own key."
        )


def check_sds(sd: Array, names: Sequence[str], what: str = "sd") -> None:
    """Refuse standard deviations that cannot be squared. NaN stands for one not yet known."""
    unusable = (sd != 0) & ((sd < SMALLEST_SD) | (sd > LARGEST_SD))
    if unusable.any():
        i = int(unusable.argmax())
        raise InputError(
            f"The {what} of {names[i]!r} is {sd[i]:g}. It must be 0, or lie between "
            f"{SMALLEST_SD:g} and {LARGEST_SD:g}."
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
    given = cov
    if not _is_well_formed(mean, cov):
        _check_finite(mean, cov, names)
        given = frozen(without_noise_variables(cov, names))
        _check_variances(given, names)
        cov = _symmetric(given, names, _single_precision_noise(given))
    if is_wide_and_definite(cov, FAR_FROM_SINGULAR):
        return Target(names, mean, cov, Definite(cov))
    spectrum, least = decompose(cov)
    if least:
        cov = _clipped(cov, least, _single_precision_noise(given))
        spectrum = decompose(cov)[0]
    return Target(names, mean, cov, spectrum)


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
        raise InputError(f"The name {twice!r} is used twice. Give each variable its own.")


def _is_well_formed(mean: Array, cov: Array) -> bool:
    """Check quickly that all is finite and symmetric, and no variance is tiny or huge."""
    variances = cov.diagonal().tolist()
    least, largest = min(variances), max(variances)
    in_range = max(16 * _EPS32 * largest, SMALLEST_SD) < least and largest < LARGEST_SD
    return bool(
        in_range and np.isfinite(mean).all() and np.isfinite(cov).all() and (cov == cov.T).all()
    )


def _check_finite(mean: Array, cov: Array, names: Sequence[str]) -> None:
    if not np.isfinite(mean).all():
        i = int(np.argmin(np.isfinite(mean)))
        raise InputError(f"The mean of {names[i]!r} is {mean[i]}. Give a finite number.")
    if not np.isfinite(cov).all():
        i, j = np.argwhere(~np.isfinite(cov))[0]
        raise InputError(f"The matrix holds {cov[i, j]} at {_at(i, j, names)}. It must be finite.")


def _single_precision_noise(cov: Array) -> float:
    """Return how far rounding moves the correlations of float32 entries, or 0 for other ones."""
    with np.errstate(over="ignore", under="ignore"):
        is_single = np.array_equal(cov, cov.astype(np.float32))
    return 2 * _EPS32 * math.sqrt(len(cov)) if is_single else 0.0


def without_noise_variables(cov: Array, names: Sequence[str]) -> Array:
    """Make constants of the variables whose entries are rounding noise, and cannot hold.

    Conditioning on a variable leaves such noise in its row. Tiny entries that can hold are
    left alone, since they may only be in other units.

    >>> without_noise_variables(np.array([[0, 1e-20], [1e-20, 1]]), "ab")
    array([[0., 0.],
           [0., 1.]])
    """
    variances, eps = np.diag(cov), _EPS32 if _single_precision_noise(cov) else EPS
    largest = max(variances.max(), 0.0)
    tiny = np.abs(variances) <= 16 * eps * largest
    if not tiny.any():
        return cov
    limits = 16 * eps * np.sqrt(largest) * np.sqrt(np.where(tiny, largest, np.abs(variances)))
    tiny &= (np.maximum(np.abs(cov), np.abs(cov.T)) <= limits).all(axis=1)
    noise = tiny & (variances <= 0) & (cov.any(axis=0) | cov.any(axis=1))
    rest = np.flatnonzero(tiny & (variances > 0))
    corr = correlations(cov[np.ix_(rest, rest)])[1]
    clash = len(rest) > 1 and (
        np.abs(corr - corr.T).max() > ROUNDING or np.linalg.eigvalsh(corr)[0] < -ROUNDING
    )
    noise[rest] = clash
    if not noise.any():
        return cov
    named = ", ".join(repr(names[i]) for i in np.flatnonzero(noise)[:8])
    (warn if clash else note)(
        f"The entries for {named} are rounding noise beside the others, and were taken as 0."
    )
    return np.where(noise[:, None] | noise, 0.0, cov)


def _check_variances(cov: Array, names: Sequence[str]) -> None:
    for i, variance in enumerate(np.diag(cov)):
        if variance < 0:
            raise InvalidMatrixError(
                f"The matrix is not positive semidefinite: the variance of {names[i]!r} is "
                f"negative, {variance:g}. Correct that entry."
            )
        if variance == 0 and (cov[i].any() or cov[:, i].any()):
            raise InvalidMatrixError(
                f"The matrix is not positive semidefinite: {names[i]!r} has no variance, yet a "
                "covariance with another variable. Give it a variance, or zero its row and column."
            )
        if variance and not SMALLEST_SD <= np.sqrt(variance) <= LARGEST_SD:
            raise InputError(
                f"The sd of {names[i]!r}, {np.sqrt(variance):g}, is outside the range of "
                f"{SMALLEST_SD:g} to {LARGEST_SD:g}. Change its units."
            )


def _at(i: int, j: int, names: Sequence[str]) -> str:
    labelled = tuple(names) != default_names(len(names))
    return f"({i}, {j})" + (f", that is ({names[i]!r}, {names[j]!r})" if labelled else "")


def _symmetric(cov: Array, names: Sequence[str], single: float) -> Array:
    if np.array_equal(cov, cov.T):
        return cov
    gap = np.abs(cov - cov.T) * outer(reciprocal(np.sqrt(np.diag(cov))))
    i, j = divmod(int(gap.argmax()), len(cov))
    if gap[i, j] > max(ROUNDING, single):
        raise InvalidMatrixError(
            f"The matrix is not symmetric at {_at(i, j, names)}: it holds {cov[i, j]:.9g} there, "
            f"and {cov[j, i]:.9g} at ({j}, {i}). Make the two equal."
        )
    if gap[i, j] > NOISE:
        tell = warn if gap[i, j] > single else note
        tell(f"The matrix's triangles differ by up to {gap[i, j]:.1e}; their average is used.")
    return frozen((cov + cov.T) / 2)


def _clipped(cov: Array, least: float, single: float) -> Array:
    """Remove negative eigenvalues of rounding size, and keep the variances."""
    sd, corr = np.sqrt(np.diag(cov)), clipped_correlations(cov)
    moved = np.abs(corr - cov * outer(reciprocal(sd))).max()
    if moved > max(ROUNDING, single):
        raise InvalidMatrixError(
            "The matrix is not positive semidefinite: the least eigenvalue of its correlations "
            f"is {least:.6g}, so no sample can have it. `rvdask check` shows the entries that "
            "cause it; repair=True (--repair) uses the nearest valid matrix.",
            least,
        )
    (warn if moved > single else note)(
        f"The matrix has an eigenvalue of {least:.1e}, as rounded entries do. It was clipped "
        f"to zero, which moves no correlation by more than {moved:.1e}."
    )
    clipped = corr * outer(sd)
    np.fill_diagonal(clipped, np.diag(cov))
    return frozen(clipped)
