"""From whatever a user gives as a sample to its `Table`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from rvdask.core.layout import Span
from rvdask.core.text import redacted
from rvdask.engine.dask_input import is_dask
from rvdask.io.formats import format_of, npy
from rvdask.io.paths import File
from rvdask.samples.arrays import array_table, check_shape, matrix_table
from rvdask.samples.kept import Kept
from rvdask.samples.labelled import labelled_table, stored_table
from rvdask.samples.table import Reader, Request, Table, rows_of
from rvdask.store.foreign import open_foreign
from rvdask.store.locate import absolute, locate
from rvdask.store.reader import StoreReader, finished_store
from rvdask.store.record import SAMPLES, ForeignError


def open_table(sample: Any, request: Request) -> Table:
    """Open a path or data in memory. pandas is imported only for the kinds that need it."""
    if isinstance(sample, str):
        return _at_path(absolute(sample), request)
    if hasattr(sample, "coords"):
        return labelled_table(sample, request)
    if hasattr(sample, "to_frame") and sample.ndim == 1:
        table = open_table(frame := sample.to_frame(), request)

        def restore(result: Any, kept: Kept) -> Any:
            return table.restore(result, kept)[frame.columns[0]].rename(sample.name)

        return replace(table, restore=restore)
    if hasattr(sample, "iloc"):
        from rvdask.samples.frames import frame_table
        from rvdask.samples.pieces import partitioned_table

        return (partitioned_table if is_dask(sample) else frame_table)(sample, request)
    return array_table(sample, request)


def _at_path(path: str, request: Request) -> Table:
    file = File.at(path, request.options.storage_options)
    if file.is_store and not file.remote and (parts := list(Path(path).glob("*.parquet"))):
        from rvdask.samples.pieces import parquet_table

        return parquet_table(path, parts, request)
    if file.is_store:
        table = _zarr(path, request)
    elif format_of(file).suffixes[0] == file.suffixes[-1] == ".npy":  # And so not compressed.
        rows = npy.Indexed.of(file)
        table = matrix_table(str(file), Reader(rows.read, rows.shape, rows.dtype), None, request)
    else:
        from rvdask.samples.pieces import file_table

        return file_table(file, path, request)
    return replace(table, folder=None if file.remote else path)


def _zarr(path: str, request: Request) -> Table:
    settings, source = request.options.storage_options, redacted(path)
    for place in dict.fromkeys([path, path.removesuffix(f"/{SAMPLES}")]):
        with suppress(ForeignError):
            return _ours(finished_store(locate(place, settings)), request)
    found = open_foreign(path, settings)
    if hasattr(found, "data_vars"):
        return stored_table(source, found, request)
    check_shape(source, found.shape)
    reader = Reader(partial(rows_of, found), found.shape, found.dtype, found.chunks[0])
    return matrix_table(source, reader, None, request)


def _ours(store: StoreReader, request: Request) -> Table:
    """Read one of our stores, so that a damaged chunk is an error and not part of the result."""
    layout, source = store.record.layout, str(store.backend)
    reader = Reader(
        partial(_stored_rows, store), layout.shape, layout.dtype, layout.chunks.row_step
    )
    table = matrix_table(source, reader, store.axes()[store.record.dims[-1]], request)
    columns = store.extra_columns().columns.items()
    extras = {label: Reader(column.rows, (layout.n,), column.dtype) for label, column in columns}
    return replace(table, extras=extras, order=tuple(store.record.order) or table.order)


def _stored_rows(store: StoreReader, rows: range) -> NDArray[Any]:
    return store.rows(Span(range(1), rows))
