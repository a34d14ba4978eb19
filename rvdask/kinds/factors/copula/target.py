"""Marginal distributions, whose latent values follow a factor model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from rvdask.copula.joint import MAX_MARGINALS, Copula
from rvdask.core.arrays import Array, frozen, reciprocal
from rvdask.core.errors import InputError
from rvdask.kinds.factors.target import (
    FactorTarget,
    exposures,
    factors_of,
    part_of,
    total_sd,
    unexplained_sd,
)
from rvdask.univariate.families.marginal import Marginal


@dataclass(frozen=True, eq=False, repr=False)
class FactorCopulaTarget(FactorTarget):
    """``mean``, ``sd`` and ``cov`` are the variables' own.

    ``loadings`` and ``specific_sd`` are those of their latent values, whose variances are 1.
    """

    marginals: tuple[Marginal, ...] = field(repr=False)
    df: float | None

    @classmethod
    def of(
        cls, latent: FactorTarget, loadings: Array, marginals: Sequence[Marginal], df: float | None
    ) -> FactorCopulaTarget:
        """Return the target of standardised ``loadings``, on the factors of ``latent``."""
        mean = frozen([marginal.moments[0] for marginal in marginals])
        names, factors, loadings = latent.names, factors_of(latent), frozen(loadings)
        explained = total_sd(exposures(replace(latent, loadings=loadings)), 0.0)
        specific_sd = unexplained_sd(None, explained, names)
        return cls(names, mean, loadings, specific_sd, factors, tuple(marginals), df)

    @cached_property
    def sd(self) -> Array:
        return frozen([marginal.moments[1] for marginal in self.marginals])

    @cached_property
    def cov(self) -> Array:
        if len(self.names) > MAX_MARGINALS:
            raise InputError(
                f"The covariance of {len(self.names):,} marginals is past the limit of "
                f"{MAX_MARGINALS:,}. Use loadings and marginals, which state it."
            )
        return self.copula().target().cov

    @property
    def latent(self) -> FactorTarget:
        """The factor model of the latent values."""
        zeros = np.zeros(len(self.names))
        return FactorTarget(self.names, zeros, self.loadings, self.specific_sd, factors_of(self))

    def part(self, places: Sequence[int]) -> FactorCopulaTarget:
        """Return the target of some of the variables."""
        latent, marginals = part_of(self.latent, places), [self.marginals[j] for j in places]
        return self.of(latent, latent.loadings, marginals, self.df)

    def copula(self) -> Copula:
        """Return the same distribution with a full matrix."""
        latent = self.latent.cov.clip(-1, 1)
        np.fill_diagonal(latent, 1.0)
        return Copula.of_latent(self.names, self.marginals, latent, self.df)


def standardised_loadings(latent: FactorTarget) -> Array:
    """Return the loadings of a factor model's variables, each over its sd."""
    return latent.loadings * reciprocal(latent.sd)[:, None]
