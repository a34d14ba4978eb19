"""Results as labelled, lazy xarray arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from rvdask.core.grid import Grid
from rvdask.core.guarantee import MATRIX_DIMS, Variables
from rvdask.core.layout import Axes, Layout, Pieces, Rows, Span, Tiling, coordinate
from rvdask.core.schema import SAMPLE, WEIGHTS, users_attributes
from rvdask.files.store.extra_columns import ExtraColumn, ExtraColumns
from rvdask.files.store.record import SAMPLES
from rvdask.pipeline.blocks import LazyRows

if TYPE_CHECKING:
    import xarray

    from rvdask.engine.graphs import InputGraph
    from rvdask.files.store.saved import SavedSample
    from rvdask.model import Model

#: The labels of a row no wider than this are kept for the next result.
_FEW_LABELS = 1000
#: The most rows whose group labels are kept in memory, where xarray can select or group by them.
_LOADED_LABELS = 2**20
#: The model of each lazy result. It stays here, since the rows travel to the workers.
_models: WeakKeyDictionary[LazyRows, Model] = WeakKeyDictionary()


def attributes_of(model: Model, rows: LazyRows, max_error: float | None = None) -> dict[str, Any]:
    """Return a result's attributes. netCDF holds neither None nor an integer past 64 bits."""
    seed = model.streams.seed if model.streams else None
    named = {
        "seed": str(seed) if seed is not None and seed >= 2**63 else seed,
        "max_error": max_error,
        "tolerance": model.guarantee.tolerance,
        **model.metrics(rows.parameters or {}),
    }
    return {name: value for name, value in named.items() if value is not None}


def extra_columns(model: Model, rows: LazyRows) -> ExtraColumns:
    """Return a model's extra columns, with the weights of its source if they are not among them."""
    extra = model.extra_columns
    if extra.weights is not None or not model.is_weighted:
        return extra
    weights = ExtraColumn(np.dtype(float), rows.weights, batched=model.layout.batches is not None)
    return replace(extra, columns={**extra.columns, WEIGHTS: weights}, weights=WEIGHTS)


def drawn_array(model: Model, rows: LazyRows, is_flat: bool = False) -> Any:
    """Return a fitted model's result, computed on demand, and on any grid unless ``is_flat``."""
    attributes = attributes_of(model, rows) | model.schema.records()
    extra, _models[rows] = extra_columns(model, rows), model
    array = _labelled(rows, model.layout, model.axes, extra, attributes, model.input_graph)
    array = _with_groups(array, extra, model.groups.by if model.groups else None)
    if model.cells is None or is_flat:
        return array
    return _on_grid(array, model.cells, rows, model.layout, None, model.input_graph)


def rows_behind(data: Any) -> Rows | None:
    """Return what gives a lazy result's rows, unless its values or weights have been changed."""
    if not hasattr(data, "coords") or hasattr(data, "data_vars"):
        return None
    if WEIGHTS in data.coords and not _rows_of(data[WEIGHTS].variable):
        return None
    return _rows_of(data.variable)


def model_behind(data: Any) -> Model | None:
    """Return the model of a lazy result that this process made, unless that has been changed."""
    rows = rows_behind(data)
    return _models.get(rows) if isinstance(rows, LazyRows) else None


def _rows_of(variable: Any) -> Rows | None:
    if variable.chunks:
        from rvdask.engine import lazy

        return lazy.rows_of(variable.data)
    from rvdask.pipeline import indexed

    return indexed.rows_of(variable)


def stored_array(store: SavedSample, dask: bool = True, is_flat: bool = False) -> Any:
    """Return a saved sample, on Dask if that is asked for and can hold it.

    Reading a damaged chunk raises `StoreError`.
    """
    schema = store.schema()
    attributes = store.attributes | schema.records()
    attributes.pop("coordinates", None)
    layout, extra = store.record.layout, store.extra_columns()
    units = None if dask and not layout.has_too_many_chunks else store.units
    array = _labelled(store.row_reader, layout, schema.axes, extra, attributes, units=units)
    array, grid = _with_groups(array, extra, schema.by), store.record.grid
    if grid is None or is_flat:
        return array
    return _on_grid(array, grid, store.row_reader, layout, units)


