"""A file that appears whole or not at all, on a disk or in an object store."""

from __future__ import annotations

import glob
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from rvdask.core.errors import InputError, RvdaskError, StoreError
from rvdask.core.watchdog import waiting_for
from rvdask.files import urls
from rvdask.files.disk import flush_to_disk, nearest_existing
from rvdask.files.file import File
from rvdask.files.locks import abandoned_lock, locked_file

#: These show an upload only once it is whole.
_OBJECT_STORES = ("gs://", "gcs://", "az://", "abfs://", "abfss://", "memory://", *urls.WEB)
_DRAFT, _LOCK = ".partial", ".lock"
_COMPARED_BYTES = 2**22


def _local(file: File) -> Path | None:
    """Return the real place of a local file, so that a link is written through."""
    path = file.path.removeprefix("file://")
    return None if "://" in path else Path(os.path.realpath(Path(path).expanduser()))


@contextmanager
def _failing_as(kind: type[RvdaskError], file: File, caught: type[Exception]) -> Iterator[None]:
    try:
        yield
    except RvdaskError:
        raise
    except caught as error:
        raise file.failure("written", error, kind) from None


def is_taken(file: File) -> bool:
    """Tell whether a file is there already."""
    return _kind(file) == "file"


def _kind(file: File) -> str | None:
    """Return "file", another word for anything else, or None if there is nothing."""
    with _failing_as(InputError, file, Exception), suppress(FileNotFoundError):
        if (path := _local(file)) is None:
            system, key = file.file_system()
            return str(system.info(key)["type"])
        if path.exists():
            return "file" if path.is_file() else "other"
    return None


def check_destination(file: File, overwrite: bool) -> None:
    """Refuse a place that is taken, or that cannot be written. Drafts of killed runs go first."""
    with _failing_as(InputError, file, OSError):
        _remove_abandoned_drafts(draft_place(file))
        if (path := _local(file)) is not None:
            folder = nearest_existing(path.parent)
            if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
                raise InputError(f"{file} cannot be written: {folder} is not a writable folder.")
    if (kind := _kind(file)) not in (None, "file"):
        hint = " A data set's name ends in a slash." if file.suffix == ".parquet" else ""
        raise InputError(f"{file} is a folder or a device. Give a file's name.{hint}")
    if kind and not overwrite:
        raise _taken(file)


def _taken(file: File) -> InputError:
    return InputError(f"{file} exists. Give another name, or overwrite=True (--overwrite).")


def draft_place(file: File) -> Path:
    """Return the local path beside which the file is put together."""
    return _local(file) or Path(tempfile.gettempdir(), "rvdask-upload")


@contextmanager
def whole_file(file: File, overwrite: bool) -> Iterator[IO[bytes]]:
    """Give a stream whose bytes become the file only if the block ends without an error."""
    with _failing_as(StoreError, file, OSError):
        path = _local(file)
        with _uploaded(file, overwrite) if path is None else _renamed(file, path, overwrite) as out:
            yield out


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """Give a hidden name beside a path, with a lock that shows others that its writer is alive."""
    lock = None
    while lock is None:  # Another run's clearing up may get to a new lock first.
        draft = path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}{_DRAFT}")
        lock = locked_file(draft.with_suffix(_LOCK))
    with lock:
        try:
            yield draft
        finally:
            with suppress(OSError):
                draft.unlink()


def _remove_abandoned_drafts(path: Path) -> None:
    stem = f".{glob.escape(path.name[:50])}.{'[0-9a-f]' * 8}"
    with suppress(OSError):  # They may be another user's.
        for found in [*path.parent.glob(stem + _DRAFT), *path.parent.glob(stem + _LOCK)]:
            if lock := abandoned_lock(found.with_suffix(_LOCK)):
                with lock:
                    found.with_suffix(_DRAFT).unlink(missing_ok=True)


@contextmanager
def _renamed(file: File, path: Path, overwrite: bool) -> Iterator[IO[bytes]]:
    made = [folder for folder in path.parents if not folder.exists()]
    try:
        with _draft_of(path) as draft:
            with draft.open("x+b") as stream:
                yield stream
                stream.flush()
                flush_to_disk(stream.fileno())
            check_destination(file, overwrite)  # Something may have come while this was written.
            with suppress(OSError):  # There may be no old file, and SMB may have no modes.
                shutil.copymode(path, draft)
            if overwrite:
                draft.replace(path)
            elif not _link_unless_taken(draft, path):
                raise _taken(file)
    except BaseException:
        with suppress(OSError):
            for folder in made:
                folder.rmdir()
        raise


def _link_unless_taken(draft: Path, path: Path) -> bool:
    """Give a file a name that is free, in one step, so that of two runs at once only one can."""
    try:
        path.hardlink_to(draft)
    except OSError:
        if path.exists() and not path.samefile(draft):  # NFS may make a link and report failure.
            return False
        draft.replace(path)  # The file system has no links.
    return True


@contextmanager
def _uploaded(file: File, overwrite: bool) -> Iterator[IO[bytes]]:
    """Put the file together in the temporary folder, where only its owner may read it."""
    with _draft_of(draft_place(file)) as draft:
        with open(draft, "x+b", opener=partial(os.open, mode=0o600)) as stream:
            yield stream
        check_destination(file, overwrite)
        with _failing_as(StoreError, file, Exception), waiting_for(f"the upload of {file}"):
            system, key = file.file_system()
            if file.path.startswith(urls.S3):
                _put_on_s3(file, draft, overwrite)
            elif file.path.startswith(_OBJECT_STORES):
                system.put_file(str(draft), key)
            else:
                _put_and_rename(system, draft, key)


def _put_on_s3(file: File, draft: Path, overwrite: bool) -> None:
    system, key = file.file_system()
    try:
        system.put_file(str(draft), key, mode="overwrite" if overwrite else "create")
    except OSError as error:
        if urls.http_status(error) == urls.NOT_IMPLEMENTED:  # The server has no conditional puts.
            system.put_file(str(draft), key)
        elif not urls.is_taken_error(error):
            raise
        elif not _has_same_bytes(file, draft):  # An earlier try may have lost only its answer.
            raise _taken(file) from None


def _has_same_bytes(file: File, draft: Path) -> bool:
    with draft.open("rb") as ours, file.open() as theirs:
        while (part := ours.read(_COMPARED_BYTES)) == theirs.read(_COMPARED_BYTES):
            if not part:
                return True
    return False


def _put_and_rename(system: Any, draft: Path, key: str) -> None:
    """Upload to a server that writes into the file itself, so that a break cannot destroy it."""
    remote_draft = f"{key}.{secrets.token_hex(4)}{_DRAFT}"
    try:
        system.put_file(str(draft), remote_draft)
        system.mv(remote_draft, key)
    except BaseException:
        with suppress(Exception):
            system.rm_file(remote_draft)
        raise
