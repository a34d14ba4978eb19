"""A store under a URL, such as ``s3://bucket/name.zarr``, reached through fsspec."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from rvdask.core.buffers import Bytes
from rvdask.core.errors import InputError
from rvdask.core.text import redacted
from rvdask.files import urls
from rvdask.files.store import upload
from rvdask.files.store.backend import Backend, Claim
from rvdask.files.store.encoding import METADATA
from rvdask.files.store.lease import lease

_EMPTY_RANGE = 416
_CHANGES_AT_ONCE = 16
#: The file systems whose copy is complete when it returns. Azure's may only have begun.
_SERVER_COPIES = (*urls.S3, "gs://", "gcs://", "memory://")


class Bucket(Backend):
    """An object is durable, and whole, once its put returns.

    Requests are retried by `Backend`, as a folder's are, because botocore would resend a write
    without checking that the lease is still ours.
    """

    #: The claim under which this backend writes. It can expire while a write is being retried.
    fence: Claim | None = None

    def __init__(self, url: str, storage_options: Mapping[str, Any]) -> None:
        super().__init__(url.rstrip("/"))
        self.storage_options = dict(storage_options)
        self._client_timeout = self.timeout  # A lease's heartbeat has a `timeout` of 0.
        urls.refuse_credentials(url)
        self._connect()

    def redact(self, text: str) -> str:
        return redacted(text, self.storage_options)

    def _connect(self, retries: bool = False) -> tuple[Any, str]:
        settings = self.storage_options, self._client_timeout, retries
        system, root = urls.file_system(self.location, *settings)
        return system, root + self._subfolder

    def _put(self, key: str, content: bytes, mode: str) -> None:
        is_in_parts = len(content) >= upload.LARGEST_PUT
        system, root = self._connect(retries=is_in_parts)
        if self.location.startswith(urls.S3) and not is_in_parts:
            upload.put(system, f"{root}/{key}", content, mode)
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
                if urls.http_status(error) != _EMPTY_RANGE:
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
                if not urls.is_taken_error(error):
                    raise

        self._retry("write", key, action)

    def names(self, folder: str = "") -> list[str]:
        if self.location.startswith(urls.WEB):
            return []  # fsspec would take the links of any page there for a listing.
        system, root = self._connect()
        path = f"{root}/{folder}".rstrip("/")

        def action() -> list[str]:
            try:
                return list(system.ls(path, detail=False))
            except FileNotFoundError:
                return []

        entries = [entry.removeprefix(path) for entry in self._retry("list", folder, action)]
        if not (folder or self._subfolder) and "" in entries:
            raise InputError(f"{self} is a file, where a folder is needed. Use another path.")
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

        def copy_file(path: str) -> None:
            original = f"{root}/{source}{path.removeprefix(f'{root}/{folder}')}"
            try:
                if self.location.startswith(_SERVER_COPIES):
                    system.cp_file(original, path)
                else:
                    system.pipe_file(path, system.cat_file(original))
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
        transient = urls.is_transient(error)
        return super()._is_transient(error) if transient is None else transient
