"""Replacing a finished store, so that one whole sample exists at every moment.

1. The new sample is written and published as a store of its own, inside the old one.
2. One write of the root commits the change. From then on rvdask reads the new sample, wherever
   its files are, and other readers are refused.
3. The new arrays take the place of the old ones, and the root is published.

Before the commit, the next run resumes the staged store or discards it. After the commit, the
next run repeats step 3, which is safe however far it had come.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from rvdask.core.errors import DamagedError
from rvdask.core.guarantee import Variables
from rvdask.store import encoding
from rvdask.store.additions import added_attributes, with_additions
from rvdask.store.backend import CLAIM, RECORDS, STAGING, Claim
from rvdask.store.contents import Contents
from rvdask.store.encoding import METADATA, Document
from rvdask.store.reader import StoreReader, why_unreadable
from rvdask.store.record import RECEIPTS, SAMPLES, ForeignError, StoreState, inspect
from rvdask.store.staging import STAGED, Staged
from rvdask.store.writer import Writer


class Replacement(Writer):
    """A writer that leaves the old store whole until it publishes the new one."""

    def __init__(self, claim: Claim, contents: Contents, old: StoreState) -> None:
        super().__init__(claim, contents, Staged(claim.backend))
        self._old = old

    def begin(self, found: StoreState, resume: bool) -> StoreReader:
        """Lay out the staged store. ``found`` is what `find_staged` gave."""
        if not resume:
            discard_staged(self._claim)
        return super().begin(found if resume else StoreState(), resume)

    def publish(self, measured: Variables, attributes: Mapping[str, Any]) -> StoreReader:
        super().publish(measured, attributes)
        root = self._root()
        current = encoding.load(self._claim.backend.read(METADATA))
        root["attributes"] |= added_attributes(current, root["attributes"])
        members = sorted({*self._old.members, *self._contents.members})
        _put(self._claim, METADATA, encoding.guarded(root, members=members, staged=STAGED))
        return move_into_place(self._claim)

    def disown(self) -> None:
        discard_staged(self._claim)


def find_staged(claim: Claim) -> StoreState:
    """Return what an earlier run has staged."""
    with suppress(ForeignError):  # The remains of one that was being removed.
        return inspect(Staged(claim.backend))
    return StoreState()


def discard_staged(claim: Claim) -> None:
    """Remove a staged store that is not committed, and the remains of a replaced one."""
    claim.check()
    claim.backend.sweep("")  # A run may have been killed while it wrote the commit.
    claim.backend.delete(STAGING)


def move_into_place(claim: Claim) -> StoreReader:
    """Finish a replacement that has been committed."""
    backend, found = claim.backend, inspect(claim.backend)
    if found.record is None or found.root is None:
        raise DamagedError(why_unreadable(backend, found))
    record, staged = found.record, Staged(backend)
    root = with_additions(found.root, backend, record, found.members)
    arrays = [*record.arrays, RECEIPTS]
    present = [*backend.names(), *(f"{RECORDS}/{name}" for name in backend.names(RECORDS))]

    # A reader may open the samples without the root, so they have a guard of their own.
    _put(claim, f"{SAMPLES}/{METADATA}", encoding.guarded(record.arrays[SAMPLES]))
    for key in present:
        if key not in arrays and (key in found.members or _is_record_array(key)):
            claim.check()
            backend.retire(key)
    folders = [f"{name}/c" if name == SAMPLES else name for name in arrays]
    for folder in folders:
        if staged.names(folder):  # Otherwise an earlier run has moved it.
            claim.check()
            backend.retire(folder)
            claim.check()
            backend.transfer(f"{STAGED}/{folder}", folder)
    backend.flush([*folders, *(f"{STAGED}/{folder}" for folder in folders)])
    _put(claim, f"{RECORDS}/{METADATA}", record.document())
    _put(claim, f"{SAMPLES}/{METADATA}", record.arrays[SAMPLES])
    _put(claim, METADATA, root)
    discard_staged(claim)
    return StoreReader(backend, record)


def _is_record_array(key: str) -> bool:
    others = (STAGING, f"{RECORDS}/{METADATA}")
    return key.startswith(f"{RECORDS}/") and key not in others and not key.startswith(CLAIM)


def _put(claim: Claim, key: str, document: Document) -> None:
    claim.check()
    claim.backend.sweep(key.rpartition("/")[0])
    claim.backend.write(key, encoding.dump(document))
    claim.backend.flush([key])
