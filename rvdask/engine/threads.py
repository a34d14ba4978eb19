"""Running graphs in this process."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import Any, Literal

import dask.config
import dask.local
from dask.system import CPU_COUNT

from rvdask.core.cancellation import set_stop_event
from rvdask.core.watchdog import waiting_for
from rvdask.engine.graphs import Graph
from rvdask.engine.pools import InlinePool, Pool, ThreadPool


class Threads:
    """Dask's local scheduler, on a pool of our own that stops when the run does."""

    is_remote: Literal[False] = False

    def __init__(self, scheduler: object, workers: int | None) -> None:
        threads = workers or dask.config.get("num_workers", None) or CPU_COUNT
        self._stop = threading.Event()
        # Its threads start only when they are needed.
        self._pool = ThreadPoolExecutor(threads, "rvdask", set_stop_event, (self._stop,))
        self.parallelism: int = threads
        self._scheduler = scheduler
        self._get: Callable[..., Any]
        if scheduler == "synchronous":
            self._get = dask.local.get_sync
            self.parallelism = 1
        elif callable(scheduler):
            self._get = scheduler
            self.parallelism = CPU_COUNT
        else:
            self._get = partial(dask.local.get_async, self._pool.submit, threads)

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
            callbacks = [(None, None, None, after_task, None)]
            with waiting_for("a task in this process to end") as wait:
                return list(self._get(graph.tasks, keys, callbacks=callbacks))
        except BaseException:
            self.close()  # No task may still be writing once the caller gives up its claim.
            raise

    def map(
        self, function: Callable[[Any], Any], items: Iterable[Any], ahead: int
    ) -> Iterator[Any]:
        """Yield each item's result in turn, and work on the next few while the caller has it."""
        submitted = (self._pool.submit(function, item) for item in items)
        begun = deque(islice(submitted, ahead))
        while begun:
            begun.extend(islice(submitted, 1))
            with waiting_for("a task in this process to end"):
                begun[0].result()
            yield begun.popleft().result()

    def pool(self, function: Callable[[Any], Any]) -> Pool:
        """Return a pool that runs a function where this scheduler runs its tasks."""
        if self._scheduler == "synchronous":
            return InlinePool(function)
        if callable(self._scheduler):
            return ThreadPool(partial(self._run_one, function), self.parallelism)
        return ThreadPool(function, self.parallelism)

    def _run_one(self, function: Callable[[Any], Any], item: Any) -> Any:
        graph = Graph(function, None)
        key = graph.add_call(item)
        return self._get(graph.tasks, [key])[0]

    def close(self) -> None:
        self._stop.set()
        with waiting_for("the tasks that are still running to stop"):
            self._pool.shutdown(cancel_futures=True)
