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

_TICK_SECONDS = 0.25

_waits: set[Wait] = set()
_watcher = threading.Thread()


class Wait:
    """Something that a thread waits for. ``what`` is a noun phrase, for the message."""

    def __init__(self, what: str) -> None:
        self.what, self._patience = what, 2 * timeout()
        self.thread = threading.current_thread()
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
    global _watcher
    _waits.add(wait := Wait(what))
    try:
        if not _watcher.is_alive():
            _watcher = watcher = threading.Thread(target=_watch, name="rvdask-watch", daemon=True)
            watcher.start()
        yield wait
    finally:
        _waits.discard(wait)


def _watch() -> None:
    """Look over the waits until there are none, so that an idle process keeps no thread."""
    while _watcher is threading.current_thread():
        time.sleep(_TICK_SECONDS)
        # A forked child inherits the waits of threads that do not run in it.
        if not (waits := [wait for wait in _waits.copy() if wait.thread.is_alive()]):
            return
        for wait in waits:
            wait.mention_if_due()
