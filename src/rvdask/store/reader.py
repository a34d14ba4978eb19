"""Reading a store, with every chunk checked against its digest."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.buffers import Bytes
from rvdask.core.errors import DamagedError, InputError, StoreError
from rvdask.core.job import Job
from rvdask.core.layout import Axes, Span, Tile, Tiling
from rvdask.store import encoding
from rvdask.store.backend import RECORDS, Backend
from rvdask.store.extra_columns import Column, ExtraColumns, original_dtype
from rvdask.store.receipts import Receipts
from rvdask.store.record import MAP_ARRAY, RAW_ARRAY, RECEIPTS, SAMPLES, Record, StoreState, inspect
from rvdask.store.staging import Moving


class AbsentError(InputError, StoreError):
    """There is nothing where a store was expected."""


@dataclass(frozen=True)
class Fault:
    """A chunk that is not what was written.

    ``found`` is the digest of a chunk that is sound in itself, but is not the expected one.
    """

    key: str
    kind: str
    expected: int | None = None
    found: int | None = None

    def __str__(self) -> str:
        return f"{self.key} is {self.kind}"


@dataclass(frozen=True)
class StoreReader:
    """A store whose record has been read. It travels to the workers."""

    backend: Backend
    record: Record

    @classmethod
    def of(cls, backend: Backend, found: StoreState) -> StoreReader:
        """Return the store that `inspect` found, which must have a record."""
        assert found.record is not None
        return cls(Moving(backend) if found.moving else backend, found.record)

    @cached_property
    def receipts(self) -> Receipts:
        return Receipts(self.backend, self.record)

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes of ``samples``: the seed, the measured error and the tolerance."""
        return dict(self.record.arrays[SAMPLES]["attributes"])

    def is_visible(self) -> bool:
        """Tell whether this process sees the same store."""
        backend = self.backend.outer if isinstance(self.backend, Moving) else self.backend
        record = inspect(backend).record
        return record is not None and record.identity == self.record.identity

    def axes(self) -> Axes:
        """Return the dims of one row, each with its labels."""
        dims = self.record.dims
        return {dim: tuple(self.array(dim).tolist()) for dim in dims[dims.index("sample") + 1 :]}

    def job(self) -> Job:
        """Return the command and its resolved options, with arrays as arrays."""
        job = dict(self.record.options)
        for name in self.record.job_arrays:
            value = job[name]
            job[name] = self.array(value["array"]) if isinstance(value, dict) else np.array(value)
        return job

    def parameters(self) -> dict[str, Array]:
        """Return the parameters of the fitted transform."""
        return self._arrays_under(MAP_ARRAY)

    def raw_statistics(self) -> dict[str, Array]:
        """Return what was measured of the rows before they were transformed."""
        return self._arrays_under(RAW_ARRAY)

    def extra_columns(self) -> ExtraColumns:
        """Return what is kept beside the values."""
        record, columns = self.record, {}
        for label, name in record.columns.items():
            document = record.arrays[name]
            dtype = original_dtype(document["data_type"], document["attributes"])
            batched = "batch" in document["dimension_names"]
            columns[label] = Column(dtype, partial(self._column_values, name, dtype), batched)
        return ExtraColumns(columns, record.weights, record.weight_scale, tuple(record.order))

    def weights(self, span: Span) -> Array | None:
        """Return the weights of a span's rows, scaled as the job scaled them, if it had any."""
        if self.record.weights is None:
            return None
        column = self.extra_columns().columns[self.record.weights]
        return column.at(span).astype(np.float64) * self.record.weight_scale

    def get(self, name: str) -> NDArray[Any] | None:
        """Return one of the small arrays, if the store has it."""
        return self.array(name) if name in self.record.arrays else None

    def array(self, name: str, index: int = 0) -> NDArray[Any]:
        """Return one of the small arrays, or one chunk of a column."""
        content = self._sound(self._load_part(name, index))
        return encoding.decode(content, self.record.arrays[name])

    def rows(self, span: Span, *_: object) -> NDArray[Any]:
        """Return some of the samples, shaped (batches, rows, width)."""
        layout, tasks = self.record.layout, self.record.tasks
        parts = []
        for chunk in layout.chunks.over(span):
            task = tasks.holding(chunk.batches[0], chunk.rows[0])
            digests = self.receipts.digests(task)
            if digests is None:
                raise self._damaged(Fault(self.receipts.key(task), "lost or damaged"))
            digest = digests[layout.chunks.under(task).index(layout.chunks.number(chunk))]
            part = self._sound(self.chunk(chunk, digest))[(chunk & span).within(chunk)]
            parts.append((chunk & span, part))
        if len(parts) == 1:
            return np.require(parts[0][1], requirements="W")
        result = np.empty((*span.shape, layout.width), layout.dtype)
        for where, part in parts:
            result[where.within(span)] = part
        return result

    def chunk_key(self, chunk: Tile) -> str:
        layout = self.record.layout
        place = layout.visible((chunk.group, chunk.index))
        return encoding.chunk_key(SAMPLES, place, len(layout.shape))

    def chunk(self, chunk: Tile, digest: int | None) -> NDArray[Any] | Fault:
        """Return a chunk of samples without its padding, or what is wrong with it."""
        layout = self.record.layout
        content = self._load(self.chunk_key(chunk), digest, layout.chunk_bytes)
        if isinstance(content, Fault):
            return content
        values = encoding.decode(content, self.record.arrays[SAMPLES])
        padded = values.reshape(layout.chunks.batch_step, layout.chunks.row_step, layout.width)
        return padded[chunk.within(chunk)]

    def side_faults(self, root: encoding.Document) -> Iterator[Fault]:
        """Check all but the samples and the receipts: metadata, small arrays and columns."""
        listed = (root.get("consolidated_metadata") or {}).get("metadata")
        for name, document in self.record.arrays.items():
            if listed is not None and not encoding.reads_alike(listed.get(name, {}), document):
                yield Fault(encoding.METADATA, f"changed: it misdescribes {name}")
        for name, document in (self.record.arrays | {RECEIPTS: self.receipts.document()}).items():
            key = f"{name}/{encoding.METADATA}"
            found = encoding.load(self.backend.read(key)) or {}
            if not encoding.reads_alike(found, document):
                yield Fault(key, "changed" if found else "lost or unreadable")
        for name, digests in self.record.digests.items():
            parts = (self._load_part(name, index) for index in range(len(digests)))
            yield from (part for part in parts if isinstance(part, Fault))

    def _arrays_under(self, prefix: str) -> dict[str, Array]:
        names = (name for name in self.record.arrays if name.startswith(prefix))
        return {name.removeprefix(prefix): self.array(name) for name in names}

    def _column_values(self, name: str, dtype: np.dtype[Any], span: Span) -> NDArray[Any]:
        document = self.record.arrays[name]
        shape, steps = (1, *document["shape"])[-2:], (1, *encoding.chunk_shape_of(document))[-2:]
        chunks = Tiling(*shape, *steps)
        if "batch" not in document["dimension_names"]:
            span = Span(range(1), span.rows)
        values = np.empty(span.shape, dtype)
        for chunk in chunks.over(span):
            stored, part = self.array(name, chunks.number(chunk)).reshape(steps), chunk & span
            values[part.within(span)] = stored[part.within(chunk)].view(dtype)
        return values

    def _load_part(self, name: str, index: int) -> Bytes | Fault:
        key = encoding.numbered_chunk_key(name, self.record.arrays[name], index)
        return self._load(key, self.record.digests[name][index])

    def _load(self, key: str, expected: int | None, size: int | None = None) -> Bytes | Fault:
        content = self.backend.read(key)
        if content is None:
            return Fault(key, "lost", expected)
        if size is not None and len(content) != size + encoding.CHECKSUM_BYTES:
            sizes = f"{len(content):,} bytes, not {size + encoding.CHECKSUM_BYTES:,}"
            return Fault(key, f"torn: it has {sizes}", expected)
        found = encoding.digest_of(content)
        if found is None:
            return Fault(key, "corrupt: flipped bits fail its checksum", expected)
        if expected is not None and found != expected:
            return Fault(
                key, "foreign: it is not the chunk that was written there", expected, found
            )
        return content

    def _sound(self, loaded: NDArray[Any] | Fault) -> NDArray[Any]:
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
            "command that mends them."
        )


def finished_store(backend: Backend) -> StoreReader:
    """Return a store that is fit to be read, or say why it is not."""
    found = inspect(backend)
    if not found.finished or found.record is None:
        raise DamagedError(why_unreadable(backend, found))
    return StoreReader.of(backend, found)


def why_unreadable(backend: Backend, found: StoreState) -> str:
    """Say what is wrong with a store that is unfinished or has no record. Raise if it is absent."""
    if found.root is None and not backend.names():
        raise AbsentError(f"There is no store at {backend}.")
    if found.finished:
        return (
            f"{backend} is damaged: its record, {RECORDS}/{encoding.METADATA}, is lost or changed. "
            "Run its job again with overwrite."
        )
    if found.root is None and found.record is not None:
        return (
            f"{backend} is damaged: its {encoding.METADATA} is lost or changed. Run the same job "
            "again to mend it."
        )
    return (
        f"{backend} is unfinished: its run is still going, or was stopped. Run the same job again "
        "to resume it."
    )
