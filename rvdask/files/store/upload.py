"""A put to S3 that ends when its bytes stop moving, however long a slow one may take.

botocore's read timeout starts only once the whole body is sent, so alone it would wait for ever
for a server that stops reading, or that never answers ``Expect: 100-continue``.
"""

from __future__ import annotations

import asyncio
import io
import math
import time
from concurrent.futures import wait
from typing import Any

from rvdask.core.cancellation import stop_if_cancelled

_POLL_SECONDS = 0.1
#: S3's limit on a single put.
LARGEST_PUT = 5 * 2**30


class _Body(io.BytesIO):
    """Bytes that know when the connection last took some."""

    def __init__(self, content: bytes) -> None:
        super().__init__(content)
        self._size, self.last_read = len(content), time.monotonic()

    def __len__(self) -> int:
        return self._size

    def read(self, size: int | None = -1) -> bytes:
        self.last_read = time.monotonic()
        return super().read(size)


def put(system: Any, path: str, content: bytes, mode: str) -> None:
    """Write an object through s3fs, or raise `TimeoutError` if it stalls for its read timeout."""
    idle_seconds = system.config_kwargs["read_timeout"] or math.inf
    body = _Body(content)
    request = system._pipe_file(path, body, chunksize=LARGEST_PUT, mode=mode)
    answer = asyncio.run_coroutine_threadsafe(request, system.loop)
    try:
        while not wait([answer], _POLL_SECONDS).done:
            stop_if_cancelled()
            if time.monotonic() - body.last_read > idle_seconds:
                raise TimeoutError(f"The server was silent for {idle_seconds:.3g} s")
        answer.result()
    finally:
        answer.cancel()
