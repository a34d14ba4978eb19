"""How long a job waits for others, and how its own threads are told to stop."""

import math
import os
import threading

from rvdask.core.errors import InputError

DEFAULT_TIMEOUT = 30.0

_thread = threading.local()
_NEVER = threading.Event()


class StoppedError(Exception):
    """The run that this task belongs to has ended."""


def timeout() -> float:
    """Return the seconds that a scheduler, its workers or a store may be out of reach."""
    text = os.environ.get("RVDASK_TIMEOUT") or str(DEFAULT_TIMEOUT)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds <= threading.TIMEOUT_MAX:
        raise InputError(f"RVDASK_TIMEOUT must be a positive number of seconds, not {text!r}.")
    return seconds


def set_stop_event(stop: threading.Event) -> None:
    """Make `stop_if_cancelled` raise in this thread once ``stop`` is set."""
    _thread.stop = stop


def stop_if_cancelled(wait: float = 0.0) -> None:
    """Raise if this thread's run has ended, or ends within ``wait`` seconds."""
    stop = getattr(_thread, "stop", _NEVER)
    if stop.is_set() or (wait and stop.wait(wait)):
        raise StoppedError
