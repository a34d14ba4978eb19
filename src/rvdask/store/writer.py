"""The life of a store: begun under a guard, filled by tasks, and only then published.

Each step leaves a state that a killed run can be resumed from, and that no reader mistakes
for a finished store.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.buffers import Bytes
from rvdask.core.guarantee import Variables
from rvdask.core.layout import Span
from rvdask.core.version import library_versions
from rvdask.store import encoding
from rvdask.store.additions import added_attributes, check_additions, with_additions
from rvdask.store.backend import CLAIM, RECORDS, Backend, Claim
from rvdask.store.contents import Contents
from rvdask.store.encoding import METADATA, Document
from rvdask.store.extra_columns import stored_form
from rvdask.store.reader import StoreReader
from rvdask.store.receipts import Receipts
from rvdask.store.record import RECEIPTS, SAMPLES, StoreState


class Writer:
    """Writes everything but the samples and their receipts, which are the tasks' to write."""

    def __init__(self, claim: Claim, contents: Contents, backend: Backend | None = None) -> None:
        self._claim, self._backend, self._contents = claim, backend or claim.backend, contents
        self._record = contents.new_record()
        self._unflushed: list[str] = []
        #: The attributes that the user gave to the root, and to the arrays of a job that resumes.
        self._added: dict[str, dict[str, Any]] = {}

    def check_replacing(self, old: StoreState) -> None:
        """Refuse to write over what the user added to another job's store, and say what stays."""
        check_additions(self._claim.backend, old, self._record, self._contents.members)

    def begin(self, found: StoreState, resume: bool) -> StoreReader:
        """Guard the store and lay it out. Unless the job resumes, the old store goes."""
        record, members = self._record, sorted({*found.members, *self._contents.members})
        self._added = {"": added_attributes(found.root, self._root()["attributes"])}
        for name, ours in found.record.arrays.items() if resume and found.record else ():
            document = encoding.load(self._backend.read(f"{name}/{METADATA}"))
            self._added[name] = added_attributes(document, ours["attributes"])
        self._guard_root(members, record.identity if resume else None)
        self._put(f"{SAMPLES}/{METADATA}", encoding.guarded(self._annotated(SAMPLES)))
        self._flush()
        if not resume:
            self._clear(found.members)
        for name, (dims, values) in self._contents.arrays.items():
            self._put_array(name, dims, values)
        self._put_columns()
        self._put(f"{RECEIPTS}/{METADATA}", Receipts(self._backend, record).document())
        self._put(f"{RECORDS}/{METADATA}", record.document())
        self._flush()
        self._guard_root(members, record.identity)
        return StoreReader(self._backend, record)

    def publish(self, measured: Variables, attributes: Mapping[str, Any]) -> StoreReader:
        """Record what was measured, then lift the guards: the array's first, the root's last."""
        record = self._record
        for name, (dims, values) in measured.items():
            self._put_array(name, dims, values)
        record.arrays[SAMPLES]["attributes"].update(attributes)
        self._put(f"{RECORDS}/{METADATA}", record.document())
        self._sweep()
        self._flush()
        self._put(f"{SAMPLES}/{METADATA}", self._annotated(SAMPLES))
        self._flush()
        root = self._root() | {"consolidated_metadata": self._consolidated()}
        self._put(METADATA, with_additions(root, self._backend, record))
        self._flush()
        return StoreReader(self._backend, record)

    def disown(self) -> None:
        """Mark what was written as worthless, so that the next run starts afresh."""
        self._guard_root(self._contents.members, None)

    def _annotated(self, name: str) -> Document:
        document = self._record.arrays[name]
        return document | {"attributes": self._added.get(name, {}) | document["attributes"]}

    def _root(self) -> Document:
        versions = json.dumps(library_versions())
        ours = {
            "rvdask_format": self._format(),
            "rvdask_job": self._record.job,
            "rvdask_versions": versions,
        }
        return encoding.group_document(ours | self._added.get("", {}))

    def _format(self) -> int:
        batched = any(column.batched for column in self._contents.extra.columns.values())
        return 2 if batched or self._record.summary_size is not None else 1

    def _guard_root(self, members: Sequence[str], identity: str | None) -> None:
        self._put(METADATA, encoding.guarded(self._root(), members=members, identity=identity))
        self._flush()

    def _consolidated(self) -> Document:
        records = encoding.group_document({}) | {"consolidated_metadata": encoding.listing({})}
        receipts = Receipts(self._backend, self._record).document()
        arrays = {name: self._annotated(name) for name in self._record.arrays}
        return encoding.listing(arrays | {RECORDS: records, RECEIPTS: receipts})

    def _clear(self, members: Sequence[str]) -> None:
        """Remove an old job's arrays and records. Files that are not ours stay."""
        records = (f"{RECORDS}/{name}" for name in self._backend.names(RECORDS))
        for key in [key for key in records if not key.startswith(CLAIM)] + list(members):
            self._claim.check()
            self._backend.delete(f"{SAMPLES}/c" if key == SAMPLES else key)

    def _sweep(self) -> None:
        """Remove the files that a killed run left half written. Tasks sweep their own."""
        digests = self._record.digests
        folders = ["", RECORDS, RECEIPTS, SAMPLES, *digests, *(f"{name}/c" for name in digests)]
        for folder in folders:
            self._backend.sweep(folder)

    def _put_array(self, name: str, dims: Sequence[str], values: NDArray[Any]) -> None:
        self._declare(name, encoding.array_document(values.shape, values.shape, values.dtype, dims))
        self._put_chunk(name, values)

    def _put_columns(self) -> None:
        layout, columns = self._contents.layout, self._contents.extra.columns
        names, chunks = self._record.columns, layout.chunks
        for label, column in columns.items():
            dtype, attributes = stored_form(column.dtype)
            attributes |= {} if names[label] == label else {"long_name": label}
            lead = 0 if column.batched else 1
            shape, steps = (chunks.batches, chunks.n), (chunks.batch_step, chunks.row_step)
            dims = ("batch", "sample")[lead:]
            document = encoding.array_document(shape[lead:], steps[lead:], dtype, dims, attributes)
            self._declare(names[label], document)
        # Chunk by chunk, since the columns of one run of rows are read together.
        for chunk in chunks if columns else ():
            self._claim.check()
            batches, rows = (
                chunks.batch_step - len(chunk.batches),
                chunks.row_step - len(chunk.rows),
            )
            for label, column in columns.items():
                if column.batched:
                    padded = np.pad(column.as_stored(chunk), ((0, batches), (0, rows)), "edge")
                    self._put_chunk(names[label], padded)
                elif chunk.group == 0:
                    values = column.as_stored(Span(range(1), chunk.rows))[0]
                    self._put_chunk(names[label], np.pad(values, (0, rows), "edge"))

    def _declare(self, name: str, document: Document) -> None:
        self._record.arrays[name], self._record.digests[name] = document, []
        self._put(f"{name}/{METADATA}", self._annotated(name))

    def _put_chunk(self, name: str, values: NDArray[Any]) -> None:
        digests = self._record.digests[name]
        key = encoding.numbered_chunk_key(name, self._record.arrays[name], len(digests))
        content, digest = encoding.encode(values)
        self._write(key, content)
        digests.append(digest)

    def _put(self, key: str, document: Document) -> None:
        self._write(key, encoding.dump(document))

    def _write(self, key: str, content: bytes | Bytes) -> None:
        self._claim.check()  # A run may be paused at any step, for longer than its lease.
        self._backend.write(key, content)
        self._unflushed.append(key)

    def _flush(self) -> None:
        self._backend.flush(self._unflushed)
        self._unflushed.clear()
