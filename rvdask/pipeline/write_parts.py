"""The pass that writes a Parquet data set: each task makes a part of each of its chunks."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes
from rvdask.core.guarantee import Guarantee
from rvdask.core.layout import Block, Pieces, Tile
from rvdask.files.export import SampleFile
from rvdask.files.formats.parquet_parts import PartSet
from rvdask.files.store.backend import Claim
from rvdask.files.store.extra_columns import ExtraColumns
from rvdask.files.store.record import RECEIPTS
from rvdask.files.store.saved import SavedSample
from rvdask.pipeline.blocks import LazyRows
from rvdask.pipeline.measure import Measurement, measure, worst_of
from rvdask.pipeline.write_chunks import Written

_DIGEST_BYTES = hashlib.sha256().digest_size


@dataclass(frozen=True, eq=False)
class PartWriter:
    """Writes parts, and then their receipt: a digest of them and of a note, and that note."""

    file: SampleFile
    extra: ExtraColumns
    parts: PartSet
    claim: Claim

    def chunks(self, task: Tile) -> list[Tile]:
        return list(self.file.layout.chunks.over(task))

    def write(self, chunk: Tile, values: NDArray[Any]) -> bytes:
        """Write a chunk's part, and return its digest."""
        content = self.file.part(chunk, values, self.extra)
        self.claim.check()
        self.claim.backend.write(self._key(chunk), content)
        return _digest(content)

    def sign(self, task: Tile, digests: Iterable[bytes], note: bytes = b"") -> None:
        """Write the receipt of a task, once its parts are on the disk."""
        backend = self.claim.backend
        backend.flush(map(self._key, self.chunks(task)))
        self.claim.check()
        backend.write(self._receipt_key(task), _digest(b"".join([*digests, note])) + note)

    def note_of(self, task: Tile) -> bytes | None:
        """Return the note in a task's receipt, if an earlier run left its parts intact."""
        backend = self.claim.backend
        if (receipt := backend.read(self._receipt_key(task))) is None:
            return None
        contents = (backend.read(self._key(chunk)) for chunk in self.chunks(task))
        digests = [_digest(content) for content in contents if content is not None]
        digest, note = receipt[:_DIGEST_BYTES].tobytes(), receipt[_DIGEST_BYTES:].tobytes()
        return note if digest == _digest(b"".join([*digests, note])) else None

    def _key(self, chunk: Tile) -> str:
        return self.parts.name(self.file.layout.chunks.number(chunk))

    def _receipt_key(self, task: Tile) -> str:
        return f"{RECEIPTS}/{self.parts.digest}-{self.file.layout.tasks.number(task)}"


@dataclass(frozen=True, eq=False)
class DrawParts:
    """The task that computes, measures and writes rows. Its receipt notes the measurement."""

    rows: LazyRows
    guarantee: Guarantee[Any]
    writer: PartWriter

    def __call__(self, task: Tile, pieces: Pieces) -> Written:
        if (note := self.writer.note_of(task)) is not None:
            numbers = np.frombuffer(note, "<f8").astype(float)
            return Written(Measurement(int(numbers[0]), self.guarantee.unpack(numbers[1:])), 0)
        layout, renderer, digests = self.rows.layout, self.rows.renderer(pieces), []

        def blocks() -> Iterator[Block]:
            for chunk in self.writer.chunks(task):
                values = np.empty((*chunk.shape, layout.width), layout.dtype)
                yield from renderer.render(chunk, values)
                digests.append(self.writer.write(chunk, values))

        measured = measure(self.guarantee, blocks())
        numbers = np.append(measured.batch, self.guarantee.pack(measured.summary))
        self.writer.sign(task, digests, numbers.astype("<f8").tobytes())
        return Written(measured, len(digests))

    def gather(self, batches: Sequence[Written]) -> Written:
        """Join the results of neighbouring batches."""
        worst = worst_of(self.guarantee, [batch.measured for batch in batches])
        return Written(worst, sum(batch.chunks for batch in batches))


def copy_parts(store: SavedSample, writer: PartWriter, task: Tile, _: Pieces) -> int:
    """Write a task's parts from a store or a recipe, and return how many that took."""
    if writer.note_of(task) is not None:
        return 0
    digests = [writer.write(chunk, store.rows(chunk)) for chunk in writer.chunks(task)]
    writer.sign(task, digests)
    return len(digests)


def _digest(content: bytes | Bytes) -> bytes:
    return hashlib.sha256(memoryview(content)).digest()  # type: ignore[arg-type, unused-ignore]
