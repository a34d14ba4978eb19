"""Reading a store, with every chunk checked against its digest."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes
from rvdask.core.errors import DamagedError, InputError, StoreError
from rvdask.core.layout import Span, Tile, Tiling
from rvdask.files.store import encoding
from rvdask.files.store.backend import RECORDS, Backend
from rvdask.files.store.extra_columns import (
    ExtraColumn,
    ExtraColumns,
    original_dtype,
    original_type,
)
from rvdask.files.store.receipts import Receipt, Receipts
from rvdask.files.store.record import RECEIPTS, SAMPLES, Record, StoreState, inspect
from rvdask.files.store.saved import SavedSample


class AbsentError(InputError, StoreError):
    """There is nothing where a store was expected."""


@dataclass(frozen=True)
class Fault:
    """A chunk that is not what was written.

    ``actual`` is the digest of a chunk that passes its own checksum, but is not the expected one.
    """

    key: str
    kind: str
    expected: int | None = None
    actual: int | None = None

    def __str__(self) -> str:
        return f"{self.key} is {self.kind}"


@dataclass(frozen=True)
class StoreReader(SavedSample):
    """A store whose record has been read. It travels to the workers."""

    backend: Backend
    record: Record
    moving: bool = False

    @classmethod
    def of(cls, backend: Backend, state: StoreState) -> StoreReader:
        """Return the store in a state that `inspect` gave, or raise if it has no record."""
        if state.record is None:
            raise DamagedError(why_unreadable(backend, state))
        return cls(backend, state.record, state.moving)

    def __str__(self) -> str:
        return str(self.backend)

    @property
    def array_names(self) -> Collection[str]:
        return self.record.arrays

    @property
    def units(self) -> Tiling:
        return self.record.layout.chunks

    @cached_property
    def receipts(self) -> Receipts:
        return Receipts(self.record)

    def is_visible(self) -> bool:
        record = inspect(self.backend).record
        return record is not None and record.identity == self.record.identity

    def extra_columns(self) -> ExtraColumns:
        record, columns = self.record, {}
        for label, name in record.columns.items():
            document = record.arrays[name]
            dtype = original_dtype(document["data_type"], document["attributes"])
            batched = "batch" in document["dimension_names"]
            read = partial(self._column_values, name, dtype)
            columns[label] = ExtraColumn(
                dtype, read, batched, original_type(document["attributes"])
            )
        return ExtraColumns(columns, record.weights, record.weight_scale, tuple(record.order))

    def array(self, name: str, index: int = 0) -> NDArray[Any]:
        """Return one of the small arrays, or one chunk of a column."""
        content = self._or_raise(self._load_part(name, index))
        return encoding.decode(content, self.record.arrays[name])

    def rows(self, span: Span, *_: object) -> NDArray[Any]:
        layout = self.record.layout
        row = np.dtype((layout.dtype, (layout.width,)))
        return _assemble(span, layout.chunks, self._checked_chunk, row)

    def receipt(self, task: Tile) -> Receipt | None:
        """Return a task's receipt, or None if it is missing, damaged or another job's."""
        return self.receipts.decode(task, self._read(self.receipts.key(task)))

    def chunk_key(self, chunk: Tile) -> str:
        number = self.record.layout.chunks.number(chunk)
        return encoding.chunk_key(SAMPLES, self.record.arrays[SAMPLES], number)

    def chunk(self, chunk: Tile, digest: int | None) -> NDArray[Any] | Fault:
        """Return a chunk of samples without its padding, or what is wrong with it."""
        layout, grid = self.record.layout, self.record.stored_grid
        width = len(grid.kept) if grid else layout.width
        content = self._load(
            self.chunk_key(chunk), digest, layout.chunk_bytes // layout.width * width
        )
        if isinstance(content, Fault):
            return content
        values = encoding.decode(content, self.record.arrays[SAMPLES])
        padded = values.reshape(layout.chunks.batch_step, layout.chunks.row_step, width)
        rows: NDArray[Any] = padded[chunk.within(chunk)]
        return np.ascontiguousarray(grid.gathered(rows)) if grid else rows

    def other_faults(self, root: encoding.Document) -> Iterator[Fault]:
        """Check all but the samples and the receipts: metadata, small arrays and columns."""
        listed, is_consolidated = encoding.listed_nodes(root), root.get(encoding.CONSOLIDATED)
        for name, document in self.record.arrays.items():
            if is_consolidated and not encoding.has_same_values(listed.get(name, {}), document):
                yield Fault(encoding.METADATA, f"changed: it misdescribes {name}")
        for name, document in (self.record.arrays | {RECEIPTS: self.receipts.document}).items():
            key = f"{name}/{encoding.METADATA}"
            current = encoding.load(self._read(key))
            if not encoding.has_same_values(current, document):
                yield Fault(key, "changed" if current else "lost or unreadable")
        for name, digests in self.record.digests.items():
            parts = (self._load_part(name, index) for index in range(len(digests)))
            yield from (part for part in parts if isinstance(part, Fault))

    def _checked_chunk(self, chunk: Tile) -> NDArray[Any]:
        """Return a chunk of samples, or raise unless it is the one that its receipt names."""
        chunks, receipts = self.record.layout.chunks, self.receipts
        task = self.record.tasks.holding(chunk.batches[0], chunk.rows[0])
        digests = receipts.digests(task, self._read(receipts.key(task), receipts.header_size))
        if digests is None:
            raise self._damaged(Fault(receipts.key(task), "lost or damaged"))
        digest = digests[chunks.under(task).index(chunks.number(chunk))]
        return self._or_raise(self.chunk(chunk, digest))

    def _column_values(self, name: str, dtype: np.dtype[Any], span: Span) -> NDArray[Any]:
        document = self.record.arrays[name]
        shape, steps = (1, *document["shape"])[-2:], (1, *encoding.chunk_shape_of(document))[-2:]
        chunks = Tiling(*shape, *steps)

        def read(chunk: Tile) -> NDArray[Any]:
            return self.array(name, chunks.number(chunk)).reshape(steps).view(dtype)

        batched = "batch" in document["dimension_names"]
        return _assemble(span if batched else Span(range(1), span.rows), chunks, read, dtype)

    def _read(self, key: str, limit: int | None = None) -> Bytes | None:
        return (self.backend.read_moving if self.moving else self.backend.read)(key, limit)

    def _load_part(self, name: str, index: int) -> Bytes | Fault:
        key = encoding.chunk_key(name, self.record.arrays[name], index)
        return self._load(key, self.record.digests[name][index])

    def _load(self, key: str, expected: int | None, size: int | None = None) -> Bytes | Fault:
        content = self._read(key)
        if content is None:
            return Fault(key, "lost", expected)
        if size is not None and len(content) != size + encoding.CHECKSUM_BYTES:
            sizes = f"{len(content):,} bytes, not {size + encoding.CHECKSUM_BYTES:,}"
            return Fault(key, f"torn: it has {sizes}", expected)
        actual = encoding.checked_digest(content)
        if actual is None:
            return Fault(key, "corrupt: flipped bits fail its checksum", expected)
        if expected is not None and actual != expected:
            kind = "foreign: it is not the chunk that was written there"
            return Fault(key, kind, expected, actual)
        return content

    def _or_raise(self, loaded: NDArray[Any] | Fault) -> NDArray[Any]:
        if isinstance(loaded, Fault):
            raise self._damaged(loaded)
        return loaded

    def _damaged(self, fault: Fault) -> DamagedError:
        with suppress(StoreError):
            if not self.is_visible():
                return DamagedError(
                    f"{self.backend} was replaced or removed after it was opened. Open it again."
                )
        return DamagedError(
            f"{self.backend} is damaged: {fault}. `rvdask verify` lists every fault, and the "
            "command that repairs them."
        )


def _assemble(
    span: Span, chunks: Tiling, read: Callable[[Tile], NDArray[Any]], row: np.dtype[Any]
) -> NDArray[Any]:
    """Return the rows of a span, each of type ``row``, from the chunks that overlap it."""
    parts = {chunk & span: read(chunk)[(chunk & span).within(chunk)] for chunk in chunks.over(span)}
    if len(parts) == 1:
        return np.require(parts.popitem()[1], requirements="W")
    result = np.empty(span.shape, row)
    for where, part in parts.items():
        result[where.within(span)] = part
    return result


def finished_store(backend: Backend) -> StoreReader:
    """Return a store that can be read, or raise an error that says why it cannot."""
    state = inspect(backend)
    if not state.finished:
        raise DamagedError(why_unreadable(backend, state))
    return StoreReader.of(backend, state)


def why_unreadable(backend: Backend, state: StoreState) -> str:
    """Say what is wrong with a store that is unfinished or has no record. Raise if it is absent."""
    if not state.root and not backend.names():
        raise AbsentError(f"There is no store at {backend}.")
    if state.finished:
        return (
            f"{backend} is damaged: its record, {RECORDS}/{encoding.METADATA}, is lost or changed. "
            "Run its job again with overwrite, and with its seed to get the same rows."
        )
    if not state.root and state.record is not None:
        return (
            f"{backend} is damaged: its {encoding.METADATA} is lost or changed. Run the same job "
            "again to repair it."
        )
    return (
        f"{backend} is unfinished: its run is still going, or was stopped. Run the same job again "
        "to resume it."
    )
