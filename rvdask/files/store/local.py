"""A store in a local or network folder."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import takewhile
from pathlib import Path

import numpy as np

from rvdask.core.buffers import PAGE, Bytes
from rvdask.core.errors import InputError
from rvdask.files.disk import flush_to_disk, free_bytes, where_supported
from rvdask.files.locks import locked_file
from rvdask.files.store.backend import CLAIM, PARTIAL, STAGING, Backend, Claim, held_elsewhere
from rvdask.files.store.encoding import METADATA

#: From this size, a write goes straight to the disk.
_DIRECT_BYTES = 2**20
#: The file that names the lock's holder to its workers, who may be unable to read a locked file.
_TOKEN = f"{CLAIM}-token"


class Folder(Backend):
    """Files are written under a temporary name, flushed, and then renamed."""

    def __init__(self, location: str) -> None:
        # Absolute, because each worker has a working directory of its own.
        super().__init__(str(Path(location).expanduser().resolve()))

    @property
    def root(self) -> Path:
        return Path(self.location + self._subfolder)

    def _path(self, key: str) -> str:
        """Return a key's path as text. In a task, `Path` objects would cost more than the calls."""
        return f"{self.location}{self._subfolder}/{key}"

    def read(self, key: str, limit: int | None = None) -> Bytes | None:
        def action() -> Bytes | None:
            try:
                with open(self._path(key), "rb") as file:
                    content = np.empty(limit or os.fstat(file.fileno()).st_size, np.uint8)
                    return content[: file.readinto(content.data)]
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

        return self._retry("read", key, action)

    def write(self, key: str, content: bytes | Bytes) -> None:
        path, (folder, _, name) = self._path(key), key.rpartition("/")

        def action() -> None:
            try:
                os.makedirs(self._path(folder))
            except FileExistsError:
                if name == "0":  # A chunk, which has its folder to itself.
                    self.sweep(folder)
            draft = f"{path}.{secrets.token_hex(4)}{PARTIAL}"
            try:
                _write_flushed(draft, np.frombuffer(content, np.uint8))
                os.replace(draft, path)
            except FileNotFoundError as error:  # Another copy of this task swept the file away.
                raise OSError(errno.EAGAIN, error.strerror) from error
            except BaseException:
                Path(draft).unlink(missing_ok=True)
                raise

        self._retry("write", key, action)

    def flush(self, keys: Iterable[str]) -> None:
        names = [key.split("/") for key in keys]
        folders = {"/".join(parts[:depth]) for parts in names for depth in range(len(parts))}

        def action() -> None:
            for folder in folders:
                _flush_folder(self._path(folder))

        self._retry("flush", "", action)

    def names(self, folder: str = "") -> list[str]:
        path = self.root / folder
        # Unlike Path.is_file, os.path.isfile never raises.
        if not folder and (file := next(filter(os.path.isfile, (path, *path.parents)), None)):
            raise InputError(f"{file} is a file, where a folder is needed. Use another path.")
        return self._retry(
            "list",
            folder,
            lambda: [entry.name for entry in path.iterdir()] if path.is_dir() else [],
        )

    def delete(self, key: str) -> None:
        path = self.root / key

        def action() -> None:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)

        self._retry("remove", key, action)

    def transfer(self, source: str, folder: str, keys: Iterable[str]) -> None:
        self.retire(folder)
        if self._rename(source, folder):
            return
        for path in sorted(self._files(source), key=lambda path: path.name == METADATA):
            key = f"{folder}/{path.relative_to(self.root / source).as_posix()}"
            self.write(key, self._retry("read", source, path.read_bytes))
            self.flush([key])

    def retire(self, folder: str) -> None:
        """Rename the folder, which is far quicker than removing its files."""
        if not self._rename(folder, f"{STAGING}/old-{secrets.token_hex(8)}"):
            super().retire(folder)

    def _rename(self, source: str, key: str) -> bool:
        """Move what is there, if anything, or return False if a link leads to another disk."""

        def action() -> bool:
            try:
                if os.path.lexists(self.root / source):
                    (self.root / source).replace(self.root / key)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                return False
            return True

        return self._retry("move", source, action)

    @contextmanager
    def claim(self) -> Iterator[Claim]:
        """Hold a lock that the system drops when its holder dies."""
        path = self.root / CLAIM
        made = [path.parent, *takewhile(lambda folder: not folder.exists(), path.parent.parents)]
        no_locks = (
            f"The file system of {self} has no locks, so a second run would take the store over "
            "from this one, instead of being refused."
        )
        try:
            lock = self._retry("write", CLAIM, partial(locked_file, path, no_locks))
            if lock is None:
                made = []
                raise held_elsewhere(self)
            with lock, self._token() as claim:
                for folder in made:
                    _flush_folder(folder.parent)
                yield claim
        finally:
            for folder in made:  # Only an empty folder goes: a refused job leaves nothing.
                with suppress(OSError):
                    folder.rmdir()

    @contextmanager
    def _token(self) -> Iterator[Claim]:
        claim = Claim(self, _TOKEN, secrets.token_hex(16).encode())
        path, content = self.root / _TOKEN, np.frombuffer(claim.token, np.uint8)
        try:
            self._retry("write", _TOKEN, partial(_write_flushed, path, content))
            yield claim
        finally:
            # The file may be cut short by a full disk, or be that of a run that took over.
            with suppress(OSError):
                if claim.token.startswith(path.read_bytes()):
                    path.unlink()

    def sweep(self, folder: str) -> None:
        for draft in (self.root / folder).glob(f"*{PARTIAL}"):
            draft.unlink(missing_ok=True)

    def missing_bytes(self, size: int, replaced: Iterable[str]) -> int:
        missing = size - self._retry("measure", "", partial(free_bytes, self.root))
        if missing > 0:
            missing -= sum(path.stat().st_size for old in replaced for path in self._files(old))
        return max(missing, 0)

    def _files(self, folder: str) -> Iterator[Path]:
        return (path for path in (self.root / folder).rglob("*") if path.is_file())


def _write_flushed(path: str | Path, content: Bytes) -> None:
    with open(path, "wb", buffering=0) as file:
        done = _write_direct(file.fileno(), content)
        while done < len(content):
            done += file.write(content[done:].data)
        flush_to_disk(file.fileno())


def _write_direct(descriptor: int, content: Bytes) -> int:
    """Write whole pages past the page cache, where the system allows, and return their size.

    The data must reach the disk anyway. This spares a copy of it, and evicts nobody's cache.
    """
    done = 0
    if sys.platform == "linux" and hasattr(os, "O_DIRECT") and len(content) >= _DIRECT_BYTES:
        import fcntl

        flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
        with where_supported():  # The file system, or the alignment, may rule it out.
            fcntl.fcntl(descriptor, fcntl.F_SETFL, flags | os.O_DIRECT)
            done = os.write(descriptor, content[: len(content) // PAGE * PAGE].data)
        fcntl.fcntl(descriptor, fcntl.F_SETFL, flags)
    return done


def _flush_folder(folder: str | Path) -> None:
    """Flush a folder's entries. Windows and some network file systems cannot, and need not."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return
    try:
        flush_to_disk(descriptor)
    finally:
        os.close(descriptor)
