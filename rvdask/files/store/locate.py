"""From what a user calls a store to the backend that holds it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rvdask.core.errors import InputError
from rvdask.core.text import is_url
from rvdask.files.store.backend import Backend
from rvdask.files.store.local import Folder

#: These are read-only, or write into a file in place, so that a kill would leave half of it.
_UNFIT_FOR_WRITING = ("http", "https", "ftp", "sftp", "ssh", "smb", "zip", "tar")


def absolute(location: str) -> str:
    """Return a location that means the same in every working directory."""
    if (path := _local_path(location)) is None:
        return location.rstrip("/")
    return str(Path(path).expanduser().resolve())


def locate(location: str, storage_options: Mapping[str, Any] | None = None) -> Backend:
    """Return the backend of a path or a URL."""
    if (path := _local_path(location)) is None:
        from rvdask.files.store.remote import Bucket  # It needs asyncio, which is slow to import.

        return Bucket(location, storage_options or {})
    try:
        return Folder(path)
    except (OSError, RuntimeError) as error:
        raise InputError(f"Cannot use the path {location}: {error}") from None


def locate_for_writing(location: str, storage_options: Mapping[str, Any] | None) -> Backend:
    """Return the backend of a place where a store can be written safely, or refuse the place."""
    scheme = location.partition("://")[0] if is_url(location) else ""
    # A chain, such as simplecache::s3, would answer from its cache when asked about the lease.
    if scheme in _UNFIT_FOR_WRITING or "::" in scheme:
        raise InputError(
            f"A store cannot be written through {scheme}://. Write it to a folder or straight to "
            "an object store, and copy it from there."
        )
    return locate(location, storage_options)


def _local_path(location: str) -> str | None:
    """Return the path that a location names. fsspec has two schemes for this machine's files."""
    path = location.removeprefix("local://")
    return None if is_url(path) else path.removeprefix("file://")
