"""xarray's arrays and datasets as samples, in memory, on Dask or in a Zarr store."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.core.grid import Grid
from rvdask.core.labels import Labels, hint_among, listed
from rvdask.core.layout import Layout
from rvdask.core.recorded_job import REACHED
from rvdask.core.schema import BATCH, JOB, SAMPLE, SCHEMA, WEIGHTS, Schema, users_attributes
from rvdask.files.schema import schema_of_job
from rvdask.options.reading import Reading
from rvdask.sample.arrays import array_sample
from rvdask.sample.grids import grid_of, without_masked
from rvdask.sample.runs import Reader, RowMask, rows_of, storable, storable_dtype
from rvdask.sample.sample import (
    KEPT,
    Sample,
    check_readable,
    check_shape,
    free_label,
    matrix_sample,
)

#: The rows that are read at a time to find what a column holds.
_HEAD_ROWS = 2**14
#: Dims whose names say that they hold an ensemble's members, times, or places.
_MEMBERS = {"member", "members", "realization", "realisation", "ensemble", "ens", "number", "draw"}
_TIMES = {"time", "date"}
_PLACES = {"lat", "lon", "latitude", "longitude"}


def labelled_sample(source: str, data: Any, reading: Reading, stored: bool = False) -> Sample:
    """Return the sample of a ``DataArray`` or a ``Dataset``, whose result is one like it.

    A ``stored`` dataset is never loaded, and its result stays a lazy ``DataArray``.
    """
    if not hasattr(data, "data_vars"):
        return _array_sample(source, data, recorded_schema(source, data), reading)
    # The other variables of one of our stores describe its target.
    dataset = data[["samples"]].drop_attrs(deep=False) if "rvdask_format" in data.attrs else data
    matrices = _matrices_in(source, dataset, reading.dim)
    if len(matrices) > 1:
        return _fields_sample(source, dataset, matrices, reading, stored)
    matrix = matrices[0] if matrices else None
    names = [matrix] if matrix is not None else _components_in(source, dataset, reading)
    recorded = recorded_schema(source, dataset[names[0]], data)
    dim = dims_of(source, dataset[names[0]], recorded, reading.dim).rows[-1]
    others = [name for name, v in dataset.data_vars.items() if v.dims == (dim,)]
    whole = dataset.set_coords([name for name in others if name not in names])
    if stored:
        return _stored_sample(source, [whole[name] for name in names], recorded, reading)
    array = whole[matrix] if matrix is not None else whole[names].to_dataarray("component").T
    sample = _array_sample(source, array, recorded, reading)
    if matrix is None:  # Its variables are a table's columns.
        sample = replace(sample, grid=None)

    def restore(result: Any, mask: RowMask) -> Any:
        moved = sample.restore(result, mask).variable
        changed = {matrix: moved} if matrix is not None else {}
        for j, column in enumerate(() if changed else names):
            if str(column) not in result.attrs.get(KEPT, ()):
                changed[column] = (dim, moved[:, j].data, dataset[column].attrs)
        corrected = dataset.isel({dim: mask.index}).assign(changed)
        corrected.attrs = users_attributes(dataset.attrs)
        return corrected

    return replace(sample, restore=restore)


def without_children(data: Any) -> Any:
    """Return the dataset of a ``DataTree``'s node, and any other of xarray's objects as it is."""
    return data.to_dataset() if hasattr(type(data), "children") else data


def _fields_sample(
    source: str, dataset: Any, names: list[Hashable], reading: Reading, stored: bool
) -> Sample:
    """Return the sample whose variables are the cells of several arrays."""
    recorded = recorded_schema(source, dataset[names[0]], dataset)
    dims = dims_of(source, dataset[names[0]], recorded, reading.dim)
    rows, count = dims.rows, math.prod(dataset.sizes[dim] for dim in dims.rows)
    whole = dataset.set_coords([n for n, v in dataset.data_vars.items() if v.dims == rows[-1:]])
    arrays = [_in_chunks(source, whole[name], rows).transpose(*rows, ...) for name in names]
    grid, batches = grid_of(arrays, rows, dataset.attrs), len(arrays[0]) if rows[1:] else None
    cells: Any
    if stored and not batches:
        read = partial(_stacked, [array.variable for array in arrays])
        cells = Reader(read, (count, len(grid.kept)), np.float64)
    else:
        cells = np.concatenate([array.data.reshape(count, -1) for array in arrays], axis=1)
    grid, values = without_masked(source, grid, cells, recorded is not None)
    opened = matrix_sample if stored else array_sample
    sample = opened(source, values, reading, {"component": grid.names}, batches)

    def restore(result: Any, mask: RowMask) -> Any:
        moved = dataset.isel({rows[0]: mask.index}).copy()
        for array, data in zip(arrays, grid.spread(sample.restore(result, mask)), strict=True):
            variable = _moved(array, data, result, mask).variable
            moved[array.name] = variable.transpose(*dataset[array.name].dims)
        return moved

    found = replace(_described(sample, arrays[0], dims, recorded), grid=grid)
    return found if stored else replace(found, restore=restore)


def recorded_schema(source: str, array: Any, dataset: Any = None) -> Schema | None:
    """Return the schema in an array's attributes. Its dataset may add the target it reached."""
    attributes = array.attrs if dataset is None else dataset.attrs | array.attrs
    schema = Schema.from_records(attributes, source)
    if schema is None and (schema := schema_of_job(attributes.get(JOB))):
        schema = replace(schema, tolerance=attributes.get("tolerance"))
    if schema is None or schema.job is None or dataset is None:
        return schema
    reached = {name: dataset[name].data for name in REACHED.values() if name in dataset}
    return replace(schema, job=replace(schema.job, arrays={**schema.job.arrays, **reached}))


