"""From the columns of ``like`` to their empirical marginals, which then stand without the table."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, are_whole
from rvdask.core.errors import InputError, note, warn
from rvdask.distributions.copula import correlation_map
from rvdask.distributions.empirical import knots_for
from rvdask.distributions.families import family_named
from rvdask.distributions.marginal import Marginal
from rvdask.distributions.specification import marginal_of, numbers_of
from rvdask.distributions.survival import Survival
from rvdask.engine.executor import Engine
from rvdask.io.labels import listed
from rvdask.samples.sketch import Column, sketch
from rvdask.targets.parts import Parts

#: A column keeps to so few values, if it has twice as many rows.
FEW_VALUES = 100
#: To reach its column's sd, no value's probability changes by more than this factor.
_MOST_CHANGE = 2.0


def empirical_marginals(
    parts: Parts, entries: Sequence[Any], stated: Sequence[Mapping[str, float]], engine: Engine
) -> dict[int, Marginal]:
    """Return, by position, the marginals that are to come from ``like``.

    ``stated`` has any mean and sd that the options give each variable.
    """
    specs = {i: spec for i, entry in enumerate(entries) if (spec := _request(entry))}
    if not specs:
        return {}
    if parts.columns is None:
        raise InputError(
            f"The marginal of {listed([parts.names[i] for i in specs])} is empirical, which needs "
            "rows of data. Give a table as like (--like), or name another distribution."
        )
    columns: list[Column] = [parts.columns[i] for i in specs]
    found = {
        i: _marginal(parts.names[i], specs[i], stated[i], column, distribution)
        for i, column, distribution in zip(specs, columns, sketch(columns, engine), strict=True)
    }
    if discrete := [parts.names[i] for i, marginal in found.items() if marginal.form.discrete]:
        note(f"Taken as discrete, with only the values in like: {listed(discrete)}.")
    return found


def with_column_sds(
    parts: Parts, marginals: Sequence[Marginal], places: Iterable[int], *, ranked: bool
) -> list[Marginal]:
    """Give the discrete marginals at ``places`` their columns' own sds, where nothing forbids it.

    A column's shares have the sd with the divisor n, so they are tilted a little. Columns that
    determine each other, as a total and its parts or a count and a flag of it, keep their shares:
    others would put their correlations out of reach.
    """
    discrete = [i for i in places if marginals[i].form.discrete]
    if not discrete or parts.columns is None:
        return list(marginals)
    free = np.ones(len(marginals)) if parts.corr is None else _unexplained(parts.corr)
    tilted = {
        i: found
        for i in discrete
        if free[i] * parts.columns[i].rows.count > 1
        and (found := _tilted(parts.names[i], marginals[i], parts.columns[i]))
    }
    while True:
        result = [tilted.get(i, marginal) for i, marginal in enumerate(marginals)]
        if not tilted or parts.corr is None:
            break
        mapping = correlation_map(parts.names, result, parts.corr, ranked=ranked)
        beyond = ~mapping.reaches(parts.corr) & ~np.eye(len(result), dtype=bool)
        if not beyond[list(tilted)].any():
            break
        tilted = {i: marginal for i, marginal in tilted.items() if not beyond[i].any()}
    if short := [i for i in discrete if not math.isclose(result[i].sd, parts.columns[i].sd)]:
        note(
            f"The sd of {listed([parts.names[i] for i in short])} is that of like with the divisor "
            "n, since the values or their ties to other columns leave no room to raise it."
        )
    return result


def _unexplained(corr: Array) -> Array:
    """Return the share of each variable's variance that no sum of the others explains."""
    values, vectors = np.linalg.eigh(corr)
    return np.asarray(1 / (vectors**2 / values.clip(min=1e-14)).sum(axis=1))


def _tilted(name: str, marginal: Marginal, column: Column) -> Marginal | None:
    """Return the shares times a mild parabola that gives the column's mean and sd, if any does."""
    values, shares = (np.array(marginal.description[key]) for key in ("values", "probabilities"))
    z = (values - column.mean) / column.sd
    powers, wanted = z ** np.arange(3)[:, None], np.array([1.0, 0.0, 1.0])
    errors = wanted - powers @ shares
    if np.abs(errors).max() < 1e-12:
        return None
    factors = 1 + np.linalg.lstsq((powers * shares) @ powers.T, errors)[0] @ powers
    is_mild = factors.min() > 1 / _MOST_CHANGE and factors.max() < _MOST_CHANGE
    is_met = np.abs(powers @ (shares * factors) - wanted).max() < 1e-10
    return _listed(name, values, shares * factors) if is_mild and is_met else None


def _request(entry: Any) -> Mapping[str, Any] | None:
    """Return an entry as a mapping, if it asks for an empirical marginal and has no knots yet."""
    spec = entry if isinstance(entry, Mapping) else {"distribution": entry}
    family = spec.get("distribution")
    is_empirical = isinstance(family, str) and family_named(family) == "empirical"
    return spec if is_empirical and spec.get("knots") is None else None


def _marginal(
    name: str, spec: Mapping[str, Any], stated: Mapping[str, float], column: Column, found: Survival
) -> Marginal:
    """Return a curve through a column's values or, where none suits, those values themselves."""
    own, rows = {"mean": column.mean, "sd": column.sd}, column.rows.count
    asked = own | numbers_of(name, "empirical", spec) | dict(stated)
    for key in asked.keys() - own.keys():
        raise InputError(f"The empirical marginal of {name!r} cannot take {key}. Leave it out.")
    is_whole = are_whole(found.knots).all()
    is_few = len(found.knots) <= min(FEW_VALUES, rows / 2)
    if not (is_whole or is_few):
        if knots := knots_for(found, rows, column.mean, column.sd):
            return marginal_of(name, {"distribution": "empirical", "knots": knots, **asked})
        warn(
            f"No curve near the values of {name!r} has their sd, as happens with very few rows or "
            "a gross outlier. So it is taken as discrete, and keeps to those values."
        )
    for key, value in asked.items():
        if not math.isclose(value, own[key], rel_tol=1e-12, abs_tol=1e-9 * column.sd):
            raise InputError(
                f"The empirical marginal of {name!r} keeps to the column's own values, so its "
                f"{key} is {own[key]:.6g} and cannot be {value:.6g}. Leave that out, or give it "
                "another distribution, such as integer."
            )
    return _discrete(name, found)


def _discrete(name: str, found: Survival) -> Marginal:
    # A long column's sketch has some weight between its knots, which goes to both sides.
    between = np.pad(found.above[:-1] - found.reached[1:], 1).clip(min=0)
    weights = found.reached - found.above + (between[:-1] + between[1:]) / 2
    return _listed(name, found.knots, weights / found.weight)


def _listed(name: str, values: Array, probabilities: Array) -> Marginal:
    lists = {"values": values.tolist(), "probabilities": probabilities.tolist()}
    return marginal_of(name, {"distribution": "discrete", **lists})
