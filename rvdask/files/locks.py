"""Lock files that die with their holders, and are gone once they are released."""

import errno
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from rvdask.core.errors import warn
from rvdask.files.disk import UNSUPPORTED


def locked_file(path: Path, warning: str | None = None) -> ExitStack | None:
    """Lock a file, or return None at once if another process or thread holds it.

    Closing the result removes the file and drops the lock. On a file system without locks the
    caller goes on without one, after its ``warning``.
    """
    try:
        return _lock(path)
    except OSError as error:
        if error.errno not in UNSUPPORTED | {errno.ENOLCK}:
            raise
    if warning:
        warn(warning)
    unlocked = ExitStack()
    unlocked.callback(_remove, path)
    return unlocked


def abandoned_lock(path: Path) -> ExitStack | None:
    """Take a lock whose holder is known to be dead, or else return None."""
    with suppress(OSError):
        return _lock(path)
    return None


def _lock(path: Path) -> ExitStack | None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # A soft lock would outlive a holder that was killed.
    lock = FileLock(path, blocking=False, thread_local=False, fallback_to_soft=False)
    held = ExitStack()
    try:
        held.enter_context(lock)
    except Timeout:
        return None
    held.callback(_remove, path)
    return held


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows cannot remove an open file. An unlocked one does no harm.
        path.unlink()
