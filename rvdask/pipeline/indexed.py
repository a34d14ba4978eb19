"""Arrays that xarray indexes lazily, without Dask. A selection costs only the rows near it."""

from __future__ import annotations

from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from rvdask.core.arrays import Indices
from rvdask.core.layout import Layout, Pieces, Rows, Span, Tiling

Key = int | slice | Indices


def indexed_array(rows: Rows, layout: Layout, units: Tiling) -> Any:
    """Return the data of an xarray variable. ``units`` are the least that ``rows`` can read."""
    lazy: Any = indexing.LazilyIndexedArray(_Indexed(rows, layout, units))
    return indexing.CopyOnWriteArray(lazy)


def rows_of(variable: Any) -> Rows | None:
    """Return what gives a variable's rows, if it is from `indexed_array`, whole and unchanged."""
    data = variable._data
    while isinstance(data, indexing.CopyOnWriteArray | indexing.MemoryCachedArray):
        data = data.array
    while isinstance(data, indexing.LazilyIndexedArray):
        picks = zip(data.key.tuple, map(range, data.array.shape), strict=True)
        if not all(isinstance(key, slice) and axis[key] == axis for key, axis in picks):
            return None
        data = data.array
    return data.rows if isinstance(data, _Indexed) else None


class _CachedRun(NamedTuple):
    """Some picked positions: their place among all, the range around them, and theirs in that."""

    place: slice
    cover: range
    picks: slice | Indices


class _Indexed(BackendArray):
    """It holds no open file, lock or thread, so it can be pickled and used after a fork."""

    def __init__(self, rows: Rows, layout: Layout, units: Tiling) -> None:
        self.rows, self._layout, self._units = rows, layout, units
        self.shape, self.dtype = layout.shape, np.dtype(layout.dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._select)

    def _select(self, keys: tuple[Key, ...]) -> NDArray[Any]:
        layout, units, chunks = self._layout, self._units, self._layout.chunks
        keys = keys if layout.batches else (0, *keys)
        picked = list(map(_positions, keys, layout.whole.shape + layout.row_shape))
        out = np.empty([len(positions) for positions in picked], self.dtype)
        batches = _runs(picked[0], units.batch_step, chunks.batch_step)
        rows = _runs(picked[1], units.row_step, chunks.row_step)
        for batch, row in product(batches, rows) if out.size else ():
            span = Span(batch.cover, row.cover)
            values = self.rows(span, Pieces()).reshape(span.shape + layout.row_shape)
            for axis, picks in enumerate([batch.picks, row.picks, *map(_kept, keys[2:])]):
                values = values[(slice(None),) * axis + (picks,)]
            out[batch.place, row.place] = values
        return out[(*(0 if _is_single(key) else slice(None) for key in keys), ...)]


def _is_single(key: Key) -> bool:
    return isinstance(key, int | np.integer)


def _kept(key: Key) -> slice | Indices:
    """Return a key that picks the same, and keeps its axis."""
    return key if isinstance(key, slice) else np.atleast_1d(key)


def _positions(key: Key, size: int) -> Indices:
    if isinstance(key, slice):
        return np.arange(*key.indices(size))
    positions: Indices = np.atleast_1d(key)
    for position in positions[(positions < -size) | (positions >= size)]:
        raise IndexError(f"index {position} is out of bounds for an axis with size {size}")
    return positions % size


def _runs(positions: Indices, unit: int, chunk: int) -> list[_CachedRun]:
    """Cut positions into rising runs, none of which skips a whole unit or leaves its chunk."""
    steps = np.diff(positions)
    cuts = np.flatnonzero((steps < 1) | (steps > unit) | (np.diff(positions // chunk) != 0)) + 1
    runs = []
    for start, stop in pairwise([0, *cuts.tolist(), len(positions)] if len(positions) else []):
        cover = range(positions[start], positions[stop - 1] + 1)
        picks = slice(None) if len(cover) == stop - start else positions[start:stop] - cover.start
        runs.append(_CachedRun(slice(start, stop), cover, picks))
    return runs
