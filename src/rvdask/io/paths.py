"""Opening a user's file, local or remote, with every failure turned into one clear message."""

from __future__ import annotations

import os
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any

from rvdask.core.errors import InputError, RvdaskError, suggestion
from rvdask.core.text import byte_size, redacted
from rvdask.store.backend import RefusedError

if TYPE_CHECKING:
    from rvdask.store.single_file import S3File

Settings = Mapping[str, Any] | None

_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "lzma", ".zip": "zipfile"}
_WITH_PART = re.compile(r"(.*?\.[A-Za-z]\w{0,8})#([^/]*)")


def _exists(path: str) -> bool:
    return os.path.exists(os.path.expanduser(path))  # noqa: PTH110, PTH111  (never raises)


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
        if "#" in path and not _exists(path):
            for mark in re.finditer("#", path):
                if os.path.isfile(os.path.expanduser(path[: mark.start()])):  # noqa: PTH111, PTH113
                    return cls(
                        path[: mark.start()], path[mark.end() :] or None, storage_options, encoding
                    )
            if match := _WITH_PART.fullmatch(path):
                return cls(match[1], match[2] or None, storage_options, encoding)
        return cls(path, None, storage_options, encoding)

    def __str__(self) -> str:
        return redacted(self.path) + (f"#{self.part}" if self.part else "")

    @property
    def remote(self) -> bool:
        return "://" in self.path

    def on_s3(self) -> S3File | None:
        """Return the file as an object whose requests are retried, if it is on S3."""
        if not self.path.startswith(("s3://", "s3a://")):
            return None
        from rvdask.store.single_file import S3File

        return S3File(self.path, self.storage_options or {})

    @property
    def is_store(self) -> bool:
        """Whether this names a Zarr store, and not a single file."""
        if self.remote:
            return self.suffixes[-1] in ("", ".zarr")
        return os.path.isdir(os.path.expanduser(self.path))  # noqa: PTH111, PTH112  (never raises)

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
        return inner if outer in _COMPRESSIONS else outer

    @contextmanager
    def open(self, block_size: int | None = None) -> Iterator[IO[bytes]]:
        """Open the file's bytes, decompressed. ``block_size`` is how far S3 is read ahead."""
        with self.reading(), ExitStack() as stack:
            stream = stack.enter_context(self._open(block_size))
            if self.suffixes[-1] == ".zip":
                stream = stack.enter_context(self._only_member(zipfile.ZipFile(stream)))
            elif module := _COMPRESSIONS.get(self.suffixes[-1]):
                stream = stack.enter_context(import_module(module).open(stream))
            yield stream

    def _only_member(self, archive: zipfile.ZipFile) -> IO[bytes]:
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/", name)]
        if len(names) != 1:
            raise InputError(f"{self} holds {len(names)} files. Unpack it, and give one of them.")
        return archive.open(names[0])

    def _open(self, block_size: int | None) -> Any:
        if remote := self.on_s3():
            return remote.open(block_size)
        if self.remote:
            import fsspec

            return fsspec.open(self.path, "rb", **(self.storage_options or {}))
        path = Path(self.path).expanduser()
        if path.exists() and not path.is_file():
            raise InputError(
                f"{self} is a folder, a pipe or a device. Give the path of an ordinary file."
            )
        return path.open("rb")

    def read(self, limit: int) -> bytes:
        """Return the whole file, unless it is larger than ``limit``."""
        with self.open() as stream:
            plain = self.suffixes[-1] not in _COMPRESSIONS
            if not plain or stream.seek(0, os.SEEK_END) <= limit:
                stream.seek(0)
                if len(content := stream.read(limit + 1)) <= limit:
                    return content
        raise self.too_large(limit)

    def too_large(self, limit: int) -> InputError:
        return InputError(
            f"{self} holds more than {byte_size(limit)}, the limit for a file of its kind that is "
            "read whole. Save a large matrix as .npy; give a table of data as like, in CSV or "
            "Parquet."
        )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Blame the file for what a parser or a file system raises: their errors share no base."""
        try:
            yield
        except RefusedError as error:
            raise InputError(str(error)) from None
        except (RvdaskError, MemoryError):
            raise
        except FileNotFoundError:
            raise InputError(f"There is no file {self}.{self._near_name()}") from None
        except Exception as error:
            cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
            cause = redacted(cause, self.storage_options).rstrip(".")
            raise InputError(f"{self} cannot be read: {cause:.300}.") from None

    def _near_name(self) -> str:
        path = Path(self.path)
        try:
            names = [] if self.remote else [entry.name for entry in path.parent.iterdir()]
        except OSError:
            names = []
        return suggestion(path.name, names[:5000]) or " Check the path."
