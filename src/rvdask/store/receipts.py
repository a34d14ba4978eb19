"""Receipts: a task's proof that it wrote its chunks, and what it measured in them.

Each is one chunk of the byte array ``_rvdask/receipts``. In order, and little-endian: the
record's identity (32 bytes), the task's number and the batch that was measured (uint64), a
digest for each chunk of a full task (uint32), and the guarantee's summary (float64).
"""

from __future__ import annotations

import struct
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.buffers import Bytes
from rvdask.core.layout import Tile
from rvdask.store import encoding
from rvdask.store.backend import Backend
from rvdask.store.record import RECEIPTS, Record

_HEAD = struct.Struct("<32sQQ")


@dataclass(frozen=True)
class Receipt:
    """The digests of a task's chunks, and the packed summary of ``batch``, its worst."""

    digests: list[int]
    batch: int
    summary: Array


@dataclass(frozen=True)
class Receipts:
    """The receipts of one store."""

    backend: Backend
    record: Record

    def document(self) -> encoding.Document:
        """Return the metadata of the array that holds them."""
        size = self._summary_start + 8 * (self.record.summary_size or self.record.moments_size)
        shape = (len(self.record.tasks), size)
        return encoding.array_document(shape, (1, size), np.dtype("u1"), ("task", "byte"))

    def key(self, task: Tile) -> str:
        return encoding.chunk_key(RECEIPTS, [self.record.tasks.number(task)], 2)

    def write(self, task: Tile, receipt: Receipt) -> None:
        head = _HEAD.pack(*self._owner(task), receipt.batch)
        head += np.array(receipt.digests, "<u4").tobytes()
        body = head.ljust(self._summary_start, b"\0")
        body += receipt.summary.astype("<f8").tobytes()
        self.backend.write(self.key(task), encoding.encode(np.frombuffer(body, np.uint8))[0])

    def read(self, task: Tile) -> Receipt | None:
        """Return a task's receipt, or None if it is missing, damaged or another job's."""
        content = self.backend.read(self.key(task))
        digests = self._digests_in(content, task)
        if content is None or digests is None or encoding.digest_of(content) is None:
            return None
        vector = content[self._summary_start : -encoding.CHECKSUM_BYTES].view("<f8")
        return Receipt(digests, _HEAD.unpack_from(content.data)[2], vector.astype(float))

    def digests(self, task: Tile) -> list[int] | None:
        """Return a task's digests without fetching its summary, which may be far larger."""
        return self._digests_in(self.backend.read(self.key(task), self._summary_start), task)

    def _digests_in(self, content: Bytes | None, task: Tile) -> list[int] | None:
        if content is None or len(content) < self._summary_start:
            return None
        if _HEAD.unpack_from(content.data)[:2] != self._owner(task):
            return None
        return [int(d) for d in content[_HEAD.size : self._summary_start].view("<u4")]

    def _owner(self, task: Tile) -> tuple[bytes, int]:
        return bytes.fromhex(self.record.identity), self.record.tasks.number(task)

    @property
    def _summary_start(self) -> int:
        chunks = self.record.layout.chunks.under(self.record.tasks.tile(0, 0))
        return _HEAD.size + 4 * len(chunks)
