"""Receipts: a task's proof that it wrote its chunks, and what it measured in them.

Each is one chunk of the byte array ``_rvdask/receipts``. In order, and little-endian: the
record's identity (32 bytes), the task's number and the batch that was measured (uint64), a
digest for each chunk of a full task (uint32), and the guarantee's summary (float64).
"""

from __future__ import annotations

import struct
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.buffers import Bytes
from rvdask.core.layout import Tile
from rvdask.files.store import encoding
from rvdask.files.store.record import RECEIPTS, Record

_HEAD = struct.Struct("<32sQQ")


@dataclass(frozen=True)
class Receipt:
    """The digests of a task's chunks, and the packed summary of ``batch``, its worst."""

    digests: list[int]
    batch: int
    summary: Array


@dataclass(frozen=True)
class Receipts:
    """The names and the encoding of one store's receipts."""

    record: Record

    @cached_property
    def document(self) -> encoding.Document:
        """The metadata of the array that holds them."""
        record = self.record
        values = record.moments_size if record.summary_size is None else record.summary_size
        size = self.header_size + 8 * values
        shape = (len(record.tasks), size)
        return encoding.array_document(shape, (1, size), np.dtype("u1"), ("task", "byte"))

    def key(self, task: Tile) -> str:
        return encoding.chunk_key(RECEIPTS, self.document, self.record.tasks.number(task))

    def encode(self, task: Tile, receipt: Receipt) -> Bytes:
        header = _HEAD.pack(*self._owner(task), receipt.batch)
        header += np.array(receipt.digests, "<u4").tobytes()
        body = header.ljust(self.header_size, b"\0") + receipt.summary.astype("<f8").tobytes()
        return encoding.encode(np.frombuffer(body, np.uint8))[0]

    def decode(self, task: Tile, content: Bytes | None) -> Receipt | None:
        """Return a task's receipt, or None if it is missing, damaged or another job's."""
        digests = self.digests(task, content)
        if content is None or digests is None or encoding.checked_digest(content) is None:
            return None
        summary = content[self.header_size : -encoding.CHECKSUM_BYTES].view("<f8")
        return Receipt(digests, _HEAD.unpack_from(content.data)[2], summary.astype(float))

    def digests(self, task: Tile, header: Bytes | None) -> list[int] | None:
        """Return the digests in a receipt's header. The summary after it may be far larger."""
        if header is None or len(header) < self.header_size:
            return None
        if _HEAD.unpack_from(header.data)[:2] != self._owner(task):
            return None
        return [int(digest) for digest in header[_HEAD.size : self.header_size].view("<u4")]

    def _owner(self, task: Tile) -> tuple[bytes, int]:
        return bytes.fromhex(self.record.identity), self.record.tasks.number(task)

    @cached_property
    def header_size(self) -> int:
        """The bytes before a receipt's summary."""
        chunks = self.record.layout.chunks.under(self.record.tasks.tile(0, 0))
        return _HEAD.size + 4 * len(chunks)
