"""A user's rows as a task reads them, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.errors import InputError
from rvdask.core.layout import Block, Layout, Pieces, Span, Tile, Tiling
from rvdask.files.missing import first_missing
from rvdask.files.store.encoding import checksum
from rvdask.sample.runs import LastCallCache, ReadRun, across_runs
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams

_DIGEST_BYTES = 4


@dataclass(frozen=True, eq=False)
class Supplied(Source):
    """Blocks cut from runs of rows, however those were chunked.

    Attributes
    ----------
    name, labels
        What messages call the sample, and the columns of a run.
    weight_scale
        If set, the last column holds weights, which are multiplied by it.
    read_run, starts
        Set if a task reads the runs itself. Otherwise Dask hands them to it.
    digests
        What the blocks were when they were measured. A map that was fitted needs them to stay so.
    """

    name: str
    labels: Sequence[object]
    layout: Layout
    weight_scale: float | None = None
    read_run: ReadRun | None = None
    starts: Sequence[int] = ()
    digests: bytes = b""

    @property
    def is_weighted(self) -> bool:
        return self.weight_scale is not None

    def with_pieces(self, pieces: Pieces) -> Supplied:
        if self.read_run is not None:
            return replace(self, read_run=LastCallCache(self.read_run))
        starts = list(accumulate(map(len, pieces.arrays), initial=pieces.first_row))
        return replace(self, read_run=pieces.arrays.__getitem__, starts=starts)

    def blocks(self, tile: Tile, pieces: Pieces, units: Tiling | None = None) -> Iterator[Block]:
        """Yield a task's rows, which must be finite, in the layout's blocks or in other units."""
        source = self.with_pieces(pieces)
        for unit in (units or self.layout.blocks).over(tile):
            block = source.cut(unit & tile)
            if not np.isfinite(block.values).all() and (missing := source.missing(block.span)):
                raise InputError(missing)
            yield block

    def cut(self, span: Span) -> Block:
        """Return the rows of a span, in the input's own type."""
        stop_if_cancelled()
        cells = self._cells(span).reshape(*span.shape, -1)
        if self.weight_scale is None:
            return Block(span, cells)
        return Block(span, cells[..., :-1], cells[..., -1].astype(np.float64) * self.weight_scale)

    def missing(self, span: Span) -> str | None:
        """Describe the first missing value of a span, if it has one."""
        first_row = span.flat(self.layout.n).start
        return first_missing(self._cells(span), self.name, self.labels, first_row)

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        out[...] = self.cut(block).values

    def read(self, out: Array, streams: Streams, block: Tile) -> Block:
        self.fill(out, streams, block)
        read = replace(self.cut(block), values=out) if self.is_weighted else Block(block, out)
        start = _DIGEST_BYTES * self.layout.blocks.number(block)
        if not self.digests.startswith(block_digest(read), start):
            raise InputError(
                f"The input has changed since it was measured, in rows {block.rows[0]:,} to "
                f"{block.rows[-1]:,}. It must give the same values each time that it is read."
            )
        return read

    def _cells(self, span: Span) -> Any:
        assert self.read_run is not None
        return across_runs(self.read_run, self.starts, span.flat(self.layout.n))


def block_digest(block: Block) -> bytes:
    """Return the fingerprint of a block of contiguous float64 values, and of its weights."""
    digest = checksum(block.values.reshape(-1).view(np.uint8))
    if block.weights is not None:
        digest = checksum(block.weights.reshape(-1).view(np.uint8), digest)
    return digest.to_bytes(_DIGEST_BYTES, "little")
