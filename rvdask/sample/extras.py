"""The columns of an input that `correct` carries over unchanged."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError, note
from rvdask.core.labels import hint_among
from rvdask.core.layout import Span
from rvdask.files.store.column_types import ColumnType
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns
from rvdask.options.reading import Reading
from rvdask.sample.runs import (
    LastCallCache,
    RowMask,
    across_runs,
    rows_of,
    storable,
    storable_dtype,
)
from rvdask.sample.sample import Sample

#: The whole days that nanoseconds since 1970 can reach.
_FIRST_DAY, _LAST_DAY = np.datetime64("1677-09-22"), np.datetime64("2262-04-10")


def carried_columns(
    sample: Sample, mask: RowMask, weight_scale: float, kept: Sequence[int] = ()
) -> ExtraColumns:
    """Return the remaining rows of all that is not a variable, in the input's order.

    The ``kept`` variables are among them too, in their own types.
    """
    band = LastCallCache(partial(rows_of, sample.values))
    places = {label: j for j, label in enumerate(sample.labels)}
    moved = set(sample.names) - {sample.names[j] for j in kept}
    if len(sample.shape) > 2:  # A table's columns that count its lines are the result's dims.
        moved |= set(sample.schema.dims)
    columns = {}
    for label in dict.fromkeys(sample.all_labels):
        if label in moved:
            continue
        if label in sample.extras:
            dtype, read = sample.extras[label].dtype, partial(rows_of, sample.extras[label])
        elif label in places:
            dtype = sample.types.get(label, sample.values).dtype
            read = partial(_column_of, band, places[label], dtype)
        else:
            continue
        if mask.dropped:
            read = partial(across_runs, partial(mask.read_run, read), mask.places)
        column, original = ExtraColumn.of_rows(storable_dtype(dtype), read), sample.types.get(label)
        if column.dtype.kind == "M" and not _are_xarrays_times(column, mask.places):
            column = _times_as_text(column)
        elif original and original.is_needed(column.dtype):
            column = replace(column, original=original)
        if sample.batches and not mask.dropped:
            column = replace(column, read=partial(_in_batches, column, sample.n), batched=True)
        columns[label] = column
    return ExtraColumns(columns, sample.weights, weight_scale, sample.all_labels)


def _in_batches(column: ExtraColumn, n: int, span: Span) -> NDArray[Any]:
    return column.rows(span.flat(n)).reshape(span.shape)


def _are_xarrays_times(column: ExtraColumn, starts: Sequence[int]) -> bool:
    """Tell whether xarray can decode some times: it refuses a store with one such as 9999-12-31."""
    runs = (column.rows(range(*ends)) for ends in pairwise(starts) if ends[0] < ends[1])
    days = (times.astype("M8[D]") for times in runs)
    return not any(((run < _FIRST_DAY) | (run > _LAST_DAY)).any() for run in days)


def _times_as_text(column: ExtraColumn) -> ExtraColumn:
    import pyarrow as pa

    original = ColumnType(pa.from_numpy_dtype(column.dtype), has_missing=True)
    as_text = ExtraColumn.of_rows(np.dtype(object), partial(_texts_of, column, original))
    return replace(as_text, original=original)


def _texts_of(column: ExtraColumn, original: ColumnType, rows: range) -> NDArray[Any]:
    import pyarrow as pa

    return original.to_text(pa.array(column.rows(rows)))


def kept_columns(sample: Sample, names: Sequence[str], reading: Reading) -> list[int]:
    """Return the variables that ``keep`` names, as the sample or the target's ``names`` do."""
    places = {name: j for labels in (sample.names, names) for j, name in enumerate(labels)}
    known = [*places, *sample.all_labels]
    for name in (name for name in reading.keep if name not in places):
        if name not in known:
            hint = hint_among(name, dict.fromkeys(known))
            raise InputError(f"keep names {name!r}, which {sample.source} lacks.{hint}")
        note(f"{name!r} stays as it is, but is no part of the target unless columns names it.")
    kept = sorted({places[name] for name in reading.keep if name in places})
    if len(kept) == len(names):
        raise InputError("keep names every variable, so nothing could move. Keep fewer.")
    return kept


def _column_of(band: LastCallCache, j: int, dtype: np.dtype[Any], rows: range) -> NDArray[Any]:
    with np.errstate(invalid="ignore"):  # A missing value is in a row that is dropped.
        return storable(np.asarray(band(rows))[:, j].astype(dtype, copy=False))
