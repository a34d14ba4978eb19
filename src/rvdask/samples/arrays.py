"""NumPy's and Dask's arrays as tables, and those that are read from a file."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.target import check_size, default_names
from rvdask.engine import dask_input
from rvdask.engine.graphs import Feed
from rvdask.io.labels import Labels, check_unique
from rvdask.samples.kept import Kept
from rvdask.samples.table import Reader, Request, Table


def matrix_table(source: str, values: Any, labels: Labels | None, request: Request) -> Table:
    """Return the table of a matrix, or of a vector as one column. Its result is not restored."""
    check_shape(source, values.shape)
    if values.dtype.kind not in "fiubOUST":
        raise InputError(f"{source} holds values of type {values.dtype}. Give real numbers.")
    if isinstance(values, Reader) and len(values.shape) == 1:
        values = Reader(values.read, (*values.shape, 1), values.dtype, values.step)
    elif len(values.shape) == 1:
        values = values[:, None]
    width, given = values.shape[1], request.options.names or ()
    if not request.options.has("columns"):
        check_size(width - 1)  # One column may be the weights.
    names_all = len(given) == width and set(request.options.columns or ()) <= set(given)
    labels = labels or (given if names_all else default_names(width))
    check_unique(labels, source)
    return Table(source, values, labels, request.components(labels, source), order=labels)


def check_shape(source: str, shape: tuple[int, ...]) -> None:
    """Refuse what is not a row for each point."""
    if len(shape) not in (1, 2) or 0 in shape:
        pick = " Pick one batch, or reshape it." if len(shape) > 2 else ""
        raise InputError(
            f"{source} has shape {shape}. A sample has a row for each point, and a column for "
            f"each component.{pick}"
        )


def array_table(array: Any, request: Request, labels: Labels | None = None) -> Table:
    """Return the table of a NumPy or Dask array, whose result is an array like it."""
    array = sized(array, request) if dask_input.is_dask(array) else _as_numpy(array)
    table = matrix_table("The sample", array, labels, request)
    return replace(table, restore=partial(_restored, table, array.ndim, request.workers))


def sized(array: Any, request: Request) -> Any:
    """Return a Dask array with its chunk sizes known, which takes a pass if they are not."""
    if not any(map(math.isnan, array.shape)):
        return array
    shapes = request.engine.each(
        np.shape, Feed(*dask_input.graph_of(array)), title="count rows", size=0
    )
    return dask_input.with_chunks(array, shapes)


def _as_numpy(array: Any) -> Any:
    if hasattr(array, "toarray"):
        array = array.toarray()
    try:
        return array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)
    except (TypeError, ValueError) as error:
        raise InputError(f"The sample is not a table: {error} Give rows of equal length.") from None


def _restored(table: Table, ndim: int, workers: int | None, result: Any, kept: Kept) -> Any:
    """Put the corrected columns back among the others."""
    moved = (
        result.data
        if dask_input.is_dask(table.values)
        else dask_input.in_memory(result.data, workers)
    )
    if table.names != table.labels:
        place = {label: j for j, label in enumerate(table.labels)}
        chosen = [place.pop(name) for name in table.names]
        others = list(place.values())
        moved = np.concatenate([moved, table.values[:, others][kept.index]], axis=1)
        moved = moved[:, np.argsort(chosen + others)]
    return moved if ndim == 2 else moved[:, 0]
