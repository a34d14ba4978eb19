"""pandas' and Dask's DataFrames as tables."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.target import check_size
from rvdask.engine import feeds
from rvdask.files.columns import numeric_columns, values_of
from rvdask.files.formats.common import SAMPLE_ROWS
from rvdask.files.labels import Labels
from rvdask.jobs.inputs.arrays import check_shape, sized
from rvdask.jobs.inputs.kept import Kept, Run
from rvdask.jobs.inputs.table import (
    Reader,
    Remembered,
    Request,
    Table,
    free_label,
    plain,
    plain_dtype,
    rows_of,
)

_SOURCE = "The sample"


def frame_table(data: Any, request: Request) -> Table:
    """Return the table of a DataFrame or a Series, whose result is one like it."""
    is_series = data.ndim == 1
    frame = data.to_frame() if is_series else data
    table = (_on_dask if feeds.is_dask(frame) else _in_memory)(frame, request)
    if not is_series:
        return table

    def restore(result: Any, kept: Kept) -> Any:
        return table.restore(result, kept)[frame.columns[0]].rename(data.name)

    return replace(table, restore=restore)


def components_of(frame: Any, request: Request) -> Labels:
    """Return the columns that are asked for, or else the variables other than the weights."""
    labels = tuple(map(str, frame.columns))
    if "columns" in request.options:
        names = numeric_columns(frame, request.components(labels, frame.attrs["source"]))
    else:
        names = tuple(name for name in numeric_columns(frame) if name != request.weights_in(labels))
    if not names:
        raise InputError(f"{frame.attrs['source']} has no column of numbers but the weights.")
    check_size(len(names))
    return names


def numbers_of(frame: Any, names: Labels, first_row: int, dropna: bool) -> Array:
    """Return the named columns. Rows that ``dropna`` will leave out are NaN."""
    values, kept = values_of(frame, names, first_row, dropna)
    if len(values) == len(frame):
        return values
    spread = np.full((len(frame), len(names)), np.nan)
    spread[kept] = values
    return spread


def others_of(frame: Any, names: Labels, with_index: bool) -> tuple[dict[str, Any], Labels]:
    """Return the index and the columns that are not components, by label, and every label."""
    others: dict[str, Any] = {}
    index, order, taken = frame.index, [], set(map(str, frame.columns))
    for level, name in enumerate(index.names if with_index else ()):
        fallback = "sample" if index.nlevels == 1 else f"level_{level}"
        order.append(free_label(fallback if name is None else str(name), {*taken, *others}))
        others[order[-1]] = index.get_level_values(level)
    chosen = set(names)
    for j, label in enumerate(map(str, frame.columns)):
        order.append(label if label in chosen else free_label(label, others))
        if label not in chosen:
            others[order[-1]] = frame.iloc[:, j]
    return others, tuple(order)


def has_index(frame: Any) -> bool:
    """Tell whether a table's index does more than count its rows."""
    return frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))


def _named(frame: Any) -> Any:
    frame = frame.copy(deep=False)
    frame.attrs = {"source": _SOURCE}
    return frame


def _in_memory(frame: Any, request: Request) -> Table:
    check_shape(_SOURCE, frame.shape)
    names = components_of(_named(frame), request)
    values = numbers_of(_named(frame), names, 0, request.options.value("dropna"))
    others, order = others_of(frame, names, has_index(frame))
    extras = {
        label: Reader(partial(_plain_rows, column.array), column.shape, plain_dtype(column.dtype))
        for label, column in others.items()
    }

    def restore(result: Any, kept: Kept) -> Any:
        moved = _replaced(names, frame.iloc[kept.index], feeds.in_memory(result.data, workers))
        moved.attrs = frame.attrs | {k: v for k, v in result.attrs.items() if k != "rvdask_job"}
        return moved

    workers = request.workers
    return Table(_SOURCE, values, names, names, extras, order, restore)


def _plain_rows(column: Any, rows: range) -> NDArray[Any]:
    return plain(pd.Series(column[rows.start : rows.stop]))


def _replaced(names: Labels, frame: Any, values: NDArray[Any], run: Run | None = None) -> Any:
    """Return a copy of a frame, or of the rows that ``run`` keeps, with new components."""
    frame = (frame if run is None else frame.iloc[run.mask()]).copy()
    place = {str(label): j for j, label in enumerate(frame.columns)}
    for j, name in enumerate(names):
        frame.isetitem(place[name], values[:, j])
    return frame


def _on_dask(frame: Any, request: Request) -> Table:
    partitions = (frame.partitions[i].compute() for i in range(frame.npartitions))
    head = next((part for part in partitions if len(part)), pd.DataFrame())
    head = head.iloc[:SAMPLE_ROWS].copy()
    check_shape(_SOURCE, head.shape)
    names = components_of(_named(head), request)
    chosen = {str(label): label for label in frame.columns}
    values = sized(frame[[chosen[name] for name in names]].to_dask_array(), request)
    starts, indexed = list(accumulate(values.chunks[0], initial=0)), has_index(head)
    partition = Remembered(partial(_others_in_partition, frame, names, indexed))
    others, order = others_of(head, names, indexed)
    extras = {
        label: Reader(partial(across, partition, starts, label), values.shape[:1], column.dtype)
        for label, column in zip(others, map(plain, others.values()), strict=True)
    }

    def restore(result: Any, kept: Kept) -> Any:
        array = result.data.rechunk((tuple(run.count for run in kept.runs), -1))
        meta = _replaced(names, head.iloc[:0], np.empty((0, len(names)), array.dtype))
        return feeds.zip_partitions(partial(_replaced, names), frame, array, kept.runs, meta)

    return Table(_SOURCE, values, names, names, extras, order, restore)


def _others_in_partition(frame: Any, names: Labels, indexed: bool, i: int) -> dict[str, Any]:
    others = others_of(frame.partitions[i].compute(), names, indexed)[0]
    return {label: plain(column) for label, column in others.items()}


def across(
    piece: Callable[[int], Any], starts: Sequence[int], label: str, rows: range
) -> NDArray[Any]:
    """Return some rows of a column that lies in pieces, of which piece i has ``starts[i]``."""
    first = bisect_right(starts, rows.start) - 1
    parts = [piece(i)[label] for i in range(first, bisect_left(starts, rows.stop))]
    return rows_of(np.concatenate(parts)[rows.start - starts[first] :], range(len(rows)))
