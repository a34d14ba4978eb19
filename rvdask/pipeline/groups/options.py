"""From the options of a job with groups to those of each group."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from rvdask.core.errors import InputError, Messages, held_messages, note
from rvdask.core.labels import hint_among, listed
from rvdask.core.target import MeanAndCovariance
from rvdask.engine.executor import Engine
from rvdask.options import Options, in_groups
from rvdask.sample.groups import partition
from rvdask.sample.sample import Sample
from rvdask.target.measured import open_like

Result = TypeVar("Result")

#: A group that gives one of these does not inherit those that it excludes.
_EXCLUDES = {"cov": ("sd", "corr", "rank_corr"), "corr": ("rank_corr",), "rank_corr": ("corr",)}


def options_by_group(
    options: Options, engine: Engine, inputs: Mapping[str, object] | None = None
) -> dict[str, Options]:
    """Return each group's options, by label. ``inputs`` holds the groups of any ``input``."""
    own = options.groups or {}
    likes = _likes(options, engine, is_required=inputs is None and not own)
    labels = list(inputs or likes or own)
    if not labels:
        raise InputError(
            "by names a column of the table like, and there is none. Give like, or describe the "
            "groups with groups."
        )
    _check_known(own, labels, "groups or n names", "the table")
    if likes:
        _check_known([g for g in labels if g not in own or not own[g].has("like")], likes)
    shared, found = options.without("by", "groups"), {}
    for label in labels:
        base, overrides = shared, own.get(label, Options())
        if inputs:
            base = base.updated(input=inputs[label])
        if label in likes:
            base = base.updated(like=likes[label])
        if inputs or (likes and not overrides.has("like")):
            because = f"to the group {label!r} alone, since the table is read once for all"
            overrides.refuse(*in_groups("Tables"), "weights", because=because)
        excluded = [other for name in overrides.specified for other in _EXCLUDES.get(name, ())]
        found[label] = base.without(*excluded).overridden(overrides)
    for name in sorted(shared.specified):
        if len(own) == len(labels) and all(group.has(name) for group in own.values()):
            raise InputError(
                f"{name} does not apply, since every group gives its own. Leave it out, or give "
                "None."
            )
    return found


def _likes(options: Options, engine: Engine, is_required: bool) -> Mapping[str, Sample]:
    """Return the groups of ``like``, or nothing if it serves all groups alike."""
    if options.by is None or not options.has("like"):
        return {}
    if isinstance(options.like, MeanAndCovariance) and not is_required:
        return {}
    sample = open_like(options, engine)
    if is_required or sample.has_column(options.by):
        return partition(sample, options.by, options.reading).groups
    note(f"like has no column {options.by!r}, so all of it serves every group.")
    return {}


def _check_known(
    labels: Collection[str], known: Collection[str], who: str = "The sample has", of: str = "like"
) -> None:
    for label in labels:
        if label not in known:
            hint = hint_among(label, known, "Its groups are")
            raise InputError(f"{who} the group {label!r}, which {of} lacks.{hint}")


def for_each_group(labels: Collection[str], work: Callable[[str], Result]) -> list[Result]:
    """Do something for each group. An error names its group, and a warning is given just once."""
    results = []
    told: dict[tuple[Callable[[str], None], str], dict[str, None]] = {}
    try:
        for label in labels:
            messages: Messages = []
            with held_messages(messages):
                try:
                    results.append(work(label))
                except InputError as error:
                    error.args = (f"In the group {label!r}: {error}", *error.args[1:])
                    raise
            for message in messages:
                told.setdefault(message, {})[label] = None
    finally:
        for (tell, text), groups in told.items():
            which = f"In the {'groups' if len(groups) > 1 else 'group'} {listed(groups)}: "
            tell(text if len(groups) == len(labels) else which + text)
    return results
