"""Verifying a store from its files alone: every digest, and the moments of what is there."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from numpy.typing import NDArray

from rvdask.core.errors import DamagedError
from rvdask.core.layout import Span, Tile
from rvdask.core.promise import Promise
from rvdask.core.waiting import checkpoint
from rvdask.engine.graphs import Reduction
from rvdask.engine.passes import Engine
from rvdask.jobs.running.tally import BrokenPromiseError, Tally, error_of, merged, tally, worst_of
from rvdask.jobs.running.work import Part
from rvdask.samplers.supplied import Pieces
from rvdask.store.backend import Backend
from rvdask.store.reader import Fault, Stored, why_unreadable
from rvdask.store.record import inspect

#: Past so many faults, the rest are counted and not named.
MAX_NAMED = 10_000


@dataclass(frozen=True)
class Verification:
    """What `verify` found. It is true if the store is sound.

    Attributes
    ----------
    ok : bool
    max_error : float or None
        Measured afresh from the stored values. None if some could not be read.
    tolerance : float or None
        None for an inexact job.
    problems : list of str
        One sentence for each fault, naming its chunk.
    """

    ok: bool
    max_error: float | None
    tolerance: float | None
    problems: list[str]
    _remedy: str | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return self.ok


@dataclass(frozen=True, eq=False)
class _Audit:
    """What was found in some tasks' chunks. There is no tally where one of them is unreadable."""

    tally: Tally | None
    faults: list[Fault]
    count: int


@dataclass(frozen=True, eq=False)
class _Auditor:
    store: Stored
    promise: Promise | None

    def audit(self, task: Tile, _: Pieces) -> _Audit:
        store, faults = self.store, []
        receipt = store.receipts.read(task)
        if receipt is None:
            faults.append(Fault(store.receipts.key(task), "lost or damaged: it is a receipt"))
        sound = True

        def parts() -> Iterator[Part]:
            nonlocal sound
            for i, chunk in enumerate(store.record.layout.chunks.over(task)):
                checkpoint()
                values = store.chunk(chunk, receipt.digests[i] if receipt else None)
                if isinstance(values, Fault):
                    faults.append(replace(values, kind=f"{values.kind} ({_rows(store, chunk)})"))
                    sound = False
                elif sound and self.promise:
                    yield from self._in_blocks(chunk, values)

        remaining, measured = parts(), None
        try:
            if self.promise and (first := next(remaining, None)):
                measured = tally(self.promise, chain([first], remaining))
        except BrokenPromiseError as error:
            faults.append(Fault("samples", f"invalid. {error}".rstrip(".")))
        for _part in remaining:  # The other chunks still have their digests checked.
            pass
        return _Audit(measured if sound else None, faults[:MAX_NAMED], len(faults))

    def merge(self, parts: Sequence[_Audit]) -> _Audit:
        tallies = [part.tally for part in parts if part.tally]
        return _joined(parts, merged(tallies) if len(tallies) == len(parts) else None)

    def gather(self, parts: Sequence[_Audit]) -> _Audit:
        tallies = [part.tally for part in parts if part.tally]
        if self.promise is None or len(tallies) < len(parts):
            return _joined(parts, None)
        return _joined(parts, worst_of(self.promise, tallies))

    def _in_blocks(self, chunk: Tile, values: NDArray[Any]) -> Iterator[Part]:
        weights = self.store.weights(chunk.rows)
        for block in self.store.record.layout.blocks.over(chunk):
            span = block & chunk
            where = span.within(chunk)
            yield Part(span, values[where], None if weights is None else weights[where[1]])


def _joined(parts: Sequence[_Audit], measured: Tally | None) -> _Audit:
    faults = [fault for part in parts for fault in part.faults]
    return _Audit(measured, faults[:MAX_NAMED], sum(part.count for part in parts))


def _rows(store: Stored, span: Span) -> str:
    rows = f"rows {span.rows[0]:,} to {span.rows[-1]:,}"
    if store.record.layout.batches is None:
        return rows
    return f"batches {span.batches[0]:,} to {span.batches[-1]:,}, {rows}"


def verify_store(backend: Backend, engine: Engine) -> Verification:
    """Check a store. Damage is a finding; only a store that is absent or out of reach raises."""
    found = inspect(backend)
    if not found.finished or found.record is None:
        remedy = _mend_command(Stored(backend, found.record)) if found.record else None
        return Verification(False, None, None, [why_unreadable(backend, found)], remedy)
    store = Stored.of(backend, found)
    engine.check(store.is_visible, str(backend))
    side_faults = list(store.side_faults(found.root or {}))
    promise = None
    if not any(fault.key.startswith(store.promise_arrays) for fault in side_faults):
        promise = store.promise()
    record, auditor = store.record, _Auditor(store, promise)
    steps = _Auditor.audit, _Auditor.merge, _Auditor.gather
    reduction = Reduction(auditor, record.tasks, record.layout.width, *steps)
    audit = engine.reduce(reduction, "verify", record.layout.nbytes)

    problems = [f"{fault}." for fault in side_faults + _with_swaps(audit.faults)]
    if audit.count > len(audit.faults):
        problems.append(f"{audit.count - len(audit.faults):,} more chunks are damaged.")
    error = error_of(promise, audit.tally) if promise and audit.tally else None
    if promise and error is not None and not promise.met_by(error):
        problems.append(f"The moments miss the target by {error:.1e}, past the tolerance.")
    remedy = _mend_command(store) if problems else None
    return Verification(not problems, error, record.tolerance, problems, remedy)


def _with_swaps(faults: list[Fault]) -> list[Fault]:
    """Tell the chunks that belong elsewhere in this store from those of another run."""
    homes = {fault.expected: fault.key for fault in faults if fault.expected is not None}
    return [
        replace(fault, kind=f"swapped: it holds the rows of {homes[fault.found]}")
        if fault.found in homes
        else fault
        for fault in faults
    ]


def _mend_command(store: Stored) -> str | None:
    """Return the command that runs a store's own job again, if the store still tells all of it."""
    try:
        job = store.job()
    except DamagedError:
        return None
    if job["command"] == "correct" and job.get("input") is None:
        return None
    return f"rvdask run {shlex.quote(str(store.backend))} --set overwrite=true"
