"""NumPy's npy files. Only arrays of real numbers are read, so no pickle is ever loaded."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.target import default_names
from rvdask.io.formats.common import Rows, check_cells, piece_rows
from rvdask.io.paths import File


def rows(file: File, whole: bool) -> Rows:
    """Return a small file's rows."""
    return np.atleast_2d(array(file)).tolist(), False


def array(file: File) -> Array:
    """Read a whole npy file."""
    with file.open() as stream:
        shape, fortran, dtype = _header(stream, file)
        check_cells(str(file), math.prod(shape))
        values = _values(stream, dtype, math.prod(shape), file)
    return np.array(values.reshape(shape, order="F" if fortran else "C"), np.float64, order="C")


def pieces(file: File) -> Iterator[Any]:
    """Yield a table's rows as DataFrames."""
    import pandas as pd

    with file.open() as stream:
        rows = Indexed(file, *_header(stream, file), stream.tell())
        n, k = (*rows.shape, 1, 1)[:2]
        for start in range(0, n if k else 0, piece_rows(k)):
            values = rows.read_from(stream, range(n)[start : start + piece_rows(k)])
            yield pd.DataFrame(values.astype(np.float64), columns=default_names(k), copy=False)


@dataclass(frozen=True)
class Indexed:
    """An npy file, any of whose rows can be read. Mapped pages would count as memory in use."""

    file: File
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    origin: int

    @classmethod
    def of(cls, file: File) -> Indexed:
        with file.open() as stream:
            return cls(file, *_header(stream, file), stream.tell())

    def read(self, rows: range) -> Any:
        with self.file.open() as stream:
            return self.read_from(stream, rows)

    def read_from(self, stream: IO[bytes], rows: range) -> Any:
        def run(start: int, count: int) -> Any:
            stream.seek(self.origin + start * self.dtype.itemsize)
            return _values(stream, self.dtype, count, self.file)

        n, k = (*self.shape, 1, 1)[:2]
        if self.fortran:
            return np.column_stack([run(j * n + rows.start, len(rows)) for j in range(k)])
        return run(rows.start * k, len(rows) * k).reshape(len(rows), k)


def _header(stream: IO[bytes], file: File) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Read up to an npy file's values. Return their shape, Fortran order and dtype."""
    formats = np.lib.format
    major, _ = formats.read_magic(stream)
    read = formats.read_array_header_1_0 if major == 1 else formats.read_array_header_2_0
    shape, fortran, dtype = read(stream)
    if dtype.kind not in "fiub":
        raise InputError(f"{file} holds values of type {dtype}. Save an array of real numbers.")
    if len(shape) > 2:
        raise InputError(f"{file} has shape {shape}. Save an array of one or two dimensions.")
    return shape, fortran, dtype


def _values(stream: IO[bytes], dtype: np.dtype[Any], count: int, file: File) -> Any:
    """Read so many values from an npy file."""
    content = stream.read(count * dtype.itemsize)
    if len(content) < count * dtype.itemsize:
        raise InputError(f"{file} is cut short. Save it again.")
    return np.frombuffer(content, dtype)


def write(stream: IO[bytes], runs: Iterable[Any], shape: Sequence[int], dtype: DTypeLike) -> None:
    """Write an array that comes as contiguous runs of its rows."""
    header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": tuple(map(int, shape))}
    np.lib.format.write_array_header_1_0(stream, header)
    for values in runs:
        stream.write(values.reshape(-1).data)
