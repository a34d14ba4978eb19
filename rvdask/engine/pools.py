"""Pools: one function, run on item after item, for work whose cost is known only as it goes."""

from __future__ import annotations

import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any, Protocol

from rvdask.core.blas import one_blas_thread
from rvdask.core.cancellation import set_stop_event


class Pool(Protocol):
    """Runs a function on the workers. ``size`` is how many items can run at once."""

    @property
    def size(self) -> int: ...

    def submit(self, number: int, item: Any) -> None:
        """Start on an item, as soon as a worker is free."""

    def next_finished(self) -> tuple[int, Any]:
        """Wait for any item to end, and return its number and its result."""

    def close(self) -> None:
        """Give up the items that have not ended, without waiting for them."""


class InlinePool:
    """Runs each item in the calling thread, when its result is asked for."""

    size = 1

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function = function
        self._waiting: list[tuple[int, Any]] = []

    def submit(self, number: int, item: Any) -> None:
        self._waiting.append((number, item))

    def next_finished(self) -> tuple[int, Any]:
        number, item = self._waiting.pop(0)
        return number, self._function(item)

    def close(self) -> None:
        self._waiting.clear()


class ThreadPool:
    """Daemon threads. An executor's would hold up Ctrl-C until a user's slow function returned."""

    def __init__(self, function: Callable[[Any], Any], size: int) -> None:
        self._function, self.size = function, size
        self._waiting: SimpleQueue[tuple[int, Any] | None] = SimpleQueue()
        self._finished: SimpleQueue[tuple[int, Any] | BaseException] = SimpleQueue()
        self._stop = threading.Event()
        self._threads = self._unfinished = 0

    def submit(self, number: int, item: Any) -> None:
        self._waiting.put((number, item))
        self._unfinished += 1
        if self._threads < min(self.size, self._unfinished):
            self._threads += 1
            threading.Thread(target=self._work, name="rvdask-pool", daemon=True).start()

    def next_finished(self) -> tuple[int, Any]:
        finished = self._finished.get()
        self._unfinished -= 1
        if isinstance(finished, BaseException):
            raise finished
        return finished

    def close(self) -> None:
        self._stop.set()
        for _ in range(self._threads):
            self._waiting.put(None)

    def _work(self) -> None:
        set_stop_event(self._stop)
        while (waiting := self._waiting.get()) and not self._stop.is_set():
            number, item = waiting
            try:
                with one_blas_thread():
                    result = self._function(item)
            except BaseException as error:
                self._finished.put(error)
            else:
                self._finished.put((number, result))
