"""One BLAS thread for as long as any of our arithmetic runs.

BLAS's bits vary with its thread count, and its threads would fight Dask's for the cores.
The setting usually belongs to the whole process, so it is counted: the first holder sets it,
and the last one puts back what it found.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy  # noqa: F401  (loads the BLAS that the controller must find)
from threadpoolctl import ThreadpoolController

from rvdask.core.forks import fork_safe_lock
from rvdask.core.imports import imported

_lock = fork_safe_lock()
_holders = 0
#: Each library and the threads that it had, by its path.
_found: dict[str, tuple[Any, int]] = {}


@cache
def _libraries(scipy_is_loaded: bool) -> list[Any]:
    """Return the BLAS libraries in this process. SciPy brings one of its own."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    # From threadpoolctl 3.8, OpenBLAS obeys only the thread that set it first. Our first and
    # last holders are different threads, so that claim is released on both sides.
    release = getattr(library, "clear_controlling_thread", lambda force: None)
    release(force=True)
    library.set_num_threads(count)
    release(force=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold the process to one BLAS thread. Also works as a decorator."""
    global _holders
    own = []  # Libraries that keep a setting for each thread, as those on OpenMP do.
    libraries = _libraries(imported("scipy.linalg") is not None)
    with _lock:
        for library in libraries:
            if (count := library.get_num_threads()) != 1:
                _set_threads(library, 1)
                if library.filepath in _found:
                    own.append((library, count))
                else:
                    _found[library.filepath] = library, count
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while not _holders and _found:
                own.append(_found.popitem()[1])
            for library, count in own:
                _set_threads(library, count)


def usual_blas_threads() -> int:
    """Return the threads that BLAS had before `one_blas_thread`, which the caller holds."""
    with _lock:
        return min((count for _, count in _found.values()), default=1)
