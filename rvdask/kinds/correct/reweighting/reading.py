"""From the target options to views. Only what is given is one."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations
from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.labels import Labels, find, hint_among, is_numbering
from rvdask.core.target import ROUNDING
from rvdask.engine.executor import Engine
from rvdask.files.cells import CellGrid
from rvdask.files.inputs import single_number
from rvdask.files.matrices import read_content, read_vector
from rvdask.files.matrices.pairs import Pairs, find_pairs, nested_pairs, pairs_in_memory
from rvdask.kinds.correct.reweighting.views import PAIRWISE, POWERS, View, values_of, variables_of
from rvdask.options import Options
from rvdask.sample.sample import Sample
from rvdask.target.diagnose import explain
from rvdask.target.parts import Parts
from rvdask.target.resolve import read_parts

#: The most products that the views may take. A pass costs their square for each row.
MOST_PRODUCTS = 1000


def read_views(options: Options, engine: Engine, sample: Sample) -> tuple[Labels, list[View]]:
    """Return the variables' names, and the views in the order that a job records them in."""
    named: list[View] = []
    whole = options
    for statistic in filter(options.has, (*POWERS, *PAIRWISE)):
        read = _of_variables if statistic in POWERS else _of_pairs
        if (views := read(statistic, options, sample)) is not None:
            named, whole = named + views, whole.without(statistic)
    names, stated = sample.names, []
    if whole.has("like", "k", "names", *POWERS, *PAIRWISE):
        parts = read_parts(whole, engine, sample.names, of_sample=True)
        names = parts.names if len(sample.axes) == 1 else names
        stated = list(_of_parts(parts, names))
    place = {name: j for labels in (sample.names, names) for j, name in enumerate(labels)}
    # A view by name replaces that of ``like``, and a covariance the correlation of its pair.
    found = {}
    for statistic, variables, value in stated + named:
        at = sorted(place[name] for name in variables)
        key = (statistic,) if statistic in POWERS else PAIRWISE
        found[key, *at] = View(statistic, tuple(names[j] for j in at), value)
    order = [*POWERS, *PAIRWISE].index
    views = sorted(found.values(), key=lambda v: (order(v.statistic), *map(place.get, v.variables)))
    _check(views)
    return names, views


def _of_variables(statistic: str, options: Options, sample: Sample) -> list[View] | None:
    """Return the views of a vector that names its variables, or None for any other."""
    given = getattr(options, statistic)
    if isinstance(given, Mapping):
        _refuse_shares(statistic, given, sample)
        given = {_label(key, sample): value for key, value in given.items()}
    vector = read_vector(statistic, given, options.files, sample.names)
    if vector.labels is None:
        return None
    labels = [_label(label, sample) for label in vector.labels]
    places = find(sample.names, labels)
    if set(places) == {None} and (is_numbering(labels) or is_numbering(sample.names)):
        return None  # It goes by position.
    for label, place in zip(labels, places, strict=True):
        if place is None and (set(places) == {None} or not options.has("columns")):
            hint = hint_among(label, sample.names, "Its variables are")
            raise InputError(f"{statistic} names {label!r}, which the sample lacks.{hint}")
    return [
        View(statistic, (sample.names[place],), value)
        for place, value in zip(places, vector.values.tolist(), strict=True)
        if place is not None and not np.isnan(value)
    ]


def _refuse_shares(statistic: str, given: Mapping[Any, Any], sample: Sample) -> None:
    """Show the way to those who give the shares of a column's categories."""
    for column, shares in given.items():
        if isinstance(shares, Mapping) and shares and str(column) in sample.all_labels:
            means = {f"{column}_{category}": share for category, share in shares.items()}
            raise InputError(
                f"{statistic} gives shares for the categories of {column!r}. Make a column of 0 "
                f"and 1 for each, as pandas.get_dummies(table, columns=[{column!r}]) does, and "
                f"give mean={means!r:.200}."
            )


