"""What every kind of input is opened as."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.io.labels import Labels, pick

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.options import Options
    from rvdask.samples.kept import Kept

#: Takes the resulting ``DataArray`` and the rows that it has, and returns the input's own kind.
Restore = Callable[[Any, "Kept"], Any]


@dataclass(frozen=True, eq=False)
class Table:
    """An input whose values have not been read, unless they had to be parsed.

    Its arrays are NumPy's, Dask's, or a `Reader`.

    Attributes
    ----------
    source
        What messages call it.
    values, labels
        A matrix of numbers, and the labels of its columns.
    names
        The labels of those columns that are the sample's components.
    extras
        The index and the other columns, in the types of `plain`.
    order
        Every label, where the input had it.
    folder
        A local path that the workers must be able to see.
    """

    source: str
    values: Any
    labels: Labels
    names: Labels
    extras: Mapping[str, Any] = field(default_factory=dict)
    order: Labels = ()
    restore: Restore = lambda result, kept: result
    folder: str | None = None


@dataclass(frozen=True)
class Request:
    """What an opener needs to know of the job."""

    options: Options
    engine: Engine

    @property
    def workers(self) -> int | None:
        """The threads on which a result that is returned in memory may be computed."""
        return 1 if self.options.scheduler == "synchronous" else self.options.workers

    def weights_in(self, labels: Collection[str]) -> str | None:
        """Return the label that ``weights`` is, if it is one of these."""
        weights = self.options.weights
        return weights if isinstance(weights, str) and weights in labels else None

    def components(self, labels: Labels, source: str) -> Labels:
        """Return the labels that ``columns`` picks, or else all but that of the weights."""
        if self.options.columns is None:
            weights = self.weights_in(labels)
            return tuple(label for label in labels if label != weights)
        names = tuple(labels[j] for j in pick(labels, self.options.columns, source))
        if weights := self.weights_in(names):
            raise InputError(f"{weights!r} holds the weights. Leave it out of columns.")
        return names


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
    """A function that keeps its last result, so that a run's columns share one reading of it."""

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


def rows_of(array: Any, rows: range) -> NDArray[Any]:
    """Read some rows of any of a table's arrays."""
    return np.asarray(array[rows.start : rows.stop])


def plain_dtype(dtype: Any) -> np.dtype[Any]:
    """Return the type in which a column is kept: its own if Zarr has it, and otherwise text."""
    if not isinstance(dtype, np.dtype):  # One of pandas' own, which may hold a missing value.
        return np.dtype(np.float64 if getattr(dtype, "kind", "") == "f" else object)
    if dtype.kind in "mM" and np.datetime_data(dtype)[0] not in ("s", "ms", "us", "ns"):
        return np.dtype(f"{dtype.kind}8[s]")
    return dtype.newbyteorder("=") if dtype.kind in "fiubmM" else np.dtype(object)


def plain(column: Any) -> NDArray[Any]:
    """Return a pandas or NumPy column in its `plain_dtype`. Missing text is empty."""
    dtype = plain_dtype(column.dtype)
    if dtype.kind != "O":
        return np.asarray(column, dtype)
    import pandas as pd

    cells = np.asarray(column.astype(object))
    texts = [cell.decode(errors="replace") if type(cell) is bytes else str(cell) for cell in cells]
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


def free_label(label: str, taken: Collection[str]) -> str:
    """Return a label, lengthened until no other column has it."""
    while label in taken:
        label += "_"
    return label
