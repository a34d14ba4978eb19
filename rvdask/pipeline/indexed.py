"""Arrays that xarray indexes lazily, without Dask. A selection costs only the rows near it."""

from __future__ import annotations

from functools import lru_cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from rvdask.core.arrays import Indices
from rvdask.core.layout import Layout, Pieces, Rows, Span, Tiling

Key = int | slice | Indices

#: An array keeps its latest units for the next small selection, up to this many and this size.
_KEPT_UNITS, _KEPT_BYTES = 16, 2**26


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


class _Run(NamedTuple):
    """Some picked positions: their place among all, the range around them, and theirs in that."""

    place: slice
    cover: range
    picks: slice | Indices


class _Indexed(BackendArray):
    """It holds no open file, lock or thread, so it can be pickled and used after a fork."""

    def __init__(self, rows: Rows, layout: Layout, units: Tiling) -> None:
        self.rows, self._layout, self._units = rows, layout, units
        self.shape, self.dtype = layout.shape, np.dtype(layout.dtype)
        self._unit_rows = units.batch_step * units.row_step
        self._kept_units = min(_KEPT_BYTES // (self._unit_rows * layout.row_bytes), _KEPT_UNITS)
        self._read_unit = lru_cache(self._kept_units)(lambda unit: rows(unit, Pieces()))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Indexed, (self.rows, self._layout, self._units)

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
            values = self._read(span).reshape(span.shape + layout.row_shape)
            for axis, picks in enumerate([batch.picks, row.picks, *map(_kept, keys[2:])]):
                values = values[(slice(None),) * axis + (picks,)]
            out[batch.place, row.place] = values
        return out[(*(0 if _is_single(key) else slice(None) for key in keys), ...)]

    def _read(self, span: Span) -> NDArray[Any]:
        """Return a span's rows. A short one is copied from whole units, which are kept."""
        if span.size >= self._unit_rows or not self._kept_units:
            return self.rows(span, Pieces())
        out = np.empty((*span.shape, self._layout.width), self.dtype)
        for tile in self._units.over(span):
            unit, shared = tile & self._layout.whole, tile & span
            values = self._read_unit(unit).reshape(*unit.shape, -1)
            out[shared.within(span)] = values[shared.within(unit)]
        return out


def _is_single(key: Key) -> bool:
    return isinstance(key, int | np.integer)


def _kept(key: Key) -> slice | Indices:
    """Return a key that picks the same, and keeps its axis."""
    return key if isinstance(key, slice) else np.atleast_1d(key)


def _positions(key: Key, size: int) -> range | Indices:
    if isinstance(key, slice):
        return range(size)[key]
    if isinstance(key, int) and 0 <= key < size:
        return range(key, key + 1)
    positions: Indices = np.atleast_1d(key)
    if len(outside := positions[(positions < -size) | (positions >= size)]):
        raise IndexError(f"index {outside[0]} is out of bounds for an axis with size {size}")
    return positions % size


def _runs(positions: range | Indices, unit: int, chunk: int) -> list[_Run]:
    """Cut positions into rising runs, none of which skips a whole unit or leaves its chunk."""
    if isinstance(positions, range):
        if positions.step == 1 and positions.start // chunk == (positions.stop - 1) // chunk:
            return [_Run(slice(None), positions, slice(None))]
        positions = np.arange(positions.start, positions.stop, positions.step)
    steps = np.diff(positions)
    cuts = np.flatnonzero((steps < 1) | (steps > unit) | (np.diff(positions // chunk) != 0)) + 1
    runs = []
    for start, stop in pairwise([0, *cuts.tolist(), len(positions)] if len(positions) else []):
        cover = range(positions[start], positions[stop - 1] + 1)
        picks = slice(None) if len(cover) == stop - start else positions[start:stop] - cover.start
        runs.append(_Run(slice(start, stop), cover, picks))
    return runs
