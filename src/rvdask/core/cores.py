"""Sharing the cores among more tasks than that, so that some compute while others wait."""

import threading
from contextlib import AbstractContextManager, nullcontext

_thread = threading.local()


def share(cores: threading.Semaphore) -> None:
    """Make `core` take one of these, in this thread."""
    _thread.cores = cores


def core() -> AbstractContextManager[object]:
    """Hold a core for a block of arithmetic. Unless this thread shares them, it has its own."""
    return getattr(_thread, "cores", nullcontext())
