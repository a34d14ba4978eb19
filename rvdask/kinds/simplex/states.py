"""The states of a job that draws probabilities: how many there may be, and their names."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.labels import Labels, align
from rvdask.files.matrices import Vector
from rvdask.options import Options, required

#: The range of a Dirichlet parameter. Above it, rounding would distort the gamma sampler's test.
ALPHA_RANGE = 1e-100, 1e12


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
