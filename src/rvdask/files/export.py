"""A sample as one CSV, npy, Parquet or xlsx file: streamed, and written whole or not at all."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from rvdask.core.errors import InputError, import_extra, note
from rvdask.core.target import default_names
from rvdask.core.text import byte_size
from rvdask.files import writers
from rvdask.files.destination import check_destination, free_bytes, whole_file
from rvdask.files.labels import listed
from rvdask.files.paths import File, Settings

SUFFIXES = (".csv", ".npy", ".parquet", ".xlsx")
EXCEL_ROWS, EXCEL_COLUMNS = 1_048_576, 16_384

#: Rows shaped ``(rows, *row_shape)``, and other columns for the same rows.
Piece = tuple[Any, Mapping[str, Any]]

#: Pieces are cut down to so many values, since text takes ten times their memory.
_TEXT_VALUES, _PARQUET_VALUES = 2**16, 2**22


def check_file(
    path: str,
    *,
    shape: Sequence[int],
    dims: Sequence[str],
    overwrite: bool,
    storage_options: Settings = None,
) -> None:
    """Refuse a file that cannot be written, before any work is done."""
    file = File(path, None, storage_options)
    suffix = suffix_of(file)
    if suffix == ".parquet":
        import_extra("pyarrow.parquet", "parquet")
    if suffix == ".xlsx":
        _check_sheet(file, math.prod(shape[:-1]), shape[-1] + len(_index_dims(dims)))
    check_destination(file, overwrite)
    # No format takes less than this for values that are not mostly zeros.
    least = 4 * math.prod(shape)
    if least > (free := free_bytes(file)):
        raise InputError(
            f"{file} needs at least {byte_size(least)}, and its disk has {byte_size(free)} free. "
            "Make room, or ask for fewer rows."
        )


def suffix_of(file: File) -> str:
    """Return the suffix of a file that can be written."""
    if (suffix := file.suffixes[-1]) not in SUFFIXES:
        raise InputError(f"{file} must end in one of {', '.join(SUFFIXES)}.")
    return suffix


def _check_sheet(file: File, rows: int, columns: int) -> None:
    if rows >= EXCEL_ROWS or columns > EXCEL_COLUMNS:
        raise InputError(
            f"{file} would have {rows:,} rows and {columns:,} columns, but Excel holds "
            f"{EXCEL_ROWS:,} rows with the header, and {EXCEL_COLUMNS:,} columns. Write .csv or "
            ".parquet."
        )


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
    last row, nothing is left behind and an old file stays.
    """
    check_file(path, shape=shape, dims=dims, overwrite=overwrite, storage_options=storage_options)
    file = File(path, None, storage_options)
    suffix = suffix_of(file)
    pieces = _counted(pieces, math.prod(shape), dtype)
    size = _PARQUET_VALUES if suffix == ".parquet" else _TEXT_VALUES
    tables = _tables(pieces, shape, dims, labels, order, size)
    with whole_file(file, overwrite) as stream:
        match suffix:
            case ".npy":
                _write_npy(stream, pieces, shape, dtype)
            case ".csv":
                writers.write_csv(stream, tables)
            case ".parquet":
                writers.write_parquet(stream, tables, job)
            case _:
                writers.write_xlsx(stream, tables, job)


def _counted(pieces: Iterable[Piece], size: int, dtype: DTypeLike) -> Iterator[Piece]:
    for values, extras in pieces:
        size -= np.size(values)
        yield np.ascontiguousarray(values, dtype), extras
    if size:
        raise InputError("The rows changed in number while they were read. Run the job again.")


def _write_npy(
    stream: IO[bytes], pieces: Iterable[Piece], shape: Sequence[int], dtype: DTypeLike
) -> None:
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(stream, header)
    for number, (values, extras) in enumerate(pieces):
        if extras and not number:
            note(f"An npy file holds only the numbers, so it leaves out {listed(extras)}.")
        stream.write(values.reshape(-1).data)


def _tables(
    pieces: Iterable[Piece],
    shape: Sequence[int],
    dims: Sequence[str],
    labels: Mapping[str, Sequence[str]],
    order: Sequence[str] | None,
    size: int,
) -> Iterator[writers.Table]:
    """Yield the rows as named columns, about ``size`` values at a time."""
    names, done = labels[dims[-1]], 0
    step = max(1, size // len(names))
    for values, extras in pieces:
        lines = values.reshape(-1, len(names))
        for start in range(0, len(lines), step):
            at = np.arange(start, min(start + step, len(lines)))
            index = _index_columns(done + at, shape, dims, labels)
            rows = at // (len(lines) // len(values))
            table = {name: column[rows] for name, column in extras.items()}
            table |= zip(names, lines[start : start + step].T, strict=True)
            for name in index.keys() & table.keys() or extras.keys() & set(names):
                raise InputError(f"The table would have two columns named {name!r}. Rename one.")
            arranged = {name: table[name] for name in order or () if name in table}
            yield index | {name: c for name, c in table.items() if name not in arranged} | arranged
        done += len(lines)


def _index_columns(
    lines: Any, shape: Sequence[int], dims: Sequence[str], labels: Mapping[str, Sequence[str]]
) -> writers.Table:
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
    suffix = suffix_of(file)
    labels = labels or (default_names(len(values)) if statistics else None)
    names = labels or [str(j) for j in range(len(values))]
    table = {"": np.array(labels, object), **statistics} if labels else {}
    table |= zip(names, values.T, strict=True)
    with whole_file(file, overwrite) as stream:
        match suffix:
            case ".npy":
                if labels:
                    note(f"{file} holds only the matrix: an npy file has no labels.")
                np.save(stream, values)
            case ".csv":
                writers.write_csv(stream, [table], header=bool(labels))
            case ".parquet":
                writers.write_parquet(stream, [table], job)
            case _:
                writers.write_xlsx(stream, [table], job, header=bool(labels))
