"""A lock file that dies with its holder, and is gone once it is released.

The file stays empty. On SMB a lock is mandatory, so nobody else could read what it held.
"""

import errno
import os
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

from rvdask.core.disk import UNSUPPORTED
from rvdask.core.errors import warn
from rvdask.core.forks import after_fork

_NO_LOCKS = UNSUPPORTED | {errno.ENOLCK}
#: After so many, the mount is taken to be one whose inode numbers change, as some FUSE ones' do.
_TRIES = 8

_descriptors: set[int] = set()


def locked_file(path: Path) -> ExitStack | None:
    """Lock a file, or return None at once if another process or thread holds it.

    Closing the result removes the file and drops the lock.
    """
    tries = 0
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        with ExitStack() as lock:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            lock.callback(os.close, descriptor)
            _descriptors.add(descriptor)
            lock.callback(_descriptors.discard, descriptor)
            if not _try_lock(descriptor, path):
                return None
            tries += 1
            # The last holder may have removed the file between our opening and our locking it.
            if _is_at(path, descriptor) or tries == _TRIES:
                lock.callback(_remove, path, descriptor)
                return lock.pop_all()


@after_fork
def _let_go_of_the_parents_locks() -> None:
    """A child shares each open lock, and would keep it alive after its holder was killed."""
    for descriptor in _descriptors:
        nothing = os.open(os.devnull, os.O_RDONLY)
        os.dup2(nothing, descriptor, inheritable=False)  # Its owner still has a number to close.
        os.close(nothing)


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

            os.lseek(descriptor, 2**20, os.SEEK_SET)  # The byte that every release locks.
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
