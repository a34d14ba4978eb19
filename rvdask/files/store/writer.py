"""The life of a store: it is marked unfinished, filled by tasks, and only then published.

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
from rvdask.files.store import encoding
from rvdask.files.store.additions import added_attributes, check_additions, with_additions
from rvdask.files.store.backend import HIDDEN_ROOT, RECORDS, Backend, Claim
from rvdask.files.store.contents import Contents
from rvdask.files.store.encoding import CONSOLIDATED, GUARD, METADATA, Document
from rvdask.files.store.reader import StoreReader
from rvdask.files.store.receipts import Receipts
from rvdask.files.store.record import FORMATS, RECEIPTS, SAMPLES, StoreState


def commit(claim: Claim, backend: Backend, node: str, document: Document) -> None:
    """Write a node's metadata, and flush it to the disk before anything else is done."""
    key = f"{node}/{METADATA}".lstrip("/")
    claim.check()
    backend.sweep(node)
    replaced = None
    if backend.hierarchy and not node:
        replaced = HIDDEN_ROOT
        if GUARD in document:
            backend.hierarchy.hide()
            key, replaced = HIDDEN_ROOT, METADATA
    backend.write(key, encoding.dump(document))
    backend.flush([key])
    if replaced:
        backend.delete(replaced)
        backend.flush([replaced])


class Writer:
    """Writes everything but the samples and their receipts, which the tasks write.

    ``state`` is what the location holds before the writer begins.
    """

    def __init__(self, claim: Claim, state: StoreState, contents: Contents) -> None:
        self._claim, self._backend, self._state = claim, claim.backend, state
        self._contents, self._record = contents, contents.new_record()
        self._schema = contents.schema.records()
        self._unflushed: list[str] = []
        #: The attributes that the user gave to the root, and to the arrays of a job that resumes.
        self._added: dict[str, dict[str, Any]] = {}

    def begin(self, resume: bool) -> StoreReader:
        """Mark the store unfinished and lay it out. Unless the job resumes, the old one goes."""
        backend, state, record = self._backend, self._state, self._record
        if state.finished and not resume:
            check_additions(backend, state, record, self._contents.members)
        self._added = {"": added_attributes(state.root, self._root()["attributes"])}
        if resume and state.record:
            for name, ours in state.record.arrays.items():
                attributes = ours["attributes"] | self._schema
                self._added[name] = added_attributes(backend.metadata(name), attributes)
        members = sorted({*state.members, *self._contents.members})
        self._guard_root(members, record.identity if resume else None)
        self._commit(SAMPLES, encoding.guarded(self._annotated(SAMPLES)))
        if not resume:
            for key in [*backend.records(), *state.members]:
                self._claim.check()
                backend.delete(f"{SAMPLES}/c" if key == SAMPLES else key)
        self._put_arrays(self._contents.arrays)
        self._put_columns()
        self._put(f"{RECEIPTS}/{METADATA}", encoding.dump(Receipts(record).document))
        self._commit(RECORDS, record.document())
        self._guard_root(members, record.identity)
        return StoreReader(backend, record)

    def publish(self, measured: Variables, attributes: Mapping[str, Any]) -> StoreReader:
        """Record what was measured, then remove the guards: the array's first, the root's last."""
        backend, record = self._backend, self._record
        self._put_arrays(measured)
        record.arrays[SAMPLES]["attributes"].update(attributes)
        # A killed run may have left files half written. The tasks sweep their own folders.
        for folder in [RECEIPTS, *record.digests, *(f"{name}/c" for name in record.digests)]:
            backend.sweep(folder)
        self._commit(RECORDS, record.document())
        self._commit(SAMPLES, self._annotated(SAMPLES))
        root = self._root() | {CONSOLIDATED: self._consolidated()}
        self._commit("", with_additions(root, backend, record))
        return StoreReader(backend, record)

    def abandon(self) -> None:
        """Mark what was written as unusable, so that the next run starts afresh."""
        self._guard_root(self._contents.members, None)

    def _annotated(self, name: str) -> Document:
        """Return an array's metadata, with the user's attributes, and the schema of the samples."""
        document = self._record.arrays[name]
        ours = document["attributes"] | (self._schema if name == SAMPLES else {})
        return document | {"attributes": self._added.get(name, {}) | ours}

    def _root(self) -> Document:
        ours = {
            "rvdask_format": FORMATS[-1],
            "rvdask_job": self._record.job,
            "rvdask_versions": json.dumps(library_versions()),
        }
        return encoding.group_document(ours | self._added.get("", {}))

    def _guard_root(self, members: Sequence[str], identity: str | None) -> None:
        self._commit("", encoding.guarded(self._root(), members=members, identity=identity))

    def _consolidated(self) -> Document:
        records = encoding.group_document({}) | {CONSOLIDATED: encoding.listing({})}
        receipts = Receipts(self._record).document
        arrays = {name: self._annotated(name) for name in self._record.arrays}
        return encoding.listing(arrays | {RECORDS: records, RECEIPTS: receipts})

    def _put_arrays(self, arrays: Variables) -> None:
        for name, (dims, array) in arrays.items():
            shape, attributes = array.shape, self._contents.attributes(name)
            self._declare(
                name, encoding.array_document(shape, shape, array.dtype, dims, attributes)
            )
            self._put_chunk(name, array)

    def _put_columns(self) -> None:
        chunks, columns = self._contents.layout.chunks, self._contents.extra.columns
        for label, name in self._record.columns.items():
            self._declare(name, self._contents.column_document(label))
        if not columns:
            return
        # Chunk by chunk, since the columns of one run of rows are read together.
        for chunk in chunks:
            for label, column in columns.items():
                if column.batched or chunk.group == 0:
                    span = chunk if column.batched else Span(range(1), chunk.rows)
                    batches = chunks.batch_step - len(span.batches) if column.batched else 0
                    padding = (0, batches), (0, chunks.row_step - len(span.rows))
                    values = np.pad(column.as_stored(span), padding, "edge")
                    self._put_chunk(self._record.columns[label], values)

    def _declare(self, name: str, document: Document) -> None:
        self._record.arrays[name], self._record.digests[name] = document, []
        self._put(f"{name}/{METADATA}", encoding.dump(self._annotated(name)))

    def _put_chunk(self, name: str, values: NDArray[Any]) -> None:
        """Write an array's next chunk, and record its digest."""
        digests = self._record.digests[name]
        key = encoding.chunk_key(name, self._record.arrays[name], len(digests))
        content, digest = encoding.encode(values)
        self._put(key, content)
        digests.append(digest)

    def _put(self, key: str, content: bytes | Bytes) -> None:
        self._claim.check()  # A run may be paused at any step, for longer than its lease.
        self._backend.write(key, content)
        self._unflushed.append(key)

    def _commit(self, node: str, document: Document) -> None:
        """Commit metadata, once all that it describes is on the disk."""
        self._backend.flush(self._unflushed)
        self._unflushed.clear()
        commit(self._claim, self._backend, node, document)
