"""A user's data as it came in, with the new weights of a result."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from rvdask.core.interchange import is_arrow
from rvdask.core.schema import users_attributes
from rvdask.options.reading import Reading
from rvdask.sample.labelled import without_children
from rvdask.sample.runs import RowMask, is_dask
from rvdask.sample.sample import Sample, computed


def with_new_weights(
    data: Any, sample: Sample, reading: Reading, label: str, result: Any, mask: RowMask
) -> Any:
    """Return ``data`` with the column ``label`` of a result. A bare array becomes a ``DataArray``.

    A new column comes first in a table, where no reader takes it for a variable unasked.
    """
    weights = result[label]
    if hasattr(data, "coords") and not (sample.batches and mask.dropped):
        return _labelled(data, sample, reading, weights, result.attrs, mask)
    if is_arrow(data):
        return _arrow(data, label, computed(weights, reading), mask)
    if sample.updated:
        return sample.updated(partial(_with_column, label), weights.data, mask)
    if hasattr(data, "iloc") or isinstance(data, Mapping):
        import pandas as pd

        kept = pd.DataFrame(data).iloc[mask.index]
        frame = _with_column(label, kept, computed(weights, reading))
        frame.attrs = users_attributes(frame.attrs) | result.attrs
        return dict(frame.items()) if isinstance(data, Mapping) else frame
    if isinstance(data, str) or is_dask(data) or sample.row_dims:
        return result
    return result.load(scheduler="threads", num_workers=reading.workers)


def _with_column(label: str, frame: Any, values: Any) -> Any:
    frame, labels = frame.copy(), list(map(str, frame.columns))
    if label in labels:
        frame.isetitem(labels.index(label), values)
    else:
        frame.insert(0, label, values)
    return frame


def _arrow(data: Any, label: str, values: Any, mask: RowMask) -> Any:
    from rvdask.files.arrow import in_kind, to_table

    table, is_column = to_table(data)
    table = table.filter(mask.index) if mask.dropped else table
    if label in table.column_names:
        return in_kind(table.set_column(table.column_names.index(label), label, [values]), data)
    like = data.to_frame() if is_column and hasattr(data, "to_frame") else data
    return in_kind(table.add_column(0, label, [values]), like)


def _labelled(
    data: Any,
    sample: Sample,
    reading: Reading,
    weights: Any,
    figures: Mapping[str, Any],
    mask: RowMask,
) -> Any:
    data = without_children(data)
    if hasattr(data, "data_vars") and "rvdask_format" in data.attrs:
        data = data[["samples"]]  # The other variables of a store describe its old target.
    values = weights.data if data.chunks else computed(weights, reading)
    data = data.isel({sample.row_dims[-1]: mask.index}).drop_vars(weights.name, errors="ignore")
    data = data.assign_coords({weights.name: (sample.row_dims, values)}).copy(deep=False)
    arrays = data.data_vars.values() if hasattr(data, "data_vars") else ()
    for part in (data, *(array for array in arrays if sample.row_dims[-1] in array.dims)):
        part.attrs = users_attributes(part.attrs) | dict(figures)
    return data
