"""A sample's weights, as one more of its columns."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from rvdask.core.errors import InputError, suggestion
from rvdask.engine.dask_input import is_dask
from rvdask.samples.arrays import sized
from rvdask.samples.table import Request, Table, floats, free_label, rows_of


def with_weights(table: Table, request: Request) -> tuple[Table, str | None]:
    """Return a table that has the weights as one of its columns, and that column's label."""
    labels, given = [*table.labels, *table.extras], request.options.weights
    if given is None or request.weights_in(labels):
        return table, request.weights_in(labels)
    weights, index = _values_and_index(given, labels, request)
    weights = sized(weights, request) if is_dask(weights) else floats(np.asanyarray(weights))
    if index is not None:
        weights = weights[_positions(index, table, request.options.input)]
    if weights.shape != table.values.shape[:1]:
        raise InputError(
            f"weights has shape {weights.shape}, but {table.source} has "
            f"{table.values.shape[0]:,} rows. Give one weight for each."
        )
    label = free_label("weights", labels)
    extras = {**table.extras, label: weights}
    return replace(table, extras=extras, order=(*table.order, label)), label


def _values_and_index(given: Any, labels: list[str], request: Request) -> tuple[Any, Any]:
    if hasattr(given, "coords"):
        return given.data, next(iter(given.indexes.values()), None)
    if hasattr(given, "to_frame") and hasattr(given, "loc"):
        series = given.compute() if is_dask(given) else given
        return series, series.index
    if not isinstance(given, str):
        return given, None
    from rvdask.io.matrices import read_vector

    try:
        vector = read_vector("weights", given, request.options.storage_options)
    except InputError as error:
        hint = suggestion(given, labels)
        raise InputError(f"weights names no column of the sample.{hint} {error}") from None
    return vector.values, vector.labels


def _positions(labels: Any, table: Table, sample: Any) -> Any:
    """Return where each row's weight is: by label if the rows have any, and else by position."""
    import pandas as pd

    index, rows = (
        pd.Index(labels) if type(labels) is tuple else labels,
        range(table.values.shape[0]),
    )
    is_labelled = (
        hasattr(sample, "to_frame") or hasattr(sample, "iloc") or hasattr(sample, "coords")
    )
    if isinstance(sample, pd.DataFrame | pd.Series):
        owners = [sample.index]
    elif is_labelled or (table.extras and not index.equals(pd.RangeIndex(len(index)))):
        # Any column may be the rows' labels, and an index that only counts them is not kept.
        owners = [pd.Index(rows_of(column, rows)) for column in table.extras.values()]
        owners = [owner for owner in owners if owner.is_unique or owner.equals(index)]
        owners += [pd.RangeIndex(len(rows))] * (index.dtype.kind in "iu")
    else:
        return slice(None)
    found = [at for owner in owners if (at := _lookup(owner, index)) is not None]
    if found and (owners[0].equals(index) or all(np.array_equal(at, found[0]) for at in found)):
        return found[0]
    raise InputError(
        "The index of weights does not match the sample's, or does so in two ways. Make them "
        "agree, or give an array."
    )


def _lookup(rows: Any, index: Any) -> Any:
    """Return where the rows' labels are in an index, or None if some are not."""
    if rows.dtype != index.dtype and rows.nlevels == index.nlevels == 1:
        rows, index = rows.astype(str), index.astype(str)  # Dates in a file are text.
    if index.equals(rows):
        return np.arange(len(rows))
    return index.get_indexer(rows) if index.is_unique and rows.isin(index).all() else None
