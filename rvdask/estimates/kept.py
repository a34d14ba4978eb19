"""What an earlier run has kept: its seed, and a page that is replaced only if nothing is lost."""

from __future__ import annotations

import html
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from rvdask.core.errors import InputError
from rvdask.estimates.checkpoint import seed_of_checkpoint
from rvdask.estimates.drawn import default_calls
from rvdask.estimates.record import Record, changes
from rvdask.estimates.tables import shortest
from rvdask.files.file import File
from rvdask.options import Options
from rvdask.reports.saving import earlier_page

#: A page adds this key to its record, to say whether rvdask picked the seed.
FRESH_SEED = "fresh_seed"
_RECORD = re.compile(r'<meta name="rvdask-record" content="([^"]*)">')


def with_kept_seed(options: Options) -> Options:
    """Give options that have no seed that of their checkpoint, or else that of their page."""
    if options.has("seed"):
        return options
    seed = seed_of_checkpoint(options.checkpoint) if options.checkpoint else None
    if seed is None and options.html and not options.overwrite:
        seed = _record_in(earlier_page(options.html)[1]).get("seed")
    return options.updated(seed=seed) if isinstance(seed, int) else options


def check_kept_page(
    path: str | os.PathLike[str], record: Mapping[str, Any], overwrite: bool
) -> File:
    """Return the file for an estimate's page, unless a page that is there would lose something."""
    file, page = earlier_page(path)
    if page and not overwrite:
        try:
            reasons = " and ".join(_losses(_record_in(page), record))
            reason = reasons and f"this estimate {reasons}"
        except (AttributeError, KeyError, TypeError):  # It is a report, or it was edited.
            reason = "it does not say what it was made from"
        if reason:
            raise InputError(
                f"{file} is kept, since {reason}. Give another name, or overwrite=True "
                "(--overwrite)."
            )
    return file


def _record_in(page: str) -> Record:
    """Return the record that a page holds, or an empty one."""
    if found := _RECORD.search(page):
        with suppress(TypeError, ValueError):
            return dict(json.loads(html.unescape(found[1])))
    return {}


def _losses(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """Yield each way in which a new estimate fails to give all that an old one did."""
    before, after, differing = old["options"], new["options"], changes(old, new)
    if old["seed"] != new["seed"] and not (old.get(FRESH_SEED) and new[FRESH_SEED]):
        differing.append("seed")
    if before.get("confidence") != after.get("confidence"):
        differing.append("confidence")
    if differing:
        yield f"differs in its {' and '.join(differing)}"
    for name in "quantiles", "shortfall", "above":
        if lost := [level for level in before.get(name, ()) if level not in after.get(name, ())]:
            yield f"lacks {name}=[{', '.join(map(shortest, lost))}]"
    if looser := [name for name in ("rtol", "atol") if after.get(name, 0) > before.get(name, 0)]:
        yield f"may stop sooner, because of its {' and '.join(looser)}"
    if _most_calls(new) < min(_most_calls(old), old["calls"]):
        yield f"may make only {_most_calls(new):,} calls, where the page has {old['calls']:,}"


def _most_calls(record: Mapping[str, Any]) -> float:
    options = record["options"]
    usual = default_calls(has_tolerance="rtol" in options or "atol" in options)
    most: float = options.get("max_calls", math.inf if "sample" in record["inputs"] else usual)
    return most
