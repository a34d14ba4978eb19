"""A store under a URL, such as ``s3://bucket/name.zarr``, reached through fsspec."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from rvdask.core.buffers import Bytes
from rvdask.core.errors import InputError, import_extra
from rvdask.core.text import redacted
from rvdask.store.backend import Backend, Claim
from rvdask.store.encoding import METADATA
from rvdask.store.lease import lease

#: botocore's faults of the connection. They are named, so that botocore need not be imported.
_NETWORK_FAULTS = {
    "ConnectionError", "HTTPClientError", "IncompleteReadError", "ResponseStreamingError",
    "ClientError", "ClientConnectionError", "ClientPayloadError", "FSTimeoutError",
    "ResponseParserError",
}  # fmt: skip
#: The statuses below 500 that ask for another try: a timeout, a conflict, too many requests.
_TRY_AGAIN = {408, 409, 429}
_TAKEN, _EMPTY_RANGE, _NOT_IMPLEMENTED = 412, 416, 501
_CHANGES_AT_ONCE = 16


class Bucket(Backend):
    """An object is durable, and whole, once its put returns."""

    #: The claim under which this backend writes. It can expire while a write is being retried.
    fence: Claim | None = None

    def __init__(self, url: str, storage_options: Mapping[str, Any]) -> None:
        super().__init__(url.rstrip("/"))
        self.storage_options = dict(storage_options)
        self._read_timeout = self.timeout
        if redacted(url) != url:
            raise InputError(
                f"{self} holds a password or a query. Put credentials in the environment or in "
                "storage_options, which keeps them out of logs and messages."
            )
        self._connect()

    def redact(self, text: str) -> str:
        return redacted(text, self.storage_options)

    def _connect(self) -> tuple[Any, str]:
        """Return the file system, which fsspec keeps for each process, and the store's path."""
        import fsspec

        settings: dict[str, Any] = {"use_listings_cache": False} | self.storage_options
        is_s3 = self.location.startswith(("s3://", "s3a://"))
        if is_s3:
            import_extra("s3fs", "s3")
            # The retries are ours alone, so that giving up takes the stated time.
            limits = {"retries": {"total_max_attempts": 1}, "read_timeout": self._read_timeout}
            settings["config_kwargs"] = limits | settings.get("config_kwargs", {})
            settings.setdefault("max_concurrency", 1)  # Else a HEAD precedes every GET.
        try:
            system, root = fsspec.url_to_fs(self.location, **settings)
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(self.redact(f"Cannot use {self.location}: {error}")) from None
        if is_s3:
            system.retries = 1
        return system, root + self._subfolder

    def read(self, key: str, limit: int | None = None) -> Bytes | None:
        system, root = self._connect()

        def action() -> Bytes | None:
            span = {"start": 0, "end": limit} if limit else {}
            try:
                return np.frombuffer(system.cat_file(f"{root}/{key}", **span), np.uint8)
            except FileNotFoundError:
                return None
            except OSError as error:
                if _status(error) != _EMPTY_RANGE:
                    raise
                return np.empty(0, np.uint8)

        return self._retry("read", key, action)

    def write(self, key: str, content: bytes | Bytes) -> None:
        system, root = self._connect()
        self._change("write", key, partial(system.pipe_file, f"{root}/{key}", bytes(content)))

    def create(self, key: str, content: bytes) -> None:
        """Write a file unless there is one, in a single step."""
        system, root = self._connect()

        def action() -> None:
            try:
                system.pipe_file(f"{root}/{key}", content, mode="create")
            except OSError as error:
                # s3fs raises FileExistsError only for AWS's own wording of this status.
                if not (isinstance(error, FileExistsError) or _status(error) == _TAKEN):
                    raise

        self._retry("write", key, action)

    def names(self, folder: str = "") -> list[str]:
        system, root = self._connect()
        path = f"{root}/{folder}".rstrip("/")

        def action() -> list[str]:
            try:
                return list(system.ls(path, detail=False))
            except FileNotFoundError:
                return []

        entries = [entry.removeprefix(path) for entry in self._retry("list", folder, action)]
        if not (folder or self._subfolder) and "" in entries:
            raise InputError(f"{self} is a file, and a Zarr store is a folder. Use another path.")
        return [entry.strip("/") for entry in entries if entry.strip("/")]

    def delete(self, key: str) -> None:
        system, root = self._connect()

        def remove(path: str) -> None:
            with suppress(FileNotFoundError):
                system.rm_file(path)

        # One request each: a bulk removal reads its paths as patterns, and hides its failures.
        paths = self._retry("list", key, partial(system.find, f"{root}/{key}"))
        self._change_each("remove", key, remove, paths)

    def transfer(self, source: str, folder: str) -> None:
        system, root = self._connect()

        def copy_file(
            path: str,
        ) -> None:  # The server copies it, with no download.
            system.cp_file(path, f"{root}/{folder}{path.rpartition(source)[2]}")

        paths = self._retry("list", source, partial(system.find, f"{root}/{source}"))
        metadata = [path for path in paths if path.endswith(METADATA)]
        chunks = [path for path in paths if not path.endswith((METADATA, "/"))]
        self._change_each("write", folder, copy_file, chunks)
        self._change_each("write", folder, copy_file, metadata)

    @contextmanager
    def claim(self) -> Iterator[Claim]:
        with lease(self, self.create) as claim:
            fenced = copy.copy(self)
            fenced.fence = claim
            yield replace(claim, backend=fenced)

    def _change_each(
        self, doing: str, key: str, action: Callable[[str], None], paths: list[str]
    ) -> None:
        with ThreadPoolExecutor(_CHANGES_AT_ONCE) as pool:
            for start in range(0, len(paths), _CHANGES_AT_ONCE):
                if self.fence:  # Also at first: the listing may be of a successor's files.
                    self.fence.check()
                some = (partial(action, path) for path in paths[start : start + _CHANGES_AT_ONCE])
                list(pool.map(partial(self._change, doing, key), some))

    def _change(self, doing: str, key: str, action: Callable[[], object]) -> None:
        """Change a file, and check before each retry that the claim still holds."""
        tries = count()

        def fenced() -> None:
            if next(tries) and self.fence:
                self.fence.check()
            action()

        self._retry(doing, key, fenced)

    def _is_transient(self, error: Exception) -> bool:
        if (status := _status(error)) and not isinstance(error, TimeoutError):
            return status in _TRY_AGAIN or (status >= 500 and status != _NOT_IMPLEMENTED)
        kinds = {kind.__name__ for kind in type(error).__mro__}
        return super()._is_transient(error) or bool(kinds & _NETWORK_FAULTS)


def _status(error: Exception) -> int | None:
    """Return the HTTP status behind an error of s3fs, whose errno is EINVAL for most of them."""
    response = getattr(error.__cause__, "response", None)
    metadata = response.get("ResponseMetadata", {}) if isinstance(response, dict) else {}
    status: int | None = metadata.get("HTTPStatusCode")
    return status
