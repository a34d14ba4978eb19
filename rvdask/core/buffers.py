"""Memory that a thread reuses from task to task, since fresh pages cost more than filling them."""

import threading
import weakref

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]

PAGE = 4096
#: A larger buffer is not kept, so that an idle worker holds little.
_KEPT_BYTES = 2**26

_thread = threading.local()


def aligned(size: int) -> Bytes:
    """Return ``size`` fresh bytes that start on a page."""
    spare = np.empty(size + PAGE, np.uint8)
    return spare[-spare.ctypes.data % PAGE :][:size]


def scratch(name: str, size: int) -> Bytes:
    """Return ``size`` bytes that start on a page, and are the caller's while a view of them lives.

    They are bytes that this thread has had before by ``name``, unless all those are still in use,
    as when a user's function calls rvdask from inside a task.
    """
    loans: list[tuple[Bytes, weakref.ref[Bytes]]] = vars(_thread).setdefault(name, [])
    free = [i for i, (_, lent) in enumerate(loans) if lent() is None]
    buffer = loans.pop(free[-1])[0] if free else None
    if buffer is None or len(buffer) < size:
        buffer = aligned(size)
    # NumPy makes this array the base of all its views, since its own base is not an array.
    lent = np.frombuffer(buffer.data, np.uint8, size)
    if size <= _KEPT_BYTES:
        # Two are kept, since a loop asks for its next buffer while it still holds the last.
        loans[:] = [*loans[-1:], (buffer, weakref.ref(lent))]
    return lent