def _on_grid(
    flat: xarray.DataArray,
    grid: Grid,
    rows: Rows,
    layout: Layout,
    units: Tiling | None,
    input_graph: InputGraph | None = None,
) -> Any:
    """Return a flat result as the array, or the arrays, of its grid. They are just as lazy."""
    chunks, data = layout.chunks, []
    for i, shape in enumerate(grid.shapes):
        own = replace(layout, row_shape=shape, chunk_rows=chunks.batch_step * chunks.row_step)
        data.append(_lazy(partial(_field_rows, rows, grid, i), own, units, input_graph))
    lead = layout.dims(())
    beside = {name: v.variable for name, v in flat.coords.items() if "component" not in v.dims}
    figures = {
        name: v for name, v in flat.attrs.items() if name not in users_attributes(flat.attrs)
    }
    arrays = [a.assign_coords(beside).assign_attrs(figures) for a in grid.labelled(data, lead)]
    for array in arrays if units else ():
        steps = dict(zip((*lead[:-1], grid.row), layout.chunk_shape, strict=False))
        array.encoding = flat.encoding | {"preferred_chunks": steps}
    result = grid.joined(arrays)
    if grid.row != SAMPLE:
        result = result.swap_dims({SAMPLE: grid.row})
    if grid.row in result.coords:
        result[grid.row].attrs.update(grid.row_attrs)
    return result


def _field_rows(rows: Rows, grid: Grid, i: int, span: Span, pieces: Pieces) -> Any:
    return grid.spread(rows(span, pieces))[i].reshape(*span.shape, -1)


def stored_dataset(store: SavedSample) -> xarray.Dataset:
    """Return a saved sample, lazily, beside the arrays that state its target."""
    return with_targets(stored_array(store, False, not store.record.stored_grid), store.targets())


def with_targets(array: xarray.DataArray, arrays: Variables) -> xarray.Dataset:
    """Return a result beside those of a guarantee's arrays that a store shows to xarray."""
    if SAMPLES in array.coords:  # A user's column.
        array = array.rename({SAMPLES: f"{SAMPLES}_"})
    dataset = array.to_dataset(name=SAMPLES)
    shown = {name: v for name, v in arrays.items() if "/" not in name and name not in dataset}
    dataset, (first, second) = dataset.assign(shown), MATRIX_DIMS
    if second in dataset.dims and first in dataset.coords:
        dataset.coords[second] = second, dataset[first].values
    return dataset


def _with_groups(array: xarray.DataArray, extra: ExtraColumns, by: str | None) -> xarray.DataArray:
    n = array.sizes["sample"]
    if by is not None and by not in array.dims[1:] and n <= _LOADED_LABELS:
        array.coords[by] = "sample", extra.columns[by].rows(range(n))
    return array


def _labelled(
    rows: Rows,
    layout: Layout,
    axes: Axes,
    extra: ExtraColumns,
    attributes: Mapping[str, Any],
    input_graph: InputGraph | None = None,
    units: Tiling | None = None,
) -> xarray.DataArray:
    """Given the ``units`` in which rows are read, xarray indexes them itself, without Dask."""
    import xarray

    coords: dict[str, Any] = {dim: coordinate(labels) for dim, labels in axes.items()}
    for label, column in extra.columns.items():
        batches, chunks = layout.batches if column.batched else None, layout.chunks
        along = Layout(
            layout.n, (), batches, str(column.dtype), chunks.batch_step * chunks.row_step
        )
        name = f"{label}_" if label in axes else label
        coords[name] = along.dims(()), _lazy(partial(_column_values, column), along, units)
    dims = layout.dims(axes)
    labelled: Mapping[Any, Any] = coords
    if not extra.columns and layout.width <= _FEW_LABELS:
        labelled = _indexed(tuple((dim, tuple(labels)) for dim, labels in axes.items()))
    array = xarray.DataArray(
        _lazy(rows, layout, units, input_graph), labelled, dims, SAMPLES, attributes
    )
    if units is not None:
        steps = dict(zip(dims, layout.chunk_shape, strict=True))
        array.encoding = {"engine": "rvdask", "preferred_chunks": steps}
    return array


@lru_cache(maxsize=4)
def _indexed(axes: tuple[tuple[str, tuple[Any, ...]], ...]) -> xarray.Coordinates:
    """Return labels with their indexes, which take a fifth of a small job's time to build."""
    import xarray

    return xarray.Coordinates({dim: coordinate(labels) for dim, labels in axes})


def _lazy(
    rows: Rows, layout: Layout, units: Tiling | None, input_graph: InputGraph | None = None
) -> Any:
    if units is None:
        from rvdask.engine.lazy import lazy_array

        return lazy_array(rows, layout, input_graph)
    from rvdask.pipeline.indexed import indexed_array

    return indexed_array(rows, layout, units)


def _column_values(column: ExtraColumn, span: Span, _: object) -> Any:
    return column.at(span).copy()
