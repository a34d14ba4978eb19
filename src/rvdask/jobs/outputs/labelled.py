"""Results as labelled, lazy xarray arrays."""

from __future__ import annotations

import json
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from rvdask.core.layout import Layout, Span
from rvdask.store.columns import Column
from rvdask.store.reader import Stored
from rvdask.store.record import SAMPLES, describe_job

if TYPE_CHECKING:
    import xarray

    from rvdask.engine.graphs import Feed
    from rvdask.engine.lazy import Rows
    from rvdask.jobs.running.plan import Plan
    from rvdask.jobs.running.work import Work


def figures(seed: int | None, max_error: float | None, tolerance: float | None) -> dict[str, Any]:
    """Return a result's attributes. netCDF holds neither None nor an integer past 64 bits."""
    portable = str(seed) if seed is not None and seed >= 2**63 else seed
    named = {"seed": portable, "max_error": max_error, "tolerance": tolerance}
    return {name: value for name, value in named.items() if value is not None}


def drawn_array(plan: Plan, work: Work) -> xarray.DataArray:
    """Return a fitted job's result, computed on demand."""
    recipe = plan.recipe
    attributes = figures(plan.seed, None, recipe.promise.tolerance) | plan.remarks(work)
    attributes["rvdask_job"] = json.dumps(describe_job(plan.job))
    columns = recipe.beside.columns
    return _labelled(work.rows, plan.layout, recipe.axes, columns, attributes, recipe.feed)


def stored_array(store: Stored) -> xarray.DataArray:
    """Return a finished store's samples. Reading a damaged chunk raises `StoreError`."""
    attributes = store.attributes | {"rvdask_job": store.record.job}
    attributes.pop("coordinates", None)
    return _labelled(store.rows, store.record.layout, store.axes(), store.columns(), attributes)


def _labelled(
    rows: Rows,
    layout: Layout,
    axes: Mapping[str, tuple[str, ...]],
    columns: Mapping[str, Column],
    attributes: Mapping[str, Any],
    feed: Feed | None = None,
) -> xarray.DataArray:
    import numpy as np
    import xarray

    from rvdask.engine.lazy import lazy_array

    coords: dict[str, Any] = {dim: np.array(labels, object) for dim, labels in axes.items()}
    for label, column in columns.items():
        along = Layout(layout.n, (), None, str(column.dtype), layout.chunks.row_step)
        name = f"{label}_" if label in axes else label
        coords[name] = "sample", lazy_array(partial(_column_rows, column), along)
    data = lazy_array(rows, layout, feed)
    return xarray.DataArray(data, coords, layout.dims(axes), SAMPLES, attributes)


def _column_rows(column: Column, span: Span, _: object) -> Any:
    return column.read(span.rows)
