"""From the columns of ``like`` to their empirical marginals, which then stand without the table."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from rvdask.copula.joint import correlation_map, has_full_rank, least_eigenvalue
from rvdask.core.arrays import Array, are_whole, restricted
from rvdask.core.errors import InputError, note
from rvdask.core.labels import listed
from rvdask.core.survival import Survival
from rvdask.core.target import InvalidMatrixError
from rvdask.engine.executor import Engine
from rvdask.options import Options
from rvdask.sample.sketch import MeasuredColumn, sketch
from rvdask.target.parts import Parts
from rvdask.univariate.families import family_named
from rvdask.univariate.families.discrete import tilted
from rvdask.univariate.families.empirical import knots_for
from rvdask.univariate.families.marginal import Marginal
from rvdask.univariate.families.specification import marginal_of, numbers_of

#: A column with at most this many distinct values may be a *scale*: its twin takes only those.
FEW_VALUES = 100
#: Whole numbers that span no more than this are a scale, however few the rows.
_SHORT_SPAN = 20
#: Rounding to whole numbers changes the variance of a column with this sd by under 1e-5 of it.
_WIDE_SD = 100
#: Swaps of whole numbers stall if no copula has the correlations and an eigenvalue is below this.
_COLLINEAR = 0.005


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
    columns: list[MeasuredColumn] = [parts.columns[i] for i in specs]
    found = {
        i: _marginal(parts.names[i], specs[i], stated[i], column, distribution)
        for i, column, distribution in zip(specs, columns, sketch(columns, engine), strict=True)
    }
    if discrete := [parts.names[i] for i, marginal in found.items() if _is_listed(marginal)]:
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
    discrete = [i for i in places if _is_listed(marginals[i])]
    if not discrete or parts.columns is None:
        return list(marginals)
    free = np.ones(len(marginals)) if parts.corr is None else _unexplained(parts.corr)
    changed = {
        i: found
        for i in discrete
        if free[i] * parts.columns[i].rows.count > 1
        and (found := _tilted(parts.names[i], marginals[i], parts.columns[i]))
    }
    while True:
        result = [changed.get(i, marginal) for i, marginal in enumerate(marginals)]
        if not changed or parts.corr is None:
            break
        mapping = correlation_map(parts.names, result, parts.corr, ranked=ranked)
        beyond = ~mapping.reaches(parts.corr) & ~np.eye(len(result), dtype=bool)
        if not beyond[list(changed)].any():
            break
        changed = {i: marginal for i, marginal in changed.items() if not beyond[i].any()}
    if short := [i for i in discrete if not math.isclose(result[i].sd, parts.columns[i].sd)]:
        note(
            f"The sd of {listed([parts.names[i] for i in short])} is that of like with the divisor "
            "n, since the values or their ties to other columns leave no room to raise it."
        )
    return result


def unrounded_if_collinear(parts: Parts, marginals: Sequence[Marginal]) -> list[Marginal]:
    """Give up the rounding of wide columns, if whole numbers cannot follow each other as they do.

    Whole numbers can only change places, which is slow to close a gap between nearly collinear
    columns, and often fails to. Other values can move.
    """
    wide = [i for i, m in enumerate(marginals) if _is_rounded(m) and m.sd >= _WIDE_SD]
    if not wide or parts.corr is None or not has_full_rank(parts.corr):
        return list(marginals)
    mapping = correlation_map(parts.names, marginals, parts.corr, ranked=False)
    is_reached = mapping.reaches(parts.corr) | np.eye(len(marginals), dtype=bool)
    is_collinear = least_eigenvalue(parts.corr) < _COLLINEAR
    has_copula = least_eigenvalue(restricted(mapping.latent(parts.corr), wide)) >= 0
    if is_reached[wide].all() and (has_copula or not is_collinear):
        return list(marginals)
    note(
        f"The twin's values of {listed([parts.names[i] for i in wide])} are not rounded, since "
        "whole numbers could not reach their correlations. Rounding them afterwards changes their "
        "moments very little."
    )
    return [
        marginal_of(name, {**each.description, "step": None}) if i in wide else each
        for i, (name, each) in enumerate(zip(parts.names, marginals, strict=True))
    ]


@contextmanager
def explaining_twins(marginals: Sequence[Marginal], options: Options) -> Iterator[None]:
    """Add to a refusal why a twin cannot have the correlations that its own table has."""
    try:
        yield
    except InvalidMatrixError as error:
        is_smoothed = any(marginal.is_smoothed for marginal in marginals)
        if is_smoothed and options.has("like") and not options.has("corr", "cov", "rank_corr"):
            error.args = (
                "Some columns of like follow each other more closely than a twin's can. That "
                "happens with a total beside its parts, and in a short table of nearly collinear "
                "columns, whose twins are smoothed. Leave one of them out, with columns "
                f"(--columns). {error}",
            )
        raise


def _unexplained(corr: Array) -> Array:
    """Return the share of each variable's variance that no sum of the others explains."""
    values, vectors = np.linalg.eigh(corr)
    return np.asarray(1 / (vectors**2 / values.clip(min=1e-14)).sum(axis=1))


