"""What is said of marginals, and of a t copula, that have no finite variance."""

from __future__ import annotations

from collections.abc import Sequence

from rvdask.core.errors import InputError, warn
from rvdask.core.labels import listed
from rvdask.univariate.families.marginal import Marginal


def check_copula_df(df: float | None) -> None:
    """Refuse a t copula whose latent values have no variance."""
    if df is not None and df <= 2:
        raise InputError(
            f"df must be above 2, not {df:g}, since a t copula is drawn from a t with unit "
            "variance. Raise it. The marginals' own tails may be as heavy as you like."
        )


def refuse_infinite_variances(names: Sequence[str], marginals: Sequence[Marginal]) -> None:
    """Refuse an exact sample of marginals that have no moments to match."""
    if unbounded := _without_variance(names, marginals):
        raise InputError(
            f"The marginal of {listed(unbounded)} has no finite variance, so there is none for "
            "a sample to match. Use a lighter tail, or exact=False (--no-exact)."
        )


def warn_of_infinite_variances(names: Sequence[str], marginals: Sequence[Marginal]) -> None:
    """Say what a target records in place of moments that do not exist."""
    if unbounded := _without_variance(names, marginals):
        warn(
            f"The marginal of {listed(unbounded)} has no finite variance. In the recorded target, "
            "the normal distribution with its median and its interquartile range stands in for it."
        )


def _without_variance(names: Sequence[str], marginals: Sequence[Marginal]) -> list[str]:
    return [name for name, each in zip(names, marginals, strict=True) if not each.has_variance]
