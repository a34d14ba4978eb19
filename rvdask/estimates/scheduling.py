"""Spreading a model's calls over the workers, in tasks that are cut by their measured cost.

The cutting changes no bit. A task holds whole calls, or parts of them only if the model takes one
row at a time, and the outputs are put back in the order of the calls.
"""

from __future__ import annotations

import hashlib
import math
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.errors import InputError
from rvdask.core.watchdog import waiting_for
from rvdask.model.functions import Call, RowFunction
from rvdask.model.outputs import Outputs

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.engine.pools import Pool

#: The work that a task should hold, and the least that is worth sending to a worker.
_TASK_SECONDS, _LEAST_SECONDS = 1.0, 0.05
#: The most values that a task's rows and outputs may hold.
_TASK_VALUES = 2**19
#: The work that is done in the calling thread before any worker is started.
_INLINE_SECONDS = 0.1
#: The tasks that each worker is given at once, so that it never waits for the client.
_TASKS_AHEAD = 2
#: The full tasks, for each worker, that the client holds while it waits for the earliest one.
_ROOM = 8


@dataclass(eq=False)
class Gathering:
    """A call, and the parts of its outputs that are known, by the first row of each."""

    call: Call
    parts: dict[int, Outputs] = field(default_factory=dict)
    digest: str = ""

    def take_digest(self) -> None:
        rows = np.ascontiguousarray(self.call.rows, "<f8")
        self.digest = f"{len(rows)}:{hashlib.sha256(rows.data).hexdigest()[:32]}"

    def gaps(self) -> list[range]:
        """Return the runs of rows that have no outputs yet."""
        gaps, row = [], 0
        for first, part in sorted(self.parts.items()):
            gaps.append(range(row, first))
            row = max(row, first + len(part.values))
        return [gap for gap in (*gaps, range(row, len(self.call.rows))) if gap]

    def outputs(self) -> Outputs:
        head = self.parts[0]
        if len(self.parts) == 1 and head.values.flags.f_contiguous:
            return head
        values = np.empty((len(self.call.rows), head.values.shape[1]), order="F")
        for first, part in self.parts.items():
            head.form.check_same(part.form)
            values[first : first + len(part.values)] = part.values
        return Outputs(values, head.form)


class Share(NamedTuple):
    """Some of the rows of one call."""

    of: Gathering
    rows: range

    @property
    def call(self) -> Call:
        return self.of.call.part(self.rows.start, self.rows.stop)


class _Timed(NamedTuple):
    result: Outputs | InputError
    seconds: float


class Spreader:
    """Runs one model's calls, and learns what they cost.

    Attributes
    ----------
    least_cost
        The fewest seconds that a row has taken. A compiler or a cold cache only ever adds to it.
    """

    def __init__(self, model: RowFunction, engine: Engine) -> None:
        self._model, self._engine = model, engine
        self._pool: Pool | None = None
        self._numbers = count()
        self.least_cost = math.inf
        self._cost = self._seconds = 0.0
        self._rows = 0
        self._row_values = 1

    def close(self) -> None:
        if self._pool:
            self._pool.close()

    def complete(
        self, calls: Iterable[Gathering], finished: Callable[[Share, Outputs], None]
    ) -> Iterator[Outputs]:
        """Yield each call's outputs in order, and tell ``finished`` of each share as it ends.

        If the model fails, the error is that of the earliest rows, whichever failed first.
        """
        later = iter(calls)
        begun: deque[Gathering] = deque()
        waiting: deque[Share] = deque()
        running: dict[int, list[Share]] = {}
        failures: dict[Share, InputError] = {}
        begun_rows = waiting_rows = 0
        while True:
            while begun and not begun[0].gaps():
                begun_rows -= len(begun[0].call.rows)
                yield begun.popleft().outputs()
            for share, error in failures.items():
                if share.of is begun[0] and share.rows.start == begun[0].gaps()[0].start:
                    raise error
            pool = self._pool_if_worthwhile()
            workers = pool.size if pool else 1
            has_room = len(begun) <= workers or begun_rows < _ROOM * workers * self._most_rows
            is_short = waiting_rows < workers * self._task_rows and not failures
            if has_room and is_short and (call := next(later, None)):
                begun.append(call)
                begun_rows += len(call.call.rows)
                waiting += (Share(call, gap) for gap in call.gaps())
                waiting_rows += sum(map(len, call.gaps()))
                continue
            if waiting and len(running) < _TASKS_AHEAD * workers and not failures:
                task = self._next_task(waiting, math.ceil(waiting_rows / workers))
                waiting_rows -= sum(len(share.rows) for share in task)
                if pool:
                    running[number := next(self._numbers)] = task
                    pool.submit(number, [share.call for share in task])
                    continue
                results = _run(self._model, [share.call for share in task])
            elif pool and running:
                with waiting_for("a call of the model to end"):
                    number, results = pool.next_finished()
                task = running.pop(number)
            else:
                return
            for share, (result, _) in zip(task, results, strict=False):
                if isinstance(result, InputError):
                    failures[share] = result
                else:
                    share.of.parts[share.rows.start] = result
                    finished(share, result)
            self._learn(task, results)

    @property
    def _most_rows(self) -> int:
        return max(_TASK_VALUES // self._row_values, 1)

    @property
    def _task_rows(self) -> int:
        """The rows of a full task. It never outgrows all the rows that have been timed."""
        affordable = int(_TASK_SECONDS / self._cost) if self._cost else 1
        return max(min(affordable, self._rows, self._most_rows), 1)

    def _pool_if_worthwhile(self) -> Pool | None:
        is_little = self._seconds < _INLINE_SECONDS and self._engine.may_run_inline
        if self._pool is None and not is_little:
            self._pool = self._engine.pool(partial(_run, self._model))
        return self._pool

    def _next_task(self, waiting: deque[Share], even_share: int) -> list[Share]:
        """Take a task off the queue. The last ones shrink, so that the workers end together."""
        least = int(_LEAST_SECONDS / self._cost) if self._cost else 1
        wanted, task = min(self._task_rows, max(even_share, least)), []
        while waiting and wanted > 0:
            share = waiting.popleft()
            if len(share.rows) > wanted and not self._model.vectorized:
                waiting.appendleft(Share(share.of, share.rows[wanted:]))
                share = Share(share.of, share.rows[:wanted])
            task.append(share)
            wanted -= len(share.rows)
        return task

    def _learn(self, task: list[Share], results: list[_Timed]) -> None:
        rows, seconds = 0, 0.0
        for share, (result, taken) in zip(task, results, strict=False):
            if not isinstance(result, InputError):
                rows, seconds = rows + len(share.rows), seconds + taken
                self.least_cost = min(self.least_cost, taken / len(share.rows))
                self._row_values = share.of.call.rows[0].size + result.values.shape[1]
        if rows:
            self._rows, self._seconds = self._rows + rows, self._seconds + seconds
            # Rows may differ in cost, so one quick task does not make the next one long.
            self._cost = max(seconds / rows, self._cost / 2)


def _run(model: RowFunction, calls: list[Call]) -> list[_Timed]:
    """Run a task's calls until one fails. Each gets a copy of its rows, which it may change."""
    results: list[_Timed] = []
    for call in calls:
        stop_if_cancelled()
        started = time.perf_counter()
        try:
            outputs = model(replace(call, rows=call.rows.copy()))
        except InputError as error:
            return [*results, _Timed(error, 0.0)]
        results.append(_Timed(outputs, time.perf_counter() - started))
    return results
