"""A file that appears whole or not at all, on a disk or in an object store."""

from __future__ import annotations

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from rvdask.core.disk import flush_to_disk, nearest_existing
from rvdask.core.errors import InputError, RvdaskError, StoreError
from rvdask.core.text import redacted
from rvdask.core.watchdog import waiting_for
from rvdask.io.paths import File
from rvdask.store.backend import RefusedError

_OBJECT_STORES = {"gs", "gcs", "az", "abfs", "abfss", "memory", "http", "https"}


def _local(file: File) -> Path | None:
    """Return the real place of a local file, so that a link is written through."""
    path = file.path.removeprefix("file://")
    return None if "://" in path else Path(os.path.realpath(Path(path).expanduser()))


def _remote(file: File) -> tuple[Any, str]:
    import fsspec

    system, path = fsspec.url_to_fs(file.path, **(file.storage_options or {}))
    system.invalidate_cache()
    return system, path


@contextmanager
def _failing_as(kind: type[RvdaskError], file: File, caught: type[Exception]) -> Iterator[None]:
    try:
        yield
    except RefusedError as error:
        raise kind(str(error)) from None
    except RvdaskError:
        raise
    except caught as error:
        cause = redacted(getattr(error, "strerror", None) or str(error), file.storage_options)
        raise kind(f"{file} cannot be written: {cause.rstrip('.'):.300}.") from None


def is_taken(file: File) -> bool:
    """Tell whether a file is there already."""
    with _failing_as(InputError, file, Exception):
        if remote := file.on_s3():
            return remote.kind() == "file"
        if (path := _local(file)) is not None:
            return path.is_file()
        system, key = _remote(file)
        return bool(system.isfile(key))


def check_destination(file: File, overwrite: bool) -> None:
    """Refuse a place that is taken, or that cannot be written."""
    with _failing_as(InputError, file, Exception):
        if remote := file.on_s3():
            kind = remote.kind()
            exists, other = kind is not None, kind == "directory"
        elif (path := _local(file)) is None:
            system, key = _remote(file)
            exists = system.exists(key)
            other = exists and not system.isfile(key)
        else:
            exists = path.exists()
            other = exists and not path.is_file()
            folder = nearest_existing(path.parent)
            if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
                raise InputError(f"{file} cannot be written: {folder} is not a writable folder.")
    if other:
        raise InputError(f"{file} is a folder or a device. Give a file's name.")
    if exists and not overwrite:
        raise _taken(file)


def _taken(file: File) -> InputError:
    return InputError(f"{file} exists. Give another name, or overwrite=True (--overwrite).")


def draft_place(file: File) -> Path:
    """Return a place on the disk where the file is put together."""
    return _local(file) or Path(tempfile.gettempdir())


@contextmanager
def whole_file(file: File, overwrite: bool) -> Iterator[IO[bytes]]:
    """Give a stream whose bytes become the file only if the block ends without an error."""
    with _failing_as(StoreError, file, OSError):
        path = _local(file)
        with _uploaded(file, overwrite) if path is None else _renamed(file, path, overwrite) as out:
            yield out


@contextmanager
def _renamed(file: File, path: Path, overwrite: bool) -> Iterator[IO[bytes]]:
    made = [folder for folder in path.parents if not folder.exists()]
    draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            flush_to_disk(stream.fileno())
        check_destination(file, overwrite)  # Something may have come while this was written.
        with suppress(OSError):  # There may be no old file, and SMB may have no modes.
            shutil.copymode(path, draft)
        if overwrite:
            draft.replace(path)
        elif not _move_unless_taken(draft, path):
            raise _taken(file)
    except BaseException:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
            for folder in made:
                folder.rmdir()
        raise


def _move_unless_taken(draft: Path, path: Path) -> bool:
    """Give a file a name that is free, in one step, so that of two runs at once only one can."""
    try:
        path.hardlink_to(draft)
    except OSError:
        if path.exists() and not path.samefile(draft):  # NFS may make a link and report failure.
            return False
        draft.replace(path)  # The file system has no links.
    with suppress(OSError):
        draft.unlink()
    return True


@contextmanager
def _uploaded(file: File, overwrite: bool) -> Iterator[IO[bytes]]:
    """Put the file together locally. An object store shows an upload only once it is whole."""
    with tempfile.TemporaryDirectory(prefix="rvdask-") as folder:
        draft = Path(folder, "draft")
        with draft.open("xb") as stream:
            yield stream
        check_destination(file, overwrite)
        if remote := file.on_s3():
            if not remote.upload(draft, overwrite):
                raise _taken(file)
            return
        with _failing_as(StoreError, file, Exception), waiting_for(f"the upload of {file}"):
            system, key = _remote(file)
            if file.path.partition("://")[0] in _OBJECT_STORES:
                system.put_file(str(draft), key)
                return
            # Other servers write into the file itself, so a broken upload would destroy it.
            remote_draft = f"{key}.{secrets.token_hex(4)}.partial"
            try:
                system.put_file(str(draft), remote_draft)
                system.mv(remote_draft, key)
            except BaseException:
                with suppress(Exception):
                    system.rm_file(remote_draft)
                raise
