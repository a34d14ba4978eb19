"""An estimate as a table: of one output's figures, or with a row for each of many outputs."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rvdask.core.display import MOST_ROWS, Display, Table, short_name
from rvdask.core.text import counted
from rvdask.estimates.findings import SD, Findings, Key
from rvdask.model.outputs import Output

#: The significant digits that a table shows: of a figure with no error, and at the most.
_USUAL_DIGITS, _MOST_DIGITS = 6, 10
#: A standard error below this share of its figure is the rounding of an exact one.
_ROUNDING = 1e-13
#: The most outputs that a table shows in full.
MOST_OUTPUTS = 500


def display(found: Findings) -> Display:
    """Return the heading, the table and the remarks of one output, which may be an array."""
    rows, size = table(found), len(found.figures[SD].value)
    is_cut = size > MOST_OUTPUTS
    more = [f"These are the first {MOST_ROWS} of {size:,}. to_dataset() has all."] if is_cut else []
    return Display(" ".join(heading(found)), rows, [*more, *found.all_remarks()])


def heading(found: Findings) -> tuple[str, str]:
    """Return what an estimate is of, and what it rests on."""
    (name, shape, _), known = found.form.outputs[0], found.known
    has_own = known.description and (found.unbiased is None or known.units == "batches")
    errors = f", with standard errors from {known.description}" if has_own else ""
    what = [] if name is None else [str(name)]
    what += [" x ".join(f"{size:,}" for size in shape) + " outputs"] if shape else []
    title = "Estimate" if found.histograms else "Difference"
    return title + (f" of {', '.join(what)}" if what else ""), (
        f"over {counted(found.count, 'row')}{errors}"
    )


def table(found: Findings, entries: Sequence[int] = ()) -> Table:
    """Return the cells of the table, with its head. ``entries`` picks the rows of an array."""
    output, sd = found.form.outputs[0], np.nan_to_num(found.figures[SD].value).clip(min=0)

    def cells(key: Key, i: int) -> list[str]:
        numbers = [float(part[i]) for part in found.figures[key][:4]]
        return _cells(numbers, 0.0 if key[0] == "above" else float(sd[i]))

    if not output.shape:
        level = f"{100 * found.confidence:.10g}%"
        head = ["", "value", "se", f"{level} low", f"{level} high"]
        return [head, *([label_of(key), *cells(key, 0)] for key in found.figures)]
    keys, dims = leading_figures(found), () if output.labels is None else output.labels.dims
    corner = "" if dims == ("output",) else ", ".join(short_name(str(dim)) for dim in dims)
    rows = [[corner, *(title for key in keys for title in (label_of(key), "se"))]]
    for i in entries or range(len(sd) if len(sd) <= MOST_OUTPUTS else MOST_ROWS):
        rows.append([entry_name(output, i), *(c for key in keys for c in cells(key, i)[:2])])
    return rows


def leading_figures(found: Findings) -> list[Key]:
    """Return the figures that were asked for, and then the mean and the sd."""
    return sorted(found.figures, key=lambda key: key[1] is None)


def label_of(key: Key) -> str:
    """Return a figure's name, such as "quantile 0.99"."""
    kind, at = key
    return kind if at is None else f"{kind} {shortest(at)}"


def shortest(number: float) -> str:
    """Return a level or a threshold as text."""
    return repr(number).removesuffix(".0")


def entry_name(output: Output, entry: int) -> str:
    """Return the labels, or else the place, of one entry of an array."""
    place = np.unravel_index(entry, output.shape)
    if (labels := output.labels) is not None:
        place = tuple(labels.get_index(dim)[i] for dim, i in zip(labels.dims, place, strict=True))
    return ", ".join(map(_label_text, place))


def _label_text(label: object) -> str:
    if isinstance(label, float | np.floating):
        return str(float(f"{label:.8g}"))
    return short_name(str(label).removesuffix(" 00:00:00"))


def _cells(numbers: Sequence[float], scale: float) -> list[str]:
    """Show a figure to the second digit of its error. ``scale`` tells what is only rounding."""
    value, se = numbers[:2]
    size = max(abs(value), scale)
    if not size > 0:
        return ["" if math.isnan(number) else f"{number:.2g}" for number in numbers]
    first = math.floor(math.log10(size))
    has_error = se > _ROUNDING * size
    last = math.floor(math.log10(se)) - 1 if has_error else first - _USUAL_DIGITS + 1
    last = min(max(last, first - _MOST_DIGITS + 1), first)

    def shown(number: float) -> str:
        if math.isnan(number):
            return ""
        if abs(number) < 10.0**last / 2:
            return "0"
        number = round(number, -last)
        if -4 <= first < 15:
            return f"{number:,.{max(-last, 0)}f}"
        return f"{number / 10.0**first:.{first - last}f}e{first:+03}"

    return [shown(number) for number in numbers]
