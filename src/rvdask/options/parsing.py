"""The edge: from the names and values that a user gave to checked, typed `Options`."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping

from rvdask.core.errors import InputError, suggestion
from rvdask.core.text import is_url
from rvdask.options import OPTIONS, Options, values

#: Why a command lacks options that its users may well expect it to have.
_REASONS = {
    "paths": {
        **dict.fromkeys(("marginals", "rank_corr", "df", "skew", "kurtosis"), ", which are normal"),
        **dict.fromkeys(("tail", "loss"), ", whose correction takes no weights"),
        **dict.fromkeys(("method", "flip"), ", whose raw columns are always principal axes"),
        **dict.fromkeys(("loadings", "partial"), ", which keep a whole covariance at every time"),
        "given": ", since it does not say at which time a value holds",
    }
}


class UnknownOptionError(InputError, TypeError):
    """An option does not exist, or belongs to another command."""


def parse(given: Mapping[str, object]) -> Options:
    """Check each value, drop those that are None, and put ``key`` into paths.

    >>> options = parse({"n": "1e6", "seed": None})
    >>> options.n, options.ddof, options.has("seed", "ddof")
    (1000000, 1, False)
    """
    kinds = {name: kind_of(name) for name, value in given.items() if value is not None}
    parsed = {name: kind.parse(name, given[name]) for name, kind in kinds.items()}
    paths = {n: v for n, v in parsed.items() if kinds[n].path and isinstance(v, str)}
    keyed = {
        n: _with_key(n, path, parsed.get("key")) for n, path in paths.items() if "{key}" in path
    }
    if "key" in parsed and "seed" not in parsed and not keyed:
        raise InputError(
            "key picks one stream of a seed, or stands for {key} in a path, and here there is "
            "neither. Give a seed, or leave key out."
        )
    return Options.of(parsed | keyed)


def check_storage_options(options: Options) -> None:
    """Refuse ``storage_options`` where nothing would use them."""
    places = (getattr(options, name) for name in options.given if kind_of(name).path)
    if options.storage_options and not any(isinstance(p, str) and is_url(p) for p in places):
        options.refuse("storage_options", because="without a URL, such as s3://bucket/name.zarr")


def check_names(given: Collection[str], accepted: Collection[str], command: str) -> None:
    """Refuse an option that a command does not take."""
    for name in given:
        if name in accepted:
            continue
        if name in OPTIONS:
            reason = _REASONS.get(command, {}).get(name, "")
            raise UnknownOptionError(f"{name} does not apply to {command}{reason}. Leave it out.")
        hint = suggestion(name, accepted) or f" The options are: {', '.join(accepted)}."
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
