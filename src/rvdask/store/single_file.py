"""A single file on S3, such as a table, with the retries and the time limits of a store."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from rvdask.store.remote import Bucket
from rvdask.store.transient import http_status

_TAKEN, _NOT_IMPLEMENTED = 412, 501
#: A larger file is sent in parts.
_ONE_PUT_BYTES = 2**26
_COMPARED_BYTES = 2**22


class S3File(Bucket):
    """The object at a URL."""

    def kind(self) -> str | None:
        """Return "file" or "directory", or None if there is nothing."""
        system, path = self._connect()

        def action() -> str | None:
            with suppress(FileNotFoundError):
                return str(system.info(path)["type"])
            return None

        return self._retry("look for", "", action)

    def open(self, block_size: int | None = None) -> IO[bytes]:
        """Open the file for reading. Each request for more of it is retried by itself."""
        system, path = self._connect()

        def action() -> Any:
            with suppress(FileNotFoundError):
                return system.open(path, "rb", block_size)
            return None

        if (stream := self._retry("read", "", action)) is None:
            raise FileNotFoundError(path)
        fetch = stream.cache.fetcher
        stream.cache.fetcher = lambda *span: self._retry("read", "", partial(fetch, *span))
        opened: IO[bytes] = stream
        return opened

    def upload(self, draft: Path, overwrite: bool) -> bool:
        """Send a file, or return False if the place is taken and may not be overwritten."""

        def action() -> bool:
            try:
                self._send(draft, "overwrite" if overwrite else "create")
            except OSError as error:
                status = http_status(error)
                if isinstance(error, FileExistsError) or status == _TAKEN:
                    return self._equals(draft)  # An earlier try may have lost only its answer.
                if status != _NOT_IMPLEMENTED:
                    raise
                self._send(draft, "overwrite")  # The server has no conditional puts.
            return True

        return self._retry("write", "", action)

    def _send(self, draft: Path, mode: str) -> None:
        if draft.stat().st_size <= _ONE_PUT_BYTES:
            self._put("", draft.read_bytes(), mode)
        else:
            system, path = self._connect()
            system.put_file(str(draft), path, mode=mode)

    def _equals(self, draft: Path) -> bool:
        with draft.open("rb") as ours, self.open() as theirs:
            while (part := ours.read(_COMPARED_BYTES)) == theirs.read(_COMPARED_BYTES):
                if not part:
                    return True
        return False
