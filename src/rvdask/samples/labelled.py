"""xarray's arrays and datasets as samples, in memory, on Dask or in a Zarr store."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.core.layout import Layout
from rvdask.io.labels import Labels, listed
from rvdask.options import Options
from rvdask.samples.arrays import array_sample
from rvdask.samples.mask import RowMask
from rvdask.samples.origin import Origin
from rvdask.samples.reading import Reader, plain, plain_dtype, rows_of
from rvdask.samples.sample import Sample, check_readable, check_shape, free_label, matrix_sample

#: Attributes that describe a result of ours, and are no longer true of its correction.
_STALE = ("seed", "max_error", "tolerance", "moved", "shortfall", "rvdask_job")
#: So many rows at a time show which variables are dates or ids.
_HEAD_ROWS = 2**14


def labelled_sample(source: str, data: Any, options: Options, stored: bool = False) -> Sample:
    """Return the sample of a ``DataArray`` or a ``Dataset``, whose result is one like it.

    A ``stored`` dataset is never loaded, and its result stays a lazy ``DataArray``.
    """
    if not hasattr(data, "data_vars"):
        return replace(_array_sample(source, data, options), origin=Origin.of_xarray(data, data))
    # The other variables of one of our stores describe its target.
    dataset = data[["samples"]].drop_attrs(deep=False) if "rvdask_format" in data.attrs else data
    matrix = _matrix_in(source, dataset)
    names = [matrix] if matrix is not None else _components_in(source, dataset, options)
    dim = _row_dims(source, dataset[names[0]])[-1]
    others = [name for name, v in dataset.data_vars.items() if v.dims == (dim,)]
    whole = dataset.set_coords([name for name in others if name not in names])
    if stored:
        return _stored_sample(source, [whole[name].transpose(dim, ...) for name in names], options)
    array = whole[matrix] if matrix is not None else whole[names].to_dataarray("component").T
    sample = _array_sample(source, array, options)

    def restore(result: Any, mask: RowMask) -> Any:
        moved = sample.restore(result, mask).variable
        changed = {matrix: moved} if matrix is not None else {}
        for j, column in enumerate(() if changed else names):
            if str(column) not in (options.keep or ()):
                changed[column] = (dim, moved[:, j].data, dataset[column].attrs)
        return dataset.isel({dim: mask.index}).assign(changed)

    return replace(sample, restore=restore, origin=Origin.of_xarray(data, array))


def _array_sample(source: str, data: Any, options: Options) -> Sample:
    rows = _row_dims(source, data)
    array = _in_chunks(source, data, rows).transpose(*rows, ...)
    sample = array_sample(source, array.data, options, _axes(array, len(rows)))

    def restore(result: Any, mask: RowMask) -> Any:
        moved = array[mask.index].copy(deep=False, data=sample.restore(result, mask))
        moved.encoding = {}  # A packing into integers would undo the correction.
        moved.attrs = {k: v for k, v in array.attrs.items() if k not in _STALE} | result.attrs
        return moved.transpose(*data.dims)

    return replace(sample, extras=_coordinates(array, rows, sample), restore=restore)


def _in_chunks(source: str, array: Any, rows: tuple[Hashable, ...]) -> Any:
    """Hand Dask an array that was opened with ``chunks=None``, which would be loaded whole."""
    if array.encoding.get("engine") != "rvdask" or array.chunks or array.variable._in_memory:
        return array
    steps = {dim: array.encoding["preferred_chunks"].get(dim, -1) for dim in array.dims}
    count, step = (math.prod(sizes[dim] for dim in rows) for sizes in (array.sizes, steps))
    check_readable(source, Layout(count, (1,), chunk_rows=step if step > 0 else None))
    return array.chunk(steps)


def _stored_sample(source: str, arrays: list[Any], options: Options) -> Sample:
    """Return the sample of one matrix, or of some vectors as its columns."""
    first, variables = arrays[0], [array.variable for array in arrays]
    check_shape(source, first.shape)
    step = int(first.encoding.get("preferred_chunks", {}).get(first.dims[0], 1))
    shape, dtype, axes = first.shape, first.dtype, _axes(first, 1)
    if first.ndim == 1:
        shape, dtype = (len(first), len(arrays)), np.float64
        axes = {"component": tuple(str(array.name) for array in arrays)}
    values = Reader(partial(_stacked, variables), shape, dtype, step)
    sample = matrix_sample(source, values, options, axes)
    return replace(sample, extras=_coordinates(first, first.dims[:1], sample))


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


def _components_in(source: str, dataset: Any, options: Options) -> list[Hashable]:
    from rvdask.samples.frames import as_frame, components_of

    vectors = {name: v.variable for name, v in dataset.data_vars.items() if v.ndim == 1}
    wanted = options.columns
    dims = {v.dims for name, v in vectors.items() if wanted is None or str(name) in wanted}
    if len(dims) > 1 or not vectors:
        raise InputError(
            f"The variables of {source} do not lie along one dim. Pick some that do with columns."
        )
    along = {str(name): name for name, v in vectors.items() if not dims or v.dims in dims}
    shape = vectors[next(iter(along.values()))].shape
    check_shape(source, shape)

    def pieces() -> Iterator[Any]:
        for start in range(0, shape[0], _HEAD_ROWS):
            rows = range(start, start + _HEAD_ROWS)
            yield as_frame(source, {label: rows_of(vectors[n], rows) for label, n in along.items()})

    return [along[label] for label in components_of(next(pieces()), options, pieces)]


def _row_dims(source: str, array: Any) -> tuple[Hashable, ...]:
    """Return the dim of the rows, after that of any batches."""
    dims: tuple[Hashable, ...] = array.dims
    if array.ndim > 2 and {"batch", "sample"} <= set(dims):
        return "batch", "sample"
    if array.ndim == 3 and dims[0] != "sample":
        return dims[:2]
    if "sample" in dims:
        return ("sample",)
    check_shape(source, array.shape)
    return dims[-1:] if dims[0] == "component" else dims[:1]


def _axes(array: Any, row_ndim: int) -> dict[str, Labels] | None:
    """Return the labels of each dim of a row, unless it has just one and that has none."""
    dims = array.dims[row_ndim:]
    if not dims:
        return None if array.name is None else {"component": (str(array.name),)}
    if len(dims) == 1 and dims[0] not in array.coords:
        return None
    return {str(dim): tuple(plain(array[dim].values.astype(object))) for dim in dims}


def _coordinates(array: Any, rows: tuple[Hashable, ...], sample: Sample) -> dict[str, Any]:
    """Return the coordinates that have a value for each row."""
    extras: dict[str, Any] = {}
    for name, coordinate in array.coords.items():
        if coordinate.dims in (rows, rows[-1:]):
            variable, label = coordinate.variable, free_label(str(name), [*sample.labels, *extras])
            if rows[1:]:
                variable = variable.set_dims({dim: array.sizes[dim] for dim in rows}).stack(_=rows)
            if variable.chunks and plain_dtype(variable.dtype) == variable.dtype != object:
                extras[label] = variable.data
            else:
                read = partial(_plain_rows, variable)
                extras[label] = Reader(read, variable.shape, plain_dtype(variable.dtype))
    return extras


def _plain_rows(variable: Any, rows: range) -> NDArray[Any]:
    return plain(rows_of(variable, rows))


def _stacked(variables: list[Any], rows: range) -> NDArray[Any]:
    return np.column_stack([rows_of(variable, rows) for variable in variables])
