"""The disk that holds a path, or would hold it."""

import errno
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: Linux's own ENOTSUPP, which has no name in Python. Cray's DVS and some NFS clients return it.
_ENOTSUPP = 524
#: The ways in which a file system says that it lacks an operation.
UNSUPPORTED = {errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, _ENOTSUPP}


def nearest_existing(path: Path) -> Path:
    """Return the path, or else the first of its parents that exists."""
    return next(place for place in (path, *path.parents) if place.exists())


def free_bytes(path: Path) -> int:
    """Return the free space where a path is, or would be made. Some mounts cannot tell."""
    with where_supported():
        usage = shutil.disk_usage(nearest_existing(path))
        if usage.total:
            return usage.free
    return sys.maxsize


def flush_to_disk(descriptor: int) -> None:
    """Make a file, or a folder's entries, outlive a power cut, if its file system can."""
    if sys.platform == "darwin":  # There, fsync leaves the data in the drive's own cache.
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    with where_supported():
        os.fsync(descriptor)


@contextmanager
def where_supported() -> Iterator[None]:
    """Leave the block quietly if the file system lacks an operation in it."""
    try:
        yield
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise
