"""Distributions joined by a Gaussian or a t copula, from Pearson's or Spearman's correlations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvdask.copula.correlation_map import CorrelationMap, RankCorrelationMap
from rvdask.copula.hermite import made_definite
from rvdask.copula.jumps import has_ties
from rvdask.core.arrays import Array, Mask, outer
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.job import Job
from rvdask.core.target import ROUNDING, InvalidMatrixError, Target, make_target
from rvdask.univariate.families.marginal import NORMAL, Marginal, bounds_of
from rvdask.univariate.families.specification import marginal_of

#: The most variables of a copula that has a full matrix.
MAX_MARGINALS = 2_000
_MOST_CULPRITS = 5
#: The least eigenvalue of a latent matrix that has been made definite.
_THINNEST = 0.01
#: How far an exact twin's correlation may lie beyond its attainable range, and how far below 0 an
#: eigenvalue of its latent matrix may be. Moving its rows can make up about that much.
_TWIN_EXCESS, _TWIN_GAP = 0.02, 0.1


@dataclass(frozen=True, eq=False)
class Copula:
    """A joint distribution: each variable is its marginal's quantile at a correlated normal value.

    Attributes
    ----------
    latent
        The correlations of those normal values or, with ``df``, of the t's that replace them.
    pearson
        The correlations of the variables themselves.
    spearman
        Their rank correlations, if it is by those that the dependence was given.
    """

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    pearson_map: CorrelationMap
    latent: Array
    pearson: Array
    spearman: Array | None = None
    df: float | None = None

    @classmethod
    @one_blas_thread()
    def of(
        cls,
        names: Sequence[str],
        marginals: Sequence[Marginal],
        corr: Array,
        *,
        ranked: bool,
        df: float | None = None,
        exact: bool = False,
    ) -> Copula:
        """Return the copula that has these correlations or rank correlations, or refuse them.

        An ``exact`` sample swaps its discrete values, and so needs only a copula that comes near.
        So does a twin, whose table shows that rows with these correlations exist.
        """
        mapping = correlation_map(names, marginals, corr, ranked=ranked).under(df)
        given = "rank correlation" if ranked else "correlation"
        is_twin = exact and not ranked and any(marginal.is_smoothed for marginal in marginals)
        can_move = is_twin and has_full_rank(corr)  # No move gives an exact linear relation.
        excused = _just_beyond(marginals, mapping, corr) if can_move else np.zeros(corr.shape, bool)
        _check_attainable(names, mapping, corr * (mapping.discrete if ranked else ~excused), given)
        latent = mapping.latent(corr)
        gap = -least_eigenvalue(latent)
        is_near = (exact and mapping.discrete.any()) or (can_move and gap < _TWIN_GAP)
        if is_near and (gap > 0 or excused.any()):
            latent = made_definite(latent, _THINNEST)
        if (least := least_eigenvalue(latent)) < 0:
            raise InvalidMatrixError(
                f"No {copula_title(df)} gives these marginals these {given}s: the latent "
                f"{'t' if df else 'normal'} matrix that they need is not positive semidefinite "
                f"(its least eigenvalue is {least:.6g}), above all for {_culprits(names, latent)}. "
                "Weaken them, or let repair=True (--repair) use the nearest that can be reached.",
                least,
            )
        if not ranked:
            return cls(tuple(names), tuple(marginals), mapping, latent, corr, None, df)
        mapping = CorrelationMap.of(marginals).under(df)
        pearson = mapping.pearson(latent)
        return cls(tuple(names), tuple(marginals), mapping, latent, pearson, corr, df)

    @classmethod
    @one_blas_thread()
    def of_latent(
        cls, names: Sequence[str], marginals: Sequence[Marginal], latent: Array, df: float | None
    ) -> Copula:
        """Return the copula whose latent values have these correlations."""
        mapping = CorrelationMap.of(marginals).under(df)
        pearson = mapping.pearson(latent)
        return cls(tuple(names), tuple(marginals), mapping, latent, pearson, None, df)

    @classmethod
    def from_job(cls, job: Mapping[str, Any]) -> Copula:
        """Undo `settings`. Raises `InputError` if a marginal was an object with no description."""
        names, ranked = job["names"], "rank_corr" in job
        marginals = [
            marginal_of(name, given) for name, given in zip(names, job["marginals"], strict=True)
        ]
        corr = np.asarray(job["rank_corr" if ranked else "corr"], dtype=np.float64)
        exact = job.get("exact", False)
        return cls.of(names, marginals, corr, ranked=ranked, df=job.get("df"), exact=exact)

    @property
    def settings(self) -> Job:
        """The options that, with ``df``, give this copula again bit for bit, and without a file."""
        job: Job = {"names": list(self.names), "marginals": [m.description for m in self.marginals]}
        if self.spearman is None:
            return job | {"corr": self.pearson}
        return job | {"rank_corr": self.spearman}

    @property
    def discrete(self) -> list[int]:
        """The places of the variables that are discrete, and no constants."""
        return [j for j, marginal in enumerate(self.marginals) if has_ties(marginal.form)]

    @property
    def is_normal(self) -> bool:
        return self.df is None and all(marginal.form == NORMAL for marginal in self.marginals)

    def latent_target(self) -> Target:
        """Return the mean and covariance of the latent normal values."""
        return make_target(np.zeros(len(self.names)), self.latent)

    def target(self) -> Target:
        """Return the mean and covariance, from `Marginal.moments`."""
        mean, sd = np.array([marginal.moments for marginal in self.marginals]).T
        return make_target(mean, self.pearson * outer(sd), self.names)

    def bounds(self, dtype: str = "float64") -> Array:
        """Return the least and the greatest value of ``dtype`` in each support, shaped (2, k)."""
        return bounds_of(self.marginals, dtype)


def marginals_title(marginals: Sequence[Marginal], df: float | None) -> str:
    """Return what a distribution of these marginals is called, with their families and copula."""
    families = dict.fromkeys(str(marginal.description["distribution"]) for marginal in marginals)
    return f"Marginals ({', '.join(families)}) in a {copula_title(df)}"


def copula_title(df: float | None) -> str:
    """Return what messages call a copula."""
    return "Gaussian copula" if df is None else f"t copula with df = {df:g}"


def correlation_map(
    names: Sequence[str], marginals: Sequence[Marginal], corr: Array, *, ranked: bool
) -> CorrelationMap:
    """Return the map from latent correlations to those of the kind that ``corr`` holds."""
    if ranked:
        return RankCorrelationMap.of(marginals)
    for name, marginal, row in zip(names, marginals, corr, strict=True):
        if not marginal.has_variance and np.count_nonzero(row) > 1:
            raise InputError(
                f"The marginal of {name!r} has no finite variance, so it has no Pearson "
                "correlation. Give the dependence as rank_corr."
            )
    return CorrelationMap.of(marginals)


def has_full_rank(corr: Array) -> bool:
    """Tell whether no variable is a sum of multiples of the others."""
    return least_eigenvalue(corr) > ROUNDING


def _just_beyond(marginals: Sequence[Marginal], mapping: CorrelationMap, corr: Array) -> Mask:
    """Return the pairs that are a little out of range, and of which one variable can move."""
    is_fixed = np.array([has_ties(marginal.form) for marginal in marginals])
    is_close = np.abs(corr - corr.clip(*mapping.attainable())) <= _TWIN_EXCESS
    can_move = ~np.outer(is_fixed, is_fixed)
    return np.asarray(np.triu(is_close & can_move & ~mapping.reaches(corr), 1))


def _check_attainable(
    names: Sequence[str], mapping: CorrelationMap, corr: Array, given: str
) -> None:
    beyond = np.argwhere(np.triu(~mapping.reaches(corr), 1))
    if len(beyond):
        i, j = beyond[0]
        (lowest, highest), others = mapping.attainable(), len(beyond) - 1
        # Ties limit rank correlations too, so those are no way out for a discrete pair.
        other = (
            "check the variables' bounds, which set that range"
            if mapping.discrete[i, j]
            else "give the dependence as rank_corr"
        )
        raise InvalidMatrixError(
            f"{names[i]!r} and {names[j]!r} cannot have a {given} of {corr[i, j]:.6g}: with "
            f"their marginals, the attainable range is {lowest[i, j]:.6g} to {highest[i, j]:.6g}. "
            + (f"Other pairs out of range: {others:,}. " if others else "")
            + f"Choose a value within it, {other}, or let repair=True (--repair) use the nearest."
        )


def _culprits(names: Sequence[str], latent: Array) -> str:
    """Name the few variables that make up most of the direction with a negative variance."""
    shares = np.linalg.eigh(latent)[1][:, 0] ** 2
    order = np.argsort(-shares, kind="stable")[:_MOST_CULPRITS]
    count = 1 + np.searchsorted(np.cumsum(shares[order]), 0.9)
    return ", ".join(repr(names[i]) for i in sorted(order[: max(count, 2)]))


def least_eigenvalue(latent: Array) -> float:
    """Return the least eigenvalue of a latent matrix, or 0 if rounding alone made it negative."""
    least = float(np.linalg.eigvalsh(latent)[0])
    return 0.0 if -ROUNDING / 2 <= least < 0 else least
