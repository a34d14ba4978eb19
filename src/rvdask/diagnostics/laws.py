"""The references of samples that are not elliptical: copulas, and probability vectors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rvdask.core.arrays import Array, outer, reciprocal
from rvdask.diagnostics.references import Componentwise
from rvdask.diagnostics.simplex_laws import component_law

if TYPE_CHECKING:
    from rvdask.maps.marginals.law import Law

#: The error of the tables that marginals are drawn from, and of those in `simplex_laws`.
_MARGINAL_ERROR, _QUADRATURE_ERROR = 1e-5, 1e-4
#: Within so many roundings of a bound, a law may pile up enough for its CDF to jump.
_NEAR = 2.0**12
#: A law that has more than this on one stored value has ties, which hide its latent value.
_MOST_TIED = 1e-4


@dataclass(frozen=True, eq=False)
class _Rounded:
    """A marginal, as values that were rounded for storage show it."""

    law: Law

    def cdf(self, values: ArrayLike) -> Array:
        return self.law.cdf(values)

    def bracket(self, values: NDArray[Any]) -> tuple[Array, Array]:
        law, limits, x = self.law, np.finfo(values.dtype), values.astype(np.float64)
        slack = 2 * float(limits.eps) * np.abs(x) + max(float(limits.tiny), 1e-300)
        if law.shape.discrete:
            points, places = np.unique(x, return_inverse=True)
            step = law.scale / 1000
            return law.cdf(points - step)[places], law.cdf(points + step)[places]
        low = law.cdf(x)
        high, near = low.copy(), np.minimum(x - law.lower, law.upper - x) < _NEAR * slack
        low[near], high[near] = law.cdf((x - slack)[near]), law.cdf((x + slack)[near])
        return low, high

    def has_ties(self, dtype: str) -> bool:
        if self.law.shape.discrete or not self.law.scale:
            return True
        ends = np.array([self.law.lower, self.law.upper])
        low, high = self.bracket(ends[np.abs(ends) < np.finfo(dtype).max].astype(dtype))
        return bool(np.any(high - low > _MOST_TIED))


def copula_reference(
    laws: Sequence[Law | None], latent: Array | None, **base: Any
) -> Componentwise:
    """Return the reference of marginals that a Gaussian copula joins. None is what is unknown."""
    marginals = [_Rounded(law) if law else None for law in laws]
    linked = [j for j, law in enumerate(marginals) if law and not law.has_ties(base["dtype"])]
    return Componentwise(
        marginals=marginals,
        bounds=np.array([(law.lower, law.upper) if law else (-np.inf, np.inf) for law in laws]).T,
        linked=linked,
        latent=None if latent is None else latent[np.ix_(linked, linked)],
        table_error=_MARGINAL_ERROR,
        law="its marginals" + ("" if latent is None else ", in a Gaussian copula"),
        **base,
    )


def unknown_reference(states: int, **base: Any) -> Componentwise:
    """Return the reference of probability vectors of which nothing else is known."""
    k = len(base["names"])
    bounds, law = (
        np.outer([0.0, 1.0], np.ones(k)),
        "probability vectors, of a law that is not known",
    )
    return Componentwise(marginals=[None] * k, bounds=bounds, states=states, law=law, **base)


def simplex_reference(job: Mapping[str, Any], columns: Sequence[int], **base: Any) -> Componentwise:
    """Return the reference of some columns of a job's probability vectors or matrices."""
    states, laws = len(job["states"]), [component_law(job, column) for column in columns]
    mean, sd = np.array([(law.mean, law.sd) for law in laws]).T
    # These are a Dirichlet's correlations, and -1 / (states - 1) for states that are alike.
    vector = np.array(columns) // states
    corr = -outer(np.sqrt(mean * reciprocal(1 - mean))) * (vector[:, None] == vector)
    np.fill_diagonal(corr, 1.0)
    tabulated = job["law"] in ("normal", "triangular", "piecewise")
    return Componentwise(
        mean=mean,
        cov=corr * outer(sd),
        marginals=laws,
        bounds=np.outer([0.0, 1.0], np.ones(len(laws))),
        table_error=_QUADRATURE_ERROR * tabulated,
        states=states,
        law=f"probability vectors, {job['law']}",
        **base,
    )
