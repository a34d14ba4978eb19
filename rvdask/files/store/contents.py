"""What a store holds beside its samples: its small arrays, and its record."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.grid import Coordinate, Grid
from rvdask.core.guarantee import MATRIX_DIMS, Guarantee, Variables
from rvdask.core.job import JOB_ARRAY, Job, is_large, job_arrays, job_text
from rvdask.core.layout import Layout, coordinate
from rvdask.core.schema import Schema
from rvdask.files.store import encoding
from rvdask.files.store.backend import RECORDS
from rvdask.files.store.extra_columns import ExtraColumns, array_name, stored_form
from rvdask.files.store.record import MAP_ARRAY, RAW_ARRAY, SAMPLES, Record, stored_grid


@dataclass(frozen=True, eq=False)
class Contents:
    """All that is known of a store once the transform is fitted.

    Attributes
    ----------
    affine
        S and r of ``y = S.T @ x + r``, if one such map serves every row.
    raw
        The statistics of the rows before they were transformed.
    """

    job: Job
    schema: Schema
    layout: Layout
    guarantee: Guarantee[Any]
    parameters: Mapping[str, Array]
    affine: tuple[Array, Array] | None
    raw: Mapping[str, Array]
    extra: ExtraColumns

    @cached_property
    def grid(self) -> Grid | None:
        """The grid in whose shape the samples are stored, if there is one."""
        return stored_grid(self.job)

    @cached_property
    def _coords(self) -> dict[str, Coordinate]:
        coords = self.grid.coords if self.grid else {}
        return {name: own for name, own in coords.items() if own.dims and name != "component"}

    def attributes(self, name: str) -> dict[str, Any]:
        """Return those of one of the small arrays."""
        if name not in self._coords:
            return {}
        return self._coords[name].attrs | stored_form(self._coords[name].values.dtype)[1]

    @cached_property
    def arrays(self) -> Variables:
        """The small arrays that are written before the samples."""
        row_dims = tuple(self.schema.axes)
        arrays: Variables = {dim: ((dim,), coordinate(v)) for dim, v in self.schema.axes.items()}
        for name, (dims, values, _) in self._coords.items():
            arrays[name] = dims, values.view(stored_form(values.dtype)[0])
        arrays |= self.guarantee.targets(row_dims)
        if self.affine is not None:
            arrays["transform"] = MATRIX_DIMS, self.affine[0]
            arrays["offset"] = row_dims, self.affine[1]
        first, second = MATRIX_DIMS
        if any(second in dims for dims, _ in arrays.values()):
            arrays[second] = (second,), arrays[first][1]

        hidden = {name: values for name, (_, values) in arrays.items() if "/" in name}
        hidden |= {JOB_ARRAY + n: v for n, v in job_arrays(self.job).items() if is_large(v)}
        hidden |= {MAP_ARRAY + name: values for name, values in self.parameters.items()}
        hidden |= {RAW_ARRAY + name: values for name, values in self.raw.items()}
        for name, values in hidden.items():
            stem = name.removeprefix(f"{RECORDS}/")
            arrays[name] = tuple(f"{stem}_{axis}" for axis in range(values.ndim)), values
        return arrays

    @cached_property
    def column_names(self) -> dict[str, str]:
        """The name of each extra column's array, by its label."""
        taken, names = [*self._own_members(), "batch"], {}
        for label in self.extra.columns:
            names[label] = array_name(label, taken)
            taken.append(names[label])
        return names

    @property
    def members(self) -> list[str]:
        """The names of all the arrays at the top of the finished store."""
        return [*self._own_members(), *self.column_names.values()]

    def new_record(self) -> Record:
        """Return the record, in which only the samples are declared so far."""
        layout, guarantee, job = self.layout, self.guarantee, job_text(self.job)
        task_shape = [layout.tasks.batch_step, layout.tasks.row_step]
        identity = hashlib.sha256(f"{job} {task_shape}".encode())
        for name in sorted(self.parameters):
            identity.update(np.ascontiguousarray(self.parameters[name], "<f8").data)
        record = Record(
            job=job,
            job_arrays=list(job_arrays(self.job)),
            identity=identity.hexdigest(),
            task_shape=task_shape,
            ddof=guarantee.ddof,
            tolerance=guarantee.tolerance,
            states=layout.row_shape[-1] if "states" in self.job else None,
            arrays={SAMPLES: self._samples_document()},
            columns=self.column_names,
            weights=self.extra.weights,
            weight_scale=self.extra.weight_scale,
            order=list(self.extra.order),
        )
        size = guarantee.summary_size
        return record if size == record.moments_size else replace(record, summary_size=size)

    def column_document(self, label: str) -> encoding.Document:
        """Return the metadata of an extra column, which is chunked as the samples are."""
        column, chunks = self.extra.columns[label], self.layout.chunks
        dtype, attributes = column.stored_as(self.column_names[label], label)
        shape, steps = [chunks.batches, chunks.n], [chunks.batch_step, chunks.row_step]
        row = self.grid.row if self.grid else "sample"
        if self.grid and label == row:
            attributes = self.grid.row_attrs | attributes
        dims, lead = ["batch", row], 0 if column.batched else 1
        return encoding.array_document(shape[lead:], steps[lead:], dtype, dims[lead:], attributes)

    def _own_members(self) -> list[str]:
        small = [name for name in self.arrays if "/" not in name]
        measured = [re.sub("^target_", "sample_", name) for name in small]
        return list(dict.fromkeys([SAMPLES, *small, *measured]))

    def _samples_document(self) -> encoding.Document:
        layout = self.layout
        shape, chunk_shape, dims = layout.shape, layout.chunk_shape, layout.dims(self.schema.axes)
        attributes: dict[str, Any] = {}
        if grid := self.grid:
            name, cell_dims, attrs = grid.fields[0]
            shape, chunk_shape = ((*each[:-1], *grid.shapes[0]) for each in (shape, chunk_shape))
            dims = (*dims[:-2], grid.row, *cell_dims)
            attributes = ({"long_name": name} if name else {}) | attrs
        beside = [name for name in (*self.column_names.values(), *self._coords) if name not in dims]
        attributes |= {"coordinates": " ".join(beside)} if beside else {}
        return encoding.array_document(shape, chunk_shape, np.dtype(layout.dtype), dims, attributes)
