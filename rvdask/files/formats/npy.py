"""NumPy's npy files. Only arrays of real numbers are read, so no pickle is ever loaded."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.target import default_names
from rvdask.files.cells.grid import check_cells
from rvdask.files.file import File
from rvdask.files.formats.common import piece_rows


def array(file: File) -> Array:
    """Read a whole npy file."""
    reader = RowReader.of(file)
    check_cells(str(file), math.prod(reader.shape))
    return np.asarray(reader.read(range(reader.matrix_shape[0])), np.float64).reshape(reader.shape)


def pieces(file: File) -> Iterator[Any]:
    """Yield a table's rows as DataFrames."""
    reader = RowReader.of(file)
    with file.open() as stream:
        yield from _frames(partial(reader.read_from, stream), *reader.matrix_shape)


def array_pieces(read: Callable[[File], Array], file: File) -> Iterator[Any]:
    """Yield the rows of an array that can only be read whole, as `pieces` would."""
    values = read(file)
    matrix = values.reshape(-1, 1) if values.ndim < 2 else values
    yield from _frames(lambda rows: matrix[rows.start : rows.stop], *matrix.shape)


def _frames(read: Callable[[range], Any], n: int, k: int) -> Iterator[Any]:
    import pandas as pd

    for start in range(0, n if k else 0, piece_rows(k)):
        values = read(range(n)[start : start + piece_rows(k)]).astype(np.float64)
        yield pd.DataFrame(values, columns=default_names(k), copy=False)


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return an array's shape, whether it is in Fortran's order, and its type."""
    formats = np.lib.format
    major, _ = formats.read_magic(stream)
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, fortran, dtype = read(stream)
    return shape, fortran, dtype


@dataclass(frozen=True)
class RowReader:
    """Reads any rows of an npy file. It is not mapped, since mapped pages count as memory used."""

    file: File
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    origin: int

    @classmethod
    def of(cls, file: File) -> RowReader:
        """Read a file's header."""
        with file.open() as stream:
            shape, fortran, dtype = read_header(stream)
            origin = stream.tell()
        if dtype.kind not in "fiub":
            raise InputError(f"{file} holds values of type {dtype}. Save an array of real numbers.")
        if len(shape) > 2:
            raise InputError(
                f"{file} has shape {shape}, and an npy file does not say which are batches, rows "
                "or times. Save one of one or two dimensions, or give a store or a Parquet file."
            )
        return cls(file, shape, fortran, dtype, origin)

    @property
    def matrix_shape(self) -> tuple[int, ...]:
        """Its rows and columns, if a vector is one column."""
        return (*self.shape, 1, 1)[:2]

    def read(self, rows: range) -> Any:
        with self.file.open() as stream:
            return self.read_from(stream, rows)

    def read_from(self, stream: IO[bytes], rows: range) -> Any:
        def run(start: int, count: int) -> Any:
            stream.seek(self.origin + start * self.dtype.itemsize)
            content = stream.read(count * self.dtype.itemsize)
            if len(content) < count * self.dtype.itemsize:
                raise InputError(f"{self.file} is cut short. Save it again.")
            return np.frombuffer(content, self.dtype)

        n, k = self.matrix_shape
        if self.fortran:
            return np.column_stack([run(j * n + rows.start, len(rows)) for j in range(k)])
        return run(rows.start * k, len(rows) * k).reshape(len(rows), k)


def write(stream: IO[bytes], runs: Iterable[Any], shape: Sequence[int], dtype: DTypeLike) -> None:
    """Write an array that comes as contiguous runs of its rows."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(stream, header)
    for values in runs:
        stream.write(values.reshape(-1).data)
