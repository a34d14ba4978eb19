"""A factor model once some variables or factors are known, which is again a factor model."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rvdask.core.arrays import frozen
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.core.target import MAX_COMPONENTS, make_target
from rvdask.kinds.factors.target import FactorTarget, factors_of, part_of
from rvdask.target.derived import by_position, conditioned


def places_given(target: FactorTarget, given: Mapping[str, float]) -> dict[int, float]:
    """Return the values by position, with the factors numbered after the variables."""
    return by_position(given, (*target.names, *_own_names(target)))


@one_blas_thread()
def given_values(
    target: FactorTarget, values: Mapping[int, float], df: float | None
) -> tuple[FactorTarget, float | None]:
    """Return the conditional target and df. The other variables follow through the factors."""
    k, m = target.loadings.shape
    fixed = [i for i in values if i < k]
    if m + len(fixed) > MAX_COMPONENTS:
        raise InputError(f"given may fix at most {MAX_COMPONENTS - m:,} variables. Give fewer.")
    known = part_of(target, fixed)
    both = FactorTarget(
        (*known.names, *_own_names(target)),
        np.concatenate([known.mean, np.zeros(m)]),
        np.vstack([known.loadings, np.eye(m)]),
        np.concatenate([known.specific_sd, np.zeros(m)]),
        factors_of(target),
    )
    places = [*range(len(fixed)), *(i - k + len(fixed) for i in values if i >= k)]
    joint = make_target(both.mean, both.cov, both.names)
    after, df, stretch = conditioned(joint, dict(zip(places, values.values(), strict=True)), df)

    mean = target.mean + target.loadings @ after.mean[-m:]
    loadings, specific_sd = target.loadings.copy(), target.specific_sd * stretch
    mean[fixed], loadings[fixed], specific_sd[fixed] = after.mean[:-m], 0.0, 0.0
    factors = make_target(np.zeros(m), after.cov[-m:, -m:], target.factor_names)
    arrays = frozen(mean), frozen(loadings), frozen(specific_sd)
    return FactorTarget(target.names, *arrays, factors), df


def _own_names(target: FactorTarget) -> Labels:
    """Return the factors' names, each marked if a variable has it too, and so outranks it."""
    taken = set(target.names)
    return tuple(f"{name} (factor)" if name in taken else name for name in target.factor_names)
