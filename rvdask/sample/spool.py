"""Where the pieces of a table wait between passes: in memory, or in a temporary folder."""

from __future__ import annotations

import hashlib
import os
import pickle
import platform
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rvdask.core.errors import InputError
from rvdask.core.text import is_url
from rvdask.files.locks import abandoned_lock, locked_file

#: A table with no more cells than this stays in memory.
MEMORY_CELLS = 2**22
#: Locks are trusted only on the host that took them.
_PREFIX = f".rvdask-spool-{hashlib.sha256(platform.node().encode()).hexdigest()[:8]}-"
_SECONDS_TO_LOCK = 60


@dataclass(eq=False)
class Spool:
    """Numbered pieces. Past `MEMORY_CELLS` they go to a folder, which goes when this does."""

    out: str | None
    held: dict[tuple[str, int], Any] = field(default_factory=dict)
    folder: Path | None = None
    cells: int = 0

    def put(self, kind: str, i: int, piece: Any, cells: int) -> None:
        self.held[kind, i] = piece
        self.cells += cells
        if self.cells > MEMORY_CELLS:
            if self.folder is None:
                self.make_folder()
            while self.held:
                name, piece = self.held.popitem()
                self.save(*name, piece)

    def save(self, kind: str, i: int, piece: Any) -> int:
        """Write a piece into the folder, and return its length."""
        assert self.folder is not None
        with self._explained(), (self.folder / f"{kind}-{i}").open("wb") as file:
            pickle.dump(piece, file, protocol=5)
        return len(piece)

    def get(self, kind: str, i: int) -> Any:
        if self.folder is None:
            return self.held[kind, i]
        with self._explained():
            try:
                with (self.folder / f"{kind}-{i}").open("rb") as file:
                    return pickle.load(file)
            except FileNotFoundError:
                raise InputError(
                    f"This lazy result reads its table from {self.folder}, which is gone or on "
                    "another host. The folder lasts only while the process that made the result "
                    "keeps it. For a result that outlives that, load it or give out."
                ) from None

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.out, self.held, self.folder, self.cells)

    def make_folder(self) -> None:
        """Make the folder, into which any worker may then `save`."""
        with self._explained():
            self.folder, cleanup = _private_folder(_parent(self.out))
        _owners[self.folder] = self
        weakref.finalize(self, _clean_up, cleanup, os.getpid())

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot keep the table in {_parent(self.out)}: {error.strerror}. Name a "
                "folder that has room, and that any workers can see, in DASK_TEMPORARY_DIRECTORY."
            ) from None


_owners: weakref.WeakValueDictionary[Path, Spool] = weakref.WeakValueDictionary()


def _restored(
    out: str | None, held: dict[tuple[str, int], Any], folder: Path | None, cells: int
) -> Spool:
    """Unpickle a spool as its folder's owner, if that is here, so that a copy keeps the folder."""
    owner = _owners.get(folder) if folder else None
    return owner or Spool(out, held, folder, cells)


def _clean_up(cleanup: ExitStack, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # A forked child drops its copy while the parent still reads.
        cleanup.close()


def _private_folder(parent: Path) -> tuple[Path, ExitStack]:
    """Make a locked folder, first removing those whose run was killed."""
    for old in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            is_settled = time.time() - old.lstat().st_mtime > _SECONDS_TO_LOCK
            if is_settled and not old.is_symlink() and (lock := abandoned_lock(old / "lock")):
                lock.close()
                shutil.rmtree(old)
    folder, cleanup = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent)), ExitStack()
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    cleanup.enter_context(locked_file(folder / "lock") or ExitStack())
    return folder, cleanup


def _parent(out: str | None) -> Path:
    """Prefer the disk of ``out``: it has room for samples, and the workers can see it."""
    from rvdask.engine.dask_input import temporary_directory

    if chosen := temporary_directory():
        return Path(chosen).expanduser().resolve()
    if out is None or is_url(out):
        return Path(tempfile.gettempdir())
    return next(path for path in Path(out).expanduser().resolve().parents if path.is_dir())
