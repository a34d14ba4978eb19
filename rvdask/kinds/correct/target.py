"""The target of `correct`, which the sample completes, and in which its kept columns stay."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, Mask, correlations, outer, reciprocal
from rvdask.core.errors import warn
from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.files.inputs import single_number
from rvdask.options import Options
from rvdask.target.partial import left_out
from rvdask.target.parts import Parts, repaired_parts, waits_for_sample

#: A given value that is this near a kept column's own, in sd, is the same.
_SAME = 1e-9
#: A moment that is this near its target, in sd, is met with room to spare.
ON_TARGET = BASE_TOLERANCE / 10
#: The options that may state each part of a target.
_STATED_BY = {"mean": ("mean",), "sd": ("sd", "cov"), "corr": ("corr", "cov")}


def with_sample(
    parts: Parts, mean: Array, cov: Array, options: Options, kept: Sequence[int] = ()
) -> Parts:
    """Return the parts with the sample's own values where they have none, or are ``kept``."""
    if not waits_for_sample(parts, options):
        return parts
    sd, corr = correlations(cov)
    own = {"mean": mean, "sd": sd, "corr": corr}
    parts = replace(parts, **left_out(vars(parts), own, ranked=False))
    is_kept = np.isin(np.arange(len(mean)), kept)
    if kept:
        parts = _keeping(parts, own, is_kept, options)
    block = is_kept[:, None] & is_kept
    return repaired_parts(parts, options, parts.names, block) if options.repair else parts


def on_target(parts: Parts, mean: Array, cov: Array) -> Mask:
    """Tell which variables of a sample have the mean, sd and correlations that the parts ask for.

    That holds for any that the user did not mention. It is judged by the values, so that a
    recorded job, which states them all, is run as it first was.
    """
    sd, corr = correlations(cov)
    is_met = np.ones(len(sd), bool)
    for asked, own in ((parts.mean, mean), (parts.sd, sd)):
        if asked is not None:
            is_met &= np.abs(asked - own) <= ON_TARGET * sd
    if parts.corr is not None:
        is_met &= np.abs(parts.corr - corr).max(axis=0) <= ON_TARGET
    return is_met


def _keeping(parts: Parts, own: dict[str, Array], is_kept: Mask, options: Options) -> Parts:
    """Give the kept columns their own moments, and warn if others were asked for by name."""
    block, scale = is_kept[:, None] & is_kept, reciprocal(own["sd"])
    stated = ~block if parts.stated is None else parts.stated & ~block
    changed: dict[str, Any] = {}
    for name, values in own.items():
        if (given := getattr(parts, name)) is None:
            continue
        stays, units = (block, outer(scale) > 0) if name == "corr" else (is_kept, scale)
        errors = np.abs(given - values) * units * (stays & _asked_for(name, parts, options))
        if errors.max() > _SAME:
            at = np.unravel_index(errors.argmax(), errors.shape)
            warn(
                f"The kept columns stay as they are, so the target's values for them are not used. "
                f"The {name} of {' and '.join(repr(parts.names[i]) for i in at)} is "
                f"{values[at]:.6g}, not {given[at]:.6g}."
            )
        changed[name] = np.where(stays, values, given)
    return replace(parts, cov=None, stated=stated, has_data_pairs=True, **changed)


def _asked_for(name: str, parts: Parts, options: Options) -> Mask | bool:
    """Tell which entries of a part were stated one by one, and not by a number or by ``like``."""
    values = [getattr(options, option) for option in _STATED_BY[name] if options.has(option)]
    if not values:  # Then it came from like, or with the correlations of a paper's table.
        return not options.has("like")
    if single_number(values[0]) is not None:
        return False
    if name == "corr":
        return True if parts.stated is None else parts.stated
    missing = getattr(parts, f"{name}_left_out")
    return True if missing is None else ~missing
