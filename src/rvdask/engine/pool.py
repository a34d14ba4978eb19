"""Plain threads, for work on an array in this process's memory, which needs no Dask."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

#: Like the built-in ``map``. On threads, it starts every call at once.
Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@contextmanager
def parallel_map(tasks: int) -> Iterator[Map]:
    """Give a ``map`` that runs on this process's cores, if it has more than one task to share."""
    if tasks == 1:
        yield map
        return
    from concurrent.futures import ThreadPoolExecutor

    affinity = getattr(os, "sched_getaffinity", None)
    pool = ThreadPoolExecutor(len(affinity(0)) if affinity else os.cpu_count(), "rvdask")
    try:
        yield pool.map
    finally:
        pool.shutdown(cancel_futures=True)
