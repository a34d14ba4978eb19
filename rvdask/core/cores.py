"""Sharing one piece of arithmetic with the cores that nothing else of ours is using.

A wide sample has few tasks, and its fit has none. They get the threads that BLAS would have
used, so ``OMP_NUM_THREADS`` limits those, as Dask does in its worker processes.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import copy_context
from functools import cache
from typing import TypeVar

from rvdask.core.blas import one_blas_thread, usual_blas_threads
from rvdask.core.forks import after_fork

Item = TypeVar("Item")

#: The limit of each job that is running with one.
_limits: list[int] = []
#: An entry for each thread that is working through items, or has been asked to.
_busy: list[None] = []


def limit_cores(count: int) -> None:
    """Share no work among more than ``count`` threads, anywhere in this process."""
    _limits.append(count)


def lift_limit(count: int) -> None:
    """Undo `limit_cores`."""
    _limits.remove(count)


@one_blas_thread()
def run_on_idle_cores(function: Callable[[Item], None], items: Sequence[Item]) -> None:
    """Call a function on every item, in this thread and in as many more as there are idle cores."""
    waiting = list(reversed(items))

    @one_blas_thread()
    def work() -> None:
        try:
            for item in _popped(waiting):
                function(item)
        finally:
            waiting.clear()  # After an error or Ctrl-C, the others stop too.

    helpers: list[Future[None]] = []
    cores = min([usual_blas_threads(), *_limits])
    _busy.append(None)
    try:
        with suppress(RuntimeError):  # No thread can start, so this one does the work.
            while len(helpers) < len(waiting) - 1 and len(_busy) < cores:
                helpers.append(_pool().submit(copy_context().run, work))
                _busy.append(None)
                helpers[-1].add_done_callback(lambda _: _busy.pop())
        work()
    finally:
        _busy.pop()
        wait(helpers)
    for helper in helpers:
        helper.result()


def _popped(items: list[Item]) -> Iterator[Item]:
    """Yield items from the end of a list that other threads take from too."""
    with suppress(IndexError):
        while True:
            yield items.pop()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "rvdask-tiles")


@after_fork
def _forget_threads() -> None:
    _pool.cache_clear()
    _busy.clear()
