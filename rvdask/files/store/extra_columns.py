"""Columns that are kept beside the values: weights, and an input's index and other columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.layout import Span
from rvdask.files.store.column_types import ColumnType

_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_EPOCH = " since 1970-01-01"
#: The attribute in which a store keeps a column's `ExtraColumn.original`.
ORIGINAL_TYPE = "rvdask_original_type"


@dataclass(frozen=True)
class ExtraColumn:
    """A value for each row: numbers, booleans, times, or text as objects.

    ``read`` returns the values of a span, shaped (batches, rows). Unless the column is
    ``batched``, it is the same in every batch, and ``read`` may return just (rows,).
    ``original`` is the type that it had in the input, if NumPy lacks that.
    """

    dtype: np.dtype[Any]
    read: Callable[[Span], NDArray[Any]]
    batched: bool = False
    original: ColumnType | None = None

    @classmethod
    def of_rows(cls, dtype: np.dtype[Any], read: Callable[[range], NDArray[Any]]) -> ExtraColumn:
        """Return the column of a function that reads a run of rows."""
        return cls(dtype, partial(_read_rows, read))

    def at(self, span: Span) -> NDArray[Any]:
        """Return the values of a span, shaped (batches, rows)."""
        return np.broadcast_to(self.read(span), span.shape)

    def as_given(self, span: Span) -> Any:
        """Return the values of a span as one vector, in the type that the input had."""
        values = self.at(span).ravel()
        return self.original.restore(values) if self.original else values

    def rows(self, rows: range) -> NDArray[Any]:
        """Return a run of the first batch's values."""
        return self.read(Span(range(1), rows)).reshape(len(rows))

    def stored_as(self, name: str, label: str) -> tuple[np.dtype[Any], dict[str, str]]:
        """Return the type and the attributes of the array ``name``, which holds this column."""
        dtype, attributes = stored_form(self.dtype)
        if self.original:
            attributes[ORIGINAL_TYPE] = self.original.to_json()
        if name != label:
            attributes["long_name"] = label
        return dtype, attributes

    def as_stored(self, span: Span) -> NDArray[Any]:
        """Return the values of a span in the type that a store holds them in."""
        values = np.ascontiguousarray(self.at(span), self.dtype)
        return values.view(stored_form(self.dtype)[0])


def _read_rows(read: Callable[[range], NDArray[Any]], span: Span) -> NDArray[Any]:
    return read(span.rows)


@dataclass(frozen=True)
class ExtraColumns:
    """The columns beside a sample's values, by label.

    ``weights`` is the label of the one that weighs the rows, once multiplied by
    ``weight_scale``. ``order`` is where the labels and the variables stood in the input.
    """

    columns: Mapping[str, ExtraColumn] = field(default_factory=dict)
    weights: str | None = None
    weight_scale: float = 1.0
    order: tuple[str, ...] = ()


def stored_form(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], dict[str, str]]:
    """Return the type that holds a column, and the CF attributes from which xarray restores it."""
    if dtype.kind not in "mM":
        return dtype, {}
    units = _TIME_UNITS[np.datetime_data(dtype)[0]]
    if dtype.kind == "m":
        return np.dtype(np.int64), {"units": units, "dtype": str(dtype)}
    return np.dtype(np.int64), {"units": units + _EPOCH, "calendar": "proleptic_gregorian"}


def original_dtype(data_type: str, attributes: Mapping[str, Any]) -> np.dtype[Any]:
    """Undo `stored_form`."""
    for unit, units in _TIME_UNITS.items():
        if data_type == "int64" and attributes.get("units") in (units, units + _EPOCH):
            return np.dtype(f"{'m' if attributes['units'] == units else 'M'}8[{unit}]")
    return np.dtype(object if data_type == "string" else data_type)


def original_type(attributes: Mapping[str, Any]) -> ColumnType | None:
    """Return the type that a stored column had in the input, if that was another."""
    return ColumnType.from_json(attributes[ORIGINAL_TYPE]) if ORIGINAL_TYPE in attributes else None


def array_name(label: str, taken: Collection[str]) -> str:
    """Return a name for a column's array that is safe in a path, on any file system, and free.

    >>> array_name("../P&L", []), array_name("Offset", ["offset"])
    ('P_L', 'Offset_')
    """
    name = re.sub(r"\W+", "_", label[:60]).strip("_") or "column"
    while name.casefold() in {other.casefold() for other in taken}:
        name += "_"
    return name