def _of_pairs(statistic: str, options: Options, sample: Sample) -> list[View] | None:
    """Return the views of a list of pairs, or None for a matrix or a number."""
    if (pairs := _listed_pairs(statistic, options, sample)) is None:
        return None
    pairs = pairs.over(sample.names, "the sample", options.has("columns"))
    if statistic == "corr":
        pairs.correlations()  # It refuses a diagonal that is not 1.
    views = []
    for i, j in np.argwhere(np.triu(pairs.stated, k=int(statistic == "corr"))).tolist():
        a, b, value = sample.names[i], sample.names[j], float(pairs.values[i, j])
        if i == j and value < 0:
            raise InputError(f"cov gives {a!r} the variance {value:g}, which cannot be negative.")
        views.append(View("sd", (a,), value**0.5) if i == j else View(statistic, (a, b), value))
    return views


def _listed_pairs(statistic: str, options: Options, sample: Sample) -> Pairs | None:
    given = getattr(options, statistic)
    if single_number(given) is not None:
        return None
    given = nested_pairs(given) or given
    if isinstance(given, Mapping) and all(isinstance(key, tuple) for key in given):
        given = {tuple(_label(end, sample) for end in key): value for key, value in given.items()}
    if pairs := pairs_in_memory(statistic, given):
        return pairs
    content = read_content(statistic, given, options.files) if isinstance(given, str) else None
    pairs = find_pairs(content) if isinstance(content, CellGrid) else None
    return pairs if pairs and pairs.sd is None else None


def _label(key: Any, sample: Sample) -> str:
    """Return what a sample calls an entry of its rows, such as ``(5, "equity")`` of a path."""
    if "time" not in list(sample.axes)[:-1]:
        return str(key)
    text = ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
    time, _, name = text.partition(",")
    with suppress(ValueError):
        times = sample.axes["time"]
        near = np.isclose(np.array(times, float), float(time), rtol=1e-9, atol=0)
        time = times[near.argmax()] if near.any() else time
    only = sample.axes["component"]
    return f"{time}, {name.strip() or (only[0] if len(only) == 1 else '')}"


def _of_parts(parts: Parts, names: Labels) -> Iterator[View]:
    for statistic in POWERS:
        if (values := getattr(parts, statistic)) is not None:
            stated = np.flatnonzero(~np.isnan(values))
            yield from (View(statistic, (names[j],), float(values[j])) for j in stated)
    if parts.corr is not None:
        varying = range(len(names)) if parts.sd is None else np.flatnonzero(parts.sd).tolist()
        _check_count(len(varying) * (len(varying) - 1) // 2)
        for i, j in combinations(varying, 2):
            if parts.stated is None or parts.stated[i, j]:
                yield View("corr", (names[i], names[j]), float(parts.corr[i, j]))


def _check(views: list[View]) -> None:
    """Refuse views that no rows at all could meet."""
    _check_count(len({product for view in views for product in view.products}))
    for name, sd in values_of(views, "sd").items():
        if sd < 0:
            raise InputError(f"The sd of {name!r} is {sd:g}, but an sd cannot be negative.")
    pairs = [view for view in views if view.statistic == "corr"]
    for view in pairs:
        if abs(view.value) > 1:
            raise InputError(
                f"corr gives {view.value:g} for {view.subject}, which lies between -1 and 1."
            )
    names = variables_of(pairs)
    if len(pairs) == len(names) * (len(names) - 1) // 2 > 1:
        corr = np.eye(len(names))
        for _, (a, b), value in pairs:
            corr[names.index(a), names.index(b)] = corr[names.index(b), names.index(a)] = value
        if np.linalg.eigvalsh(corr)[0] < -ROUNDING:
            raise InputError(f"No rows have these views. {explain(corr, names, None)[0]}")


def _check_count(products: int) -> None:
    if products > MOST_PRODUCTS:
        raise InputError(
            f"These views take the means of {products:,} or more values, squares and products, "
            f"and the limit is {MOST_PRODUCTS:,}. Name fewer, as in mean={{'a': 0.1}} and "
            "corr={('a', 'b'): 0.5}."
        )
