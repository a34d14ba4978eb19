"""From the options to the states and the distribution that ``law`` names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.labels import Labels, align
from rvdask.files.matrices import Vector, read_vector
from rvdask.kinds.simplex.laws import DISTRIBUTIONS
from rvdask.kinds.simplex.laws.base import Dense, SimplexDistribution, Sparse
from rvdask.kinds.simplex.laws.dirichlet import Dirichlet
from rvdask.kinds.simplex.laws.kutsuwa import TwoState
from rvdask.options import Options, required

#: The range of a Dirichlet parameter. Above it, rounding would distort the gamma sampler's test.
ALPHA_RANGE = 1e-100, 1e12
#: Each parameter, and the distributions that take it.
PARAMETERS = {
    parameter: [name for name, kind in DISTRIBUTIONS.items() if parameter in kind.parameters()]
    for owner in DISTRIBUTIONS.values()
    for parameter in owner.parameters()
}


@dataclass(frozen=True)
class Form:
    """Vectors or matrices. An exact fit holds a states x states matrix for each vector of a row."""

    name: str
    dims: tuple[str, ...]
    most_states: int
    most_exact_states: int


VECTORS = Form("probability vectors", ("state",), 10_000, 1_000)
MATRICES = Form("transition matrices", ("from_state", "to_state"), 2_000, 128)


def state_names(
    options: Options, form: Form, size: int | None = None, labels: Labels | None = None
) -> Labels:
    """Return the names from ``states``, or else from an input of this size and these labels."""
    states = required("states", options.states or size, "states=5")
    count = states if isinstance(states, int) else len(states)
    if not 2 <= count <= form.most_states:
        raise InputError(
            f"The number of states must be from 2 to {form.most_states:,} for {form.name}, not "
            f"{count:,}. Give a count in that range, or that many names."
        )
    if not isinstance(states, int):
        return tuple(states)
    return labels if labels and len(labels) == count else tuple(f"s{i}" for i in range(count))


def order_of(name: str, size: int, labels: Labels | None, names: Labels) -> list[int]:
    """Return the positions that put an input's values, one for each state, in the states' order."""
    if size != len(names):
        raise InputError(
            f"{name} is for {size:,} states, but there are {len(names):,}. Make them agree."
        )
    return align(labels, size, names, name, "the states", subset=True)


def dirichlet_values(name: str, vector: Vector, names: Labels) -> Array:
    """Return one number, or one for each state, that a Dirichlet can take as its parameter."""
    values, (least, most) = vector.values, ALPHA_RANGE
    if values.ndim:
        values = values[order_of(name, len(values), vector.labels, names)]
    if len(outside := np.flatnonzero((values < least) | (values > most))):
        i = outside[0]
        where = f" for {names[i]!r}" if values.ndim else ""
        raise InputError(
            f"{name} must be from {least:g} to {most:g}, not {values.flat[i]:g}{where}."
            + (" For states that never occur, give around." if name == "alpha" and where else "")
        )
    return values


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
