"""A sample as one file of any format: streamed, and written whole or not at all."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError, note
from rvdask.core.labels import listed
from rvdask.core.layout import Layout, Span, coordinate
from rvdask.core.schema import FILE_VALUES, GROUP, JOB, Schema
from rvdask.core.target import default_names
from rvdask.core.text import byte_size
from rvdask.files.destination import check_destination, draft_place, whole_file
from rvdask.files.disk import free_bytes
from rvdask.files.file import File
from rvdask.files.formats import (
    FORMATS,
    NETCDF,
    NPY,
    PARQUET,
    XLSX,
    Format,
    netcdf,
    npy,
    parquet,
    xlsx_writing,
)
from rvdask.files.formats.common import Table, as_json
from rvdask.files.store.extra_columns import ExtraColumns

_WRITTEN = {found.suffixes[0]: found for found in FORMATS if found.write or found in (NPY, NETCDF)}
SUFFIXES = tuple(_WRITTEN)

#: In long form, a row has a line for each label of one of these dims. Each is given with the dim
#: whose labels head the columns.
LINE_DIMS = {"time": "component", "from_state": "to_state"}
#: The column that numbers the antithetic pairs in a CSV file.
PAIR = "pair"

#: The values that are encoded at a time: for text, few enough to stay in a core's cache.
_TEXT_VALUES, _PARQUET_VALUES = 2**17, 2**22
#: The most columns times row groups in a Parquet file. Each takes over 1 kB of memory, in the
#: writer until the file is closed, and in every reader.
_PARQUET_COLUMN_CHUNKS = 2**18


@dataclass(frozen=True)
class SampleFile:
    """A file that is to hold a sample. One that cannot be written is refused as this is made.

    A table has a column for each label of the last axis. A sample of more than two axes is in
    long form, with an index column for each of the others.
    """

    file: File
    layout: Layout
    schema: Schema
    overwrite: bool
    #: Marks the columns that a table holds as whole numbers.
    whole: NDArray[Any] | None = None

    def __post_init__(self) -> None:
        file, (*outer, width) = self.file, self.layout.shape
        found = written_format(file)
        if found is XLSX:
            xlsx_writing.check_fits_sheet(file, math.prod(outer), width + len(self._index_dims))
        if found is NPY:
            _check_needs_no_columns(file, self.schema)
        elif found is NETCDF:
            netcdf.library()
        else:
            _check_distinct(self._index_dims, self._names)
        if found is PARQUET:
            self._check_footer()
        if file.is_data_set:  # Its place is checked as it is claimed.
            return
        check_destination(file, self.overwrite)
        # No format takes much less than the values themselves, unless they are mostly zeros.
        if (least := self.layout.nbytes) > (free := free_bytes(draft_place(file))):
            raise InputError(
                f"{file} needs at least {byte_size(least)}, and its disk has {byte_size(free)} "
                "free. Free some space, or write elsewhere."
            )

    def _check_footer(self) -> None:
        """Refuse a sample whose Parquet metadata alone would fill the memory."""
        chunks, columns = self.layout.chunks, len(self._names)
        row_groups = math.ceil(chunks.tile(0, 0).size * self.layout.width / _PARQUET_VALUES)
        row_groups *= 1 if self.file.is_data_set else len(chunks)
        if columns * row_groups > _PARQUET_COLUMN_CHUNKS:
            parts = "" if self.file.is_data_set else f", or a data set ({self.file}/)"
            raise InputError(
                f"{self.file} would have {columns:,} columns in {row_groups:,} row groups, and "
                f"Parquet holds a record of each in memory. Write a Zarr store (.zarr){parts}."
            )

    @property
    def _names(self) -> list[str]:
        return [str(label) for label in list(self.schema.axes.values())[-1]]

    @property
    def _index_dims(self) -> tuple[str, ...]:
        return index_columns(self.schema)

    @cached_property
    def _coordinates(self) -> dict[str, NDArray[Any]]:
        return {dim: coordinate(labels) for dim, labels in self.schema.axes.items()}

    def encode(self, chunk: Span, values: NDArray[Any], extra: ExtraColumns) -> Sequence[Any]:
        """Return a chunk in the pieces that `write` takes. A worker can do this."""
        found, values = written_format(self.file), np.ascontiguousarray(values, self.layout.dtype)
        if found.write is None:
            return [values]
        size = _PARQUET_VALUES if found is PARQUET else _TEXT_VALUES
        return [found.encode(table) for table in self._tables(chunk, values, extra, size)]

    def write(self, pieces: Iterable[Any], extra: ExtraColumns) -> None:
        """Write the encoded pieces of each of the layout's chunks, in turn.

        If ``pieces`` raises, even after its last, nothing is left behind and an old file stays.
        """
        with whole_file(self.file, self.overwrite) as stream:
            if write := written_format(self.file).write:
                write(stream, pieces, self.schema.records(FILE_VALUES), True)
            else:
                if lost := [name for name in extra.columns if name not in self._names]:
                    note(f"An npy file holds only the numbers, so it leaves out {listed(lost)}.")
                npy.write(stream, pieces, self.layout.shape, self.layout.dtype)

    def part(self, chunk: Span, values: NDArray[Any], extra: ExtraColumns) -> bytes:
        """Return one chunk as a Parquet file. Only the first has the job's large arrays."""
        is_first, stream = chunk.flat(self.layout.n).start == 0, io.BytesIO()
        records = self.schema.records(FILE_VALUES if is_first else 0)
        parquet.write(stream, self.encode(chunk, values, extra), records, True)
        return stream.getvalue()

    def _tables(
        self, chunk: Span, values: NDArray[Any], extra: ExtraColumns, size: int
    ) -> Iterator[Table]:
        """Yield a chunk's lines as named columns, about ``size`` values at a time.

        The extra columns come first, unless they have an order. The variables that were kept are
        among them too, in their own types.
        """
        names, kept = self._names, set(extra.columns) & set(self._names)
        whole = [] if self.whole is None else list(compress(names, self.whole))
        step, lines_per_row = max(1, size // len(names)), self.layout.width // len(names)
        done = chunk.flat(self.layout.n).start * lines_per_row
        lines = values.reshape(-1, len(names))
        beside = {name: column.as_given(chunk).ravel() for name, column in extra.columns.items()}
        for start in range(0, len(lines), step):
            at = np.arange(start, min(start + step, len(lines)))
            table = {name: column[at // lines_per_row] for name, column in beside.items()}
            table |= zip(names, lines[start : start + step].T, strict=True)
            table |= {name: table[name].astype(np.int64) for name in whole}
            table |= {name: beside[name][at] for name in kept}
            arranged = {name: table.pop(name) for name in extra.order if name in table}
            lead = self._index_columns(done + at)
            if not written_format(self.file).records:
                lead |= self._marker_columns((done + at) // lines_per_row, table)
            _check_distinct(lead, [*table, *arranged])
            yield lead | table | arranged

    def _index_columns(self, lines: NDArray[Any]) -> Table:
        places = np.unravel_index(lines, self.layout.shape[:-1])
        return {
            dim: self._coordinates[dim][at] if dim in self.schema.axes else at
            for dim, at in zip(self._index_dims, places, strict=False)
        }

    def _marker_columns(self, rows: NDArray[Any], table: Table) -> Table:
        """Return the columns that mark pairs and groups in a format that keeps no schema."""
        schema, columns = self.schema, {}
        if schema.units == "pairs" and not schema.batches:
            columns[PAIR] = rows // 2
        by, is_drawn = schema.by, schema.job is not None and schema.job.is_drawn
        if is_drawn and by is not None and by != GROUP and table[by].dtype.kind in "fiub":
            columns[GROUP] = np.array([f"{by}={label}" for label in table[by]], object)
        return columns


def index_columns(schema: Schema) -> tuple[str, ...]:
    """Return the columns that place each line of a sample's table, if that is in long form."""
    dims = tuple(schema.dims)
    return dims[:-1] if len(dims) > 2 else ()


def _check_needs_no_columns(file: File, schema: Schema) -> None:
    """Refuse to write as bare numbers a sample whose figures would then come out wrong."""
    lost = {
        "the weights of its rows": schema.weights is not None,
        "the labels of its groups": schema.by is not None,
        "its antithetic pairs": schema.units == "pairs" and not schema.batches,
    }
    if what := next((what for what, is_lost in lost.items() if is_lost), None):
        raise InputError(
            f"{file} cannot hold {what}, since an npy file has only numbers. Write a store, or "
            ".parquet, .csv or .xlsx."
        )


def written_format(file: File) -> Format:
    """Return the format that a file's name asks for, if it can be written."""
    if (found := _WRITTEN.get(file.suffixes[-1])) is None:
        raise InputError(f"{file} must end in one of {', '.join(SUFFIXES)}.")
    return found


def _check_distinct(some: Iterable[str], others: Iterable[str]) -> None:
    if shared := set(some) & set(others):
        raise InputError(f"The table would have two columns named {min(shared)!r}. Rename one.")


def write_matrix(
    file: File,
    values: Any,
    labels: Sequence[str] | None,
    statistics: Mapping[str, Any],
    job: Mapping[str, Any],
    overwrite: bool,
) -> None:
    """Write a square matrix so that it reads back the same, with any ``Mean`` and ``SD``."""
    if (found := written_format(file)) is NETCDF:
        raise InputError(f"{file}: only a sample is written as NetCDF. Write .csv or .parquet.")
    labels = labels or (default_names(len(values)) if statistics else None)
    names = labels or [str(j) for j in range(len(values))]
    table = {"": np.array(labels, object), **statistics} if labels else {}
    table |= zip(names, values.T, strict=True)
    with whole_file(file, overwrite) as stream:
        if found.write:
            found.write(stream, [found.encode(table)], {JOB: as_json(job)}, bool(labels))
        else:
            if labels:
                note(f"{file} holds only the matrix: an npy file has no labels.")
            np.save(stream, values)
