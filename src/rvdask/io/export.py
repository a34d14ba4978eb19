"""A sample as one CSV, npy, Parquet or xlsx file: streamed, and written whole or not at all."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.disk import free_bytes
from rvdask.core.errors import InputError, note
from rvdask.core.layout import Axes, Layout, Span, coordinate
from rvdask.core.target import default_names
from rvdask.core.text import byte_size
from rvdask.io.destination import check_destination, draft_place, whole_file
from rvdask.io.formats import FORMATS, NPY, PARQUET, XLSX, Format, npy, xlsx
from rvdask.io.formats.common import Table
from rvdask.io.labels import listed
from rvdask.io.paths import File

_WRITTEN = {found.suffixes[0]: found for found in FORMATS if found.write or found is NPY}
SUFFIXES = tuple(_WRITTEN)

#: The columns beside a sample's values, by name. Each gives its cells for a span of rows.
OtherColumns = Mapping[str, Callable[[Span], NDArray[Any]]]

#: Chunks are cut down to so many values, since text takes ten times their memory.
_TEXT_VALUES, _PARQUET_VALUES = 2**16, 2**22


@dataclass(frozen=True)
class SampleFile:
    """A file that is to hold a sample. One that cannot be written is refused as this is made.

    A table has a column for each label of the last axis. A sample of more than two axes is in
    long form, with an index column for each of the others.
    """

    file: File
    layout: Layout
    axes: Axes
    overwrite: bool
    #: Marks the columns that a table holds as whole numbers.
    whole: NDArray[Any] | None = None

    def __post_init__(self) -> None:
        file, (*outer, width) = self.file, self.layout.shape
        found = written_format(file)
        if found is XLSX:
            xlsx.check_size(file, math.prod(outer), width + len(self._index_dims))
        if found is not NPY:
            _check_distinct(self._index_dims, self._names)
        check_destination(file, self.overwrite)
        # No format takes much less than the values themselves, unless they are mostly zeros.
        if (least := self.layout.nbytes) > (free := free_bytes(draft_place(file))):
            raise InputError(
                f"{file} needs at least {byte_size(least)}, and its disk has {byte_size(free)} "
                "free. Free some space, or write elsewhere."
            )

    @property
    def _names(self) -> list[str]:
        return [str(label) for label in list(self.axes.values())[-1]]

    @property
    def _index_dims(self) -> tuple[str, ...]:
        dims = self.layout.dims(self.axes)
        return dims[:-1] if len(dims) > 2 else ()

    @cached_property
    def _coordinates(self) -> dict[str, NDArray[Any]]:
        return {dim: coordinate(labels) for dim, labels in self.axes.items()}

    def write(
        self,
        chunks: Iterable[NDArray[Any]],
        job: Mapping[str, Any],
        others: OtherColumns,
        order: Sequence[str] = (),
    ) -> None:
        """Write the values of each of the layout's chunks, in turn.

        ``order`` arranges the columns, of which the ``others`` otherwise come first. If
        ``chunks`` raises, even after its last, nothing is left behind and an old file stays.
        """
        found, kept = written_format(self.file), job.get("keep") or ()
        chunks = (np.ascontiguousarray(values, self.layout.dtype) for values in chunks)
        with whole_file(self.file, self.overwrite) as stream:
            if found.write:
                size = _PARQUET_VALUES if found is PARQUET else _TEXT_VALUES
                found.write(stream, self._tables(chunks, others, order, size, kept), job, True)
            else:
                if lost := [name for name in others if name not in kept]:
                    note(f"An npy file holds only the numbers, so it leaves out {listed(lost)}.")
                npy.write(stream, chunks, self.layout.shape, self.layout.dtype)

    def _tables(
        self,
        chunks: Iterable[NDArray[Any]],
        others: OtherColumns,
        order: Sequence[str],
        size: int,
        kept: Sequence[str],
    ) -> Iterator[Table]:
        """Yield the lines as named columns, about ``size`` values at a time.

        The variables that were ``kept`` are among the ``others`` too, in their own types.
        """
        names, done = self._names, 0
        _check_distinct(set(others) - set(kept), [*self._index_dims, *names])
        whole = [] if self.whole is None else list(compress(names, self.whole))
        step, lines_per_row = max(1, size // len(names)), self.layout.width // len(names)
        for values, chunk in zip(chunks, self.layout.chunks, strict=True):
            lines = values.reshape(-1, len(names))
            beside = {name: read(chunk).ravel() for name, read in others.items()}
            for start in range(0, len(lines), step):
                at = np.arange(start, min(start + step, len(lines)))
                table = {name: column[at // lines_per_row] for name, column in beside.items()}
                table |= zip(names, lines[start : start + step].T, strict=True)
                table |= {name: table[name].astype(np.int64) for name in whole}
                table |= {name: beside[name][at] for name in kept}
                arranged = {name: table.pop(name) for name in order if name in table}
                yield self._index_columns(done + at) | table | arranged
            done += len(lines)

    def _index_columns(self, lines: NDArray[Any]) -> Table:
        places = np.unravel_index(lines, self.layout.shape[:-1])
        return {
            dim: self._coordinates[dim][at] if dim in self.axes else at
            for dim, at in zip(self._index_dims, places, strict=False)
        }


def written_format(file: File) -> Format:
    """Return the format that a file's name asks for, if it can be written."""
    if (found := _WRITTEN.get(file.suffixes[-1])) is None:
        raise InputError(f"{file} must end in one of {', '.join(SUFFIXES)}.")
    return found


def _check_distinct(some: Iterable[str], others: Iterable[str]) -> None:
    for name in sorted(set(some) & set(others)):
        raise InputError(f"The table would have two columns named {name!r}. Rename one.")


def write_matrix(
    file: File,
    values: Any,
    labels: Sequence[str] | None,
    statistics: Mapping[str, Any],
    job: Mapping[str, Any],
    overwrite: bool,
) -> None:
    """Write a square matrix so that it reads back the same, with any ``Mean`` and ``SD``."""
    labels = labels or (default_names(len(values)) if statistics else None)
    names = labels or [str(j) for j in range(len(values))]
    table = {"": np.array(labels, object), **statistics} if labels else {}
    table |= zip(names, values.T, strict=True)
    with whole_file(file, overwrite) as stream:
        if write := written_format(file).write:
            write(stream, [table], job, bool(labels))
        else:
            if labels:
                note(f"{file} holds only the matrix: an npy file has no labels.")
            np.save(stream, values)
