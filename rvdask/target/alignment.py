"""Bringing the inputs of a target into one order, by label or else by position."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, restricted
from rvdask.core.errors import InputError, note, warn
from rvdask.core.labels import Labels, align, find, is_numbering, listed
from rvdask.core.power_sums import SKEW_AND_KURTOSIS
from rvdask.core.target import check_size, default_names
from rvdask.options import Options
from rvdask.target.inputs import TargetInput
from rvdask.target.partial import MOMENTS, spread_over, spread_skew_kurtosis


def common_order(
    options: Options, imposed: Sequence[str] | None, inputs: list[TargetInput]
) -> tuple[Labels, str]:
    """Return the labels that every input aligns to, and what messages call their owner."""
    matrices_first = sorted(inputs, key=lambda entry: "corr" not in entry.parts)
    sized = [entry for entry in matrices_first if entry.size is not None]
    if imposed is None and options.has("columns") and not any(entry.labels for entry in inputs):
        options.refuse("columns", because="without a table or a labelled matrix")
    asked = [("the sample" if options.has("input") else "marginals", imposed)]
    asked += [(name, getattr(options, name)) for name in ("names", "columns")]
    stated = [(who, tuple(labels)) for who, labels in asked if labels is not None]
    offers = stated + [(entry.source, entry.labels) for entry in sized if entry.labels]
    size = sized[0].size if sized else options.k
    for entry in inputs:
        if entry.pairs and not offers and size in (None, len(entry.pairs.labels)):
            offers = [(entry.source, entry.pairs.labels)]
    if offers:
        who, order = offers[0]
        named = next(((w, labels) for w, labels in offers if not is_numbering(labels)), None)
        if is_numbering(order) and named and not _are_nested(order, named[1]):
            align(None, len(named[1]), order, named[0], who)
            who, order = named
        elif is_numbering(order) and not stated and order[0] != "1" and not named:
            order = default_names(len(order))
        for other, labels in stated[1:]:
            align(labels, len(labels), order, other, who)
    elif sized:
        check_size(size or 0)
        who, order = sized[0].source, default_names(size or 0)
    elif options.k:
        who, order = "k", default_names(options.k)
    else:
        raise InputError(
            "Nothing shows how many variables there are. Give a target (cov, corr, sd, mean or "
            "like), or k for independent standard ones."
        )
    if options.k not in (None, len(order)):
        raise InputError(f"k is {options.k}, but {who} has {len(order)}. Leave k out.")
    check_size(len(order))
    return order, who


def check_typed_order(options: Options, names: Labels) -> None:
    """Refuse variables that come in another order than the user typed, which a model may assume."""
    if options.has("names", "columns"):
        return
    for option in ("marginals", *MOMENTS):
        value = getattr(options, option)
        typed = tuple(map(str, value.keys())) if hasattr(value, "keys") else ()
        places = find(typed, names)
        if len(typed) != len(names) or None in places:
            continue
        if places == list(range(len(names))):
            return
        raise InputError(
            f"{option} has the order {listed(typed)}, but another input has the order "
            f"{listed(names)}. A model gets its columns by position, so say which you mean, "
            f"as in names={list(typed[:6])}."
        )


def _are_nested(some: Labels, others: Labels) -> bool:
    return set(some) <= set(others) or set(others) <= set(some)


def tell_of_positions(inputs: list[TargetInput], order: Labels, against: str) -> None:
    """Say which inputs have no labels, and so were matched to another's by position."""
    owner = next((entry for entry in inputs if entry.source == against), None)
    if is_numbering(order) or (owner is None and against in ("names", "columns")):
        return
    for entry in inputs:
        is_bare = entry.labels is None or is_numbering(entry.labels)
        if is_bare and entry.size == len(order) > 1:
            if owner and owner.pairs:
                raise InputError(
                    f"{entry.source} has no labels, and the pairs of {against} have no order for "
                    f"it to follow. Label it, or put {listed(order)} in its order as names."
                )
            # A matrix in a file may have lost its header.
            is_doubtful = entry.from_file and "corr" in entry.parts and owner and owner.from_file
            (warn if is_doubtful else note)(
                f"{entry.source} has no labels, so it was matched by position to those of "
                f"{against}: {listed(order)}."
            )


def partly_aligned(entry: TargetInput, order: Labels, subset: bool) -> dict[str, Any]:
    """Return the means or the sds of an input that names only some variables, or nothing."""
    for name in MOMENTS:
        if entry.labels and list(entry.parts) == [name]:
            values = spread_over(entry.parts[name], entry.labels, order, entry.source, subset)
            return {} if values is None else {name: values}
    return {}


def aligned(entry: TargetInput, order: Labels, against: str, subset: bool) -> dict[str, Any]:
    """Return an input's parts in the common order. With ``subset`` it may have labels to spare."""
    k = len(order)
    if entry.pairs:
        pairs = entry.pairs.over(order, against, subset)
        return {"corr": pairs.correlations(), "stated": pairs.stated}
    if entry.size is None:
        return {name: _constant(name, float(value), k) for name, value in entry.parts.items()}
    if (
        entry.labels
        and set(entry.parts) <= set(SKEW_AND_KURTOSIS)
        and set(entry.labels) < set(order)
    ):
        return {
            name: spread_skew_kurtosis(part, entry.labels, order)
            for name, part in entry.parts.items()
        }
    at = align(entry.labels, entry.size, order, entry.source, against, subset)
    if at == list(range(entry.size)):
        return dict(entry.parts)
    return {name: restricted(part, at) for name, part in entry.parts.items()}


def _constant(name: str, value: float, k: int) -> Array:
    if name != "corr":
        return np.full(k, value)
    corr = np.full((k, k), value)
    np.fill_diagonal(corr, 1.0)
    return corr
