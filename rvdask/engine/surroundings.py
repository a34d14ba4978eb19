"""Detecting that a call runs inside a task of a Dask worker, or in a forked child."""

from __future__ import annotations

import sys
import threading

from rvdask.core.forks import after_fork

#: The clients and workers of the processes that this one was forked from.
_inherited: list[object] = []


def is_inherited(node: object) -> bool:
    """Tell whether a client or a worker came through a fork, which left its event loop behind."""
    return any(node is other for other in _inherited)


def current_worker() -> object | None:
    """Return the worker whose task this call is part of, if any."""
    if "distributed" not in sys.modules:
        return None
    import distributed

    try:
        worker: object = distributed.get_worker()
    except ValueError:
        return None
    return worker


def is_in_task() -> bool:
    """Tell whether this call takes up one of a worker's threads."""
    worker = current_worker()
    return worker is not None and not is_inherited(worker)


@after_fork
def _reset_thread_pools() -> None:
    """Dask would hand a child's tasks, a lazy result's among them, to threads that are gone."""
    if threaded := sys.modules.get("dask.threaded"):
        vars(threaded).update(default_pool=None, pools_lock=threading.Lock())
        getattr(threaded, "pools", {}).clear()
    for name in ("Client", "Worker"):
        kind = getattr(sys.modules.get("distributed"), name, None)
        _inherited.extend(getattr(kind, "_instances", ()))
