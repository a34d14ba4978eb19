"""Running graphs in this process."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal

import dask.config
import dask.local
from dask.system import CPU_COUNT

from rvdask.core.cancellation import obey
from rvdask.core.cores import share
from rvdask.core.watchdog import waiting_for
from rvdask.engine.graphs import Graph

#: The most tasks that wait for the storage while every core computes. Each holds a chunk.
_SPARE_TASKS = 4


class Threads:
    """Dask's local scheduler, on a pool of our own that stops when the run does."""

    is_remote: Literal[False] = False

    def __init__(self, scheduler: object, workers: int | None) -> None:
        threads = workers or dask.config.get("num_workers", None) or CPU_COUNT
        self._stop = threading.Event()
        self._pools: list[ThreadPoolExecutor] = []
        self.parallelism: int = threads
        self._get: Callable[..., Any]
        if scheduler == "synchronous":
            self._get = self._get_overlapping = dask.local.get_sync
            self.parallelism = 1
        elif callable(scheduler):
            self._get = self._get_overlapping = scheduler
            self.parallelism = CPU_COUNT
        else:
            self._get = self._on_pool(threads)
            self._get_overlapping = self._on_pool(threads + min(threads, _SPARE_TASKS))

    def run(self, graph: Graph, keys: list[Hashable], report: Callable[[int], None]) -> list[Any]:
        """Compute some keys, telling ``report`` how many leaves are done."""
        done = 0

        def after_task(key: Hashable, *_: Any) -> None:
            nonlocal done
            wait.restart()
            if isinstance(key, tuple) and key[0] == graph.leaf_name:
                done += 1
                report(done)

        try:
            get = self._get_overlapping if graph.overlaps else self._get
            callbacks = [(None, None, None, after_task, None)]
            with waiting_for("a task in this process to end") as wait:
                return list(get(graph.tasks, keys, callbacks=callbacks))
        except BaseException:
            self.close()  # No task may still be writing once the caller gives up its claim.
            raise

    def close(self) -> None:
        self._stop.set()
        with waiting_for("the tasks that are still running to stop"):
            for pool in self._pools:
                pool.shutdown(cancel_futures=True)

    def _on_pool(self, threads: int) -> Callable[..., Any]:
        """Return Dask's ``get`` on a new pool, whose threads start only when they are needed."""
        cores = threading.Semaphore(self.parallelism)
        self._pools.append(ThreadPoolExecutor(threads, "rvdask", _join_run, (self._stop, cores)))
        return partial(dask.local.get_async, self._pools[-1].submit, threads)


def _join_run(stop: threading.Event, cores: threading.Semaphore) -> None:
    obey(stop)
    share(cores)
