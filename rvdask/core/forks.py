"""Keeping state valid in a forked child, where only the thread that forked lives on."""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager


def after_fork(repair: Callable[[], None]) -> Callable[[], None]:
    """Have a function called in every forked child. It is meant as a decorator."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=repair)
    return repair


def fork_safe_lock() -> AbstractContextManager[bool]:
    """Return a lock for a module to keep. A fork waits for it, so no child inherits it held."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock
