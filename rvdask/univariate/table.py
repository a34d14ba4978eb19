"""A table of marginals: a heading for each parameter, and a line for each variable."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from rvdask.core.errors import InputError, note
from rvdask.core.labels import check_unique, listed
from rvdask.files.cells.cell import MISSING, is_footnote
from rvdask.files.cells.grid import CellGrid
from rvdask.univariate.families import PARAMETERS, family_named
from rvdask.univariate.families.quoted import quoted_name
from rvdask.univariate.families.specification import REMARKS

_HEADINGS = {name: name for name in ("name", "distribution", "loc", *PARAMETERS, *REMARKS)} | {
    **dict.fromkeys(("variable", "component"), "name"),
    **dict.fromkeys(("std", "stdev", "stddev", "standarddeviation"), "sd"),
    **dict.fromkeys(("min", "minimum", "low", "lowerbound"), "lower"),
    **dict.fromkeys(("max", "maximum", "high", "upperbound"), "upper"),
    **dict.fromkeys(("average", "meanvalue"), "mean"),
    "mostlikely": "mode",
}
#: Headings that stand over the distributions, unless another column holds those.
_FAMILY_HEADING = re.compile(r"\b(dist|law|family|type|pdf)", re.IGNORECASE)
_COUNTER_HEADING = re.compile(r"#|(no|nr|id|index)\.?|", re.IGNORECASE)
#: What starts like a number was meant as one, whatever follows it.
_QUANTITY = re.compile(r"\W*\d")
_INFINITIES = {"\u221e": "inf", "+\u221e": "inf", "-\u221e": "-inf", "\u2212\u221e": "-inf"}
#: A coefficient of variation above this was meant in percent.
_LARGEST_CV = 4
#: How far down the header is looked for.
_TITLE_LINES = 20


def entries_of(grid: CellGrid) -> tuple[dict[str, Any], ...]:
    """Return each variable's cells by their headings, with None for a blank parameter."""
    header, body = _split(grid)
    columns = _columns(header, body)
    entries, left_out = [], []
    for i, (texts, cells) in enumerate(zip(body.text.tolist(), body.cells(), strict=True)):
        given = {head: j for head, j in columns.items() if texts[j] not in MISSING}
        parameters = [texts[j] for head, j in given.items() if head not in ("name", *REMARKS)]
        # Without a column of distributions, a name alone is a variable that lost its values.
        is_bare = "name" in given and not parameters and "distribution" not in columns
        has_values = "distribution" in given or any(map(_QUANTITY.match, parameters))
        if not has_values and (not is_bare or is_footnote(texts[columns["name"]])):
            left_out.append(body.line(i))  # Units, a section's title or a footnote.
            continue
        _check_line(body, i, columns, given)
        entry: dict[str, Any] = {h: _INFINITIES.get(texts[j], cells[j]) for h, j in given.items()}
        entry |= {head: None for head in columns if head not in given and _is_parameter(head)}
        if "name" in columns:
            entry["name"] = texts[columns["name"]] or None
        entries.append(entry)
    if left_out:
        note(f"{grid.source}: left out lines with no distribution or number: {listed(left_out)}.")
    return tuple(entries)


def _is_parameter(head: str) -> bool:
    return head in PARAMETERS or quoted_name(head) is not None


def _heading(cell: str) -> str | None:
    return _HEADINGS.get(re.sub(r"[\s_.]", "", cell.casefold())) or quoted_name(cell)


def _headings_in(cells: list[str]) -> int:
    """Count the cells that name a marginal's parts. ``beta`` is left out, as a family's name."""
    heads = {"distribution" if _FAMILY_HEADING.match(cell) else _heading(cell) for cell in cells}
    return len(
        heads & {"distribution", *PARAMETERS, *filter(None, map(quoted_name, cells))} - {"beta"}
    )


def _split(grid: CellGrid) -> tuple[list[str], CellGrid]:
    """Return the headings, and the lines under them, or beside them if they run down the side."""
    counts = [_headings_in(cells) for cells in grid.text[:_TITLE_LINES].tolist()]
    if _headings_in(grid.text[:, 0].tolist()) > max(counts):
        turned = replace(grid, text=grid.text.T, numbers=grid.numbers.T)
        turned = replace(turned, row_numbers=grid.column_numbers, column_numbers=grid.row_numbers)
        return turned.text[0].tolist(), turned[1:, :]
    if not any(counts):
        raise InputError(
            f"{grid.source} has no header that a table of marginals would have. Give it columns "
            "such as name, distribution, mean, sd, lower and upper, and a row for each variable."
        )
    start = counts.index(max(counts))
    return grid.text[start].tolist(), grid[start + 1 :, :]


def _columns(header: list[str], body: CellGrid) -> dict[str, int]:
    """Find each column by its heading. One of numbers is never left out: it may be misspelled."""
    heads = [_heading(cell) or cell for cell in header]
    unknown = [j for j, cell in enumerate(header) if _heading(cell) is None]
    found = None if "distribution" in heads else _family_column(header, body, unknown)
    if found is not None:
        heads[found] = "distribution"
        unknown.remove(found)
    spare = [j for j in unknown if not any(map(_QUANTITY.match, body.text[:, j].tolist()))]
    counted = 0 in unknown and 0 not in spare and bool(_COUNTER_HEADING.fullmatch(header[0]))
    spare = [0, *spare] if counted else spare
    if "name" not in heads and 0 in spare:
        heads[spare.pop(1 if counted and 1 in spare else 0)] = "name"
    if shown := [header[j] for j in spare if header[j]]:
        note(f"{body.source}: left out the columns {listed(shown)}.")
    used = [j for j in range(len(heads)) if j not in spare]
    if not all(heads[j] for j in used):
        raise InputError(
            f"{body.source} has numbers under no heading. Give every column one, and write "
            "numbers without thousands separators or decimal commas if commas separate the cells."
        )
    check_unique([heads[j] for j in used], body.source)
    return {heads[j]: j for j in used}


def _family_column(header: list[str], body: CellGrid, candidates: list[int]) -> int | None:
    """Find the distributions by their cells, or else by their heading."""
    likely = [j for j in candidates if _FAMILY_HEADING.search(header[j])]
    # Variables in the first column may well be called beta, gamma or t.
    for j in likely + [j for j in candidates if j > 0]:
        named = [family_named(cell) is not None for cell in body.text[:, j].tolist() if cell]
        if any(named) and 2 * sum(named) >= len(named):  # The others may be misspelled.
            return j
    return likely[0] if likely else None


def _check_line(body: CellGrid, i: int, columns: dict[str, int], given: dict[str, int]) -> None:
    """Refuse what would otherwise be read as something that its author may not have meant."""
    if "distribution" in columns and "distribution" not in given:
        raise InputError(
            f"{body.source}: {body.line(i)!r:.80} has numbers but no distribution. Give it one, "
            "such as normal, or remove it."
        )
    is_bare_cv = "cv" in given and "%" not in body.text[i, given["cv"]]
    if is_bare_cv and body.numbers[i, given["cv"]] > _LARGEST_CV:
        raise InputError(
            f"{body.place(i, given['cv'])}: a cv of {body.text[i, given['cv']]} seems to be in "
            "percent. Give it as a fraction, or with a % sign; or give the sd."
        )
    if "mean" in given and "sd" in given:
        mean, sd = body.text[i, given["mean"]], body.text[i, given["sd"]]
        if sd.endswith("%") and not mean.endswith("%") and body.numbers[i, given["mean"]] != 0:
            raise InputError(
                f"{body.source}: beside a mean of {mean!r:.40}, an sd of {sd!r:.40} could be a "
                "share of that mean or a plain fraction. Give the sd in the mean's own units."
            )
