"""The edge: from the names and values that a user gave to checked, typed `Options`."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping
from typing import Any

from rvdask.core.errors import InputError, suggestion
from rvdask.core.text import is_url
from rvdask.options import OPTIONS, Options, in_groups, values

#: Why a command lacks options that its users may well expect it to have.
_REASONS = {
    "paths": {
        **dict.fromkeys(
            ("marginals", "rank_corr", "skew", "kurtosis"),
            ", since a sum of steps keeps no such shape",
        ),
        **dict.fromkeys(
            ("tail", "loss"),
            ", although estimate finds the tail of a Distribution that has times",
        ),
        **dict.fromkeys(("method", "flip"), ", whose raw columns are always principal axes"),
        **dict.fromkeys(("loadings", "partial"), ", which keep a whole covariance at every time"),
        "given": ", since it does not say at which time a value holds",
    },
    "report": {"html": ", whose result has to_html(path)"},
}
#: What to do in place of an option that a command's users look for, and that does not exist.
INSTEAD = {
    ("estimate", "below"): " For the chance of falling below t, negate the model, and give -t as "
    "a threshold of above."
}
#: The options that hold for a whole sample, and so for all its groups alike.
_NOT_FOR_A_GROUP = {
    *in_groups("Groups", "Estimate", "Output", "Execution"),
    *("batches", "seed", "key", "ddof", "keep", "tail", "loss"),
}


class UnknownOptionError(InputError, TypeError):
    """An option does not exist, or belongs to another command."""


def parse(given: Mapping[str, object]) -> Options:
    """Check each value, drop those that are None, and put ``key`` into paths.

    >>> options = parse({"n": "1e6", "seed": None})
    >>> options.n, options.ddof, options.has("seed", "ddof")
    (1000000, 1, False)
    """
    if "cells" in given:  # No option, but what a job or a distribution has kept of its inputs.
        from rvdask.core.grid import Grid

        options = parse({name: value for name, value in given.items() if name != "cells"})
        return options.replaced(cells=Grid.of_job(given))
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in given.items():
        values.check_integers(name, value)
    given = _with_rows_in_groups(given)
    key = values.TEXT.parse("key", given["key"]) if "key" in given else None
    parsed, is_keyed = _parsed(given, key)
    for label, own in parsed.get("groups", {}).items():
        try:
            own_parsed, is_own_keyed = _parsed(_for_a_group(own), key)
        except InputError as error:
            raise type(error)(f"In the group {label!r}: {error}") from None
        parsed["groups"][label], is_keyed = Options.of(own_parsed), is_keyed or is_own_keyed
    if (
        key and "input" in parsed and "seed" not in parsed and not is_keyed
    ):  # Nothing is drawn, so there is no seed.
        raise InputError(
            "key stands for {key} in a path, and no path has it. Put it into one, or leave key out."
        )
    if key and "seed" not in parsed and not is_keyed:
        raise InputError(
            "key picks one stream of a seed, or stands for {key} in a path, and here there is "
            "neither. Give a seed, or leave key out."
        )
    return Options.of(parsed)


def _parsed(given: Mapping[str, object], key: str | None) -> tuple[dict[str, Any], bool]:
    """Return the checked values, and whether the key went into any path."""
    parsed = {name: kind_of(name).parse(name, value) for name, value in given.items()}
    paths = {n: v for n, v in parsed.items() if kind_of(n).path and isinstance(v, str)}
    keyed = {n: _with_key(n, path, key) for n, path in paths.items() if "{key}" in path}
    return parsed | keyed, bool(keyed)


def _with_rows_in_groups(given: dict[str, object]) -> dict[str, object]:
    """Turn an ``n`` that is a mapping into each group's own."""
    if (counts := values.rows_by_group(given.get("n"))) is None:
        return given
    groups = values.GROUPS.parse("groups", given["groups"]) if "groups" in given else {}
    for label, count in counts.items():
        if "groups" in given and "like" not in given and label not in groups:
            raise InputError(f"n names {label!r}, which groups lacks.{suggestion(label, groups)}")
        if "n" in groups.get(label, ()):
            raise InputError(f"Both n and groups give the rows of {label!r}. Keep one.")
        groups[label] = {**groups.get(label, {}), "n": count}
    return {name: value for name, value in given.items() if name != "n"} | {"groups": groups}


def _for_a_group(own: Mapping[str, object]) -> dict[str, object]:
    for name in map(str, own):
        if name not in OPTIONS:
            raise UnknownOptionError(f"There is no option {name!r}.{suggestion(name, OPTIONS)}")
        if name in _NOT_FOR_A_GROUP:
            raise InputError(f"{name} holds for all groups alike. Give it outside groups.")
    return {name: value for name, value in own.items() if value is not None}


def check_storage_options(options: Options) -> None:
    """Refuse ``storage_options`` where nothing would use them."""
    if options.storage_options and not has_url(options):
        options.refuse("storage_options", because="without a URL, such as s3://bucket/name.zarr")


def has_url(options: Options) -> bool:
    """Tell whether any option names a place by its URL."""
    every = options, *(options.groups or {}).values()
    places = (
        getattr(each, name) for each in every for name in each.specified if kind_of(name).path
    )
    return any(isinstance(place, str) and is_url(place) for place in places)


def check_names(given: Collection[str], accepted: Collection[str], command: str) -> None:
    """Refuse an option that a command does not take."""
    for name in given:
        if name in accepted or name == "cells":
            continue
        if name in OPTIONS:
            reason = _REASONS.get(command, {}).get(name, "")
            raise UnknownOptionError(f"{name} does not apply to {command}{reason}. Leave it out.")
        hint = INSTEAD.get((command, name)) or suggestion(name, accepted)
        hint = hint or f" The options are: {', '.join(dict.fromkeys(accepted))}."
        raise UnknownOptionError(f"{command} has no option {name!r}.{hint}")


def kind_of(name: str) -> values.Kind:
    """Return how an option, or a command's input, is read."""
    return values.TABLE if name == "input" else OPTIONS[name].kind


def _with_key(name: str, path: str, key: str | None) -> str:
    if key is None:
        raise InputError(f"{name} holds {{key}}, but no key was given. Give one, such as a date.")
    if not key.strip(".") or any(mark in key for mark in ("/", "\\", "#", os.sep)):
        raise InputError(
            f"key={key!r} cannot go into a path, since it would name another folder or sheet. "
            "Use letters, digits and dashes."
        )
    return path.replace("{key}", key)
