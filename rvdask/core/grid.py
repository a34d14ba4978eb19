"""The grid that a sample's variables lie on: its dims, coordinates, names and attributes.

Inside rvdask a row is always flat, with one variable for each cell that is not masked. A `Grid`
turns such rows into xarray's arrays, and back. A job records it as ``cells``.
"""

from __future__ import annotations

import base64
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError
from rvdask.core.labels import Labels, is_numbering
from rvdask.core.layout import Axes
from rvdask.core.schema import SAMPLE
from rvdask.core.target import default_names
from rvdask.core.text import counted

Attributes = dict[str, Any]


class Field(NamedTuple):
    """One array on the grid, with the dims of one of its rows."""

    name: str | None
    dims: tuple[str, ...]
    attrs: Attributes


class Coordinate(NamedTuple):
    """A coordinate of the cells, in the form that xarray takes."""

    dims: tuple[str, ...]
    values: NDArray[Any]
    attrs: Attributes


@dataclass(frozen=True, eq=False)
class Grid:
    """The cells of one row: those of each field in turn, in C order.

    Attributes
    ----------
    fields
        One for a ``DataArray``, and several for a ``Dataset``, which then has ``attrs``.
    kept
        For each cell, whether it is a variable. The others are masked: NaN in every row.
    row, row_attrs
        The dim along which the rows lie, and the attributes of its coordinate.
    """

    fields: tuple[Field, ...]
    sizes: Mapping[str, int]
    coords: Mapping[str, Coordinate]
    kept: Mask
    attrs: Attributes = field(default_factory=dict)
    row: str = SAMPLE
    row_attrs: Attributes = field(default_factory=dict)

    @cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        """Those of each field's rows."""
        return [tuple(self.sizes[dim] for dim in each.dims) for each in self.fields]

    @cached_property
    def is_masked(self) -> bool:
        return not self.kept.all()

    @property
    def is_vector(self) -> bool:
        """Whether a row has just one dim, as a table's has."""
        return len(self.fields) == len(self.fields[0].dims) == 1

    @property
    def is_plain(self) -> bool:
        """Whether it says nothing that a table of named variables does not."""
        name, dims, attrs = self.fields[0]
        has_own_dims = self.row not in (SAMPLE, "dim_0") or dims not in (("component",), ("dim_1",))
        has_metadata = bool(attrs or set(self.coords) - set(dims)) or name not in (None, "samples")
        return self.is_vector and not (has_own_dims or has_metadata)

    @cached_property
    def names(self) -> Labels:
        """Those of the variables, as in "lat=52.5, lon=13.0" or, among fields, "tas, lat=52.5"."""
        if self.is_vector:
            return tuple(compress(self.labels(self.fields[0].dims[0]), self.kept))
        names: list[str] = []
        for each in self.fields:
            lead = [str(each.name)] if len(self.fields) > 1 else []
            places = ([f"{dim}={label}" for label in self.labels(dim)] for dim in each.dims)
            # The dims are named in sorted order, so that a transposed array has the same cells.
            order = np.argsort(each.dims).tolist()
            names += (", ".join([*lead, *(at[i] for i in order)]) for at in product(*places))
        return tuple(compress(names, self.kept))

    def labels(self, dim: str) -> Labels:
        """Return the labels along a dim, as text."""
        if dim not in self.coords:
            numbers = tuple(map(str, range(self.sizes[dim])))
            return default_names(len(numbers)) if self.is_vector else numbers
        values = self.coords[dim].values
        if values.dtype.kind == "M":
            values = np.datetime_as_string(values, "auto")
        return tuple(map(str, values.tolist()))

    def describes(self, names: Sequence[Any]) -> bool:
        """Tell whether these are its variables. Labels that only count may have been replaced."""
        if tuple(names) == self.names:
            return True
        return tuple(names) == default_names(len(self.names)) and is_numbering(self.names)

    def describes_rows(self, axes: Axes) -> bool:
        """Tell whether rows with these axes are flat, and hold its variables."""
        return list(axes) == ["component"] and self.describes(axes["component"])

    def with_new_rows(self) -> Grid:
        """Return the grid of rows that are drawn, and so are not those of its own row dim."""
        return replace(self, row=SAMPLE, row_attrs={})

    def gathered(self, cells: Any) -> Any:
        """Return the variables among some rows of all the cells."""
        return cells[..., np.flatnonzero(self.kept)] if self.is_masked else cells

    def scattered(self, variables: Any) -> Any:
        """Undo `gathered`, for NumPy's or Dask's array."""
        if not self.is_masked:
            return variables
        return np.where(self.kept, variables[..., np.maximum(self.kept.cumsum() - 1, 0)], np.nan)

    def spread(self, variables: Any) -> list[Any]:
        """Return flat rows as an array for each field."""
        cells, arrays, start = self.scattered(variables), [], 0
        for shape in self.shapes:
            own = cells[..., start : (start := start + math.prod(shape))]
            arrays.append(own.reshape(*cells.shape[:-1], *shape))
        return arrays

    def labelled(self, arrays: Sequence[Any], lead: Sequence[str] = ()) -> list[Any]:
        """Return each field's array as a ``DataArray``. ``lead`` names any dims of the rows."""
        import xarray

        return [
            xarray.DataArray(
                array,
                {key: own for key, own in self.coords.items() if set(own.dims) <= set(dims)},
                (*lead, *dims),
                name,
                dict(attrs),
            )
            for array, (name, dims, attrs) in zip(arrays, self.fields, strict=True)
        ]

    def joined(self, arrays: Sequence[Any]) -> Any:
        """Return the `labelled` arrays as their users had them: alone, or as a ``Dataset``."""
        import xarray

        if len(arrays) == 1:
            return arrays[0]
        return xarray.Dataset({array.name: array for array in arrays}, attrs=dict(self.attrs))

    def shown(self, values: Array) -> Any:
        """Return a value for each variable as a ``DataArray`` or a ``Dataset``."""
        return self.joined(self.labelled(self.spread(values)))

    def __str__(self) -> str:
        """Say what it holds, as in "tas [K] on lat (4), lon (5); 2 cells masked"."""
        parts = [
            f"{titled(name, attrs)} on {', '.join(f'{dim} ({self.sizes[dim]:,})' for dim in dims)}"
            for name, dims, attrs in self.fields
        ]
        if self.is_masked:
            parts.append(f"{counted(int(np.sum(~self.kept)), 'cell')} masked")
        return "; ".join(parts)

    @cached_property
    def text(self) -> str:
        """The grid as a job records it."""
        coords = {
            name: [dims, values.dtype.str, _as_listed(values).tolist(), attrs]
            for name, (dims, values, attrs) in self.coords.items()
        }
        kept = base64.b64encode(np.packbits(self.kept).data).decode() if self.is_masked else None
        parts = {name: getattr(self, name) for name in _PLAIN_PARTS}
        return json.dumps({"fields": self.fields, "coords": coords, "kept": kept, **parts})

    @classmethod
    def of_job(cls, job: Mapping[str, Any] | None) -> Grid | None:
        """Return the grid that a job records, if it has one."""
        if not job or "cells" not in job:
            return None
        try:
            parts = json.loads(job["cells"])
            fields = tuple(Field(name, tuple(dims), attrs) for name, dims, attrs in parts["fields"])
            coords = {
                name: Coordinate(tuple(dims), np.array(values, dtype), attrs)
                for name, (dims, dtype, values, attrs) in parts["coords"].items()
            }
            kept = np.ones(sum(math.prod(parts["sizes"][d] for d in f.dims) for f in fields), bool)
            if parts["kept"] is not None:
                bits = np.frombuffer(base64.b64decode(parts["kept"]), np.uint8)
                kept = np.unpackbits(bits, count=len(kept)).view(bool)
            return cls(fields, coords=coords, kept=kept, **{n: parts[n] for n in _PLAIN_PARTS})
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(
                "cells is a job's record of its grid, and was cut short or changed. Leave it out."
            ) from None


_PLAIN_PARTS = ("sizes", "attrs", "row", "row_attrs")


def titled(name: object, attrs: Mapping[Any, Any]) -> str:
    """Return what a page calls an array or a coordinate, with any units."""
    title = str(attrs.get("long_name") or name or "values")
    return f"{title} [{attrs['units']}]" if attrs.get("units") else title


def _as_listed(values: NDArray[Any]) -> NDArray[Any]:
    return values.view(np.int64) if values.dtype.kind in "mM" else values