def _tilted(name: str, marginal: Marginal, column: MeasuredColumn) -> Marginal | None:
    """Return a scale with its column's mean and sd, if other shares are needed and will do."""
    values, shares = (np.array(marginal.description[key]) for key in ("values", "probabilities"))
    found = tilted(values, shares, column.mean, column.sd)
    return None if found is None or found is shares else _listed(name, values, found)


def _is_listed(marginal: Marginal) -> bool:
    return "values" in marginal.description


def _is_rounded(marginal: Marginal) -> bool:
    return marginal.is_smoothed and marginal.form.discrete


def _request(entry: Any) -> Mapping[str, Any] | None:
    """Return an entry as a mapping, if it asks for an empirical marginal and has no knots yet."""
    spec = entry if isinstance(entry, Mapping) else {"distribution": entry}
    family = spec.get("distribution")
    is_empirical = isinstance(family, str) and family_named(family) == "empirical"
    return spec if is_empirical and spec.get("knots") is None else None


def _marginal(
    name: str,
    spec: Mapping[str, Any],
    stated: Mapping[str, float],
    column: MeasuredColumn,
    found: Survival,
) -> Marginal:
    """Return a curve near a column's values or, if they are a scale, those values themselves."""
    own, rows = {"mean": column.mean, "sd": column.sd}, column.rows.count
    asked = own | numbers_of(name, "empirical", spec) | dict(stated)
    if key := min(asked.keys() - own.keys(), default=None):
        raise InputError(f"The empirical marginal of {name!r} cannot take {key}. Leave it out.")
    if not _is_scale(found, rows):
        if not (knots := knots_for(found, rows, column.mean, column.sd)):
            raise InputError(
                f"A twin of {name!r} would show its real values: no smooth curve near them has "
                "their mean and sd, as happens with very few rows or a gross outlier. Give more "
                "rows, leave the outlier out, or name another distribution for it."
            )
        step = {"step": 1} if are_whole(found.knots).all() else {}
        return marginal_of(name, {"distribution": "empirical", "knots": knots, **asked, **step})
    for key, value in asked.items():
        if not math.isclose(value, own[key], rel_tol=1e-12, abs_tol=1e-9 * column.sd):
            raise InputError(
                f"The empirical marginal of {name!r} keeps to the column's own values, so its "
                f"{key} is {own[key]:.6g} and cannot be {value:.6g}. Leave that out, or give it "
                "another distribution, such as integer."
            )
    return _listed(name, found.knots, (found.reached - found.above) / found.weight)


def _is_scale(found: Survival, rows: int) -> bool:
    """Tell whether a column's values are a few that recur, and so tell nothing of any one row."""
    values, shares = found.knots, (found.reached - found.above) / found.weight
    if len(values) == 1 or (are_whole(values).all() and np.ptp(values) <= _SHORT_SPAN):
        return True
    recurring = float(np.mean(shares * rows > 1.5))
    return len(values) <= min(FEW_VALUES, rows / 2) and recurring >= 1 / 3


def _listed(name: str, values: Array, probabilities: Array) -> Marginal:
    lists = {"values": values.tolist(), "probabilities": probabilities.tolist()}
    return marginal_of(name, {"distribution": "discrete", **lists})
