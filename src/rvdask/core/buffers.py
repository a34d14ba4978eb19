"""Memory that a thread reuses from task to task, since fresh pages cost more than filling them."""

import threading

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
    """Return ``size`` bytes that start on a page, valid until this thread next asks by ``name``."""
    buffer: Bytes | None = getattr(_thread, name, None)
    if buffer is None or len(buffer) < size:
        buffer = aligned(size)
        if size <= _KEPT_BYTES:
            setattr(_thread, name, buffer)
    return buffer[:size]
