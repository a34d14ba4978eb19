"""A lock file that dies with its holder, and is gone once it is released."""

import errno
import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from rvdask.core.errors import warn


def locked_file(path: Path, content: bytes = b"") -> ExitStack | None:
    """Lock and fill a file, or return None if another process or thread holds it.

    Closing the result removes the file and drops the lock.
    """
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as lock:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            lock.callback(os.close, descriptor)
            if not _try_lock(descriptor, path):
                return None
            # The last holder may have removed the file between our opening and our locking it.
            if not _is_at(path, descriptor):
                continue
            lock.callback(_remove, path, descriptor)
            os.lseek(descriptor, 0, os.SEEK_SET)
            os.write(descriptor, content)
            os.fsync(descriptor)  # Workers on other hosts must see it.
            return lock.pop_all()


def _is_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def _remove(path: Path, descriptor: int) -> None:
    with suppress(OSError):  # Windows cannot remove an open file. An unlocked one does no harm.
        if _is_at(path, descriptor):
            path.unlink()


def _try_lock(descriptor: int, path: Path) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, 2**20, os.SEEK_SET)  # Past the content, which must stay readable.
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    except (ImportError, OSError) as error:
        if isinstance(error, OSError) and error.errno not in _NO_LOCKS:
            raise
        warn(
            f"The file system of {path.parent} has no locks, so a second run would take the "
            "store over from this one, instead of being refused."
        )
    return True


_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP)
