"""Laws joined by a Gaussian copula, from Pearson's correlations or from Spearman's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, outer
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.target import ROUNDING, InvalidMatrixError, Target, make_target
from rvdask.distributions.correlation_map import Link, RankLink
from rvdask.distributions.families import law_of
from rvdask.distributions.marginal import NORMAL, Law


@dataclass(frozen=True, eq=False)
class Copula:
    """A joint law: each component is its marginal's quantile at a correlated normal value.

    Attributes
    ----------
    latent
        The correlations of those normal values.
    pearson
        The correlations of the components themselves.
    """

    names: tuple[str, ...]
    laws: tuple[Law, ...]
    link: Link
    latent: Array
    pearson: Array

    @classmethod
    @one_blas_thread()
    def of_pearson(cls, names: Sequence[str], laws: Sequence[Law], corr: Array) -> Copula:
        """Return the copula that gives these correlations, or say why there is none."""
        link = Link.of(laws)
        check_variances(names, laws, corr)
        _check_attainable(names, link, corr, "correlation")
        latent = _semidefinite(link.latent(corr), "correlations")
        return cls(tuple(names), tuple(laws), link, latent, corr)

    @classmethod
    @one_blas_thread()
    def of_spearman(cls, names: Sequence[str], laws: Sequence[Law], rank_corr: Array) -> Copula:
        """Return the copula that has these rank correlations, or say why there is none."""
        link, ranks = Link.of(laws), RankLink.of(laws)
        _check_attainable(names, ranks, np.where(ranks.discrete, rank_corr, 0), "rank correlation")
        latent = _semidefinite(ranks.latent(rank_corr), "rank correlations")
        return cls(tuple(names), tuple(laws), link, latent, link.pearson(latent))

    @property
    def is_normal(self) -> bool:
        return all(law.shape == NORMAL for law in self.laws)

    def target(self) -> Target:
        """Return the mean and covariance, from each law's `Law.moments`."""
        mean, sd = np.array([law.moments for law in self.laws]).T
        return make_target(mean, self.pearson * outer(sd), self.names)

    def bounds(self, dtype: str = "float64") -> Array:
        """Return the least and the greatest value of ``dtype`` in each support, shaped (2, k)."""
        exact = np.array([(law.lower, law.upper) for law in self.laws]).T
        with np.errstate(over="ignore"):
            rounded = exact.astype(dtype)
        inward = np.array([[np.inf], [-np.inf]], dtype)
        outside = np.stack([rounded[0] < exact[0], rounded[1] > exact[1]]) & (exact[0] < exact[1])
        return np.where(outside, np.nextafter(rounded, inward), rounded).astype(np.float64)


def copula_of(job: Mapping[str, Any]) -> Copula:
    """Return the joint law of a resolved job that has ``marginals``, such as a store records.

    Each of its ``laws`` has ``cdf``, ``sf`` and ``ppf``. Raises `InputError` if a marginal was
    a Python object that has no description.
    """
    names = job["names"]
    laws = [law_of(name, given) for name, given in zip(names, job["marginals"], strict=True)]
    if "rank_corr" in job:
        return Copula.of_spearman(names, laws, np.asarray(job["rank_corr"], dtype=np.float64))
    return Copula.of_pearson(names, laws, np.asarray(job["corr"], dtype=np.float64))


def check_variances(names: Sequence[str], laws: Sequence[Law], corr: Array) -> None:
    """Refuse a Pearson correlation with a law that has no variance."""
    for name, law, row in zip(names, laws, corr, strict=True):
        if not law.has_variance and np.count_nonzero(row) > 1:
            raise InputError(
                f"The marginal of {name!r} has no finite variance, so it has no Pearson "
                "correlation. Give the dependence as rank_corr."
            )


def _check_attainable(names: Sequence[str], link: Link, corr: Array, given: str) -> None:
    beyond = np.argwhere(np.triu(~link.reaches(corr), 1))
    for i, j in beyond:
        (lowest, highest), others = link.attainable(), len(beyond) - 1
        # Ties limit rank correlations too, so those are no way out for a discrete pair.
        remedy = (
            "let repair=True (--repair) use the nearest"
            if link.discrete[i, j]
            else "give the dependence as rank_corr"
        )
        raise InvalidMatrixError(
            f"{names[i]!r} and {names[j]!r} cannot have a {given} of {corr[i, j]:.6g}: with "
            f"their marginals, the attainable range is {lowest[i, j]:.6g} to {highest[i, j]:.6g}. "
            + (f"Other pairs out of range: {others:,}. " if others else "")
            + f"Choose a value within it, or {remedy}."
        )


def least_eigenvalue(latent: Array) -> float:
    """Return the least eigenvalue of a latent matrix, or 0 if rounding alone made it negative."""
    least = float(np.linalg.eigvalsh(latent)[0])
    return 0.0 if -ROUNDING / 2 <= least < 0 else least


def _semidefinite(latent: Array, given: str) -> Array:
    if (least := least_eigenvalue(latent)) < 0:
        raise InvalidMatrixError(
            f"No Gaussian copula gives these marginals these {given}: the latent normal matrix "
            f"that they need is not positive semidefinite (its least eigenvalue is {least:.6g}). "
            "Weaken them, or let repair=True (--repair) use the nearest that can be reached.",
            least,
        )
    return latent
