"""NetCDF, laid out as a store is. NetCDF 4 takes h5netcdf, an extra."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError, import_extra
from rvdask.core.layout import Layout, Span
from rvdask.core.schema import BATCH, FILE_VALUES, SAMPLE, Schema
from rvdask.files.cells.grid import check_cells
from rvdask.files.file import File
from rvdask.files.store.extra_columns import ExtraColumn, array_name
from rvdask.files.store.foreign import with_only
from rvdask.files.store.record import SAMPLES, stored_grid

SUFFIXES = (".nc", ".nc4")


def library() -> Any:
    """Return h5netcdf, or say how to install it."""
    import_extra("h5py", "netcdf")
    return import_extra("h5netcdf", "netcdf")


def is_netcdf(file: File) -> bool:
    """Tell whether a file is named as NetCDF is."""
    return file.suffixes[-1] in SUFFIXES and not file.is_store


def open_dataset(file: File) -> Any:
    """Return a file as a lazy ``xarray.Dataset``, or the variable that follows its ``#``."""
    import xarray

    with file.open(block_size=2**16) as stream:
        is_classic = stream.read(3) == b"CDF"
    if not is_classic:
        library()
    with file.reading():
        system, path = file.file_system() if file.remote else (None, file.path)
        dataset = xarray.open_dataset(
            system.open(path, "rb") if system else path,
            engine="scipy" if is_classic else "h5netcdf",
            cache=False,
            create_default_indexes=False,
        )
    if file.part is None:
        return dataset
    if file.part not in dataset.data_vars:
        names = ", ".join(map(str, dataset.data_vars))
        raise InputError(f"{file} names no variable of that file, which has: {names}.")
    return with_only(dataset, file.part)


def array(file: File) -> Any:
    """Read the one vector or matrix of a file, as a DataFrame if it has labels."""
    dataset = open_dataset(file)
    names = [file.part] if file.part else list(dataset.data_vars)
    if len(names) != 1 or (found := dataset[names[0]]).ndim not in (1, 2):
        raise InputError(
            f"{file} is not one vector or matrix. Name a variable that is, as in FILE.nc#NAME."
        )
    check_cells(str(file), found.size)
    if not set(found.dims) <= set(found.coords):
        return found.values
    import pandas as pd

    labels = [pd.Index(found[dim].values, name=dim) for dim in found.dims]
    return pd.DataFrame(found.values, labels[0], labels[1] if labels[1:] else [found.name])


def pieces(file: File) -> Iterator[Any]:
    """Yield the one matrix of a file as a table. A sample is read through `open_dataset`."""
    import pandas as pd

    yield pd.DataFrame(array(file))


def records(stream: IO[bytes]) -> tuple[dict[str, str], list[str]]:
    """Return the texts that `write` recorded and the last dim's labels, unless rows are gone."""
    import xarray

    library()
    with xarray.open_dataset(stream, engine="h5netcdf") as dataset:
        samples = dataset.get(SAMPLES)
        schema = samples is not None and Schema.from_records(samples.attrs, "The file")
        if samples is None or not schema or samples.sizes != _sizes(schema):
            return {}, []
        if stored_grid(schema.job):
            return samples.attrs, list(schema.axes["component"])
        return samples.attrs, [str(label) for label in samples[samples.dims[-1]].values]


def _sizes(schema: Schema) -> dict[str, int]:
    """Return the length of each dim of the samples, which lie on any grid that they have."""
    if (grid := stored_grid(schema.job)) is None:
        return schema.dims
    return ({BATCH: schema.batches} if schema.batches else {}) | {grid.row: schema.n, **grid.sizes}


def write(
    stream: IO[bytes],
    chunks: Iterable[NDArray[Any]],
    layout: Layout,
    schema: Schema,
    columns: Mapping[str, ExtraColumn],
    describe: Callable[[], Any],
) -> None:
    """Write the values of each of a layout's chunks in turn, with ``columns`` beside them.

    ``describe`` then gives the whole as a lazy ``xarray.Dataset``, whose attributes and small
    variables xarray writes. It could stream the others only through Dask, in no order.
    """
    from xarray.backends import H5NetCDFStore

    grid, sizes = stored_grid(schema.job), _sizes(schema)
    row = grid.row if grid else SAMPLE
    with library().File(stream, "w") as file:
        file.dimensions = sizes
        values = file.create_variable(SAMPLES, tuple(sizes), layout.dtype)
        names: dict[str, str] = {}
        for label, column in columns.items():
            names[label] = array_name(label, [*file.variables, BATCH, *schema.axes])
            _declare(file, names[label], label, column, row)
        for chunk, rows in zip(layout.chunks, chunks, strict=True):
            where, shape = chunk.within(layout.whole), layout.visible(chunk.shape)
            shaped = rows.reshape(shape + layout.row_shape)
            values[where[-len(shape) :]] = grid.spread(shaped)[0] if grid else shaped
            for label, column in columns.items():
                if column.batched:
                    file[names[label]][where] = _cells(label, column, chunk)
                elif chunk.group == 0:
                    first = Span(range(1), chunk.rows)
                    file[names[label]][where[1]] = _cells(label, column, first)[0]

        dataset = describe()
        for variable in dataset.variables.values():
            variable.attrs = {name: _attribute(value) for name, value in variable.attrs.items()}
        if grid and row in names:
            file[names[row]].attrs.update({**dataset[row].attrs, **file[names[row]].attrs})
        if grid and grid.fields[0].name:
            values.attrs["long_name"] = grid.fields[0].name
        small = dataset.drop_dims(row).drop_vars(names.values(), errors="ignore")
        small.dump_to_store(H5NetCDFStore(file))
        values.attrs.update(dataset[SAMPLES].attrs | schema.records(FILE_VALUES))
        labels = [*(name for name in dataset[SAMPLES].coords if name in small), *names.values()]
        if coordinates := [name for name in labels if name not in sizes]:
            values.attrs["coordinates"] = " ".join(coordinates)


def _attribute(value: Any) -> Any:
    """Return an attribute as NetCDF can hold it: numbers or text."""
    is_flat = not isinstance(value, list) or all(type(each) in (int, float) for each in value)
    return value if is_flat and not isinstance(value, bool | dict | None) else str(value)


def _declare(file: Any, name: str, label: str, column: ExtraColumn, row: str) -> None:
    """Add a column in the form that xarray gives it, since NetCDF lacks some of NumPy's types."""
    dtype, attributes = column.stored_as(name, label)
    if dtype.kind == "c":
        raise InputError(f"NetCDF cannot hold the complex column {label!r}. Write a store.")
    if dtype.kind == "b":
        dtype, attributes = np.dtype(np.int8), attributes | {"dtype": "bool"}
    elif dtype.kind == "O":
        dtype = import_extra("h5py", "netcdf").string_dtype()
    elif dtype == np.float16:
        dtype = np.dtype(np.float32)
    dims = (BATCH, row) if column.batched else (row,)
    file.create_variable(name, dims, dtype).attrs.update(attributes)


def _cells(label: str, column: ExtraColumn, span: Span) -> NDArray[Any]:
    cells = column.as_stored(span)
    if cells.dtype.kind == "O" and any("\0" in text for text in cells.flat):
        raise InputError(f"NetCDF cannot hold the null character in {label!r}. Write a store.")
    return cells.view(np.int8) if cells.dtype.kind == "b" else cells
