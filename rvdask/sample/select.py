"""From a `Sample` to the rows that a pass reads: its variables and weights, in complete rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes
from rvdask.core.errors import InputError
from rvdask.core.labels import row_name
from rvdask.core.layout import BLOCK_VALUES, CHUNK_BYTES, Layout, Sizing, Tiling
from rvdask.core.target import MAX_COMPONENTS
from rvdask.engine.executor import Engine
from rvdask.options.reading import Reading
from rvdask.sample.runs import RowMask, floats, is_dask, rows_of, run_lengths
from rvdask.sample.sample import Sample
from rvdask.sample.source import Supplied

if TYPE_CHECKING:
    from rvdask.engine.graphs import InputGraph

#: A run of rows follows the input's own chunks, unless a band of them is larger than this.
_MAX_BAND_BYTES = 2**29
#: An input with no more values is read by its task, so that no graph is needed.
_SMALL_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Rows:
    """A sample that is ready for passes: ``source.blocks`` reads each of the ``tiles``.

    ``without_graph`` reads the same rows anywhere, outside a pass.
    """

    source: Supplied
    tiles: Tiling
    input_graph: InputGraph | None
    mask: RowMask
    without_graph: Supplied

    @property
    def count(self) -> int:
        return self.mask.places[-1]


@dataclass(frozen=True)
class RowCheck:
    """A run's mask, if it has incomplete rows, and its largest and first negative weight."""

    bits: Bytes | None
    largest: float
    negative: tuple[int, float] | None

    @classmethod
    def of(cls, values: NDArray[Any]) -> RowCheck:
        complete = np.isfinite(values).all(axis=1)
        last = np.where(complete, values[:, -1], 0.0)
        negative = next(((int(i), float(last[i])) for i in np.flatnonzero(last < 0)), None)
        bits = None if complete.all() else np.packbits(complete)
        return cls(bits, float(last.max(initial=0.0)), negative)


def rows_as_stored(sample: Sample, reading: Reading, engine: Engine) -> Rows:
    """Return the rows for a pass that any tiles will suit. A store's tasks read their chunks."""
    if sample.store is None or reading.dropna or reading.weights is not None:
        return select_rows(sample, reading, engine)
    record, batches = sample.store.record, sample.batches or 1
    lengths = [chunk.size for chunk in replace(record.layout.chunks, batches=batches)]
    rows = select_rows(sample, reading, engine, lengths)
    return replace(rows, tiles=replace(record.tasks, batches=batches))


def select_rows(
    sample: Sample, reading: Reading, engine: Engine, lengths: Sequence[int] = ()
) -> Rows:
    """Pick the rows and columns. ``dropna``, and weights that are not a store's, take a pass.

    Given the ``lengths`` of its runs, the input is read by the tasks themselves.
    """
    count, arrays, at = (sample.batches or 1) * sample.n, [sample.values], list(sample.picked)
    if sample.weights is not None and sample.weights in sample.extras:
        arrays.append(sample.extras[sample.weights])
    elif sample.weights is not None:
        at.append(sample.labels.index(sample.weights))
    width, lengths = sample.values.shape[1], lengths or _first_runs(sample.runs, count)
    picked = partial(_picked, None if at == list(range(width)) else at)
    is_small = count * width <= _SMALL_VALUES and not any(map(is_dask, arrays))
    has_input_graph = not (lengths or is_small)
    mask = RowMask(lengths or natural_runs(sample, count), {})
    read, scale = partial(_read, picked, arrays), None
    if has_input_graph:
        from rvdask.engine.dask_input import Runs

        first, *rest = (Runs.of(a[:count] if is_dask(a) else a, mask.lengths) for a in arrays)
        runs = first.map(picked, *rest)

    if sample.store and sample.weights is not None and reading.weights is None:
        scale = sample.store.record.weight_scale
    needs_scale = sample.weights is not None and scale is None
    if reading.dropna or needs_scale:
        if has_input_graph:
            input_graph, size = runs.input_graph(Layout(count, (1,)).blocks), 8 * len(at) * count
            found = engine.each(RowCheck.of, input_graph, title="check rows", size=size)
        else:
            found = [RowCheck.of(mask.read_run(read, i)) for i in range(len(mask.lengths))]
        if reading.dropna:
            bits = {i: run.bits for i, run in enumerate(found) if run.bits is not None}
            mask = RowMask(mask.lengths, bits)
        if needs_scale:
            scale = _weight_scale(found, mask)
    mask.note_dropped(sample.source)

    layout = picked_layout(sample, mask)
    tiles = layout.chunks if layout.batches else layout.leaves
    # Messages name the entries of a very long row by position, to save building their labels.
    labels = (*sample.names, sample.weights) if len(at) <= BLOCK_VALUES else range(len(at) + 1)
    source = Supplied(sample.source, labels, layout, scale)
    direct = replace(source, read_run=partial(mask.read_run, read), starts=mask.places)
    if not has_input_graph:
        return Rows(direct, tiles, None, mask, direct)
    if mask.dropped:
        runs = replace(runs.map(_complete_rows), lengths=mask.counts)
    return Rows(source, tiles, runs.input_graph(layout.blocks), mask, direct)


