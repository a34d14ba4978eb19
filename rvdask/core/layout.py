"""How a sample is cut up: into blocks for arithmetic, chunks for storage and tasks for Dask.

Every sample is treated as ``(batches, n, width)``. One without batches has a single batch,
and a row with several axes is flattened: a transition matrix is ``states ** 2`` values.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError

#: The float64 values in a block: 1 MiB, to fit a core's cache. The streams depend on it.
BLOCK_VALUES = 2**17
MIN_BLOCK_ROWS = 1024
#: The values in a run of blocks. Python's own steps hold the GIL, so each must be worth many
#: values. A long run is for work that makes no temporary arrays of its size.
RUN_VALUES, LONG_RUN_VALUES = 2**20, 2**22
CHUNK_BYTES = 2**25
MAX_CHUNK_BYTES = 2**31 - 1
MAX_CHUNKS = 50_000_000
#: Tasks grow beyond a chunk so that a pass has at most about twice this many.
TASKS = 2**14
#: A task takes at least this many rows per variable, so its k x k result is small beside them.
ROWS_PER_COMPONENT = 8
#: The most values that the maps of all batches may hold on the client.
CLIENT_MAP_VALUES = 2**24

#: The dims of one row, each with its labels: text, or numbers such as times.
Axes = Mapping[str, tuple[Any, ...]]


def coordinate(labels: Sequence[Any]) -> NDArray[Any]:
    """Return an axis's labels as an array. Text is held as objects, which every format keeps."""
    return np.array(labels, object if isinstance(labels[0], str) else np.float64)


def _ceil(count: int, step: int) -> int:
    return -(-count // step)


def _even_step(count: int, most: int) -> int:
    """Return the least step that needs no more parts than ``most`` does, to spare padding."""
    return _ceil(count, _ceil(count, max(most, 1)))


def _overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


@dataclass(frozen=True)
class Span:
    """A run of rows in each of a run of batches."""

    batches: range
    rows: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.batches), len(self.rows)

    @property
    def size(self) -> int:
        return len(self.batches) * len(self.rows)

    def __and__(self, other: Span) -> Span:
        return Span(_overlap(self.batches, other.batches), _overlap(self.rows, other.rows))

    def flat(self, n: int) -> range:
        """Return the numbers of these rows, where batches of ``n`` follow each other."""
        return range(self.batches[0] * n + self.rows.start, self.batches[-1] * n + self.rows.stop)

    def within(self, whole: Span) -> tuple[slice, slice]:
        """Return where this span lies in an array that holds ``whole``."""
        batch, row = self.batches.start - whole.batches.start, self.rows.start - whole.rows.start
        return slice(batch, batch + len(self.batches)), slice(row, row + len(self.rows))


@dataclass(frozen=True)
class Tile(Span):
    """One span of a `Tiling`, with its place along the batches and along the rows."""

    group: int
    index: int


@dataclass(frozen=True, eq=False)
class Block:
    """The rows of a span, shaped (batches, rows, width), with weights shaped (batches, rows)."""

    span: Span
    values: NDArray[Any]
    weights: Array | None = None

    def cut(self, span: Span) -> Block:
        """Return a view of some of the rows."""
        where = span.within(self.span)
        return Block(
            span, self.values[where], None if self.weights is None else self.weights[where]
        )


@dataclass(frozen=True, eq=False)
class Pieces:
    """The chunks of a user's array that one task was given. The first starts at ``first_row``."""

    first_row: int = 0
    arrays: Sequence[NDArray[Any]] = ()

    def parts(self, rows: range) -> Iterator[NDArray[Any]]:
        """Yield the parts of the chunks that make up a run of rows."""
        start = self.first_row
        for array in self.arrays:
            if start < rows.stop and start + len(array) > rows.start:
                yield array[max(rows.start - start, 0) : rows.stop - start]
            start += len(array)


#: Gives the rows of a span, shaped (batches, rows, width).
Rows = Callable[[Span, Pieces], NDArray[Any]]


