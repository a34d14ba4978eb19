"""A table in long form, folded back into the batches, paths or pairs that its lines came from."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.core.schema import BATCH, GROUP, SAMPLE, WEIGHTS, Schema
from rvdask.files.export import LINE_DIMS, PAIR
from rvdask.options.reading import Reading
from rvdask.sample.runs import Reader, floats, rows_of
from rvdask.sample.sample import Sample

_LINES_AT_ONCE = 2**20


def leading_columns(labels: Sequence[str], head: Callable[[str], Iterable[Any]]) -> dict[str, str]:
    """Return the columns with which a table of ours would start, by what each of them holds.

    A table that keeps no schema is known by these alone. ``head`` gives a column's first two
    cells. Positions count from 0, which tells them from most columns that only share their names.

    >>> leading_columns(["batch", "sample", "weights", "x0"], lambda label: [0, 0])
    {'batch': 'batch', 'sample': 'sample', 'weights': 'weights'}
    """
    rest = list(labels)
    found: dict[str, str] = {}

    def texts(label: str) -> list[str]:
        return [str(cell).removesuffix(".0") for cell in head(label)]

    def are_next(*names: str) -> bool:
        counters = {BATCH, SAMPLE, PAIR}.intersection(names)
        has_names = rest[: len(names)] == list(names) and len(rest) > len(names)
        return has_names and all(texts(name)[0] == "0" for name in counters)

    def take(*names: str) -> bool:
        if is_next := are_next(*names):
            found.update({name: name for name in names})
            del rest[: len(names)]
        return is_next

    for counters, dim in product([(BATCH, SAMPLE), (SAMPLE,)], LINE_DIMS):
        index = (*counters, dim)
        # The second line belongs to the first row, unless each row has only one.
        if are_next(*index) and any(len(set(texts(name))) == 1 for name in (SAMPLE, dim)):
            take(*index)
    take(BATCH, SAMPLE)
    take(PAIR)
    if rest[2:] and rest[0] == GROUP and texts(GROUP)[0].startswith(f"{rest[1]}="):
        take(GROUP)
        found["by"] = rest.pop(0)
    elif found and take(GROUP):
        found["by"] = GROUP
    if found:
        take(WEIGHTS)
    return found


def with_schema_from_header(sample: Sample, reading: Reading) -> Sample:
    """Return a table that keeps no schema, with what the names of its first columns show."""
    labels = sample.all_labels
    lead = leading_columns(labels, lambda label: rows_of(sample.column(label), range(2)))
    if not lead:
        _refuse_two_readings(sample, reading)
    if not set(lead.values()).isdisjoint(sample.names):  # The user picked one as a variable.
        return sample
    index = [dim for dim in (BATCH, SAMPLE, *LINE_DIMS) if dim in lead]
    sample = folded(sample, index).described(weights=lead.get(WEIGHTS), by=lead.get("by"))
    has_broken_batches = BATCH in lead and sample.batches is None
    if PAIR in lead and _run_length([sample.column(PAIR)], sample.n) == 2:
        return sample.described(units="pairs")
    is_dependent = has_broken_batches or PAIR in lead or "by" in lead
    return sample.described(units="none") if is_dependent else sample


def _refuse_two_readings(table: Sample, reading: Reading) -> None:
    """Refuse numbers that come first under the name that we give to labels or to weights."""
    settled = {reading.by, *(reading.columns or ())}
    first, *rest = table.all_labels
    if rest and first == GROUP:
        if first in table.names and first not in settled:
            raise InputError(
                f"{table.source} starts with the column {GROUP!r}, whose numbers may be labels or "
                "a variable. Name the variables with columns (--columns), or give by='group'."
            )
        first, *rest = rest
    if rest and first == WEIGHTS and first not in settled and reading.weights is None:
        raise InputError(
            f"{table.source} starts with the column {WEIGHTS!r}, which may weigh the rows or be a "
            "variable. Give weights='weights' (--weights weights), or name it in columns."
        )


def folded(table: Sample, index: Sequence[str]) -> Sample:
    """Return the sample whose lines a table holds. ``index`` names the columns that place them.

    Batches that are no longer whole and in order are pooled.
    """
    if not index:
        return table
    schema, count = table.schema, table.n
    line_dims = [dim for dim in index if dim in LINE_DIMS]
    counters = [
        table.column(dim) for dim in (BATCH, SAMPLE) if dim in index and table.has_column(dim)
    ]
    axes = {dim: _line_labels(table, dim, counters) for dim in line_dims}
    lines = math.prod(map(len, axes.values()))
    has_batches = BATCH in index and table.has_column(BATCH)
    batch_lines = _run_length(counters[:1], count) if has_batches else None
    axes[LINE_DIMS.get(index[-1], "component")] = table.names
    batches = count // batch_lines if batch_lines else None
    schema = replace(schema, axes=axes, n=(batch_lines or count) // lines, batches=batches)
    return _in_rows(table, schema, lines, line_dims)


def _line_labels(table: Sample, dim: str, counters: Sequence[Any]) -> Labels:
    """Return the labels of the lines that make one row, which must be the same in every row."""
    lines = _run_length(counters, table.n) if counters and table.has_column(dim) else None
    if lines is not None:
        labels = rows_of(table.column(dim), range(lines))
        if len(set(labels)) == lines and _repeats(table.column(dim), labels, table.n):
            return tuple(map(str, floats(labels).astype(float) if dim == "time" else labels))
    raise InputError(
        f"{table.source} is in long form, but {SAMPLE!r} and {dim!r} do not show whole rows in "
        "their order: some lines or columns were removed or moved. Put them back, or save the "
        "other columns alone to read each line as a row."
    )


def _runs(count: int) -> Iterator[range]:
    """Yield runs of lines, each of which starts with the last line of the one before."""
    return (range(count)[at : at + _LINES_AT_ONCE + 1] for at in range(0, count, _LINES_AT_ONCE))


def _run_length(counters: Sequence[Any], count: int) -> int | None:
    """Return the lines that share each position, if all have as many and the positions rise."""
    length = None
    for lines in _runs(count):
        steps = np.diff([floats(rows_of(column, lines)).astype(float) for column in counters])
        first_change = np.take_along_axis(steps, (steps != 0).argmax(axis=0)[None], axis=0)[0]
        starts = lines.start + 1 + np.flatnonzero(first_change)
        length = length or (int(starts[0]) if len(starts) else None)
        expected = [line for line in range(0, lines.stop, length or count) if line > lines.start]
        if not (first_change >= 0).all() or starts.tolist() != expected:
            return None
    return None if count % (length or count) else length or count


def _repeats(column: Any, labels: NDArray[Any], count: int) -> bool:
    return all(
        (rows_of(column, run) == labels[np.arange(run.start, run.stop) % len(labels)]).all()
        for run in _runs(count)
    )


def _in_rows(table: Sample, schema: Schema, lines: int, dropped: Sequence[str]) -> Sample:
    """Return a table's variables with each row's ``lines`` side by side."""
    count, width = table.n // lines, lines * len(table.picked)
    others = [label for label in table.all_labels if label not in (*table.names, *dropped)]
    columns = {label: table.column(label) for label in others}
    read = partial(_side_by_side, table.values, list(table.picked), lines)
    return replace(
        table,
        values=Reader(read, (count, width), table.values.dtype),
        schema=schema,
        picked=range(width),
        extras={
            label: Reader(partial(_first_lines, column, lines), (count,), column.dtype)
            for label, column in columns.items()
        },
        order=table.order if lines == 1 else (),
        pieces=table.pieces if lines == 1 else (),
    )


def _side_by_side(values: Any, picked: list[int], lines: int, rows: range) -> Any:
    return rows_of(values, range(rows.start * lines, rows.stop * lines))[:, picked]


def _first_lines(column: Any, lines: int, rows: range) -> Any:
    return rows_of(column, range(rows.start * lines, rows.stop * lines))[::lines]
