"""``given`` in a copula: the latent values that it fixes, and the marginals that are left."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.univariate.families.conditional import LatentChange, conditional, latent_values
from rvdask.univariate.families.marginal import NORMAL, Marginal, is_described, quietly
from rvdask.univariate.families.specification import marginal_of
from rvdask.univariate.steps import shares_between, steps_of

#: A discrete value with less probability than this is left out.
_NEGLIGIBLE = 1e-18


def latent_given(
    names: Sequence[str],
    marginals: Sequence[Marginal],
    given: Mapping[int, float],
    df: float | None,
) -> dict[int, float]:
    """Return the latent values of some variables' own values. A constant tells nothing."""
    latent = {}
    for j, value in given.items():
        marginal = marginals[j]
        if not marginal.scale and value == marginal.loc:
            continue
        if marginal.form.discrete:
            raise InputError(
                f"given cannot fix {names[j]!r}, whose marginal is discrete: its value leaves a "
                "range of latent values, and the other variables then follow no copula of this "
                "kind. Draw without it, and keep the rows that have that value."
            )
        with quietly():
            z = marginal.form.to_normal(np.float64(value - marginal.loc) / marginal.scale)
        if not np.isfinite(z):
            raise InputError(
                f"given holds {value:g} for {names[j]!r}, which its marginal all but never "
                f"reaches. Give a value well inside {marginal.lower:g} to {marginal.upper:g}."
            )
        latent[j] = float(latent_values(z, df))
    return latent


def marginals_given(
    names: Sequence[str],
    marginals: Sequence[Marginal],
    given: Mapping[int, float],
    mean: Array,
    sd: Array,
    dfs: tuple[float | None, float | None],
) -> list[Marginal]:
    """Return each variable's given value, or its marginal once its latent value has changed.

    That now has a ``mean`` and an ``sd``. ``dfs`` are the copula's, before and after.
    """
    changes = (LatentChange(shift, stretch, *dfs) for shift, stretch in np.c_[mean, sd].tolist())
    name_of, changed = dict(zip(marginals, names, strict=True)), cache(_changed)
    return [
        _constant(names[j], given[j]) if j in given else changed(name_of[each], each, change)
        for j, (each, change) in enumerate(zip(marginals, changes, strict=True))
    ]


def _changed(name: str, before: Marginal, change: LatentChange) -> Marginal:
    form, loc, scale = before.form, before.loc, before.scale
    if not scale:
        return before
    if not change.stretch:
        return _constant(name, loc + scale * form.at_normal(change.to_before(np.zeros(1)))[0])
    if form.discrete:
        values, places = steps_of(name, form)
        shares = shares_between(change.to_after(places))
        values, shares = (loc + values)[shares > _NEGLIGIBLE], shares[shares > _NEGLIGIBLE]
        return marginal_of(name, _listed(values.tolist(), shares.tolist()))
    if form == NORMAL and change.df_before is None:
        return marginal_of(name, {"mean": loc + scale * change.shift, "sd": scale * change.stretch})
    if not is_described(before.description):
        raise InputError(
            f"The marginal of {name!r} is a Python object that has no description, so no job could "
            "record what given makes of it. Use one of SciPy's own families."
        )
    return conditional(before, change)


def _listed(values: list[float], shares: list[float]) -> dict[str, object]:
    """Describe a discrete marginal. Two values go by their mean, which a job records briefly."""
    if len(values) != 2:
        return {"distribution": "discrete", "values": values, "probabilities": shares}
    lower, upper = values
    mean = min(lower + shares[1] * (upper - lower), upper)
    return {"distribution": "binary", "lower": lower, "upper": upper, "mean": mean}


def _constant(name: str, value: float) -> Marginal:
    return marginal_of(name, {"mean": value, "sd": 0.0})
