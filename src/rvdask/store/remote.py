"""A store under a URL, such as ``s3://bucket/name.zarr``, reached through fsspec."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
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
from rvdask.store import upload
from rvdask.store.backend import Backend, Claim
from rvdask.store.encoding import METADATA
from rvdask.store.lease import lease
from rvdask.store.transient import http_status, is_transient

_TAKEN, _EMPTY_RANGE = 412, 416
#: A silent request is given up after this share of the timeout. It is less than a lease's term,
#: so that one stalled heartbeat does not lose the lease.
_IDLE_SHARE = 1 / 3
#: Enough that no thread queues for a connection, which would look like a stall.
_CONNECTIONS = 1024
_CHANGES_AT_ONCE = 16


class Bucket(Backend):
    """An object is durable, and whole, once its put returns."""

    #: The claim under which this backend writes. It can expire while a write is being retried.
    fence: Claim | None = None

    def __init__(self, url: str, storage_options: Mapping[str, Any]) -> None:
        super().__init__(url.rstrip("/"))
        self.storage_options = dict(storage_options)
        self._idle_seconds = self.timeout * _IDLE_SHARE
        self._is_s3 = url.startswith(("s3://", "s3a://"))
        self._is_http = url.startswith(("http://", "https://"))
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

        try:
            system, root = fsspec.url_to_fs(self.location, **self._settings())
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(self.redact(f"Cannot use {self.location}: {error}")) from None
        if self._is_s3:
            system.retries = 1
        return system, root + self._subfolder

    def _settings(self) -> dict[str, Any]:
        """Return the user's storage options, over those that keep a request from hanging."""
        settings: dict[str, Any] = {"use_listings_cache": False} | self.storage_options
        if self._is_s3:
            import_extra("s3fs", "s3")
            limits = {
                # The retries are ours alone, so that giving up takes the stated time.
                "retries": {"total_max_attempts": 1},
                "read_timeout": self._idle_seconds,
                "max_pool_connections": _CONNECTIONS,
            }
            settings["config_kwargs"] = limits | settings.get("config_kwargs", {})
            settings.setdefault("max_concurrency", 1)  # Else a HEAD precedes every GET.
        elif self._is_http:
            timeouts = dict.fromkeys(("sock_connect", "sock_read"), self._idle_seconds)
            limit = import_extra("aiohttp", "s3").ClientTimeout(**timeouts)
            settings["client_kwargs"] = {"timeout": limit} | settings.get("client_kwargs", {})
        return settings

    def _put(self, key: str, content: bytes, mode: str) -> None:
        system, root = self._connect()
        if self._is_s3:
            idle_seconds = system.config_kwargs["read_timeout"] or math.inf
            upload.put(system, f"{root}/{key}".rstrip("/"), content, mode, idle_seconds)
        else:  # Not every file system knows of modes, and overwriting needs none.
            named = {} if mode == "overwrite" else {"mode": mode}
            system.pipe_file(f"{root}/{key}", content, **named)

    def read(self, key: str, limit: int | None = None) -> Bytes | None:
        system, root = self._connect()

        def action() -> Bytes | None:
            span = {"start": 0, "end": limit} if limit else {}
            try:
                content = system.cat_file(f"{root}/{key}", **span)
            except FileNotFoundError:
                return None
            except Exception as error:
                if http_status(error) != _EMPTY_RANGE:
                    raise
                content = b""
            return np.frombuffer(content, np.uint8)[:limit]  # A web server may ignore the range.

        return self._retry("read", key, action)

    def write(self, key: str, content: bytes | Bytes) -> None:
        self._change("write", key, partial(self._put, key, bytes(content), "overwrite"))

    def create(self, key: str, content: bytes) -> None:
        """Write a file unless there is one, in a single step."""

        def action() -> None:
            try:
                self._put(key, content, "create")
            except OSError as error:
                # s3fs raises FileExistsError only for AWS's own wording of this status.
                if not (isinstance(error, FileExistsError) or http_status(error) == _TAKEN):
                    raise

        self._retry("write", key, action)

    def names(self, folder: str = "") -> list[str]:
        if self._is_http:  # fsspec would take the links of any page there for a listing.
            return []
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
        # One request each: a bulk removal reads its paths as patterns, and hides its failures.
        paths = self._retry("list", key, partial(system.find, f"{root}/{key}"))
        self._change_each("remove", key, self._remove, paths)

    def transfer(self, source: str, folder: str, keys: Iterable[str]) -> None:
        """Copy over the old files, by name and not from a listing.

        SeaweedFS removes emptied folders in the background, and may then not list a file that is
        put there at the same moment.
        """
        system, root = self._connect()
        paths = [f"{root}/{key}" for key in keys]

        def copy_file(path: str) -> None:  # The server copies it, with no download.
            try:
                system.cp_file(f"{root}/{source}{path.removeprefix(f'{root}/{folder}')}", path)
            except FileNotFoundError:  # It is lost, and no old chunk may pass for it.
                self._remove(path)

        metadata = [path for path in paths if path.endswith(METADATA)]
        chunks = [path for path in paths if not path.endswith(METADATA)]
        self._change_each("remove", folder, self._remove, metadata)
        found = self._retry("list", folder, partial(system.find, f"{root}/{folder}"))
        self._change_each("remove", folder, self._remove, sorted(set(found) - set(paths)))
        self._change_each("write", folder, copy_file, chunks)
        self._change_each("write", folder, copy_file, metadata)

    def _remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            self._connect()[0].rm_file(path)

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
        transient = is_transient(error)
        return super()._is_transient(error) if transient is None else transient
