"""From the columns of ``like`` to their empirical marginals, which then stand without the table."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rvdask.core.arrays import are_whole
from rvdask.core.errors import InputError, note, warn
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
    lists = {"values": found.knots.tolist(), "probabilities": (weights / found.weight).tolist()}
    return marginal_of(name, {"distribution": "discrete", **lists})
