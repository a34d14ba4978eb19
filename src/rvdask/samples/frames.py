"""pandas' DataFrames as tables."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.target import check_size
from rvdask.engine import dask_input
from rvdask.io.columns import numeric_columns, values_of
from rvdask.io.labels import Labels
from rvdask.samples.arrays import check_shape
from rvdask.samples.kept import Kept
from rvdask.samples.table import (
    Reader,
    Request,
    Table,
    free_label,
    plain,
    plain_dtype,
)

SOURCE = "The sample"


def frame_table(frame: Any, request: Request) -> Table:
    """Return the table of a DataFrame, whose result is one like it."""
    check_shape(SOURCE, frame.shape)
    names = components_of(named(frame), request)
    values = numbers_of(named(frame), names, 0, request.options.dropna)
    others, order = others_of(frame, names, has_index(frame))
    extras = {
        label: Reader(partial(_plain_rows, column.array), column.shape, plain_dtype(column.dtype))
        for label, column in others.items()
    }

    def restore(result: Any, kept: Kept) -> Any:
        values = dask_input.in_memory(result.data, request.workers)
        moved = replaced(names, frame.iloc[kept.index], values)
        moved.attrs = frame.attrs | {k: v for k, v in result.attrs.items() if k != "rvdask_job"}
        return moved

    return Table(SOURCE, values, names, names, extras, order, restore)


def components_of(
    frame: Any, request: Request, pieces: Callable[[], Iterable[Any]] = tuple
) -> Labels:
    """Return the columns that are asked for, or else the variables other than the weights."""
    labels = tuple(map(str, frame.columns))
    if request.options.has("columns"):
        names = numeric_columns(frame, request.components(labels, frame.attrs["source"]))
    else:
        names = request.components(numeric_columns(frame, None, pieces), frame.attrs["source"])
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


def named(frame: Any) -> Any:
    """Return a view of a frame that messages call the sample."""
    frame = frame.copy(deep=False)
    frame.attrs = {"source": SOURCE}
    return frame


def _plain_rows(column: Any, rows: range) -> NDArray[Any]:
    return plain(pd.Series(column[rows.start : rows.stop]))


def replaced(names: Labels, frame: Any, values: NDArray[Any]) -> Any:
    """Return a copy of a frame, with new values in its components."""
    frame = frame.copy()
    place = {str(label): j for j, label in enumerate(frame.columns)}
    for j, name in enumerate(names):
        frame.isetitem(place[name], values[:, j])
    return frame
