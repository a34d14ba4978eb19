"""Random probability vectors. A transition matrix is a run of them, one for each of its rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rvdask.kinds.simplex.laws.base import Dense, SimplexDistribution, Sparse
from rvdask.kinds.simplex.laws.dirichlet import Around, Dirichlet, Exponential
from rvdask.kinds.simplex.laws.kutsuwa import NormalShares, Piecewise, Triangular, TwoState
from rvdask.kinds.simplex.laws.marginal import MarginalExponential, MarginalNormal
from rvdask.options import SimplexName

#: The class that each value of the option ``law`` chooses.
DISTRIBUTIONS: dict[SimplexName, type[Dense]] = {
    kind.name: kind
    for kind in (
        Dirichlet,
        Exponential,
        NormalShares,
        Triangular,
        Piecewise,
        TwoState,
        MarginalExponential,
        MarginalNormal,
    )
}


def simplex_from_job(job: Mapping[str, Any]) -> SimplexDistribution:
    """Return the distribution whose `SimplexDistribution.settings` a job records.

    >>> job = {"states": ["a", "b", "c", "d"], "law": "two-state", "base": 0.1}
    >>> simplex_from_job(job).marginal(0).cdf([0.0, 0.1, 0.4]).round(2).tolist()
    [0.0, 0.5, 0.75]
    """
    states, kind = len(job["states"]), Around if "around" in job else DISTRIBUTIONS[job["law"]]
    values = [
        np.array(job[name]) if np.ndim(job[name]) else job[name] for name in kind.parameters()
    ]
    dense = kind(job.get("nonzeros", states), *values)
    return dense if dense.states == states else Sparse(states, dense)
