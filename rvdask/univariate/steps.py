"""A discrete marginal as a step function of a normal value."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.univariate.families.discrete import MAX_VALUES
from rvdask.univariate.families.marginal import StandardForm

#: A tail with less probability than this is joined to the value next to it.
_NEGLIGIBLE = 1e-15


class Steps(NamedTuple):
    """Rising values, and the normal values at which each gives way to the next."""

    values: Array
    places: Array


def steps_of(name: str, form: StandardForm) -> Steps:
    """Return the steps of a discrete form. ``name`` is that of a variable, for a refusal."""
    values = np.array(form.atoms) if form.atoms else _likely_values(name, form)
    ends = (values[:-1] + values[1:]) / 2 if form.atoms else values[:-1]
    return Steps(values, np.maximum.accumulate(form.to_normal(ends)))


def shares_between(places: Array) -> Array:
    """Return the normal probability below, between and above some rising places."""
    low, high = np.r_[-np.inf, places], np.r_[places, np.inf]
    sign = np.where(low > 0, -1.0, 1.0)  # Each tail keeps its digits from its own side.
    return np.asarray(np.abs(special.ndtr(sign * high) - special.ndtr(sign * low)))


def _likely_values(name: str, form: StandardForm) -> Array:
    """List the values of a form that has them whole steps apart, outward from its median."""
    median = float(form.at_normal(np.zeros(1))[0])
    far = -special.ndtri(_NEGLIGIBLE)
    for reach in 64, 2048, MAX_VALUES // 2:
        below, above = form.to_normal(median + np.array([-reach - 1, reach]))
        if min(-below, above) > far:
            values = np.unique((median + np.arange(-reach, reach + 1)).clip(*form.support))
            places = form.to_normal(np.r_[values[0] - 1, values])
            return np.asarray(values[(places[1:] > -far) & (places[:-1] < far)])
    raise InputError(
        f"The marginal of {name!r} spreads over more than {MAX_VALUES:,} values. Use a continuous "
        "distribution."
    )
