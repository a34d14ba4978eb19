"""From a `Table` to the rows that a job works on: its components and weights, less any gaps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError, note
from rvdask.core.layout import CHUNK_BYTES
from rvdask.engine.dask_input import Runs, is_dask
from rvdask.engine.graphs import Feed
from rvdask.io.labels import row_name
from rvdask.samples.kept import Kept, Run
from rvdask.samples.table import (
    LastCallCache,
    Reader,
    Request,
    Table,
    floats,
    plain,
    plain_dtype,
    rows_of,
)
from rvdask.samples.weights import with_weights
from rvdask.store.extra_columns import Column, ExtraColumns

#: A run of rows follows the input's own chunks, unless a band of them is larger than this.
_MAX_BAND_BYTES = 2**29


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The runs of a table's components, with any weights as their last column."""

    runs: Runs
    kept: Kept
    beside: ExtraColumns

    @property
    def count(self) -> int:
        return sum(self.runs.lengths)

    @property
    def weight_scale(self) -> float | None:
        """What the last column is multiplied by, or None if it holds no weights."""
        return None if self.beside.weights is None else self.beside.weight_scale


def cleaned(table: Table, request: Request) -> Cleaned:
    """Pick a table's columns. ``dropna`` and ``weights`` take a pass of their own."""
    lengths, dropna = _run_lengths(table.values), request.options.dropna
    table, weights = with_weights(table, request)
    place = {label: j for j, label in enumerate(table.labels)}
    at = [place[label] for label in (*table.names, weights) if label in place]
    apart = [Runs.of(table.extras[weights], lengths)] if weights and weights in table.extras else []
    whole = at == list(range(len(place)))
    runs = Runs.of(table.values, lengths).map(partial(_picked, None if whole else at), *apart)

    kept, scale = Kept([Run(length, length) for length in lengths]), 1.0
    if dropna or weights is not None:
        size = 8 * len(at) * sum(lengths)
        census = request.engine.each(
            _census, Feed(runs.graph, runs.keys), title="check rows", size=size
        )
        if dropna:
            kept = Kept([entry.run for entry in census])
        if weights is not None:
            scale = _weight_scale(census, kept)
    if kept.dropped:
        note(f"{table.source}: left out {kept.dropped:,} of {sum(lengths):,} rows, for gaps.")
        runs = replace(runs.map(_complete_rows), lengths=[run.count for run in kept.runs])
    return Cleaned(runs, kept, ExtraColumns(_columns(table, kept), weights, scale, table.order))


def _run_lengths(values: Any) -> list[int]:
    n, row_bytes = values.shape[0], 8 * values.shape[1]
    if is_dask(values) and values.numblocks[1] == 1:
        return list(values.chunks[0])
    natural = values.chunksize[0] if is_dask(values) else getattr(values, "step", 1)
    natural = natural if natural * row_bytes <= _MAX_BAND_BYTES else 1
    step = max(CHUNK_BYTES // (row_bytes * natural), 1) * natural
    return [min(step, n - start) for start in range(0, n, step)]


def _picked(at: list[int] | None, values: Any, weights: Any = None) -> NDArray[Any]:
    values = floats(np.asanyarray(values if at is None else values[:, at]))
    return values if weights is None else np.column_stack([values, floats(weights)])


def _complete_rows(values: NDArray[Any]) -> NDArray[Any]:
    return values.compress(np.isfinite(values).all(axis=1), axis=0)


@dataclass(frozen=True)
class _Census:
    """A run's complete rows, and the largest and the first negative value of its last column."""

    run: Run
    largest: float
    negative: tuple[int, float] | None


def _census(values: NDArray[Any]) -> _Census:
    complete = np.isfinite(values).all(axis=1)
    last = np.where(complete, values[:, -1], 0.0)
    negative = next(((int(i), float(last[i])) for i in np.flatnonzero(last < 0)), None)
    return _Census(Run.of(complete), float(last.max(initial=0.0)), negative)


def _weight_scale(census: list[_Census], kept: Kept) -> float:
    """Return the power of two that brings the weights near 1, so that their squares fit."""
    for entry, start in zip(census, kept.starts, strict=False):
        if entry.negative:
            row, weight = entry.negative
            raise InputError(
                f"The weight of {row_name(start + row)} is {weight:g}. Weights cannot be negative."
            )
    largest = max(entry.largest for entry in census)
    return math.ldexp(1.0, min(-math.frexp(largest)[1], 1023))


def _columns(table: Table, kept: Kept) -> dict[str, Column]:
    """Return the kept rows of all that is not a component, in the input's order."""
    arrays, band = dict(table.extras), LastCallCache(partial(rows_of, table.values))
    components, dtype = set(table.names), plain_dtype(table.values.dtype)
    for j, label in enumerate(table.labels):
        if label not in components:
            arrays[label] = Reader(partial(_column_of, band, j), kept.starts[-1:], dtype)
    return {
        label: Column.of_rows(
            arrays[label].dtype, partial(kept.read, partial(rows_of, arrays[label]))
        )
        for label in table.order
        if label in arrays
    }


def _column_of(band: LastCallCache, j: int, rows: range) -> NDArray[Any]:
    return plain(band(rows)[:, j])
