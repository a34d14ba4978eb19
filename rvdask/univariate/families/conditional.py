"""A copula's marginal, once the values of other variables are known.

Knowing them shifts and narrows the variable's latent value. The copula is again Gaussian, or a t
with more degrees of freedom.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rvdask.core.arrays import Array
from rvdask.sampling.tails.tilted import student_quantile
from rvdask.univariate.families.marginal import Marginal, StandardForm, quietly
from rvdask.univariate.student import normal_scores

#: The ``distribution`` of such a marginal. Its description holds the one before as ``of``.
CONDITIONAL = "conditional"
#: The normal values of the trapezoid rule that gives the moments.
_NODES = np.linspace(-12, 12, 1537)


@dataclass(frozen=True)
class LatentChange:
    """The latent value has become ``shift + stretch * w``. Like it, w had or has unit variance.

    In a t copula they have ``df_before`` and ``df_after`` degrees of freedom.
    """

    shift: float
    stretch: float
    df_before: float | None = None
    df_after: float | None = None

    def to_before(self, z: Array) -> Array:
        """Return the normal scores that values had before, from those that they have now."""
        return _scores(self.shift + self.stretch * latent_values(z, self.df_after), self.df_before)

    def to_after(self, z: Array) -> Array:
        """Undo `to_before`."""
        scaled = (latent_values(z, self.df_before) - self.shift) / self.stretch
        return np.where(np.isinf(z), z, _scores(scaled, self.df_after))


def latent_values(z: Array, df: float | None) -> Array:
    """Return a copula's latent values that have some normal scores."""
    return z if df is None else student_quantile(z, df)


def _scores(latent: Array, df: float | None) -> Array:
    return latent if df is None else normal_scores(latent, df)


@dataclass(frozen=True)
class _Curves:
    """SciPy's four functions."""

    before: StandardForm
    change: LatentChange

    def cdf(self, x: ArrayLike) -> Array:
        return np.asarray(special.ndtr(self.change.to_after(self.before.to_normal(x))))

    def sf(self, x: ArrayLike) -> Array:
        return np.asarray(special.ndtr(-self.change.to_after(self.before.to_normal(x))))

    def ppf(self, q: ArrayLike) -> Array:
        return self.at_normal(special.ndtri(q))

    def isf(self, q: ArrayLike) -> Array:
        return self.at_normal(-special.ndtri(q))

    def at_normal(self, z: ArrayLike) -> Array:
        return self.before.at_normal(np.asarray(self.change.to_before(np.asarray(z))))


def conditional(before: Marginal, change: LatentChange) -> Marginal:
    """Return what a continuous marginal becomes. One that had no variance is taken to have none."""
    curves, mean, sd = _Curves(before.form, change), math.nan, math.nan
    if before.has_variance:
        with quietly():
            values = curves.at_normal(_NODES)
        is_known = np.isfinite(values)
        values, weights = values[is_known], np.exp(-(_NODES[is_known] ** 2) / 2)
        mean = float(np.average(values, weights=weights))
        sd = math.sqrt(np.average((values - mean) ** 2, weights=weights))
    parameters = {name: value for name, value in asdict(change).items() if value is not None}
    return replace(
        before,
        description={"distribution": CONDITIONAL, "of": before.description, **parameters},
        form=StandardForm(curves, (), before.form.support, mean, sd),
        mean=before.loc + before.scale * mean,
        sd=before.scale * sd,
    )