@dataclass(frozen=True)
class Tiling:
    """A regular grid of spans over ``batches`` x ``n`` rows; the last ones may be short."""

    batches: int
    n: int
    batch_step: int
    row_step: int

    @property
    def grid(self) -> tuple[int, int]:
        return _ceil(self.batches, self.batch_step), _ceil(self.n, self.row_step)

    def __len__(self) -> int:
        return math.prod(self.grid)

    def __iter__(self) -> Iterator[Tile]:
        return self.over(Span(range(self.batches), range(self.n)))

    def tile(self, group: int, index: int) -> Tile:
        batch, row = group * self.batch_step, index * self.row_step
        batches = range(batch, min(batch + self.batch_step, self.batches))
        return Tile(batches, range(row, min(row + self.row_step, self.n)), group, index)

    def number(self, tile: Tile) -> int:
        """Return a tile's position in the order of iteration."""
        return tile.group * self.grid[1] + tile.index

    def over(self, span: Span) -> Iterator[Tile]:
        """Yield, whole and in order, the tiles that overlap a span."""
        groups = range(
            span.batches.start // self.batch_step, _ceil(span.batches.stop, self.batch_step)
        )
        indices = range(span.rows.start // self.row_step, _ceil(span.rows.stop, self.row_step))
        return (self.tile(group, index) for group in groups for index in indices)

    def lengthened(self, times: int) -> Tiling:
        """Return the tiling whose tiles have several times as many rows of each batch."""
        return replace(self, row_step=min(times * self.row_step, self.n))

    def joined_over(self, span: Span, most: int) -> Iterator[Tile]:
        """Do as `over` does, but join up to ``most`` full tiles of a batch that the span holds."""
        if most == 1 or self.batch_step > 1:
            yield from self.over(span)
            return
        step, rows = self.row_step, span.rows
        for batch in span.batches:
            index = rows.start // step
            while (start := index * step) < rows.stop:
                count = max(min(most, (rows.stop - start) // step), 1) if start >= rows.start else 1
                stop = min(start + count * step, self.n)
                yield Tile(range(batch, batch + 1), range(start, stop), batch, index)
                index += count

    def under(self, span: Span) -> range:
        """Return the numbers of the tiles that overlap a part of one batch, or whole batches."""
        last = self.holding(span.batches[-1], span.rows[-1])
        return range(
            self.number(self.holding(span.batches[0], span.rows[0])), self.number(last) + 1
        )

    def holding(self, batch: int, row: int) -> Tile:
        """Return the tile that a row is in."""
        return self.tile(batch // self.batch_step, row // self.row_step)

    def widened(self, span: Span) -> Span:
        """Return the least span of whole tiles that holds a span."""
        first = self.holding(span.batches[0], span.rows[0])
        last = self.holding(span.batches[-1], span.rows[-1])
        return Span(
            range(first.batches.start, last.batches.stop), range(first.rows.start, last.rows.stop)
        )


@dataclass(frozen=True)
class Sizing:
    """How finely a model's work is worth cutting. It follows from the shape of a row alone.

    Attributes
    ----------
    block_rows
        The rows of a full block: a power of two.
    task_rows
        The fewest rows that outweigh what a task returns.
    map_values
        The values in the fitted map of one batch.
    """

    block_rows: int
    task_rows: int
    map_values: int

    @classmethod
    def dense(cls, width: int) -> Sizing:
        """Return the sizing of blocks that bring ``width x width`` matrices, so need many rows."""
        return cls(max(cached_rows(width), MIN_BLOCK_ROWS), ROWS_PER_COMPONENT * width, width**2)

    @classmethod
    def light(cls, width: int, summary_size: int = 0) -> Sizing:
        """Return the sizing of blocks that only fill the cache, however wide a row is.

        They grow to outweigh a summary of ``summary_size`` values, if that is large beside a row.
        """
        task_rows = ROWS_PER_COMPONENT * _ceil(summary_size, width)
        worthwhile = power_of_two(min(task_rows, CHUNK_BYTES // (8 * width)))
        return cls(max(cached_rows(width), worthwhile), task_rows, width**2)


def cached_rows(width: int) -> int:
    """Return the rows of a block that stays in a core's cache."""
    return power_of_two(BLOCK_VALUES // width)


def power_of_two(most: int) -> int:
    """Return the greatest power of two up to a number, and at least 1."""
    return 1 << max(most.bit_length() - 1, 0)


@dataclass(frozen=True)
class Layout:
    """The shape of a sample, and its tilings.

    `blocks` and `leaves` depend on the shape alone. That is why neither ``chunk_rows`` nor
    the workers can change a bit of the result. Without a ``sizing``, it is `Sizing.dense`.
    """

    n: int
    row_shape: tuple[int, ...]
    batches: int | None = None
    dtype: str = "float64"
    chunk_rows: int | None = None
    sizing: Sizing | None = None

    @property
    def width(self) -> int:
        return math.prod(self.row_shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.visible((self.batches or 1, self.n)) + self.row_shape

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return self.visible((self.chunks.batch_step, self.chunks.row_step)) + self.row_shape

    @property
    def whole(self) -> Span:
        return Span(range(self.batches or 1), range(self.n))

    @property
    def row_bytes(self) -> int:
        return self.width * np.dtype(self.dtype).itemsize

    @property
    def nbytes(self) -> int:
        return self.whole.size * self.row_bytes

    @property
    def chunk_bytes(self) -> int:
        return self.chunks.batch_step * self.chunks.row_step * self.row_bytes

    def dims(self, row_dims: Iterable[str]) -> tuple[str, ...]:
        """Return the names of all the axes, given those of one row."""
        return (*(("batch", "sample") if self.batches else ("sample",)), *row_dims)

    def visible(self, batch_and_row: tuple[int, int]) -> tuple[int, ...]:
        """Drop the batch axis where the sample has none."""
        return batch_and_row if self.batches else batch_and_row[1:]

    @cached_property
    def blocks(self) -> Tiling:
        """The units of arithmetic: a run of one batch's rows, or several whole batches."""
        rows = self._sizing.block_rows
        # Each batch of a block brings k x k matrices, which outweigh a batch of under k rows.
        return self._tiling(max(rows // max(self.n, self.width), 1), rows)

    def run_length(self, values: int) -> int:
        """Return how many blocks make a run of at most ``values``, and at least 1."""
        return max(values // (self.blocks.batch_step * self.blocks.row_step * self.width), 1)

    def runs(self, values: int) -> Tiling:
        """Return the runs of each batch's blocks."""
        return self.blocks.lengthened(self.run_length(values))

    @cached_property
    def leaves(self) -> Tiling:
        """The tasks of a pass that measures: whole blocks of one batch."""
        step = self.blocks.row_step
        return self._tiling(1, _ceil(self._task_rows, step) * step)

    @cached_property
    def chunks(self) -> Tiling:
        """The units of storage: a run of one batch's rows, or several whole batches."""
        blocks, wanted = self.blocks, self.chunk_rows or CHUNK_BYTES // self.row_bytes
        if self.chunk_rows:
            batch_step, row_step = max(wanted // self.n, 1), wanted
        elif wanted >= self.n:
            per_chunk = wanted // (self.n * blocks.batch_step)
            batch_step, row_step = _even_step(blocks.grid[0], per_chunk) * blocks.batch_step, wanted
        else:
            per_chunk = wanted // blocks.row_step
            batch_step, row_step = 1, _even_step(blocks.grid[1], per_chunk) * blocks.row_step
        chunks = self._tiling(batch_step, row_step)
        if chunks.batch_step * chunks.row_step * self.row_bytes > MAX_CHUNK_BYTES:
            raise InputError(
                f"chunk_rows={wanted:,} makes chunks of 2 GiB or more, and each worker holds one. "
                f"Use at most {MAX_CHUNK_BYTES // self.row_bytes:,}, or leave it out."
            )
        return chunks

    @property
    def has_too_many_chunks(self) -> bool:
        """Whether the sample is too large to store, to pass over, or to hand to Dask."""
        return math.prod(self.chunks.grid) > MAX_CHUNKS

    def check_chunk_count(self, remedy: str) -> None:
        """Refuse a sample that `has_too_many_chunks`."""
        if self.has_too_many_chunks:
            raise InputError(
                f"This sample would have {math.prod(self.chunks.grid):,} chunks, and the limit is "
                f"{MAX_CHUNKS:,}. {remedy}"
            )

    @cached_property
    def tasks(self) -> Tiling:
        """The tasks of the pass that writes: whole chunks, of one batch or of whole batches."""
        chunks = self.chunks
        if self.fitted_in_task or chunks.row_step == self.n:
            count = max(round(self._task_rows / (self.n * chunks.batch_step)), 1)
            return self._tiling(count * chunks.batch_step, self.n)
        return self._tiling(1, max(round(self._task_rows / chunks.row_step), 1) * chunks.row_step)

    @property
    def fitted_in_task(self) -> bool:
        """Whether each batch is fitted where it is drawn, so that no map reaches the client."""
        if self.batches is None:
            return False
        return self.n <= self._task_rows or not self.has_room_for_maps

    @property
    def has_room_for_maps(self) -> bool:
        """Whether the client can hold the maps of all the batches."""
        return (self.batches or 1) * self._sizing.map_values <= CLIENT_MAP_VALUES

    @property
    def _task_rows(self) -> int:
        filling = CHUNK_BYTES // (8 * self.width)
        return max(filling, self._sizing.task_rows, _ceil(self.whole.size, TASKS))

    @property
    def _sizing(self) -> Sizing:
        return self.sizing or Sizing.dense(self.width)

    def _tiling(self, batch_step: int, row_step: int) -> Tiling:
        batches = self.batches or 1
        return Tiling(batches, self.n, min(batch_step, batches), min(row_step, self.n))
