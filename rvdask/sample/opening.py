"""From whatever a user gives as a sample to its `Sample`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from rvdask.core.errors import InputError, ignored_warnings
from rvdask.core.grid import Grid
from rvdask.core.interchange import is_arrow
from rvdask.core.layout import Span
from rvdask.core.schema import SAMPLE, Schema
from rvdask.core.target import MeanAndCovariance
from rvdask.core.text import redacted
from rvdask.engine.executor import Engine
from rvdask.files.export import index_columns
from rvdask.files.file import File, Settings
from rvdask.files.formats import format_of, netcdf, npy
from rvdask.files.formats.parquet_folder import is_one_sample, is_parquet_folder, parts_of
from rvdask.files.schema import file_schema
from rvdask.files.store.foreign import is_zarr_object, open_foreign, open_object
from rvdask.files.store.locate import absolute, locate
from rvdask.files.store.reader import StoreReader, finished_store
from rvdask.files.store.record import SAMPLES, ForeignError
from rvdask.files.store.saved import SavedSample
from rvdask.options.reading import Reading
from rvdask.sample.arrays import array_sample, as_array
from rvdask.sample.codes import without_codes
from rvdask.sample.copies import Copy, copy_of
from rvdask.sample.labelled import labelled_sample, without_children
from rvdask.sample.long_form import folded, with_schema_from_header
from rvdask.sample.runs import Reader, is_dask, rows_of
from rvdask.sample.sample import Sample, check_readable, matrix_sample
from rvdask.sample.screening import is_long, screen
from rvdask.sample.weights import with_weights


def open_sample(
    data: object,
    reading: Reading,
    engine: Engine,
    source: str = "The sample",
    *,
    to_measure: bool = False,
) -> Sample:
    """Open a sample as its schema describes it, if the workers can read it.

    ``source`` is what messages call data in memory. A long sample that is opened ``to_measure``
    is screened by that pass, and any other here.
    """
    if data is None:
        raise InputError(
            'input is missing. Give it, as in input = "sample.csv". A store names its input only '
            "if that was a path, and any weights were one of its columns."
        )
    if reading.dim is not None and not _may_have_dims(data):
        raise InputError("dim does not apply to a sample that has no named dims. Leave it out.")
    sample = _with_grid(_open(source, data, reading, engine))
    if sample.store:
        engine.check(sample.store.is_visible, sample.source)
    elif sample.folder is not None:
        engine.check(partial(os.path.exists, sample.folder), sample.folder)
    if isinstance(data, Sample):  # A group, of a sample that was opened here.
        return replace(sample, is_screened=True)
    if sample.pieces and sample.schema.units == "unknown":  # A table that keeps no schema.
        sample = with_schema_from_header(sample, reading)
    sample = with_weights(sample, data, reading, engine)
    if reading.na_values:
        sample = without_codes(sample, reading.na_values)
    if sample.schema.job is None:
        if to_measure and is_long(sample):
            return sample
        screen(sample, reading.na_values, engine)
    return replace(sample, is_screened=True)


def grid_in(
    data: object, reading: Reading, engine: Engine, source: str = "The sample"
) -> tuple[Grid | None, int | None]:
    """Return a sample's grid and the number of its rows, if it is of a kind that has dims."""
    if not (_may_have_dims(data) or (isinstance(data, str) and File.at(data).is_recipe)):
        return None, None
    with ignored_warnings():  # They are given when it is opened to be read.
        sample = _with_grid(_open(source, data, reading, engine))
    return sample.grid, sample.values.shape[0]


def _with_grid(sample: Sample) -> Sample:
    """Give a sample its own grid, or else its job's, if all its variables are the cells."""
    grid = sample.grid or Grid.of_job(sample.schema.job)
    return replace(sample, grid=grid if grid and grid.describes(sample.names) else None)


def open_saved(path: str, reading: Reading) -> SavedSample:
    """Open a recipe or one of our finished stores, in order to read all its rows."""
    file = File(absolute(path), None, reading.files.storage_options)
    if not file.is_recipe:
        return _open_store(path, reading.files.storage_options)
    if reading.open_recipe is None:
        raise InputError(f"A recipe cannot be read here. Give rvdask.open({str(file)!r}).")
    recipe = reading.open_recipe(file)
    check_readable(str(file), recipe.record.layout)
    return recipe


def open_copy(data: object, storage_options: Settings) -> Copy | None:
    """Return a result that xarray holds or has written, or None if this is not one."""
    if hasattr(data, "coords") or is_zarr_object(data):
        found = open_object(data) if is_zarr_object(data) else without_children(data)
        source, folder = "The sample", None
    elif not isinstance(data, str):
        return None
    else:
        file = File(absolute(data), None, storage_options)
        source, folder = str(file), None if file.remote else file.path
        try:
            is_netcdf = netcdf.is_netcdf(file)
            found = (
                netcdf.open_dataset(file) if is_netcdf else open_foreign(file.path, storage_options)
            )
        except InputError:
            if is_netcdf:
                raise
            return None
    return copy_of(source, found, folder) if hasattr(found, "coords") else None


def _open_store(path: str, storage_options: Settings) -> StoreReader:
    """Open a store, by its own path or by that of its samples."""
    try:
        return finished_store(locate(path, storage_options))
    except ForeignError:
        parent, _, name = path.replace(os.sep, "/").rstrip("/").rpartition("/")
        if name != SAMPLES or not parent:
            raise
        return finished_store(locate(parent, storage_options))


