"""What a report holds probability vectors to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask, outer, reciprocal
from rvdask.core.job import is_digest
from rvdask.kinds.simplex.guarantee import ProbabilityGuarantee
from rvdask.kinds.simplex.laws import simplex_from_job
from rvdask.kinds.simplex.laws.component import Component
from rvdask.model.examined import ONLY_A_DIGEST, Examined
from rvdask.model.reference import Reference
from rvdask.model.reference.bounded import RoundedMarginal, bounded_skewness
from rvdask.model.reference.componentwise import Componentwise

#: How far from 1 the sum of a probability vector may be: float32 must pass.
_SUM_LEEWAY = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class SimplexReference(Componentwise):
    """A marginal for each entry. Each run of ``states`` stored values sums to 1."""

    states: int

    def _impossible(self, stored: NDArray[Any], values: Array) -> Mask:
        sums = stored.reshape(len(stored), -1, self.states).sum(axis=-1, dtype=np.float64)
        is_off: Mask = (np.abs(sums - 1) > _SUM_LEEWAY).any(axis=1)
        return super()._impossible(stored, values) | is_off


def recorded_simplex(examined: Examined) -> Reference:
    """Return the reference of a job's distribution, or of as much of it as was recorded."""
    job, places, states = examined.job, examined.places, len(examined.job["states"])
    if any(map(is_digest, job.values())):
        target = replace(examined.stated(), guarantee=None, remarks=(ONLY_A_DIGEST,))
        return simplex_reference(target, states, "of a distribution that is not known")
    components = list(map(simplex_from_job(job).marginal, places))
    target = examined.reference(*_moments(components, places, states))
    guarantee = ProbabilityGuarantee(mean=target.mean, tolerance=examined.tolerance)
    remark = "Each entry is tested against its own marginal, and each vector's sum against 1."
    target = replace(target, guarantee=target.guarantee and guarantee, remarks=(remark,))
    return simplex_reference(target, states, job["law"], components)


def _moments(
    components: Sequence[Component], places: Sequence[int], states: int
) -> tuple[Array, Array]:
    """Return the mean and covariance of the entries at ``places`` in a row of vectors."""
    mean, sd = np.array([(each.mean, each.sd) for each in components]).T
    # These are a Dirichlet's correlations, and -1 / (states - 1) for states that are alike.
    vector = np.array(places) // states
    corr = -outer(np.sqrt(mean * reciprocal(1 - mean))) * (vector[:, None] == vector)
    np.fill_diagonal(corr, 1.0)
    return mean, corr * outer(sd)


def simplex_reference(
    target: Reference, states: int, name: str, components: Sequence[Component] = ()
) -> SimplexReference:
    """Return the reference of entries of probability vectors, with any known ``components``."""
    k = len(target.names)
    skew = [bounded_skewness(each.cdf, each.mean, each.sd, 0.0, 1.0) for each in components]
    reference = SimplexReference.on(
        target,
        title=f"probability vectors, {name}",
        marginals=[RoundedMarginal(each.cdf, each.bracket, 0.0, 1.0) for each in components]
        or [None] * k,
        bounds=np.outer([0.0, 1.0], np.ones(k)),
        table_error=max((each.error for each in components), default=0.0),
        states=states,
        skew=np.array(skew) if skew else None,
    )
    return reference.testing_moments() if components else reference
