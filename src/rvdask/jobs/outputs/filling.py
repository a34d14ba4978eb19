"""The pass that writes: each task computes, measures and stores a run of whole chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes, aligned, scratch
from rvdask.core.layout import Tile
from rvdask.core.promise import Promise
from rvdask.engine.graphs import Feed, Reduction
from rvdask.jobs.running.tally import Tally, merged, tally, worst_of
from rvdask.jobs.running.work import Part, Renderer, Work
from rvdask.samplers.supplied import Pieces
from rvdask.store import encoding
from rvdask.store.backend import Claim
from rvdask.store.reader import Fault, Stored
from rvdask.store.receipts import Receipt


@dataclass(frozen=True, eq=False)
class Filled:
    """What some tasks measured, and how many chunks they had to write."""

    tally: Tally
    written: int


@dataclass(frozen=True, eq=False)
class Filling:
    """What the writing tasks share. Each is safe to repeat."""

    work: Work
    promise: Promise
    store: Stored
    claim: Claim

    def reduction(self, feed: Feed | None) -> Reduction[Filling, Filled]:
        tasks, width = self.store.record.tasks, self.work.layout.width
        return Reduction(self, tasks, width, Filling.fill, Filling.merge, Filling.gather, feed)

    def fill(self, task: Tile, pieces: Pieces) -> Filled:
        """Write those of a task's chunks that are missing or damaged, then its receipt."""
        self.claim.check()
        chunks, store = list(self.work.layout.chunks.over(task)), self.store
        receipt = store.receipts.read(task)
        sound = {
            chunk: digest
            for chunk, digest in zip(chunks, receipt.digests if receipt else (), strict=False)
            if not isinstance(store.chunk(chunk, digest), Fault)
        }
        # All are flushed, written now or not: a killed run may not have come to it.
        keys = [*map(store.chunk_key, chunks), store.receipts.key(task)]
        if receipt and len(sound) == len(chunks):
            store.backend.flush(keys)
            return Filled(Tally(receipt.batch, receipt.moments), 0)

        renderer, digests, written = Renderer(self.work, pieces), [], []

        size = self.work.layout.chunk_bytes + encoding.CHECKSUM_BYTES
        # Between tasks a thread decodes the next piece of an input, and needs the memory back.
        content = aligned(size) if pieces.arrays else scratch("chunk", size)

        def parts() -> Iterator[Part]:
            for chunk in chunks:
                yield from renderer.render(chunk, self._values_in(content, chunk))
                digests.append(encoding.seal(content))
                if sound.get(chunk) != digests[-1]:
                    self.claim.check()
                    written.append(store.chunk_key(chunk))
                    store.backend.write(written[-1], content)

        measured = tally(self.promise, parts())
        self.claim.check()
        store.receipts.write(task, Receipt(digests, measured.batch, measured.moments))
        store.backend.flush(keys)
        return Filled(measured, len(written))

    def merge(self, parts: Sequence[Filled]) -> Filled:
        return Filled(merged([part.tally for part in parts]), sum(part.written for part in parts))

    def gather(self, parts: Sequence[Filled]) -> Filled:
        worst = worst_of(self.promise, [part.tally for part in parts])
        return Filled(worst, sum(part.written for part in parts))

    def _values_in(self, content: Bytes, chunk: Tile) -> NDArray[Any]:
        """Return the part of a chunk's file that holds rows. Zarr pads the last chunk."""
        layout = self.work.layout
        values = content[: layout.chunk_bytes].view(np.dtype(layout.dtype).newbyteorder("<"))
        padded = values.reshape(layout.chunks.batch_step, layout.chunks.row_step, layout.width)
        batches, rows = chunk.shape
        padded[batches:] = padded[:batches, rows:] = np.nan
        return padded[:batches, :rows]
