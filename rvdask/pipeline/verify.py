"""Verifying a store from its files alone: every digest, and the moments of what is there."""

from __future__ import annotations

import shlex
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

from numpy.typing import NDArray

from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.display import MOST_ROWS, Display, Displayed
from rvdask.core.errors import DamagedError, UnattainableError
from rvdask.core.guarantee import Guarantee
from rvdask.core.layout import Block, Pieces, Span, Tile
from rvdask.engine.executor import Engine
from rvdask.files.store.backend import Backend
from rvdask.files.store.reader import Fault, StoreReader, why_unreadable
from rvdask.files.store.record import SAMPLES, inspect
from rvdask.files.store.saved import SavedSample
from rvdask.kinds import stored_guarantee
from rvdask.pipeline.measure import Measurement, measure, worst_of

#: The most faults that are named. Any others are only counted.
MAX_NAMED = 10_000
_CHECKS_OF_A_COPY = {
    "values": "that every value can be read, and is finite",
    "target": "its moments against its target",
    "recorded moments": "its moments against those measured when it was written",
    "drawn rows": "its rows against those that its job draws",
}


@dataclass(frozen=True, repr=False)
class Verification(Displayed):
    """What `verify` found. It is true if the store is intact and exact.

    Attributes
    ----------
    ok : bool
    max_error : float or None
        Measured afresh from the stored values. None if some could not be read, or if a recipe
        has too many to draw.
    tolerance : float or None
        None for an inexact job.
    problems : list of str
        One sentence for each fault, naming its chunk.
    checks : list of str
        What could be checked: ``digests`` of a store's chunks or of a recipe, the ``values`` of
        a copy for gaps, the ``target``, and a copy's ``recorded moments`` or ``drawn rows``.
    """

    ok: bool
    max_error: float | None
    tolerance: float | None
    problems: list[str]
    _remedy: str | None = field(default=None, repr=False)
    checks: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return self.ok

    @property
    def _scope(self) -> str | None:
        """What was and was not checked, if this is a copy."""
        if "values" not in self.checks:
            return None
        made = "; ".join(_CHECKS_OF_A_COPY[name] for name in self.checks)
        if self.checks == ["values"]:
            made += ". It records nothing else that can be checked, so a changed value would pass"
        return f"This is a copy, without digests. Checked: {made}."

    def _display(self) -> Display:
        error = "not measured" if self.max_error is None else f"{self.max_error:.1e}"
        bound = (
            "none, as the job is not exact" if self.tolerance is None else f"{self.tolerance:.1e}"
        )
        table = [
            ["problems", "largest error", "tolerance"],
            [f"{len(self.problems):,}", error, bound],
        ]
        notes = self.problems[:MOST_ROWS]
        if rest := len(self.problems) - len(notes):
            notes.append(f"The attribute problems lists {rest:,} more.")
        if self._scope:
            notes.append(self._scope)
        if self._remedy:
            notes.append(f"To repair it: {self._remedy}")
        return Display(f"Verification {'passed' if self.ok else 'failed'}", table, notes)


@dataclass(frozen=True, eq=False)
class _Checked:
    """What was found in some tasks' chunks. Nothing is measured where one is unreadable."""

    measured: Measurement | None
    faults: list[Fault]
    count: int

    def merge(self, other: _Checked) -> _Checked:
        measured = self.measured and other.measured and self.measured.merge(other.measured)
        return _joined([self, other], measured)

    @property
    def problems(self) -> list[str]:
        named, others = _with_swaps(self.faults), self.count - len(self.faults)
        rest = [f"{others:,} more chunks are damaged."] if others else []
        return [f"{fault}." for fault in named] + rest

    def error(self, guarantee: Guarantee[Any] | None) -> float | None:
        return self.measured.error(guarantee) if guarantee and self.measured else None


@dataclass(frozen=True, eq=False)
class VerifyTask:
    """Checks a task's chunks, and measures them if there is a guarantee."""

    store: SavedSample
    guarantee: Guarantee[Any] | None

    def run(self, engine: Engine) -> _Checked:
        return engine.reduce(
            self,
            self.store.record.tasks,
            title="verify",
            size=self.store.record.layout.nbytes,
            gather=self.gather,
            result_values=self.guarantee.summary_size if self.guarantee else 0,
        )

    def __call__(self, task: Tile, _: Pieces) -> _Checked:
        store, layout, intact = self.store, self.store.record.layout, True
        faults: list[Fault] = []

        def blocks() -> Iterator[Block]:
            nonlocal intact
            for chunk, values in _chunks(store, task, faults):
                stop_if_cancelled()
                if values is None:
                    intact = False
                elif intact and self.guarantee:
                    whole = Block(chunk, values, store.weights(chunk))
                    tiles = self.guarantee.blocks(layout).over(chunk)
                    yield from (whole.cut(block & chunk) for block in tiles)

        remaining, measured = blocks(), None
        try:
            if self.guarantee and (first := next(remaining, None)):
                measured = measure(self.guarantee, chain([first], remaining))
        except UnattainableError as error:
            faults.append(Fault("samples", f"invalid. {error}".rstrip(".")))
        for _block in remaining:  # The other chunks still have their digests checked.
            pass
        return _Checked(measured if intact else None, faults[:MAX_NAMED], len(faults))

    def gather(self, batches: Sequence[_Checked]) -> _Checked:
        measured = [batch.measured for batch in batches if batch.measured]
        if self.guarantee is None or len(measured) < len(batches):
            return _joined(batches, None)
        return _joined(batches, worst_of(self.guarantee, measured))


