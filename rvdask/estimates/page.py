"""Estimates as HTML, with their pictures, their style and their record inside it."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rvdask.core.display import MOST_ROWS, Table
from rvdask.estimates.findings import SD, Findings
from rvdask.estimates.kept import FRESH_SEED, check_kept_page
from rvdask.estimates.pictures import MOST_NAMED, pictures_of
from rvdask.estimates.tables import (
    MOST_OUTPUTS,
    heading,
    label_of,
    leading_figures,
    shortest,
    table,
)
from rvdask.reports import plots
from rvdask.reports.page import embedded, template
from rvdask.reports.saving import saved_page

#: Only the first outputs of a mapping get pictures, which are slow to draw. The rest are folded.
_MOST_DRAWN = 4
#: The part of a digest that is shown. The page's head has all of it.
_SHOWN_DIGITS = 16


class _Section(NamedTuple):
    """What a page shows of one output. Of a long array, ``table`` has only the ``chosen`` rows."""

    title: str
    basis: str
    remarks: Sequence[str]
    pictures: list[str]
    is_array: bool
    table: Table
    chosen: str | None = None
    whole_table: Table | None = None


def whole_page(
    shown: Sequence[Findings],
    record: Mapping[str, Any],
    path: str | os.PathLike[str] | None,
    overwrite: bool,
) -> str:
    """Return the page of some outputs, and save it if there is a path."""
    record = {**record, FRESH_SEED: shown[0].has_fresh_seed}
    file = None if path is None else check_kept_page(path, record, overwrite)
    return saved_page(render(shown, record, whole=True), file)


def render(shown: Sequence[Findings], record: Mapping[str, Any], whole: bool) -> str:
    """Return a page's head and body or, for a notebook, a fragment that styles only itself."""
    with plots.styled():
        sections = [_section(found, i < _MOST_DRAWN) for i, found in enumerate(shown)]
    return template("estimates").render(
        sections=sections,
        whole=whole,
        level=f"{100 * shown[0].confidence:.10g}%",
        kinds={kind for kind, _ in shown[0].figures},
        facts=_facts(record),
        record_text=json.dumps(record),
        inputs=_inputs(record),
    )


def _section(found: Findings, is_drawn: bool) -> _Section:
    pictures = [embedded(plots.svg(each)) for each in pictures_of(found)] if is_drawn else []
    size, is_array = len(found.figures[SD].value), bool(found.form.outputs[0].shape)
    common = *heading(found), found.all_remarks(), pictures, is_array
    if size <= MOST_NAMED:
        return _Section(*common, table(found))
    key = leading_figures(found)[0]
    largest = np.argsort(-np.abs(found.figures[key].value), kind="stable")[:MOST_ROWS]
    return _Section(
        *common,
        table(found, largest.tolist()),
        f"These are the {MOST_ROWS} of {size:,} whose {label_of(key)} is furthest from 0.",
        table(found) if size <= MOST_OUTPUTS else None,
    )


def _inputs(record: Mapping[str, Any]) -> Table:
    parts = {"model": record["model"], **record["inputs"]}
    rows = [["input", "name", "start of its SHA-256"]]
    for name, part in parts.items():
        settings = [f"{option} {_plain(v)}" for option, v in part.get("options", {}).items()]
        called = ", ".join(filter(None, [part["name"], *settings]))
        rows.append([name, called, part["sha256"][:_SHOWN_DIGITS]])
    return rows


def _facts(record: Mapping[str, Any]) -> dict[str, str]:
    facts = {name: record[name] for name in ("key", "seed", "design")} | record["options"]
    facts |= {"calls": f"{record['calls']:,}", "made by": f"rvdask {record['version']}"}
    return {name: _plain(value) for name, value in facts.items() if value is not None}


def _plain(value: object) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_plain, value))
    return shortest(value) if isinstance(value, float) else str(value)
