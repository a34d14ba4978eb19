"""A result that xarray has written again, in any chunks, codec or store, as a saved sample."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import DamagedError, StoreError
from rvdask.core.guarantee import Variables
from rvdask.core.job import Job
from rvdask.core.layout import Axes, Layout, Span, Tiling
from rvdask.core.schema import ATTRIBUTE_VALUES, SAMPLE, SCHEMA, Schema
from rvdask.core.text import redacted
from rvdask.files.store.encoding import array_document
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns, original_type
from rvdask.files.store.record import SAMPLES, Record, stored_grid
from rvdask.files.store.saved import SavedSample
from rvdask.options.reading import Reading
from rvdask.sample.labelled import labelled_sample, recorded_schema
from rvdask.sample.runs import rows_of
from rvdask.sample.sample import Sample


@dataclass(frozen=True, eq=False)
class Copy(SavedSample):
    """A whole result, without the digests of its chunks.

    Attributes
    ----------
    recorded
        The schema that it carries.
    arrays
        The small arrays that state its target, and what its rows reached.
    """

    record: Record
    sample: Sample
    recorded: Schema
    arrays: Variables
    columns: Mapping[str, ExtraColumn]

    def __str__(self) -> str:
        return self.sample.source

    @property
    def array_names(self) -> list[str]:
        return list(self.arrays)

    @property
    def units(self) -> Tiling:
        return self.record.layout.chunks

    def is_visible(self) -> bool:
        return self.sample.folder is None or Path(self.sample.folder).exists()

    def array(self, name: str) -> NDArray[Any]:
        return self.arrays[name][1]

    def targets(self) -> Variables:
        return self.arrays

    def axes(self) -> Axes:
        return self.recorded.axes

    def schema(self, most_values: int = ATTRIBUTE_VALUES) -> Schema:
        return self.recorded

    def job(self) -> Job:
        assert self.recorded.job is not None
        return dict(self.recorded.job.with_arrays())

    def extra_columns(self) -> ExtraColumns:
        return ExtraColumns(self.columns, self.recorded.weights)

    def rows(self, span: Span, *_: object) -> NDArray[Any]:
        values = _read(str(self), self.sample.values, self.sample.n, span)
        if not np.isfinite(values).all():  # Zarr reads a chunk that it cannot find as NaN.
            lost = np.flatnonzero(~np.isfinite(values).all(axis=(0, 2)))
            raise DamagedError(
                f"{self} lacks values in rows {span.rows[lost[0]]:,} to {span.rows[lost[-1]]:,}: "
                "a chunk is lost, or they were changed."
            )
        return values.astype(self.record.layout.dtype, copy=False)


def copy_of(source: str, data: Any, folder: str | None = None) -> Copy | None:
    """Return the result in a ``Dataset`` or a ``DataArray``, or None if that records none.

    Raises `DamagedError` if it is only a part of one. ``folder`` is where workers will look for it.
    """
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=SAMPLES)
    # On a grid, a result has the names of the arrays that it imitates.
    names = [name for name, v in dataset.data_vars.items() if name == SAMPLES or SCHEMA in v.attrs]
    if not names:
        return None
    array = dataset[SAMPLES if SAMPLES in names else names[0]]
    recorded = recorded_schema(source, array.assign_attrs(dataset.attrs | array.attrs))
    if recorded is None or recorded.job is None:
        return None
    whole = dataset if SAMPLES in names else dataset[names]
    with _as_damage(f"{source} cannot be read"):  # A grid's first row is read, for its mask.
        sample = labelled_sample(source, whole, Reading(), stored=True)
    sample = replace(sample, folder=folder)
    if SCHEMA not in array.attrs:  # Version 0.2.0 recorded only the job.
        recorded = sample.schema
    _check_whole(sample, recorded)

    columns = {
        label: _column(sample, dataset, label)
        for label in recorded.columns
        if label in sample.extras
    }
    arrays: Variables = {
        str(name): (variable.dims, variable.values)
        for name, variable in dataset.data_vars.items()
        if str(name).startswith(("target_", "sample_")) and name not in columns
    }
    recorded = replace(recorded, columns=tuple(columns))
    return Copy(_record(recorded, array), sample, recorded, arrays, columns)


def _check_whole(sample: Sample, recorded: Schema) -> None:
    labels = [tuple(map(str, labels)) for labels in recorded.axes.values()]
    if sample.shape != (shape := tuple(recorded.dims.values())):
        fault = f"its shape is {sample.shape}, and not {shape}"
    elif [tuple(map(str, found)) for found in sample.axes.values()] != labels:
        fault = "its labels were changed, or put in another order"
    elif lost := {recorded.weights, recorded.by} - {None, *sample.extras}:
        fault = f"it lacks the column {lost.pop()!r}"
    else:
        return
    raise DamagedError(
        f"{sample.source} is not the whole of the result that it records: {fault}. xarray opens "
        "it, and report, estimate and correct take it."
    )


def _record(schema: Schema, array: Any) -> Record:
    """Return the record of a store with these rows. Its chunks are the runs that are read."""
    assert schema.job is not None
    job, row_shape = schema.job, tuple(map(len, schema.axes.values()))
    dtype = np.result_type(array.dtype, job.get("dtype", "float64"))
    layout = Layout(schema.n, row_shape, schema.batches, dtype.name, job.get("chunk_rows"))
    row = grid.row if (grid := stored_grid(job)) else SAMPLE
    dims = [row if dim == SAMPLE else dim for dim in layout.dims(schema.axes)]
    return Record(
        job=json.dumps(job.options),
        job_arrays=[],
        identity="",
        task_shape=[layout.tasks.batch_step, layout.tasks.row_step],
        ddof=1 if job.ddof is None else job.ddof,
        tolerance=schema.tolerance,
        states=None,
        arrays={
            SAMPLES: array_document(layout.shape, layout.chunk_shape, dtype, dims, array.attrs)
        },
        weights=schema.weights,
    )


def _column(sample: Sample, dataset: Any, label: str) -> ExtraColumn:
    named = (c for name, c in dataset.variables.items() if c.attrs.get("long_name", name) == label)
    variable, cells = next(named, dataset.variables.get(label)), sample.extras[label]
    original = sample.types.get(label) or original_type(variable.attrs)
    read = partial(_read, sample.source, cells, sample.n)
    return ExtraColumn(cells.dtype, read, variable.ndim > 1, original)


def _read(source: str, array: Any, n: int, span: Span) -> NDArray[Any]:
    """Read a span of an array whose batches of ``n`` rows follow each other."""
    is_one_run = len(span.batches) == 1 or len(span.rows) == n
    runs = [span] if is_one_run else [Span(range(b, b + 1), span.rows) for b in span.batches]
    with _as_damage(f"{source} cannot be read in rows {span.rows[0]:,} to {span.rows[-1]:,}"):
        values = np.concatenate([rows_of(array, run.flat(n)) for run in runs])
    return values.reshape(*span.shape, *array.shape[1:])


@contextmanager
def _as_damage(what: str) -> Iterator[None]:
    try:
        yield
    except (StoreError, MemoryError):
        raise
    except Exception as error:  # Stores and codecs share no base for these.
        raise DamagedError(f"{what}: {redacted(str(error)).rstrip('.')}.") from None