def _array_sample(source: str, data: Any, recorded: Schema | None, reading: Reading) -> Sample:
    dims = dims_of(source, data, recorded, reading.dim)
    array = _in_chunks(source, data, dims.rows).transpose(*dims.rows, *dims.variables)
    count = math.prod(array.shape[: len(dims.rows)])
    values = array.data.reshape(count, -1) if len(dims.rows) > 1 or array.ndim > 2 else array.data
    batches = len(array) if len(dims.rows) > 1 else None
    grid, axes, values = _on_grid(source, array, dims, recorded, values)
    sample = array_sample(source, values, reading, axes, batches)

    def restore(result: Any, mask: RowMask) -> Any:
        moved = sample.restore(result, mask)
        moved = grid.spread(moved)[0] if grid else moved
        return _moved(array, moved, result, mask).transpose(*data.dims)

    return replace(_described(sample, array, dims, recorded), restore=restore, grid=grid)


def _moved(array: Any, values: Any, result: Any, mask: RowMask) -> Any:
    """Return an array with the values of a result, and with what that records."""
    moved = array[mask.index].copy(deep=False, data=values)
    moved.encoding = {}  # A packing into integers would undo the correction.
    moved.attrs = users_attributes(array.attrs) | result.attrs
    return moved


def _on_grid(
    source: str, array: Any, dims: Dims, recorded: Schema | None, cells: Any
) -> tuple[Grid | None, dict[str, Labels] | None, Any]:
    """Return an array's grid, unless it is a table or one of our own kinds; its axes; its rows."""
    made_on = Grid.of_job(recorded.job) if recorded else None
    has_cells = dims.variables and SAMPLE not in dims.variables and 0 not in array.shape
    if not has_cells or (recorded and not made_on):
        return None, _axes(array, dims), cells
    if made_on and array.name == "samples" and len(made_on.fields) == 1:  # As a store calls it.
        array = array.rename(made_on.fields[0].name)
    grid = grid_of([array], dims.rows)
    if grid.is_plain:
        return None, _axes(array, dims), cells
    grid, values = without_masked(source, grid, cells, recorded is not None)
    is_unlabelled = grid.is_vector and not grid.is_masked and _axes(array, dims) is None
    return grid, None if is_unlabelled else {"component": grid.names}, values


def _described(sample: Sample, array: Any, dims: Dims, recorded: Schema | None) -> Sample:
    """Return an array's sample with its coordinates, and with what it records of itself."""
    sample = _with_coordinates(sample, array, dims.rows)
    if recorded is None:  # Arithmetic may have dropped the attributes, but keeps coordinates.
        return sample.described(weights=WEIGHTS if WEIGHTS in sample.extras else None)
    if dims.rows == (BATCH,):  # Each row is a figure of one batch, or one row of it.
        return sample.described(weights=recorded.weights, units="rows")
    return sample.recorded_as(recorded)


