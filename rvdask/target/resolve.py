"""From the target options to a `Target`: each part from the first input that has it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from rvdask.core.target import Target, check_sds, check_size, default_names
from rvdask.options import Options, in_groups
from rvdask.target.alignment import aligned, common_order, partly_aligned, tell_of_positions
from rvdask.target.inputs import read_inputs
from rvdask.target.partial import filled_skew_kurtosis, left_out
from rvdask.target.parts import Parts, complete, repaired_parts, waits_for_sample

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine

TARGET_OPTIONS = (*in_groups("Target", "Tables"), "weights")


def resolve_target(options: Options, engine: Engine) -> Target:
    """Return the options' target, before any ``given``. ``engine`` measures ``like``."""
    return complete(read_parts(options, engine))


def read_parts(
    options: Options,
    engine: Engine,
    names: Sequence[str] | None = None,
    of_sample: bool = False,
    has_defaults: bool = False,
) -> Parts:
    """Read and align the target options, and repair the matrix if that was asked.

    ``names`` is an order that the caller imposes. Labelled inputs align to it by label, and
    others by position. Parts that are ``of_sample`` are left for `with_sample` to finish.
    If the caller ``has_defaults``, ``mean`` and ``sd`` may name only some variables, and are NaN
    for the others.
    """
    _check_combination(options, imposed=names is not None)
    inputs = read_inputs(options, engine, names)
    order, against = common_order(options, names, inputs)
    tell_of_positions(inputs, order, against)
    found: dict[str, Any] = {}
    subset, has_data = options.has("columns"), of_sample or has_defaults or options.has("like")
    for entry in inputs:
        parts = partly_aligned(entry, order, subset) if has_data else {}
        parts = parts or aligned(entry, order, against, subset)
        if "sd" in found or "corr" in found:
            parts.pop("cov", None)
        filled = filled_skew_kurtosis(found, parts) | left_out(
            found, parts, options.has("rank_corr")
        )
        found = parts | found | filled
    final = order if names is None or tuple(names) == default_names(len(names)) else tuple(names)
    result = Parts(final, labelled=final != default_names(len(final)), **found)
    if any(entry.pairs and entry.source == against for entry in inputs):
        result = replace(result, named_by_pairs=True)
    if result.sd is not None:
        check_sds(result.sd, result.names)
    if not options.repair or (of_sample and waits_for_sample(result, options)):
        return result
    return repaired_parts(result, options, order)


def _check_combination(options: Options, imposed: bool) -> None:
    if options.has("cov"):
        options.refuse("sd", "corr", because="with cov, which gives both sd and corr")
    if not options.repair:
        options.refuse("fixed", because="without repair")
    elif not options.has("cov", "corr", "rank_corr", "marginals", "keep"):
        options.refuse("repair", because="without a matrix, cov or corr, to repair")
    if not options.has("like") and not imposed:
        options.refuse("dim", "dropna", "na_values", because="without a table, like")
    if not options.has("like", "input"):
        options.refuse("weights", because="without a table, like")
    if not options.has("like"):
        options.refuse("halflife", because="without a table, like")
    check_size(options.k or len(options.names or ()))
