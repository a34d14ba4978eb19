"""DataFrames as samples: pandas', and polars' and other tables of Arrow."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.core.schema import JOB, SCHEMA, Schema, users_attributes
from rvdask.core.target import check_size
from rvdask.files.arrow import in_kind, is_nullable, to_arrow, to_frame, to_table
from rvdask.files.formats.common import piece_rows
from rvdask.files.store.column_types import ColumnType
from rvdask.files.tables.columns import numeric_columns, table_name, variable_values
from rvdask.options.reading import Reading
from rvdask.sample.long_form import leading_columns
from rvdask.sample.runs import Reader, RowMask, run_lengths
from rvdask.sample.sample import KEPT, Sample, check_shape, components, computed, free_label


def frame_sample(source: str, frame: Any, reading: Reading) -> Sample:
    """Return the sample of a DataFrame, whose result is one like it."""
    check_shape(source, frame.shape)
    named, recorded = as_frame(source, frame), Schema.from_records(frame.attrs, source)
    if recorded and recorded.weights not in set(map(str, frame.columns)):
        recorded = None  # A frame keeps a schema only to say which column weighs its rows.
    names = components_of(named, reading)
    if recorded and reading.columns is None:
        names = tuple(name for name in names if name not in (recorded.weights, recorded.by))
    values = variable_values(named, names, 0, reading.dropna)
    others, order = others_of(frame, names, has_index(frame), typed_variables(frame, reading))
    extras, types = {}, {}
    for label, column in others.items():
        extras[label], types[label] = carried(column)

    def restore(result: Any, mask: RowMask) -> Any:
        kept = result.attrs.get(KEPT, ())
        moved = replaced(names, kept, frame.iloc[mask.index], computed(result, reading))
        figures = {k: v for k, v in result.attrs.items() if recorded or k not in (JOB, SCHEMA)}
        moved.attrs = users_attributes(frame.attrs) | figures
        return moved

    sample = Sample(source, values, Schema({"component": names}, len(frame)), range(len(names)))
    sample = sample.recorded_as(recorded) if recorded else sample
    pieces = run_lengths(len(frame), piece_rows(frame.shape[1]))
    return replace(sample, extras=extras, types=types, order=order, pieces=pieces, restore=restore)


def arrow_sample(source: str, data: Any, reading: Reading) -> Sample:
    """Return the sample of a polars or Arrow table or column, whose result is one like it."""
    table, is_column = to_table(data)
    sample = frame_sample(source, to_frame(table), reading)

    def restore(result: Any, mask: RowMask) -> Any:
        moved = table.filter(mask.index) if mask.dropped else table
        for name, values in zip(sample.names, computed(result, reading).T, strict=True):
            if name not in result.attrs.get(KEPT, ()):
                j, column = table.column_names.index(name), pa.array(values)
                if reading.keeps_types:
                    column = column.cast(table.field(j).type)
                moved = moved.set_column(j, name, column)
        return in_kind(moved, data, is_column)

    return replace(sample, restore=restore)


def as_frame(source: str, data: Any) -> Any:
    """Return rows, columns or a frame as a new frame, which messages call ``source``."""
    try:
        frame = pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{source} is not a table: {error}. Give rows of equal length.") from None
    frame.attrs = {"source": source}
    return frame


def components_of(
    frame: Any, reading: Reading, pieces: Callable[[], Iterable[Any]] = tuple
) -> Labels:
    """Return the columns that are asked for, or else the variables other than the weights."""
    numeric = numeric_columns(frame, reading, pieces)
    if reading.columns is None:
        labels = list(map(str, frame.columns))
        lead = leading_columns(labels, lambda label: frame.iloc[:2, labels.index(label)])
        numeric = tuple(label for label in numeric if label not in lead.values())
    names = tuple(numeric[j] for j in components(numeric, reading, table_name(frame)))
    if not names:
        raise InputError(f"{table_name(frame)} has no column of numbers but the weights or labels.")
    check_size(len(names))
    return names


def typed_variables(frame: Any, reading: Reading) -> Labels:
    """Return the columns that are held in their own types too, since they may not move."""
    dtypes = frame.dtypes.items() if reading.carries_types else ()
    return (
        *reading.keep,
        *(str(k) for k, dtype in dtypes if dtype.kind != "f" or dtype.itemsize != 8),
    )


def others_of(
    frame: Any, names: Labels, with_index: bool, kept: Labels
) -> tuple[dict[str, Any], Labels]:
    """Return the index and every column that does not move, by label; and all the labels."""
    others: dict[str, Any] = {}
    index, order, taken = frame.index, [], set(map(str, frame.columns))
    for level, name in enumerate(index.names if with_index else ()):
        fallback = "sample" if index.nlevels == 1 else f"level_{level}"
        order.append(free_label(fallback if name is None else str(name), {*taken, *others}))
        others[order[-1]] = index.get_level_values(level)
    chosen = set(names)
    for j, label in enumerate(map(str, frame.columns)):
        order.append(label if label in chosen else free_label(label, others))
        if label not in chosen or label in kept:
            others[order[-1]] = frame.iloc[:, j]
    return others, tuple(order)


def has_index(frame: Any) -> bool:
    """Tell whether a table's index does more than count its rows."""
    return frame.index.names != [None] or not frame.index.equals(pd.RangeIndex(len(frame)))


def carried(column: Any) -> tuple[Reader, ColumnType]:
    """Return a column in the form that it travels in, and the type that restores it."""
    column = pd.Series(column)
    array = to_arrow(column)
    found = ColumnType.of(array, is_nullable(column))
    return Reader(partial(_rows, array, found), (len(column),), found.dtype), found


def _rows(column: Any, found: ColumnType, rows: range) -> NDArray[Any]:
    return found.to_numpy(column[rows.start : rows.stop])


def replaced(names: Labels, kept: Labels, frame: Any, values: NDArray[Any]) -> Any:
    """Return a copy of a frame, with new values in those variables that are not ``kept``."""
    frame = frame.copy()
    place = {str(label): j for j, label in enumerate(frame.columns)}
    for j, name in enumerate(names):
        if name not in kept:
            frame.isetitem(place[name], values[:, j])
    return frame