def _in_chunks(source: str, array: Any, rows: tuple[Hashable, ...]) -> Any:
    """Hand Dask an array that was opened with ``chunks=None``, which would be loaded whole."""
    if array.encoding.get("engine") != "rvdask" or array.chunks or array.variable._in_memory:
        return array
    steps = {dim: array.encoding["preferred_chunks"].get(dim, -1) for dim in array.dims}
    count, step = (math.prod(sizes[dim] for dim in rows) for sizes in (array.sizes, steps))
    check_readable(source, Layout(count, (1,), chunk_rows=step if step > 0 else None))
    return array.chunk(steps)


def _stored_sample(
    source: str, arrays: list[Any], recorded: Schema | None, reading: Reading
) -> Sample:
    """Return the sample of one array, or of some vectors as its columns."""
    dims = dims_of(source, arrays[0], recorded, reading.dim)
    first = arrays[0].transpose(*dims.rows, *dims.variables)
    batches = len(first) if len(dims.rows) > 1 else None
    count, axes, dtype = math.prod(first.shape[: len(dims.rows)]), _axes(first, dims), first.dtype
    shape = count, math.prod(first.shape[len(dims.rows) :])
    check_shape(source, shape)
    variables = [first.variable, *(array.variable for array in arrays[1:])]
    if first.ndim == 1:
        shape, dtype = (count, len(arrays)), np.float64
        axes = {"component": tuple(str(array.name) for array in arrays)}
    step = int(first.encoding.get("preferred_chunks", {}).get(dims.rows[-1], 1))
    read = partial(_through_batches, variables[0]) if batches else partial(_stacked, variables)
    grid, values = None, Reader(read, shape, dtype, step)
    if first.ndim > 1:
        grid, axes, values = _on_grid(source, first, dims, recorded, values)
    sample = matrix_sample(source, values, reading, axes, batches)
    return replace(_described(sample, first, dims, recorded), grid=grid)


def _matrices_in(source: str, dataset: Any, dim: str | None) -> list[Hashable]:
    """Return the arrays that are the sample, or none if each variable is one column.

    Those that lack the rows' dim, and the bounds of a coordinate, only describe the grid.
    """
    if "samples" in dataset.data_vars:
        return ["samples"]
    bounds = {v.attrs.get("bounds") for v in dataset.variables.values()}
    found = {name: v for name, v in dataset.data_vars.items() if v.ndim > 1 and name not in bounds}
    if len(found) < 2:
        return list(found)
    having = (array for array in found.values() if dim in array.dims)
    widest = next(having, None) if dim else None
    widest = max(found.values(), key=lambda array: array.ndim) if widest is None else widest
    rows = dims_of(source, widest, recorded_schema(source, widest, dataset), dim).rows
    return [name for name, array in found.items() if set(rows) <= set(array.dims)]


def _components_in(source: str, dataset: Any, reading: Reading) -> list[Hashable]:
    from rvdask.sample.frames import as_frame, components_of

    vectors = {name: v.variable for name, v in dataset.data_vars.items() if v.ndim == 1}
    wanted = reading.columns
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

    return [along[label] for label in components_of(next(pieces()), reading, pieces)]


def _axes(array: Any, dims: Dims) -> dict[str, Labels] | None:
    """Return the labels of each dim of a row, unless it has just one and that has none."""
    if not dims.variables:
        name = array["component"].item() if "component" in array.coords else array.name
        return None if name is None else {"component": (str(name),)}
    if len(dims.variables) == 1 and not dims.variables.keys() & array.coords.keys():
        return None
    labels = {name: array[dim].values.astype(object) for dim, name in dims.variables.items()}
    return {name: tuple(storable(values)) for name, values in labels.items()}


def _with_coordinates(sample: Sample, array: Any, rows: tuple[Hashable, ...]) -> Sample:
    """Return a sample that carries the coordinates that have a value for each row."""
    extras: dict[str, Any] = {}
    types = {}
    for name, coordinate in array.coords.items():
        if set(coordinate.dims) in (set(rows), {rows[-1]}):
            # A store changes a label that is unsafe as a file's name.
            is_changed = SCHEMA in array.attrs and "long_name" in coordinate.attrs
            is_changed = is_changed and name not in rows
            label = coordinate.attrs["long_name"] if is_changed else str(name)
            variable, label = coordinate.variable, free_label(label, [*sample.labels, *extras])
            if rows[1:]:
                variable = variable.set_dims({dim: array.sizes[dim] for dim in rows}).stack(_=rows)
            if _holds_bytes(variable):
                from rvdask.sample.frames import carried

                extras[label], types[label] = carried(variable.values.astype(object))
            elif variable.chunks and storable_dtype(variable.dtype) == variable.dtype != object:
                extras[label] = variable.data
            else:
                read = partial(_storable_rows, variable)
                extras[label] = Reader(read, variable.shape, storable_dtype(variable.dtype))
    return replace(sample, extras=extras, types=types, row_dims=rows)


