"""Saying what a call waits for, where the wait has no limit that rvdask can enforce.

A read from a hung mount cannot be interrupted, and a hung task cannot be told from a slow one.
So a second thread names each wait that has lasted two timeouts, and again whenever it doubles.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rvdask.core.cancellation import timeout
from rvdask.core.errors import log
from rvdask.core.forks import after_fork, fork_safe_lock

_TICK_SECONDS = 0.25

_lock = fork_safe_lock()
_waits: set[Wait] = set()
_is_watching = False


class Wait:
    """Something that a thread waits for. ``what`` is a noun phrase, for the message."""

    def __init__(self, what: str) -> None:
        self.what, self._patience = what, 2 * timeout()
        self.restart()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._since

    def restart(self) -> None:
        """Count from now, because there has been progress."""
        self._since, self._due = time.monotonic(), self._patience

    def mention_if_due(self) -> None:
        if self.seconds >= self._due:
            # Logged, since a warning that filters make an error would end only this thread.
            log.warning("Still waiting, after %g s, for %s.", self._due, self.what)
            self._due *= 2


@contextmanager
def waiting_for(what: str) -> Iterator[Wait]:
    """Have the user told what the block waits for, if it takes long."""
    global _is_watching
    wait = Wait(what)
    try:
        with _lock:
            _waits.add(wait)
            if not _is_watching:
                threading.Thread(target=_watch, name="rvdask-watchdog", daemon=True).start()
                _is_watching = True
        yield wait
    finally:
        with _lock:
            _waits.discard(wait)


def _watch() -> None:
    """Look over the waits until there are none, so that an idle process keeps no thread."""
    global _is_watching
    while True:
        time.sleep(_TICK_SECONDS)
        with _lock:
            if not (waits := list(_waits)):
                _is_watching = False
                return
        for wait in waits:
            wait.mention_if_due()


@after_fork
def _forget_the_parents_waits() -> None:
    global _is_watching
    _waits.clear()
    _is_watching = False
