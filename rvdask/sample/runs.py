"""Reading a sample's arrays, NumPy's, Dask's or a `Reader`, one run of rows at a time."""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes
from rvdask.core.errors import note

#: Returns the run of rows that has a given number.
ReadRun = Callable[[int], NDArray[Any]]


class Reader:
    """An array that is read a run of rows at a time, best in multiples of ``step`` rows."""

    def __init__(
        self, read: Callable[[range], Any], shape: Sequence[int], dtype: Any, step: int = 1
    ) -> None:
        self.read, self.shape, self.dtype, self.step = read, tuple(shape), np.dtype(dtype), step

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        wanted = range(self.shape[0])[rows]
        return np.asarray(self.read(wanted)).reshape(len(wanted), *self.shape[1:])


class LastCallCache:
    """A function that keeps its last result, so that the parts of a run share one reading of it."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._last: tuple[Any, Any] | None = None

    def __call__(self, argument: Any) -> Any:
        last = self._last
        if last is None or last[0] != argument:
            self._last = last = argument, self._function(argument)
        return last[1]

    def __reduce__(self) -> tuple[Any, ...]:
        return LastCallCache, (self._function,)


def is_dask(data: Any) -> bool:
    """Tell whether an array or a frame is Dask's, without importing Dask."""
    return hasattr(data, "__dask_graph__")


def rows_of(array: Any, rows: range) -> NDArray[Any]:
    """Read some rows of any kind of array."""
    values: NDArray[Any] = np.asanyarray(array[rows.start : rows.stop])
    return values


def across_runs(read_run: ReadRun, starts: Sequence[int], rows: range) -> NDArray[Any]:
    """Return some rows of an array that lies in runs, of which run i begins at ``starts[i]``."""
    runs = range(bisect_right(starts, rows.start) - 1, bisect_left(starts, rows.stop))
    parts = [read_run(i)[max(rows.start - starts[i], 0) : rows.stop - starts[i]] for i in runs]
    return np.concatenate(parts) if parts[1:] else parts[0]


def run_lengths(count: int, step: int) -> list[int]:
    """Cut ``count`` rows into runs of ``step``."""
    return [min(step, count - start) for start in range(0, count, step)]


def storable_dtype(dtype: Any) -> np.dtype[Any]:
    """Return the type in which a column is kept: its own if Zarr has it, and otherwise text."""
    if not isinstance(dtype, np.dtype):  # One of pandas' own, which may hold a missing value.
        return np.dtype(np.float64 if getattr(dtype, "kind", "") == "f" else object)
    if dtype.kind in "mM" and np.datetime_data(dtype)[0] not in ("s", "ms", "us", "ns"):
        return np.dtype(f"{dtype.kind}8[s]")
    is_held = dtype.kind in "fiubmM" and dtype.itemsize <= 8  # Zarr has no longdouble.
    return dtype.newbyteorder("=") if is_held else np.dtype(object)


def storable(column: Any) -> NDArray[Any]:
    """Return a pandas or NumPy column in its `storable_dtype`. Missing text is empty."""
    dtype = storable_dtype(column.dtype)
    if dtype.kind != "O":
        return np.asarray(column, dtype)
    import pandas as pd

    cells = np.asarray(column.astype(object))
    texts = [
        cell.decode(errors="backslashreplace") if type(cell) is bytes else str(cell)
        for cell in cells
    ]
    return np.where(pd.isna(cells), "", np.array(texts, object))


def floats(values: NDArray[Any]) -> NDArray[Any]:
    """Return an array of real numbers, with NaN for text and for what is masked."""
    if values.dtype.kind not in "fiub":
        values = np.vectorize(_number, otypes=[np.float64])(values)
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return values


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan


class RowMask:
    """Which rows ``dropna`` keeps. ``bits`` holds the packed mask of each run that loses rows.

    Attributes
    ----------
    starts, places
        Where each run begins in the input and in the result, and where the last one ends.
    """

    def __init__(self, lengths: Sequence[int], bits: Mapping[int, Bytes]) -> None:
        self.lengths, self._bits, self.counts = lengths, bits, list(lengths)
        for i, packed in bits.items():
            self.counts[i] = int(np.bitwise_count(packed).sum())
        self.starts = list(accumulate(lengths, initial=0))
        self.places = list(accumulate(self.counts, initial=0))
        self.dropped = self.starts[-1] - self.places[-1]

    @property
    def index(self) -> slice | NDArray[np.bool_]:
        """What picks the kept rows out of the whole input."""
        runs = range(len(self.lengths))
        return np.concatenate([self.of_run(i) for i in runs]) if self.dropped else slice(None)

    def note_dropped(self, source: str) -> None:
        """Tell the user of the rows that are left out, if any are."""
        if self.dropped:
            count = self.starts[-1]
            note(f"{source}: left out {self.dropped:,} of {count:,} rows, for missing values.")

    def of_run(self, i: int) -> NDArray[np.bool_]:
        if i not in self._bits:
            return np.ones(self.lengths[i], bool)
        return np.unpackbits(self._bits[i], count=self.lengths[i]).view(bool)

    def read_run(self, read: Callable[[range], NDArray[Any]], i: int) -> NDArray[Any]:
        """Return the kept rows of a run, from a function that reads the input's."""
        values = read(range(self.starts[i], self.starts[i + 1]))
        return values[self.of_run(i)] if i in self._bits else values
