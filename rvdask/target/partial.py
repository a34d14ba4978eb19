"""Targets that name only some pairs or moments, and take the others from data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, outer, spearman_of_latent
from rvdask.core.errors import note
from rvdask.core.labels import Labels, find, listed
from rvdask.core.power_sums import SKEW_AND_KURTOSIS

MOMENTS = ("mean", "sd")


def spread_over(
    values: Array, labels: Labels, order: Labels, source: str, subset: bool
) -> Array | None:
    """Return a vector that names only some variables as one of all, with NaN for the others.

    Return None for any other. With ``subset`` it may have labels to spare.
    """
    places = find(labels, order)
    lacking = [name for name, place in zip(order, places, strict=True) if place is None]
    named = len(order) - len(lacking)
    if not lacking or not named or (named < len(labels) and not subset):
        return None
    note(f"{source} lacks {listed(lacking)}: left unchanged.")
    return np.array([np.nan if place is None else values[place] for place in places])


def left_out(found: Mapping[str, Any], data: Mapping[str, Any], ranked: bool) -> dict[str, Any]:
    """Return those fields of `Parts` that change when a later input fills in what they left out."""
    changed: dict[str, Any] = {}
    for name in MOMENTS:
        is_in_both = found.get(name) is not None and name in data
        if is_in_both and (missing := np.isnan(found[name])).any():
            changed[name] = np.where(missing, data[name], found[name])
            changed[f"{name}_left_out"] = missing
    if found.get("stated") is not None and not found.get("has_data_pairs") and "corr" in data:
        stated = found["stated"] | np.eye(len(data["corr"]), dtype=bool)
        # Normal variables with the data's correlations have these rank correlations.
        own = data["corr"]
        if ranked:
            own = spearman_of_latent(own)
        changed |= {"corr": np.where(stated, found["corr"], own), "has_data_pairs": True}
        if found.get("cov") is not None:
            changed["cov"] = np.where(stated, found["cov"], own * outer(found["sd"]))
    return changed


def spread_skew_kurtosis(values: Array, labels: Labels, order: Labels) -> Array:
    """Return some variables' skewness or kurtosis as that of all, with NaN for the others."""
    given = dict(zip(labels, values, strict=True))
    return np.array([given.get(label, np.nan) for label in order])


def filled_skew_kurtosis(
    first: Mapping[str, Array], second: Mapping[str, Array]
) -> dict[str, Array]:
    """Return the first input's skewness and kurtosis, with the second's where they are NaN."""
    shared = (name for name in SKEW_AND_KURTOSIS if name in first and name in second)
    return {name: np.where(np.isnan(first[name]), second[name], first[name]) for name in shared}