def _holds_bytes(variable: Any) -> bool:
    if variable.dtype != object:
        return bool(variable.dtype.kind == "S")
    return bytes in map(type, rows_of(variable, range(_HEAD_ROWS)))


def _storable_rows(variable: Any, rows: range) -> NDArray[Any]:
    return storable(rows_of(variable, rows))


def _stacked(variables: list[Any], rows: range) -> NDArray[Any]:
    return np.column_stack([rows_of(v, rows).reshape(len(rows), -1) for v in variables])


def _through_batches(variable: Any, rows: range) -> NDArray[Any]:
    """Read rows that are numbered through the batches."""
    n = variable.shape[1]
    batches = range(rows.start // n, (rows.stop - 1) // n + 1)
    parts = (variable[b, max(rows.start - b * n, 0) : rows.stop - b * n] for b in batches)
    return np.concatenate([np.asarray(part) for part in parts])


class Dims(NamedTuple):
    """An array's dims by what they hold.

    Attributes
    ----------
    rows
        That of the rows, after that of any batches.
    variables
        Those of one row, in order, each with the name that the sample's schema has for it.
    """

    rows: tuple[Hashable, ...]
    variables: dict[Hashable, str]


def dims_of(source: str, array: Any, recorded: Schema | None, dim: str | None) -> Dims:
    """Sort an array's dims, by its schema if it has one. ``dim`` names that of the rows."""
    dims = {str(name): name for name in array.dims}
    if dim is not None and dim not in dims:
        raise InputError(f"dim names {dim!r}, which {source} lacks.{hint_among(dim, dims)}")
    order = list(recorded.dims) if recorded else []
    if recorded and (grid := Grid.of_job(recorded.job)):
        order, recorded = list(grid.sizes), None
        dim = dim or (grid.row if grid.row in dims else None)
    known = _renamed(array, recorded) if recorded else {}
    role = {name: known.get(name, name) for name in dims}
    row = dim or _dim_of_rows(role)
    unknown = [name for name in dims if recorded and role[name] not in recorded.dims]
    if row is None or (dim is None and set(unknown) - {row, BATCH} and len(dims) > 2):
        raise InputError(
            f"{source} has the dims {listed(dims)}, and nothing shows what each holds. Name that "
            "of the rows, as in dim='member' (--dim member). The others are then the variables, "
            f"unless one is named {BATCH!r}."
        )
    rows = [name for name in dims if role[name] == BATCH and name != row] + [row]
    others = [name for name in dims if name not in rows]
    others.sort(key=lambda name: order.index(role[name]) if role[name] in order else -1)
    return Dims(tuple(dims[name] for name in rows), {dims[name]: role[name] for name in others})


def _dim_of_rows(role: dict[str, str]) -> str | None:
    for wanted in SAMPLE, BATCH:
        if found := [name for name in role if role[name] == wanted]:
            return found[0]
    others = [name for name in role if role[name] != "component"] or list(role)
    if len(others) == 2:  # The first of two is taken, unless their names speak against it.
        first, second = (name.lower() for name in others)
        if first not in _MEMBERS and (second in _MEMBERS | _TIMES or first in _PLACES):
            return None
    return others[0] if 0 < len(role) <= 2 else None


def _renamed(array: Any, recorded: Schema) -> dict[str, str]:
    """Return the recorded name of each dim that has since been given another."""
    # A dim that was selected from leaves a coordinate without dims, if it had labels.
    lost = {d: size for d, size in recorded.dims.items() if d not in {*array.dims, *array.coords}}
    new = {str(d): size for d, size in array.sizes.items() if d not in recorded.dims}
    found = {}
    for name, size in new.items():
        alike = [old for old in lost if lost[old] == size]
        if len(alike) == 1 and list(new.values()).count(size) == 1:
            found[name] = alike[0]
    new_left = [name for name in new if name not in found]
    lost_left = [old for old in lost if old not in found.values()]
    if len(new_left) == 1 and (len(lost_left) == 1 or SAMPLE in lost_left):
        found[new_left[0]] = SAMPLE if SAMPLE in lost_left else lost_left[0]
    return found
