"""Replacing a finished store, so that one whole sample exists at every moment.

1. The new sample is written and published as a store of its own, inside the old one.
2. One write of the root commits the change. From then on rvdask reads the new sample, wherever
   its files are, and other readers are refused.
3. The new arrays take the place of the old ones, and the root is published.

Before the commit, the next run resumes the staged store or discards it. After the commit, the
next run repeats step 3, which is safe however far it had come.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

from rvdask.core.guarantee import Variables
from rvdask.files.store import encoding
from rvdask.files.store.additions import added_attributes, check_additions, with_additions
from rvdask.files.store.backend import RECORDS, STAGED, STAGING, Backend, Claim
from rvdask.files.store.contents import Contents
from rvdask.files.store.encoding import METADATA
from rvdask.files.store.reader import StoreReader
from rvdask.files.store.record import RECEIPTS, SAMPLES, ForeignError, StoreState, inspect
from rvdask.files.store.writer import Writer, commit


class Replacement(Writer):
    """A writer that leaves the old store whole until it publishes the new one."""

    def __init__(
        self, claim: Claim, old: StoreState, staged: StoreState, contents: Contents
    ) -> None:
        super().__init__(claim, staged, contents)
        self._backend, self._old = claim.backend.staged(), old

    def begin(self, resume: bool) -> StoreReader:
        check_additions(self._claim.backend, self._old, self._record, self._contents.members)
        if not resume:
            discard_staged(self._claim)
            self._state = StoreState()
        return super().begin(resume)

    def publish(self, measured: Variables, attributes: Mapping[str, Any]) -> StoreReader:
        super().publish(measured, attributes)
        claim, root = self._claim, self._root()
        root["attributes"] |= added_attributes(claim.backend.metadata(), root["attributes"])
        members = sorted({*self._old.members, *self._contents.members})
        commit(claim, claim.backend, "", encoding.guarded(root, members=members, staged=STAGED))
        return move_into_place(claim)

    def abandon(self) -> None:
        discard_staged(self._claim)


def inspect_staged(backend: Backend) -> StoreState:
    """Return what an earlier run has staged."""
    with suppress(ForeignError):  # The remains of one that was being removed.
        return inspect(backend.staged())
    return StoreState()


def discard_staged(claim: Claim) -> None:
    """Remove a staged store that is not committed, and the remains of a replaced one."""
    claim.check()
    claim.backend.sweep("")  # A run may have been killed while it wrote the commit.
    claim.backend.delete(STAGING)


def move_into_place(claim: Claim) -> StoreReader:
    """Finish a replacement that has been committed."""
    backend, state = claim.backend, inspect(claim.backend)
    record = StoreReader.of(backend, state).record
    root = with_additions(state.root, backend, record, state.members)
    arrays = [*record.arrays, RECEIPTS]
    old_arrays = [name for name in backend.names() if name in state.members] + backend.records()

    # A reader may open the samples without the root, so they have a guard of their own.
    commit(claim, backend, SAMPLES, encoding.guarded(record.arrays[SAMPLES]))
    for key in old_arrays:
        if key not in (*arrays, STAGING, f"{RECORDS}/{METADATA}"):
            claim.check()
            backend.retire(key)
    store = StoreReader(backend, record)
    folders = _files_by_folder(store)
    for folder, keys in folders.items():
        if backend.names(f"{STAGED}/{folder}"):  # Otherwise an earlier run has moved it.
            claim.check()
            backend.transfer(f"{STAGED}/{folder}", folder, keys)
    backend.flush([*folders, *(f"{STAGED}/{folder}" for folder in folders)])
    commit(claim, backend, RECORDS, record.document())
    # The record's copy of this metadata lacks the schema.
    commit(claim, backend, SAMPLES, encoding.listed_nodes(state.root)[SAMPLES])
    commit(claim, backend, "", root)
    discard_staged(claim)
    return store


def _files_by_folder(store: StoreReader) -> dict[str, Iterable[str]]:
    """Return the keys of a finished store's arrays, except for the metadata of the samples."""
    record = store.record
    files: dict[str, Iterable[str]] = {f"{SAMPLES}/c": map(store.chunk_key, record.layout.chunks)}
    for name, digests in record.digests.items():
        chunks = (encoding.chunk_key(name, record.arrays[name], i) for i in range(len(digests)))
        files[name] = [*chunks, f"{name}/{METADATA}"]
    files[RECEIPTS] = [*map(store.receipts.key, record.tasks), f"{RECEIPTS}/{METADATA}"]
    return files
