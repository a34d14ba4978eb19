"""The pass that writes: each task computes, measures and stores a run of whole chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes, aligned, scratch
from rvdask.core.guarantee import Guarantee
from rvdask.core.layout import Block, Pieces, Tile
from rvdask.files.store import encoding
from rvdask.files.store.backend import Claim
from rvdask.files.store.reader import Fault, StoreReader
from rvdask.files.store.receipts import Receipt
from rvdask.pipeline.blocks import LazyRows
from rvdask.pipeline.measure import Measurement, measure, worst_of


@dataclass(frozen=True, eq=False)
class Written:
    """What some tasks measured, and how many chunks they had to write."""

    measured: Measurement
    chunks: int

    def merge(self, other: Written) -> Written:
        return Written(self.measured.merge(other.measured), self.chunks + other.chunks)


@dataclass(frozen=True, eq=False)
class WriteTask:
    """The task of the writing pass. It is safe to repeat: chunks first, and then their receipt."""

    rows: LazyRows
    guarantee: Guarantee[Any]
    store: StoreReader
    claim: Claim

    def __call__(self, task: Tile, pieces: Pieces) -> Written:
        """Write those of a task's chunks that are missing or damaged, then its receipt."""
        self.claim.check()
        layout, store = self.rows.layout, self.store
        chunks, receipt = list(layout.chunks.over(task)), store.receipt(task)
        intact = {
            chunk: digest
            for chunk, digest in zip(chunks, receipt.digests if receipt else (), strict=False)
            if not isinstance(store.chunk(chunk, digest), Fault)
        }
        # All are flushed, written now or not: a killed run may not have come to it.
        keys = [*map(store.chunk_key, chunks), store.receipts.key(task)]
        if receipt and len(intact) == len(chunks):
            store.backend.flush(keys)
            return Written(Measurement(receipt.batch, self.guarantee.unpack(receipt.summary)), 0)

        renderer, digests, written = self.rows.renderer(pieces), [], []
        size = layout.chunk_bytes + encoding.CHECKSUM_BYTES
        # Between tasks a thread decodes the next piece of an input, and needs the memory back.
        content = aligned(size) if pieces.arrays else scratch("chunk", size)

        def blocks() -> Iterator[Block]:
            for chunk in chunks:
                yield from renderer.render(chunk, self._values_in(content, chunk))
                stored, digest = self._sealed(content)
                digests.append(digest)
                if intact.get(chunk) != digests[-1]:
                    self.claim.check()
                    written.append(store.chunk_key(chunk))
                    store.backend.write(written[-1], stored)

        measured = measure(self.guarantee, blocks())
        self.claim.check()
        receipt = Receipt(digests, measured.batch, self.guarantee.pack(measured.summary))
        store.backend.write(store.receipts.key(task), store.receipts.encode(task, receipt))
        store.backend.flush(keys)
        return Written(measured, len(written))

    def gather(self, batches: Sequence[Written]) -> Written:
        """Join the results of neighbouring batches."""
        worst = worst_of(self.guarantee, [batch.measured for batch in batches])
        return Written(worst, sum(batch.chunks for batch in batches))

    def _sealed(self, content: Bytes) -> tuple[Bytes, int]:
        """Return a chunk's file and its digest. The masked cells of a grid are stored as NaN."""
        layout, grid = self.rows.layout, self.store.record.stored_grid
        if grid is None or not grid.is_masked:
            return content, encoding.seal(content)
        values = content[: layout.chunk_bytes].view(np.dtype(layout.dtype).newbyteorder("<"))
        return encoding.encode(grid.scattered(values.reshape(-1, layout.width)))

    def _values_in(self, content: Bytes, chunk: Tile) -> NDArray[Any]:
        """Return the part of a chunk's file that holds rows. Zarr pads the last chunk."""
        layout = self.rows.layout
        values = content[: layout.chunk_bytes].view(np.dtype(layout.dtype).newbyteorder("<"))
        padded = values.reshape(layout.chunks.batch_step, layout.chunks.row_step, layout.width)
        batches, rows = chunk.shape
        padded[batches:] = padded[:batches, rows:] = np.nan
        return padded[:batches, :rows]
