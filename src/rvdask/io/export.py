"""A sample as one CSV, npy, Parquet or xlsx file: streamed, and written whole or not at all."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rvdask.core.disk import free_bytes
from rvdask.core.errors import InputError, import_extra, note
from rvdask.core.target import default_names
from rvdask.core.text import byte_size
from rvdask.io.destination import check_destination, draft_place, whole_file
from rvdask.io.formats import FORMATS, NPY, PARQUET, XLSX, Format, npy, xlsx
from rvdask.io.formats.common import Table
from rvdask.io.labels import listed
from rvdask.io.paths import File, Settings

_WRITTEN = {found.suffixes[0]: found for found in FORMATS if found.write or found is NPY}
SUFFIXES = tuple(_WRITTEN)

#: Rows shaped ``(rows, *row_shape)``, and other columns for the same rows.
Piece = tuple[Any, Mapping[str, Any]]

#: Pieces are cut down to so many values, since text takes ten times their memory.
_TEXT_VALUES, _PARQUET_VALUES = 2**16, 2**22


def check_file(
    path: str,
    *,
    shape: Sequence[int],
    dims: Sequence[str],
    labels: Mapping[str, Sequence[str]],
    dtype: DTypeLike,
    overwrite: bool,
    storage_options: Settings = None,
) -> None:
    """Refuse a file that cannot be written, before any work is done."""
    file = File(path, None, storage_options)
    found, index = written_format(file), _index_dims(dims)
    if found is XLSX:
        xlsx.check_size(file, math.prod(shape[:-1]), shape[-1] + len(index))
    if found is not NPY:
        _check_names(index, labels[dims[-1]])
    check_destination(file, overwrite)
    # No format takes much less than the values themselves, unless they are mostly zeros.
    least = np.dtype(dtype).itemsize * math.prod(shape)
    if least > (free := free_bytes(draft_place(file))):
        raise InputError(
            f"{file} needs at least {byte_size(least)}, and its disk has {byte_size(free)} free. "
            "Free some space, or write elsewhere."
        )


def written_format(file: File) -> Format:
    """Return the format that a file's name asks for, if it can be written."""
    if (found := _WRITTEN.get(file.suffixes[-1])) is None:
        raise InputError(f"{file} must end in one of {', '.join(SUFFIXES)}.")
    if found is PARQUET:
        import_extra("pyarrow.parquet", "parquet")
    return found


def _check_names(some: Iterable[str], others: Iterable[str]) -> None:
    for name in sorted(set(some) & set(others)):
        raise InputError(f"The table would have two columns named {name!r}. Rename one.")


def _index_dims(dims: Sequence[str]) -> Sequence[str]:
    """Return the dims that become index columns: in three dims, all but the last."""
    return dims[:-1] if len(dims) > 2 else ()


def write_file(
    path: str,
    *,
    shape: Sequence[int],
    dims: Sequence[str],
    labels: Mapping[str, Sequence[str]],
    dtype: DTypeLike,
    job: Mapping[str, Any],
    pieces: Iterable[Piece],
    overwrite: bool,
    storage_options: Settings = None,
    order: Sequence[str] | None = None,
) -> None:
    """Write a sample's rows, which ``pieces`` yields in order with batches flattened.

    A table has a column for each label of the last dim. ``order`` arranges those and the
    pieces' other columns, which otherwise come first. If ``pieces`` raises, even after its
    last row, nothing is left behind and an old file stays. Call `check_file` first.
    """
    file = File(path, None, storage_options)
    found = written_format(file)
    pieces = _counted(pieces, math.prod(shape), dtype)
    size = _PARQUET_VALUES if found is PARQUET else _TEXT_VALUES
    with whole_file(file, overwrite) as stream:
        if found.write:
            found.write(stream, _tables(pieces, shape, dims, labels, order, size), job, True)
        else:
            npy.write(stream, _numbers_only(pieces), shape, dtype)


def _counted(pieces: Iterable[Piece], size: int, dtype: DTypeLike) -> Iterator[Piece]:
    for values, extras in pieces:
        size -= np.size(values)
        yield np.ascontiguousarray(values, dtype), extras
    if size:
        raise InputError("The rows changed in number while they were read. Run the job again.")


def _numbers_only(pieces: Iterable[Piece]) -> Iterator[Any]:
    for number, (values, extras) in enumerate(pieces):
        if extras and not number:
            note(f"An npy file holds only the numbers, so it leaves out {listed(extras)}.")
        yield values


def _tables(
    pieces: Iterable[Piece],
    shape: Sequence[int],
    dims: Sequence[str],
    labels: Mapping[str, Sequence[str]],
    order: Sequence[str] | None,
    size: int,
) -> Iterator[Table]:
    """Yield the rows as named columns, about ``size`` values at a time."""
    names, done = labels[dims[-1]], 0
    step = max(1, size // len(names))
    for values, extras in pieces:
        _check_names(extras, [*_index_dims(dims), *names])
        lines = values.reshape(-1, len(names))
        for start in range(0, len(lines), step):
            at = np.arange(start, min(start + step, len(lines)))
            index = _index_columns(done + at, shape, dims, labels)
            rows = at // (len(lines) // len(values))
            table = {name: column[rows] for name, column in extras.items()}
            table |= zip(names, lines[start : start + step].T, strict=True)
            arranged = {name: table[name] for name in order or () if name in table}
            yield index | {name: c for name, c in table.items() if name not in arranged} | arranged
        done += len(lines)


def _index_columns(
    lines: Any, shape: Sequence[int], dims: Sequence[str], labels: Mapping[str, Sequence[str]]
) -> Table:
    places = np.unravel_index(lines, shape[:-1])
    return {
        dim: np.array(labels[dim], object)[at] if dim in labels else at
        for dim, at in zip(_index_dims(dims), places, strict=False)
    }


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
