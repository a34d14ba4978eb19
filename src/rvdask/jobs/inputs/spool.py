"""Tables that must be parsed from the top: parsed once, and kept as numbers for the passes."""

from __future__ import annotations

import hashlib
import pickle
import platform
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.errors import InputError
from rvdask.core.waiting import checkpoint
from rvdask.engine.feeds import temporary_directory
from rvdask.files.formats import format_of
from rvdask.files.paths import File
from rvdask.files.tables import table_pieces
from rvdask.jobs.inputs.frames import across, components_of, has_index, numbers_of, others_of
from rvdask.jobs.inputs.table import Reader, Remembered, Request, Table, plain
from rvdask.store.locate import is_url
from rvdask.store.locks import locked_file

#: A table with no more cells than this stays in memory.
MEMORY_CELLS = 2**22
#: Locks are trusted only on the host that took them.
_PREFIX = f".rvdask-spool-{hashlib.sha256(platform.node().encode()).hexdigest()[:8]}-"
_SECONDS_TO_LOCK = 60

Piece = dict[str, NDArray[Any]]


@dataclass(eq=False)
class _Spool:
    """The pieces of a table. Past `MEMORY_CELLS` they go to a folder, which goes with this."""

    parent: Path
    held: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None
    cells: int = 0

    def put(self, name: str, piece: Piece) -> None:
        self.held[name] = piece
        self.cells += sum(array.size for array in piece.values())
        if self.cells <= MEMORY_CELLS:
            return
        with self._explained():
            if self.folder is None:
                self.folder, cleanup = _private_folder(self.parent)
                weakref.finalize(self, cleanup.close)
            while self.held:
                name, piece = self.held.popitem()
                with (self.folder / name).open("wb") as file:
                    pickle.dump(piece, file, protocol=5)

    def get(self, kind: str, i: int) -> Any:
        if self.folder is None:
            return self.held[f"{kind}-{i}"]
        with self._explained(), (self.folder / f"{kind}-{i}").open("rb") as file:
            return pickle.load(file)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot keep the parsed table in {self.parent}: {error.strerror}. Name a folder "
                "with room for it in DASK_TEMPORARY_DIRECTORY."
            ) from None


def _private_folder(parent: Path) -> tuple[Path, ExitStack]:
    """Make a locked folder, first removing those whose run was killed."""
    for old in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            is_settled = time.time() - old.lstat().st_mtime > _SECONDS_TO_LOCK
            if is_settled and not old.is_symlink() and (lock := locked_file(old / "lock")):
                lock.close()
                shutil.rmtree(old)
    folder, cleanup = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent)), ExitStack()
    cleanup.callback(shutil.rmtree, folder, ignore_errors=True)
    cleanup.enter_context(locked_file(folder / "lock") or ExitStack())
    return folder, cleanup


def _parent(out: str | None) -> Path:
    """Prefer the disk of ``out``: it has room for samples, and the workers can see it."""
    if chosen := temporary_directory():
        return Path(chosen).expanduser().resolve()
    if out is None or is_url(out):
        return Path(tempfile.gettempdir())
    return next(path for path in Path(out).expanduser().resolve().parents if path.is_dir())


def spooled_table(file: File, path: str, request: Request) -> Table:
    """Return the table of a text file, a sheet, JSON or Parquet."""
    pieces = table_pieces(path, file.storage_options)
    first = next(pieces)
    names, indexed = components_of(first, request), has_index(first)
    order, untyped = others_of(first, names, indexed)[1], ".parquet" not in format_of(file).suffixes
    spool, starts = _Spool(_parent(request.options.get("out"))), [0]
    dtypes: dict[str, set[np.dtype[Any]]] = {}
    for i, piece in enumerate(chain([first], pieces)):
        checkpoint()
        values = numbers_of(piece, names, starts[-1], request.options.value("dropna"))
        others = others_of(piece, names, indexed)[0]
        for label, column in others.items():
            others[label] = plain(_narrowed(column.to_numpy()) if untyped else column)
            dtypes.setdefault(label, set()).add(others[label].dtype)
        spool.put(f"values-{i}", {"": values})
        spool.put(f"others-{i}", others)
        starts.append(starts[-1] + len(piece))

    n, common = starts[-1], {label: _common(found) for label, found in dtypes.items()}
    columns = Remembered(partial(_as_common, spool, common))
    extras = {
        label: Reader(partial(across, columns, starts, label), (n,), dtype)
        for label, dtype in common.items()
    }
    read = partial(across, partial(spool.get, "values"), starts, "")
    if spool.folder is None:
        return Table(str(file), read(range(n)), names, names, extras, order)
    reader = Reader(read, (n, len(names)), np.float64)
    return Table(str(file), reader, names, names, extras, order, folder=str(spool.folder))


def _narrowed(column: NDArray[Any]) -> NDArray[Any]:
    """Keep whole numbers whole, so that a year is not written back as 2016.0."""
    if column.dtype.kind == "O":  # Text, or numbers with a stray word among them.
        return np.array(
            [int(c) if type(c) is float and _is_whole(c) else c for c in column], object
        )
    return column.astype(np.int64) if _is_whole(column) else column


def _is_whole(numbers: Any) -> bool:
    return bool(np.all((np.abs(numbers) < 2**53) & (np.round(numbers) == numbers)))


def _common(dtypes: set[np.dtype[Any]]) -> np.dtype[Any]:
    kinds = {dtype.kind for dtype in dtypes}
    return np.result_type(*dtypes) if len(kinds) == 1 or kinds <= set("fiu") else np.dtype(object)


def _as_common(spool: _Spool, dtypes: dict[str, np.dtype[Any]], i: int) -> Piece:
    return {
        label: column if column.dtype == dtypes[label] else plain(column.astype(dtypes[label]))
        for label, column in spool.get("others", i).items()
    }
