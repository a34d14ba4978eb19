"""Results as labelled, lazy xarray arrays."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.job import job_text
from rvdask.core.layout import Axes, Layout, Span, coordinate
from rvdask.pipeline.blocks import LazyRows
from rvdask.store.extra_columns import Column, ExtraColumns
from rvdask.store.record import SAMPLES

if TYPE_CHECKING:
    import xarray

    from rvdask.engine.graphs import Feed
    from rvdask.engine.lazy import Rows
    from rvdask.models.base import Model
    from rvdask.store.reader import StoreReader

WEIGHTS = "weights"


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
    if extra.weights is not None or not model.source.is_weighted:
        return extra
    weights = Column(np.dtype(float), rows.weights, batched=model.layout.batches is not None)
    return replace(extra, columns={**extra.columns, WEIGHTS: weights}, weights=WEIGHTS)


def drawn_array(model: Model, rows: LazyRows) -> xarray.DataArray:
    """Return a fitted model's result, computed on demand."""
    attributes = attributes_of(model, rows) | {"rvdask_job": job_text(model.job)}
    extra = extra_columns(model, rows)
    return _labelled(rows.read, model.layout, model.axes, extra, attributes, model.feed)


def rows_behind(data: Any) -> LazyRows | None:
    """Undo `drawn_array`, unless the values or the weights are no longer those that it gave."""
    if (
        not hasattr(data, "coords")
        or not getattr(data, "chunks", None)
        or hasattr(data, "data_vars")
    ):
        return None
    from rvdask.engine.lazy import rows_of

    rows = getattr(rows_of(data.data), "__self__", None)
    if not isinstance(rows, LazyRows) or rows.source.is_weighted != (WEIGHTS in data.coords):
        return None
    return None if rows.source.is_weighted and not rows_of(data[WEIGHTS].data) else rows


def stored_array(store: StoreReader) -> xarray.DataArray:
    """Return a finished store's samples. Reading a damaged chunk raises `StoreError`."""
    attributes = store.attributes | {"rvdask_job": store.record.job}
    attributes.pop("coordinates", None)
    layout, extra = store.record.layout, store.extra_columns()
    return _labelled(store.rows, layout, store.axes(), extra, attributes)


def _labelled(
    rows: Rows,
    layout: Layout,
    axes: Axes,
    extra: ExtraColumns,
    attributes: Mapping[str, Any],
    feed: Feed | None = None,
) -> xarray.DataArray:
    import xarray

    from rvdask.engine.lazy import lazy_array

    coords: dict[str, Any] = {dim: coordinate(labels) for dim, labels in axes.items()}
    for label, column in extra.columns.items():
        batches, chunks = layout.batches if column.batched else None, layout.chunks
        along = Layout(
            layout.n, (), batches, str(column.dtype), chunks.batch_step * chunks.row_step
        )
        name = f"{label}_" if label in axes else label
        coords[name] = along.dims(()), lazy_array(partial(_column_values, column), along)
    data = lazy_array(rows, layout, feed)
    return xarray.DataArray(data, coords, layout.dims(axes), SAMPLES, attributes)


def _column_values(column: Column, span: Span, _: object) -> Any:
    return column.at(span).copy()
