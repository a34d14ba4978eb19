"""xarray's arrays and datasets as tables, in memory, on Dask or in a Zarr store."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.io.labels import Labels, listed
from rvdask.samples.arrays import array_table, check_shape, matrix_table
from rvdask.samples.kept import Kept
from rvdask.samples.table import Reader, Request, Table, free_label, plain, plain_dtype

#: Attributes that describe a result of ours, and are no longer true of its correction.
_STALE = ("seed", "max_error", "tolerance", "moved", "shortfall", "rvdask_job")
#: So many rows at a time show which variables are dates or ids.
_HEAD_ROWS = 2**14


def labelled_table(data: Any, request: Request) -> Table:
    """Return the table of a ``DataArray`` or a ``Dataset``, whose result is one like it."""
    if hasattr(data, "data_vars"):
        return _dataset_table(data, request)
    array = _rows_first("The sample", data)
    table = _with_coordinates(array_table(array.data, request, _labels(array)), array)

    def restore(result: Any, kept: Kept) -> Any:
        moved = array[kept.index].copy(deep=False, data=table.restore(result, kept))
        moved.encoding = {}  # A packing into integers would undo the correction.
        moved.attrs = {k: v for k, v in array.attrs.items() if k not in _STALE} | result.attrs
        return moved.transpose(*data.dims)

    return replace(table, restore=restore)


def stored_table(source: str, dataset: Any, request: Request) -> Table:
    """Return the table of a lazily opened ``Dataset``, without loading it."""
    name = _matrix_in(source, dataset)
    if name is None:
        names = _components_in(source, dataset, request)
        variables = [dataset[name].variable for name in names]
        shape = (len(variables[0]), len(names))
        values = Reader(partial(_stacked, variables), shape, np.float64, _step(variables[0]))
        labels: Labels | None = tuple(map(str, names))
        rest = _beside(dataset, names, variables[0].dims[0])[names[0]]
    else:
        rest = _rows_first(source, _beside(dataset, [name], _row_dim(dataset[name]))[name])
        variable, labels = rest.variable, _labels(rest)
        values = Reader(partial(_read, variable), rest.shape, rest.dtype, _step(variable))
    return _with_coordinates(matrix_table(source, values, labels, request), rest)


def _dataset_table(dataset: Any, request: Request) -> Table:
    if "rvdask_format" in dataset.attrs:  # Its other variables describe the old target.
        dataset = dataset[["samples"]].drop_attrs(deep=False)
    name = _matrix_in("The sample", dataset)
    names = [name] if name is not None else _components_in("The sample", dataset, request)
    dim = _row_dim(dataset[names[0]])
    whole = _beside(dataset, names, dim)
    array = whole[name] if name is not None else whole[names].to_dataarray("component").T
    table = labelled_table(array, request)

    def restore(result: Any, kept: Kept) -> Any:
        moved = table.restore(result, kept).variable
        changed = {name: moved} if name is not None else {}
        for j, column in enumerate(() if changed else names):
            changed[column] = (dim, moved[:, j].data, dataset[column].attrs)
        return dataset.isel({dim: kept.index}).assign(changed)

    return replace(table, restore=restore)


def _matrix_in(source: str, dataset: Any) -> Hashable | None:
    """Return the variable that is the whole sample, or None if each is one column."""
    if "samples" in dataset.data_vars:
        return "samples"
    matrices: list[Hashable] = [name for name, v in dataset.data_vars.items() if v.ndim > 1]
    if len(matrices) > 1:
        raise InputError(
            f"{source} holds several arrays that could be the sample: "
            f"{listed(map(str, matrices))}. Give one of them, or its path within the store."
        )
    return matrices[0] if matrices else None


def _components_in(source: str, dataset: Any, request: Request) -> list[Hashable]:
    import pandas as pd

    from rvdask.samples.frames import components_of

    vectors = {name: v.variable for name, v in dataset.data_vars.items() if v.ndim == 1}
    wanted = request.options.columns
    dims = {v.dims for name, v in vectors.items() if wanted is None or str(name) in wanted}
    if len(dims) > 1 or not vectors:
        raise InputError(
            f"The variables of {source} do not lie along one dim. Pick some that do with columns."
        )
    along = {str(name): name for name, v in vectors.items() if not dims or v.dims in dims}

    def pieces() -> Iterator[Any]:
        for start in range(0, len(vectors[next(iter(along.values()))]), _HEAD_ROWS):
            rows = range(start, start + _HEAD_ROWS)
            piece = pd.DataFrame({label: _read(vectors[n], rows) for label, n in along.items()})
            piece.attrs["source"] = source
            yield piece

    check_shape(source, vectors[next(iter(along.values()))].shape)
    return [along[label] for label in components_of(next(pieces()), request, pieces)]


def _beside(dataset: Any, names: list[Hashable], dim: Hashable) -> Any:
    """Make coordinates of the other variables that have a value for each row."""
    others = [name for name, v in dataset.data_vars.items() if v.dims == (dim,)]
    return dataset.set_coords([name for name in others if name not in names])


def _row_dim(array: Any) -> Hashable:
    last_first = array.dims[0] == "component" and array.ndim == 2
    dim: Hashable = "sample" if "sample" in array.dims else array.dims[last_first]
    return dim


def _rows_first(source: str, array: Any) -> Any:
    check_shape(source, array.shape)
    dim = _row_dim(array)
    return array if array.dims[0] == dim else array.transpose(dim, ...)


def _labels(array: Any) -> Labels | None:
    if array.ndim == 1:
        return None if array.name is None else (str(array.name),)
    dim = array.dims[1]
    return tuple(plain(array[dim].values.astype(object))) if dim in array.coords else None


def _with_coordinates(table: Table, array: Any) -> Table:
    extras: dict[str, Any] = {}
    for name, coordinate in array.coords.items():
        if coordinate.dims == array.dims[:1]:
            variable, label = coordinate.variable, free_label(str(name), [*table.labels, *extras])
            if variable.chunks and plain_dtype(variable.dtype) == variable.dtype != object:
                extras[label] = variable.data
            else:
                read: Callable[[range], Any] = partial(_read_plain, variable)
                extras[label] = Reader(read, variable.shape, plain_dtype(variable.dtype))
    return replace(table, extras=extras, order=(*extras, *table.order))


def _step(variable: Any) -> int:
    return int(variable.encoding.get("preferred_chunks", {}).get(variable.dims[0], 1))


def _read(variable: Any, rows: range) -> NDArray[Any]:
    return np.asarray(variable[rows.start : rows.stop].values)


def _read_plain(variable: Any, rows: range) -> NDArray[Any]:
    return plain(_read(variable, rows))


def _stacked(variables: list[Any], rows: range) -> NDArray[Any]:
    return np.column_stack([_read(variable, rows) for variable in variables])