def _open(source: str, data: Any, reading: Reading, engine: Engine) -> Sample:
    """Choose the opener. pandas is imported only for the kinds that need it."""
    if isinstance(data, Sample):
        return data
    if isinstance(data, SavedSample):
        return _saved_sample(data, reading)
    if isinstance(data, str):
        return _at_path(absolute(data), reading)
    if isinstance(data, MeanAndCovariance):
        raise InputError(
            f"{source} is a {type(data).__name__}, which holds moments and no rows, but rows are "
            "needed here. Give the data itself."
        )
    if is_zarr_object(data):
        return labelled_sample(source, open_object(data), reading, stored=True)
    if hasattr(data, "coords"):
        return labelled_sample(source, without_children(data), reading)
    if is_arrow(data):
        from rvdask.sample.frames import arrow_sample

        return arrow_sample(source, data, reading)
    if hasattr(data, "to_frame") and data.ndim == 1:
        sample = _open(source, data.to_frame(), reading, engine)
        return _converted(sample, lambda frame: frame[frame.columns[0]].rename(data.name))
    if isinstance(data, Mapping):
        from rvdask.sample.frames import as_frame

        sample = _open(source, as_frame(source, data), reading, engine)
        return _converted(sample, lambda frame: dict(frame.items()))
    if hasattr(data, "iloc"):
        from rvdask.sample.frames import frame_sample
        from rvdask.sample.pieces import partitioned_sample

        return (partitioned_sample if is_dask(data) else frame_sample)(source, data, reading)
    return array_sample(source, as_array(source, data, engine), reading)


def _converted(sample: Sample, convert: Callable[[Any], Any]) -> Sample:
    return replace(sample, restore=lambda result, mask: convert(sample.restore(result, mask)))


def _at_path(path: str, reading: Reading) -> Sample:
    file = File.at(path, reading.files.storage_options)
    if file.is_recipe:
        return _saved_sample(open_saved(path, reading), reading)
    if is_parquet_folder(file):
        from rvdask.sample.pieces import parquet_sample

        parts = parts_of(file)
        recorded = file_schema(parts[0]) if is_one_sample(parts) else None
        return _table(partial(parquet_sample, file, parts), recorded, reading)
    if file.is_store:
        sample = _zarr(path, reading)
    elif netcdf.is_netcdf(file):
        sample = labelled_sample(str(file), netcdf.open_dataset(file), reading, stored=True)
        path = file.path
    elif format_of(file).suffixes[0] == file.suffixes[-1] == ".npy":  # And so not compressed.
        rows = npy.RowReader.of(file)
        sample = matrix_sample(str(file), Reader(rows.read, rows.shape, rows.dtype), reading)
    else:
        from rvdask.sample.pieces import file_sample

        return _table(partial(file_sample, file, path), file_schema(file), reading)
    return replace(sample, folder=None if file.remote else path)


def _table(read: Callable[[Reading], Sample], recorded: Schema | None, reading: Reading) -> Sample:
    """Read a table of named columns, as any schema that it keeps describes them."""
    if recorded is None:
        return read(reading)
    index = index_columns(recorded)
    if reading.columns is None:
        names = map(str, list(recorded.axes.values())[-1])
        by_option = (reading.by, reading.weights_column)
        reading = replace(reading, columns=tuple(n for n in names if n not in by_option))
    table = read(reading)
    if not index:  # A table calls its one dim "component", whatever it was.
        table = table.described(axes=dict.fromkeys(recorded.axes, table.labels))
    return replace(folded(table, index).recorded_as(recorded), is_file=True)


def _may_have_dims(data: object) -> bool:
    if isinstance(data, str):
        return File.at(data).is_store or netcdf.is_netcdf(File.at(data))
    return hasattr(data, "coords") or is_zarr_object(data)


def _zarr(path: str, reading: Reading) -> Sample:
    with suppress(ForeignError):
        return _saved_sample(_open_store(path, reading.files.storage_options), reading)
    found = open_foreign(path, reading.files.storage_options)
    if hasattr(found, "data_vars"):
        return labelled_sample(redacted(path), found, reading, stored=True)
    reader = Reader(partial(rows_of, found), found.shape, found.dtype, (*found.chunks, 1)[0])
    return matrix_sample(redacted(path), reader, reading)


def _saved_sample(store: SavedSample, reading: Reading) -> Sample:
    """Read a store or a recipe, so that damage is an error and not part of the result."""
    record, layout, schema = store.record, store.record.layout, store.schema()
    if reading.dim not in (None, SAMPLE):
        raise InputError(f"The rows of {store} lie along {SAMPLE!r}. Leave dim out.")

    def reader(read: Callable[[Span], Any], dtype: Any, *row: int) -> Reader:
        shape, step = (layout.whole.size, *row), layout.chunks.row_step
        return Reader(partial(_read_span, read, layout.n), shape, dtype, step)

    axes = {dim: tuple(map(str, labels)) for dim, labels in schema.axes.items()}
    values, columns = reader(store.rows, layout.dtype, layout.width), store.extra_columns().columns
    return replace(
        matrix_sample(str(store), values, reading, axes, layout.batches).recorded_as(schema),
        extras={label: reader(column.at, column.dtype) for label, column in columns.items()},
        types={label: column.original for label, column in columns.items() if column.original},
        order=tuple(record.order),
        store=store,
    )


def _read_span(read: Callable[[Span], Any], n: int, rows: range) -> Any:
    """Read rows that are numbered through the batches: a part of one batch, or whole ones."""
    batch, first = divmod(rows.start, n)
    batches = range(batch, batch + max(len(rows) // n, 1))
    return read(Span(batches, range(first, min(first + len(rows), n))))