def picked_layout(sample: Sample, mask: RowMask) -> Layout:
    """Return the layout of what is picked. Batches that lose rows are pooled."""
    is_whole = len(sample.picked) == sample.values.shape[1]
    row_shape = tuple(map(len, sample.axes.values())) if is_whole else (len(sample.picked),)
    n, batches = (max(mask.places[-1], 1), None) if mask.dropped else (sample.n, sample.batches)
    dense = len(row_shape) == 1 and row_shape[0] <= MAX_COMPONENTS
    return Layout(n, row_shape, batches, sizing=None if dense else Sizing.light(len(sample.picked)))


def _first_runs(lengths: Sequence[int], count: int) -> list[int]:
    """Return the runs that hold the first rows, since a sample may be only its first batch."""
    starts = accumulate(lengths, initial=0)
    pairs = zip(starts, lengths, strict=False)
    return [min(length, count - start) for start, length in pairs if start < count]


def natural_runs(sample: Sample, count: int) -> list[int]:
    """Return the lengths of the runs in which a sample's first rows are best read."""
    values, row_bytes = sample.values, 8 * sample.values.shape[1]
    if is_dask(values) and values.numblocks[1] == 1:
        return list(values[:count].chunks[0])
    natural = values.chunksize[0] if is_dask(values) else getattr(values, "step", 1)
    natural = natural if natural * row_bytes <= _MAX_BAND_BYTES else 1
    step = max(CHUNK_BYTES // (row_bytes * natural), 1) * natural
    if sample.store and sample.batches:  # A read must not end part way into a second batch.
        return run_lengths(sample.n, step) * sample.batches
    return run_lengths(count, step)


def _read(picked: Any, arrays: Sequence[Any], rows: range) -> Any:
    return picked(*(rows_of(array, rows) for array in arrays))


def _picked(at: list[int] | None, values: Any, weights: Any = None) -> NDArray[Any]:
    values = floats(np.asanyarray(values if at is None else values[:, at]))
    return values if weights is None else np.column_stack([values, floats(weights)])


def _complete_rows(values: NDArray[Any]) -> NDArray[Any]:
    return values.compress(np.isfinite(values).all(axis=1), axis=0)


def _weight_scale(found: list[RowCheck], mask: RowMask) -> float:
    """Return the power of two that brings the weights near 1, so that their squares fit."""
    for run, start in zip(found, mask.starts, strict=False):
        if run.negative:
            row, weight = run.negative
            raise InputError(
                f"The weight of {row_name(start + row)} is {weight:g}. Weights cannot be negative."
            )
    largest = max(run.largest for run in found)
    return math.ldexp(1.0, min(-math.frexp(largest)[1], 1023))
