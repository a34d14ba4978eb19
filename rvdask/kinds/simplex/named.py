"""The option ``law`` and its parameters, resolved into a distribution of probability vectors."""

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.files.matrices import read_vector
from rvdask.kinds.simplex.laws import DISTRIBUTIONS
from rvdask.kinds.simplex.laws.base import Dense, SimplexDistribution
from rvdask.kinds.simplex.laws.dirichlet import Dirichlet
from rvdask.kinds.simplex.laws.kutsuwa import TwoState
from rvdask.kinds.simplex.laws.sparse import Sparse
from rvdask.kinds.simplex.states import Form, dirichlet_values, state_names
from rvdask.options import Options, required

#: Each parameter, and the distributions that take it.
PARAMETERS = {
    parameter: [name for name, kind in DISTRIBUTIONS.items() if parameter in kind.parameters()]
    for owner in DISTRIBUTIONS.values()
    for parameter in owner.parameters()
}


def named_distribution(options: Options, form: Form) -> tuple[Labels, SimplexDistribution]:
    """Return the states and the distribution of a job without ``around``."""
    options.refuse("concentration", "exact", because="without around")
    for parameter, takers in PARAMETERS.items():
        if options.law not in takers:
            because = f"to the distribution {options.law}, only to {', '.join(takers)}"
            options.refuse(parameter, because=because)
    alpha = read_vector("alpha", options.alpha, options.files)
    size = alpha.values.size if alpha.values.ndim else None
    names = state_names(options, form, size, alpha.labels)
    kind, nonzeros = DISTRIBUTIONS[options.law], options.nonzeros or len(names)
    dense: Dense
    if kind is not Dirichlet:
        given = (required(p, getattr(options, p), f"{p}=0.04") for p in kind.parameters())
        dense = kind(nonzeros, *map(float, given))
    elif np.ptp(alphas := dirichlet_values("alpha", alpha, names)):
        options.refuse("nonzeros", because="when alpha differs between states")
        dense = Dirichlet(nonzeros, alphas)
    else:
        dense = Dirichlet(nonzeros, float(alphas.flat[0]))
    if options.has("nonzeros"):
        _check_nonzeros(dense, len(names))
    dense.check("states" if nonzeros == len(names) else "nonzeros")
    return names, dense if nonzeros == len(names) else Sparse(len(names), dense)


def _check_nonzeros(dense: Dense, states: int) -> None:
    nonzeros = dense.states
    if nonzeros > states:
        raise InputError(f"nonzeros must be from 1 to the {states:,} states, not {nonzeros:,}.")
    is_flat = dense.alpha == 1 if isinstance(dense, Dirichlet) else dense.name == "exponential"
    if nonzeros == 1 and not is_flat:
        raise InputError(
            "With nonzeros=1 each vector is a single 1, whatever its distribution. Leave out law "
            "and its parameters, or raise nonzeros."
        )
    if nonzeros > 2 and isinstance(dense, TwoState) and dense.base == 0:
        raise InputError(
            f"With base 0, the distribution two-state gives two nonzeros, not {nonzeros:,}. Leave "
            "nonzeros out, or give a base above 0."
        )
