"""From xarray's arrays to a `Grid`, and to the flat values of its variables."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError
from rvdask.core.grid import Attributes, Coordinate, Field, Grid
from rvdask.core.labels import listed
from rvdask.core.layout import CHUNK_BYTES
from rvdask.core.schema import BATCH, SAMPLE, users_attributes
from rvdask.sample.runs import Reader, floats, rows_of, storable

#: The attributes that say how a file held an array, or that name its other arrays.
_FILE_ATTRIBUTES = ("_FillValue", "coordinates", "bounds")


def grid_of(
    arrays: Sequence[Any], rows: Sequence[Hashable] = (), attrs: Mapping[Any, Any] | None = None
) -> Grid:
    """Return the grid of some arrays, with no cell masked. ``rows`` are the dims of their rows."""
    fields, coords, count = [], {}, 0
    sizes: dict[str, int] = {}
    for array in arrays:
        own = {str(dim): size for dim, size in array.sizes.items() if dim not in rows}
        name = None if array.name is None else str(array.name)
        fields.append(Field(name, tuple(own), _recordable(array.attrs)))
        sizes, count = sizes | own, count + int(np.prod(list(own.values())))
        for key, found in array.coords.items():
            if set(found.dims).isdisjoint(rows) and key not in (SAMPLE, BATCH):
                values = storable(found.values.ravel()).reshape(found.shape)
                dims = tuple(map(str, found.dims))
                coords[str(key)] = Coordinate(dims, values, _recordable(found.attrs))
    grid = Grid(tuple(fields), sizes, dict(sorted(coords.items())), np.ones(count, bool))
    if rows:
        grid = replace(grid, row=str(rows[-1]), row_attrs=_recordable(arrays[0][rows[-1]].attrs))
    return replace(grid, attrs=_recordable(attrs or {}))


def _recordable(attributes: Mapping[Any, Any]) -> Attributes:
    """Return a user's attributes as JSON values. What JSON cannot hold becomes text."""
    kept = {}
    for name, value in users_attributes(attributes).items():
        if name not in _FILE_ATTRIBUTES:
            plain = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
            try:
                kept[str(name)] = json.loads(json.dumps(plain, allow_nan=False))
            except (TypeError, ValueError):
                kept[str(name)] = str(plain)
    return kept


def without_masked(source: str, grid: Grid, cells: Any, is_ours: bool) -> tuple[Grid, Any]:
    """Mask the cells that are NaN in every row, and return the rows of the others.

    The first row shows the mask of a result that ``is_ours``.
    """
    if cells.dtype.kind != "f" or "component" in grid.sizes:
        return grid, cells
    grid = replace(grid, kept=~_never_known(cells, 1 if is_ours else cells.shape[0]))
    if not grid.kept.any():
        raise InputError(f"{source} is NaN in every cell.")
    if not isinstance(cells, Reader):
        return grid, grid.gathered(cells)
    shape = cells.shape[0], int(grid.kept.sum())
    return grid, Reader(partial(_gathered_rows, grid, cells), shape, cells.dtype, cells.step)


def _never_known(cells: Any, count: int) -> Mask:
    missing: Mask = np.isnan(rows_of(cells, range(1))[0])
    step = max(CHUNK_BYTES // (8 * len(missing)), 1)
    for start in range(1, count, step):
        if not missing.any():
            break
        missing &= np.isnan(rows_of(cells, range(start, start + step))).all(axis=0)
    return missing


def _gathered_rows(grid: Grid, cells: Reader, rows: range) -> Any:
    return grid.gathered(rows_of(cells, rows))


def is_on_cells(value: Any, grid: Grid) -> bool:
    """Tell whether an option holds values for a grid's cells, and is not a list of variables."""
    if grid.is_vector:  # A mask alone calls for more than the variables' labels.
        return grid.is_masked and getattr(value, "shape", None) == grid.shapes[0]
    return hasattr(value, "coords") or [getattr(value, "shape", None)] == grid.shapes


def on_variables(name: str, value: Any, grid: Grid) -> Array:
    """Return what an option that `is_on_cells` gives for each variable.

    xarray's arrays go by their labels, and are repeated along any dims that they lack.
    """
    parts = []
    for like in grid.labelled(grid.spread(np.zeros(len(grid.names)))):
        own = value
        if hasattr(value, "data_vars"):
            if like.name not in value:
                raise InputError(f"{name} lacks the variable {like.name!r}.")
            own = value[like.name]
        if hasattr(own, "coords"):
            own = _aligned(name, own, like)
        parts.append(floats(np.asanyarray(own)).astype(np.float64).ravel())
    found: Array = grid.gathered(np.concatenate(parts))
    if len(missing := np.flatnonzero(~np.isfinite(found))):
        raise InputError(
            f"{name} has no number for {len(missing):,} of the grid's cells, of which the first is "
            f"({grid.names[missing[0]]}). Give one for each, at the same coordinates."
        )
    return found


def _aligned(name: str, array: Any, like: Any) -> Any:
    if others := [str(dim) for dim in array.dims if dim not in like.dims]:
        raise InputError(
            f"{name} has the dims {listed(others)}, and the grid has only {listed(like.dims)}."
        )
    try:
        return array.reindex_like(like).variable.set_dims(like.sizes).values
    except ValueError as error:
        raise InputError(f"{name} does not fit the grid: {error}") from None
