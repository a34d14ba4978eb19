"""A target whose covariance is that of a few factors, plus each variable's own variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rvdask.core.arrays import Array, frozen, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.display import MOST_COLUMNS, Display, variable_display
from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.core.spectrum import NOISE
from rvdask.core.target import (
    MAX_COMPONENTS,
    InvalidMatrixError,
    MeanAndCovariance,
    Target,
    spectrum_of,
)
from rvdask.core.text import counted


@dataclass(frozen=True, eq=False, repr=False)
class FactorTarget(MeanAndCovariance):
    """The target ``mean + loadings @ factors + specific_sd * residuals``.

    The residuals are standard normal, and independent of each other and of the factors.

    Attributes
    ----------
    names : tuple of str
    mean, sd, specific_sd : ndarray, shape (k,)
    loadings : ndarray, shape (k, m)
    factor_names : tuple of str
    factor_cov : ndarray, shape (m, m)
    cov : ndarray, shape (k, k)
        It is built only when it is asked for, and only up to 5,000 variables.
    rank : int
    """

    names: tuple[str, ...] = field(repr=False)
    mean: Array
    loadings: Array
    specific_sd: Array
    _factors: Target = field(repr=False)

    @property
    def factor_names(self) -> tuple[str, ...]:
        return self._factors.names

    @property
    def factor_cov(self) -> Array:
        return self._factors.cov

    @cached_property
    def sd(self) -> Array:
        return total_sd(exposures(self), self.specific_sd)

    @cached_property
    @one_blas_thread()
    def cov(self) -> Array:
        if len(self.names) > MAX_COMPONENTS:
            raise InputError(
                f"A covariance matrix of {len(self.names):,} variables is past the limit of "
                f"{MAX_COMPONENTS:,}. Use loadings, factor_cov and specific_sd, which state it."
            )
        common = exposures(self)
        return common.T @ common + np.diag(self.specific_sd**2)

    @cached_property
    def rank(self) -> int:
        determined = self.specific_sd == 0
        common = exposures(self)[:, determined] * reciprocal(self.sd[determined])
        lengths = np.linalg.svd(common, compute_uv=False)
        return int(np.sum(~determined) + np.sum(lengths**2 > NOISE))

    def _display(self) -> Display:
        k, m = self.loadings.shape
        heading = f"Target of {counted(k, 'variable')} on {counted(m, 'factor')}"
        beside = ("loadings", self.factor_names, self.loadings) if m <= MOST_COLUMNS else None
        more = {"specific sd": self.specific_sd}
        return variable_display(heading, self.names, self.mean, self.sd, more, beside)


def factors_of(target: FactorTarget) -> Target:
    """Return the factors' own target, whose mean is 0."""
    return target._factors


def part_of(target: FactorTarget, places: Sequence[int]) -> FactorTarget:
    """Return the target of some of the variables."""
    at = list(places)
    return replace(
        target,
        names=tuple(target.names[i] for i in at),
        mean=target.mean[at],
        loadings=target.loadings[at],
        specific_sd=target.specific_sd[at],
    )


@one_blas_thread()
def exposures(target: FactorTarget, root: Array | None = None) -> Array:
    """Return the loadings on uncorrelated factors of unit variance, with a row for each factor.

    ``root.T @ root`` is the factors' covariance. Loadings that cancel to within rounding, as a
    perfect hedge's do, give zeros.
    """
    loadings = target.loadings
    common: Array = (spectrum_of(target._factors).root() if root is None else root) @ loadings.T
    gross = np.einsum("ij,ij,j->i", loadings, loadings, np.diag(target.factor_cov))
    common[:, _squared_lengths(common) < NOISE**2 * gross] = 0.0
    return common


def total_sd(common: Array, specific_sd: Array | float) -> Array:
    """Return the standard deviations of variables with these `exposures`."""
    return np.asarray(np.sqrt(_squared_lengths(common) + specific_sd**2))


def unexplained_sd(sd: Array | None, explained: Array, names: Labels) -> Array:
    """Return the specific sd that brings each variable up to ``sd``, or else to 1."""
    variances = np.ones(len(names)) if sd is None else sd**2
    left = variances - explained**2
    excess = np.flatnonzero(left < -NOISE * variances)
    if len(excess):
        i = excess[0]
        others = f" So do those of {len(excess) - 1:,} more." if len(excess) > 1 else ""
        remedy = (
            "Without sd or specific_sd every variance is 1, so give one of those."
            if sd is None
            else "Loadings are in the variables' own units: multiply standardised ones by sd."
        )
        raise InvalidMatrixError(
            f"The loadings of {names[i]!r} explain a variance of {explained[i] ** 2:.14g}, which "
            f"is more than its whole variance, {variances[i]:.14g}.{others} {remedy}"
        )
    return frozen(np.sqrt(np.where(left > NOISE * variances, left, 0.0)))


def _squared_lengths(columns: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", columns, columns))
