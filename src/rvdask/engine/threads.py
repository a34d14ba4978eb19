"""Running graphs in this process."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask.local

from rvdask.core.cancellation import obey
from rvdask.engine.graphs import Graph


class Threads:
    """Dask's local scheduler, on a pool of our own that stops when the run does."""

    is_remote = False

    def __init__(self, workers: int, get: Callable[..., Any] | None = None) -> None:
        self.parallelism = workers
        self._stop = threading.Event()
        self._pool = ThreadPoolExecutor(workers, "rvdask", obey, (self._stop,))
        self._get = get or self._get_on_pool

    def run(self, graph: Graph, keys: list[Hashable], report: Callable[[int], None]) -> list[Any]:
        done = 0

        def after_task(key: Hashable, *_: Any) -> None:
            nonlocal done
            if isinstance(key, tuple) and key[0] == graph.leaf_name:
                done += 1
                report(done)

        try:
            callbacks = [(None, None, None, after_task, None)]
            return list(self._get(graph.tasks, keys, callbacks=callbacks))
        except BaseException:
            self.close()  # No task may still be writing once the caller gives up its claim.
            raise

    def check(self, probe: Callable[[], bool], what: str) -> None:
        """Do nothing: these workers see what the client sees."""

    def close(self) -> None:
        self._stop.set()
        self._pool.shutdown(cancel_futures=True)

    def _get_on_pool(self, tasks: Any, keys: Any, **options: Any) -> Any:
        return dask.local.get_async(self._pool.submit, self.parallelism, tasks, keys, **options)
