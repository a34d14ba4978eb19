"""Lazy Dask arrays whose chunks are drawn, or read, on demand."""

from __future__ import annotations

import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from rvdask.core.blas import one_blas_thread
from rvdask.core.layout import Layout, Pieces, Rows, Span
from rvdask.engine.graphs import Graph, InputGraph


def lazy_array(rows: Rows, layout: Layout, input_graph: InputGraph | None = None) -> Any:
    """Return a Dask array of a layout's shape. Building it computes nothing."""
    name = f"rvdask-{uuid.uuid4().hex}"
    meta = np.empty((0,) * len(layout.shape), layout.dtype)
    if input_graph is None:
        # Dask spells out only those chunks of this graph that are computed.
        view = _View(rows, layout)
        return da.from_array(view, layout.chunk_shape, name=name, meta=meta, fancy=False)
    graph = Graph(partial(_chunk, layout, rows), input_graph)
    for chunk in layout.chunks:
        place = layout.visible((chunk.group, chunk.index))
        graph.add_leaf(chunk, (name, *place, *(0 for _ in layout.row_shape)))
    chunks = da.core.normalize_chunks(layout.chunk_shape, layout.shape)
    return da.Array(graph.tasks, name, chunks, meta=meta)


def rows_of(array: Any) -> Rows | None:
    """Return what gives an array's rows, if it is one from `lazy_array`, whole and unchanged."""
    layers = getattr(getattr(array, "dask", None), "layers", {})
    holder = f"original-{getattr(array, 'name', '')}"
    view = layers[holder].get(holder) if holder in layers else None
    return view.rows if isinstance(view, _View) else None


def _chunk(layout: Layout, rows: Rows, span: Span, pieces: Pieces) -> NDArray[Any]:
    return rows(span, pieces).reshape(layout.visible(span.shape) + layout.row_shape)


class _View:
    """As much of an array as `dask.array.from_array` needs."""

    def __init__(self, rows: Rows, layout: Layout) -> None:
        self.rows, self._layout = rows, layout
        self.shape, self.ndim, self.dtype = layout.shape, len(layout.shape), np.dtype(layout.dtype)

    def __getitem__(self, index: tuple[int | slice, ...]) -> NDArray[Any]:
        layout = self._layout
        lead = self.ndim - len(layout.row_shape)
        index = (*index, *[slice(None)] * (self.ndim - len(index)))
        covers, inner = zip(*map(_cover, self.shape[:lead], index[:lead]), strict=True)
        span = Span(covers[0] if layout.batches else range(1), covers[-1])
        if not span.size:
            values = np.empty(layout.visible(span.shape) + layout.row_shape, self.dtype)
        else:
            with one_blas_thread():
                values = _chunk(layout, self.rows, span, Pieces())
        picked: NDArray[Any] = values[inner + index[lead:]]
        # A small view would keep its whole chunk alive.
        return picked.copy() if 2 * picked.size < values.size else picked


def _cover(size: int, index: int | slice) -> tuple[range, int | slice]:
    """Return the run that holds what an index picks, and the index within that run."""
    picked = range(size)[index]
    if isinstance(picked, int):
        return range(picked, picked + 1), 0
    if not picked:
        return range(0), slice(None)
    low, high = sorted((picked[0], picked[-1]))
    return range(low, high + 1), slice(None, None, picked.step)
