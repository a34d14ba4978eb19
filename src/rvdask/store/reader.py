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
from rvdask.core.layout import Span, Tile
from rvdask.core.promise import Promise
from rvdask.store import encoding
from rvdask.store.backend import RECORDS, Backend
from rvdask.store.columns import Column, original_dtype
from rvdask.store.receipts import Receipts
from rvdask.store.record import MAP_ARRAY, RECEIPTS, SAMPLES, Found, Record, inspect
from rvdask.store.staging import Moving

BOUNDS = f"{RECORDS}/bounds"
RAW_MEAN, RAW_COV = f"{RECORDS}/raw_mean", f"{RECORDS}/raw_cov"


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
class Stored:
    """A store whose record has been read. It travels to the workers."""

    backend: Backend
    record: Record

    @classmethod
    def of(cls, backend: Backend, found: Found) -> Stored:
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

    @property
    def promise_arrays(self) -> tuple[str, ...]:
        """The prefixes of the files without which the moments cannot be judged."""
        weights = [self.record.columns[self.record.weights]] if self.record.weights else []
        return tuple(f"{name}/c" for name in ("target_mean", "target_cov", BOUNDS, *weights))

    def is_visible(self) -> bool:
        """Tell whether this process sees the same store."""
        backend = self.backend.outer if isinstance(self.backend, Moving) else self.backend
        record = inspect(backend).record
        return record is not None and record.identity == self.record.identity

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Return the dims of one row, each with its labels."""
        dims = self.record.dims
        return {dim: tuple(self.array(dim)) for dim in dims[dims.index("sample") + 1 :]}

    def job(self) -> dict[str, Any]:
        """Return the command and its resolved options, with arrays as arrays."""
        job = dict(self.record.options)
        for name in self.record.job_arrays:
            value = job[name]
            job[name] = self.array(value["array"]) if isinstance(value, dict) else np.array(value)
        return job

    def parameters(self) -> dict[str, NDArray[Any]]:
        """Return the fitted map's parameters."""
        names = (name for name in self.record.arrays if name.startswith(MAP_ARRAY))
        return {name.removeprefix(MAP_ARRAY): self.array(name) for name in names}

    def promise(self) -> Promise:
        """Return what the store claims of its samples."""
        record = self.record
        mean, cov, bounds = self.array("target_mean"), *map(self.get, ("target_cov", BOUNDS))
        return Promise(mean.ravel(), cov, record.ddof, record.tolerance, bounds, record.states)

    def columns(self) -> dict[str, Column]:
        """Return what `correct` kept beside the values, by label."""
        columns = {}
        for label, name in self.record.columns.items():
            document = self.record.arrays[name]
            dtype = original_dtype(document["data_type"], document["attributes"])
            columns[label] = Column(dtype, partial(self._column_rows, name, dtype))
        return columns

    def weights(self, rows: range) -> Array | None:
        """Return the weights of some rows, scaled as the job scaled them, if it had any."""
        if self.record.weights is None:
            return None
        column = self.columns()[self.record.weights]
        return column.read(rows).astype(np.float64) * self.record.weight_scale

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

    def _column_rows(self, name: str, dtype: np.dtype[Any], rows: range) -> NDArray[Any]:
        (step,) = encoding.chunk_shape_of(self.record.arrays[name])
        first = rows.start // step
        parts = [self.array(name, index) for index in range(first, rows[-1] // step + 1)]
        return np.concatenate(parts)[rows.start - first * step :][: len(rows)].view(dtype)

    def _load_part(self, name: str, index: int) -> Bytes | Fault:
        key = encoding.chunk_key(name, [index], len(self.record.arrays[name]["shape"]))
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


def finished_store(backend: Backend) -> Stored:
    """Return a store that is fit to be read, or say why it is not."""
    found = inspect(backend)
    if not found.finished or found.record is None:
        raise DamagedError(why_unreadable(backend, found))
    return Stored.of(backend, found)


def why_unreadable(backend: Backend, found: Found) -> str:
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