def _chunks(
    store: SavedSample, task: Tile, faults: list[Fault]
) -> Iterator[tuple[Tile, NDArray[Any] | None]]:
    """Yield a task's chunks with their values, or with None once the fault is in ``faults``."""
    chunks = store.record.layout.chunks.over(task)
    if not isinstance(store, StoreReader):  # A copy, which has no receipts.
        for chunk in chunks:
            try:
                yield chunk, store.rows(chunk)
            except DamagedError as damage:
                faults.append(Fault(SAMPLES, f"damaged. {damage}".rstrip(".")))
                yield chunk, None
        return
    if (receipt := store.receipt(task)) is None:
        faults.append(Fault(store.receipts.key(task), "lost or damaged: it is a receipt"))
    for i, chunk in enumerate(chunks):
        values = store.chunk(chunk, receipt.digests[i] if receipt else None)
        if isinstance(values, Fault):
            faults.append(replace(values, kind=f"{values.kind} ({_rows(store, chunk)})"))
        yield chunk, None if isinstance(values, Fault) else values


def _joined(parts: Sequence[_Checked], measured: Measurement | None) -> _Checked:
    faults = [fault for part in parts for fault in part.faults]
    return _Checked(measured, faults[:MAX_NAMED], sum(part.count for part in parts))


def _rows(store: StoreReader, span: Span) -> str:
    rows = f"rows {span.rows[0]:,} to {span.rows[-1]:,}"
    if store.record.layout.batches is None:
        return rows
    return f"batches {span.batches[0]:,} to {span.batches[-1]:,}, {rows}"


def verify_store(backend: Backend, engine: Engine) -> Verification:
    """Check a store. Damage is a finding; only a store that is absent or out of reach raises."""
    state = inspect(backend)
    if not state.finished or state.record is None:
        remedy = _repair_command(StoreReader(backend, state.record)) if state.record else None
        return Verification(False, None, None, [why_unreadable(backend, state)], remedy)
    store = StoreReader.of(backend, state)
    engine.check(store.is_visible, str(backend))
    other_faults = list(store.other_faults(state.root))
    record, guarantee = store.record, _readable_guarantee(store, other_faults)
    checked = VerifyTask(store, guarantee).run(engine)
    problems = [f"{fault}." for fault in other_faults] + checked.problems
    error = checked.error(guarantee)
    if guarantee and error is not None and not guarantee.met_by(error):
        problems.append(f"The moments miss the target by {error:.1e}, past the tolerance.")
    remedy = _repair_command(store) if problems else None
    checks = ["digests"] if error is None else ["digests", "target"]
    return Verification(not problems, error, record.tolerance, problems, remedy, checks)


def _readable_guarantee(store: StoreReader, faults: list[Fault]) -> Guarantee[Any] | None:
    """Return the store's guarantee, unless its targets, weights or labels are damaged."""
    record = store.record
    for label in filter(None, [record.weights, record.options.get("by")]):
        chunks = f"{record.columns[label]}/c/"
        if any(fault.key.startswith(chunks) for fault in faults):
            return None
    with suppress(DamagedError):
        return stored_guarantee(store)
    return None


def _with_swaps(faults: list[Fault]) -> list[Fault]:
    """Tell the chunks that belong elsewhere in this store from those of another run."""
    homes = {fault.expected: fault.key for fault in faults if fault.expected is not None}
    return [
        replace(fault, kind=f"swapped: it holds the rows of {homes[fault.actual]}")
        if fault.actual in homes
        else fault
        for fault in faults
    ]


def _repair_command(store: StoreReader) -> str | None:
    """Return the command that runs a store's own job again, if the store still tells all of it."""
    try:
        job = store.job()
    except DamagedError:
        return None
    if job["command"] == "correct" and job.get("input") is None:
        return None
    return f"rvdask run {shlex.quote(str(store.backend))} --set overwrite=true"
