"""The pass that writes: each task computes, measures and stores a run of whole chunks."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes, aligned, scratch
from rvdask.core.cores import core
from rvdask.core.guarantee import Guarantee
from rvdask.core.layout import CHUNK_BYTES, Block, Pieces, Tile
from rvdask.pipeline.blocks import LazyRows
from rvdask.pipeline.measure import Measurement, measure, worst_of
from rvdask.pipeline.result import SUMMARIES_IN_TASK
from rvdask.store import encoding
from rvdask.store.backend import Claim
from rvdask.store.reader import Fault, StoreReader
from rvdask.store.receipts import Receipt


@dataclass(frozen=True, eq=False)
class Written:
    """What some tasks measured, and how many chunks they had to write."""

    measured: Measurement
    chunks: int

    def merge(self, other: Written) -> Written:
        return Written(self.measured.merge(other.measured), self.chunks + other.chunks)


@dataclass(frozen=True, eq=False)
class WriteTask:
    """The task of the writing pass. It is safe to repeat.

    It holds a core only while it computes, so that another task can use that core while this one
    waits for the storage. Each task still writes its own chunks, and only then its receipt.
    """

    rows: LazyRows
    guarantee: Guarantee[Any]
    store: StoreReader
    claim: Claim

    @property
    def is_light(self) -> bool:
        """Whether a task holds so little, about one default chunk, that spare ones are cheap."""
        summaries = SUMMARIES_IN_TASK * 8 * self.guarantee.summary_size
        return max(self.rows.layout.chunk_bytes, summaries) <= CHUNK_BYTES

    def __call__(self, task: Tile, pieces: Pieces) -> Written:
        """Write those of a task's chunks that are missing or damaged, then its receipt."""
        self.claim.check()
        layout, store = self.rows.layout, self.store
        chunks, receipt = list(layout.chunks.over(task)), store.receipt(task)
        with core():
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

        def blocks() -> Generator[Block, None, None]:
            for chunk in chunks:
                with core():
                    yield from renderer.render(chunk, self._values_in(content, chunk))
                    digests.append(encoding.seal(content))
                if intact.get(chunk) != digests[-1]:
                    self.claim.check()
                    written.append(store.chunk_key(chunk))
                    store.backend.write(written[-1], content)

        with closing(blocks()) as rendered:  # If measuring fails, the core is given back.
            measured = measure(self.guarantee, rendered)
        self.claim.check()
        receipt = Receipt(digests, measured.batch, self.guarantee.pack(measured.summary))
        store.backend.write(store.receipts.key(task), store.receipts.encode(task, receipt))
        store.backend.flush(keys)
        return Written(measured, len(written))

    def gather(self, batches: Sequence[Written]) -> Written:
        """Join the results of neighbouring batches."""
        worst = worst_of(self.guarantee, [batch.measured for batch in batches])
        return Written(worst, sum(batch.chunks for batch in batches))

    def _values_in(self, content: Bytes, chunk: Tile) -> NDArray[Any]:
        """Return the part of a chunk's file that holds rows. Zarr pads the last chunk."""
        layout = self.rows.layout
        values = content[: layout.chunk_bytes].view(np.dtype(layout.dtype).newbyteorder("<"))
        padded = values.reshape(layout.chunks.batch_step, layout.chunks.row_step, layout.width)
        batches, rows = chunk.shape
        padded[batches:] = padded[:batches, rows:] = np.nan
        return padded[:batches, :rows]
