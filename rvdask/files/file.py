"""Opening a user's file, local or remote, with every failure turned into one clear message."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any

from rvdask.core.cancellation import timeout
from rvdask.core.errors import InputError, RvdaskError, StoreError, suggestion
from rvdask.core.text import byte_size, redacted
from rvdask.files import urls

Settings = Mapping[str, Any] | None

#: fsspec's name for each. Asking fsspec would add a tenth to the time of a small job.
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zip": "zip"}
_WITH_PART = re.compile(r"(.*?\.[A-Za-z]\w{0,8})#([^/]*)")


def _is_there(test: Callable[[str], bool], path: str) -> bool:
    """Apply a test from `os.path`. Unlike those of `Path`, they never raise."""
    return test(os.path.expanduser(path))  # noqa: PTH111


@dataclass(frozen=True)
class File:
    """A path or URL, with the part that follows ``#``, as in ``book.xlsx#Sheet``."""

    path: str
    part: str | None = None
    storage_options: Settings = field(default=None, repr=False)
    encoding: str | None = None

    @classmethod
    def at(
        cls,
        path: str | os.PathLike[str],
        storage_options: Settings = None,
        encoding: str | None = None,
    ) -> File:
        path = os.fspath(path)
        if "#" in path and not _is_there(os.path.exists, path):
            for mark in re.finditer("#", path):
                if _is_there(os.path.isfile, before := path[: mark.start()]):
                    return cls(before, path[mark.end() :] or None, storage_options, encoding)
            if match := _WITH_PART.fullmatch(path):
                return cls(match[1], match[2] or None, storage_options, encoding)
        return cls(path, None, storage_options, encoding)

    def __str__(self) -> str:
        return redacted(self.path) + (f"#{self.part}" if self.part else "")

    @property
    def remote(self) -> bool:
        return "://" in self.path

    def file_system(self) -> tuple[Any, str]:
        """Return the file system of a URL, and the file's path there."""
        return urls.file_system(self.path, self.storage_options, timeout())

    @property
    def is_store(self) -> bool:
        """Whether this names a Zarr store, and not a single file."""
        if self.remote:
            return self.suffixes[-1] in ("", ".zarr")
        return _is_there(os.path.isdir, self.path)

    @property
    def is_data_set(self) -> bool:
        """Whether this, as an output, names a folder of Parquet files."""
        return self.path.lower().endswith((".parquet/", f".parquet{os.sep}"))

    @property
    def is_recipe(self) -> bool:
        return self.suffixes[-1] == ".rvd" and not self.is_store

    @property
    def suffixes(self) -> list[str]:
        path = self.path.partition("?")[0] if self.remote else self.path
        return ["", "", *PurePosixPath(path.lower()).suffixes]

    @property
    def suffix(self) -> str:
        """The suffix that tells the format, behind any that tells of compression."""
        *_, inner, outer = self.suffixes
        return inner if self._compression else outer

    @property
    def _compression(self) -> str | None:
        return _COMPRESSIONS.get(self.suffixes[-1])

    @contextmanager
    def open(self, block_size: int | None = None) -> Iterator[IO[bytes]]:
        """Open the file's bytes, decompressed. ``block_size`` is how far a URL is read ahead."""
        with self.reading(), ExitStack() as stack:
            stream = stack.enter_context(self._open(block_size))
            if self._compression == "zip":  # fsspec would take the first of several members.
                stream = stack.enter_context(self._only_member(zipfile.ZipFile(stream)))
            elif self._compression:
                from fsspec.compression import compr

                stream = stack.enter_context(compr[self._compression](stream, mode="rb"))
            yield stream

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        if len(names) != 1:
            raise InputError(f"{self} holds {len(names)} files. Unpack it, and give one of them.")
        return archive.open(names[0])

    def _open(self, block_size: int | None) -> Any:
        if self.remote:
            system, key = self.file_system()
            return system.open(key, "rb", block_size)
        path = Path(self.path).expanduser()
        if path.exists() and not path.is_file():
            raise InputError(
                f"{self} is a folder, a pipe or a device. Give the path of an ordinary file."
            )
        return path.open("rb")

    def read(self, limit: int) -> bytes:
        """Return the whole file, unless it is larger than ``limit``."""
        with self.open() as stream:
            if self._compression or stream.seek(0, os.SEEK_END) <= limit:
                stream.seek(0)
                if len(content := stream.read(limit + 1)) <= limit:
                    return content
        raise self.too_large(limit)

    def too_large(self, limit: int) -> InputError:
        return InputError(
            f"{self} holds more than {byte_size(limit)}, the limit for a file of its kind that is "
            "read whole. Save a large matrix as .npy. Give a table of data as like, in CSV or "
            "Parquet."
        )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the file for what a parser or a file system raises: their errors share no base."""
        try:
            yield
        except (RvdaskError, MemoryError):
            raise
        except FileNotFoundError:
            raise InputError(f"There is no file {self}.{self._near_name()}") from None
        except Exception as error:
            raise self.failure("read", error, InputError) from None

    def failure(self, doing: str, error: Exception, kind: type[RvdaskError]) -> RvdaskError:
        """Return an error of this ``kind``, unless a server failed in a way that may pass."""
        if self.remote and urls.is_transient(error):
            kind = StoreError
        cause = urls.cause_of(error, self.path, self.storage_options)
        return kind(f"{self} cannot be {doing}: {cause}.")

    def _near_name(self) -> str:
        path = Path(self.path)
        try:
            names = [] if self.remote else [entry.name for entry in path.parent.iterdir()]
        except OSError:
            names = []
        return suggestion(path.name, names[:5000]) or " Check the path."
