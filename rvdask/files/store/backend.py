"""Where a store's files live, and how operations on them are retried."""

from __future__ import annotations

import copy
import errno
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, TypeVar

from rvdask.core.buffers import Bytes
from rvdask.core.cancellation import StoppedError, stop_if_cancelled, timeout
from rvdask.core.errors import RvdaskError, StoreError
from rvdask.core.watchdog import waiting_for
from rvdask.files.disk import UNSUPPORTED
from rvdask.files.store.encoding import METADATA, Document, load

if TYPE_CHECKING:
    from rvdask.files.store.hierarchy import Hierarchy

Result = TypeVar("Result")

RECORDS = "_rvdask"
CLAIM = f"{RECORDS}/claim"
#: The folder of a sample that is to replace the store's own, and of the arrays that it replaced.
STAGING = f"{RECORDS}/next"
#: The new sample is one level down, so that readers which walk through groups do not meet it.
STAGED = f"{STAGING}/store"
#: Within a hierarchy, the guarded root of an unfinished store, where no Zarr reader looks.
HIDDEN_ROOT = "rvdask_unfinished.json"
#: The ending of a local file that is still being written.
PARTIAL = ".rvdask-partial"

_FIRST_PAUSE = 0.05
_FULL = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}
_PERMANENT = _FULL | UNSUPPORTED | {errno.EROFS, errno.ENAMETOOLONG, errno.ELOOP}
_REFUSALS = (
    PermissionError, FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError,
)  # fmt: skip


class RefusedError(StoreError):
    """The storage refused an operation, for a reason that waiting would not cure."""


class Backend(ABC):
    """A folder of files that are each written whole or not at all. It travels to the workers."""

    #: The folder within the location that keys are relative to, with a leading slash.
    _subfolder = ""
    #: The groups above a store that is being written.
    hierarchy: Hierarchy | None = None

    def __init__(self, location: str) -> None:
        self.location = location
        self.timeout = timeout()

    def __str__(self) -> str:
        return self.redact(self.location)

    def redact(self, text: str) -> str:
        """Return text with this backend's credentials hidden."""
        return text

    def staged(self) -> Self:
        """Return the backend of the sample that is written inside this store, to replace it."""
        inner = copy.copy(self)
        inner._subfolder, inner.hierarchy = f"/{STAGED}", None
        return inner

    def metadata(self, node: str = "") -> Document:
        """Return the metadata of a group or an array. It is empty if it cannot be read."""
        content = self.read(f"{node}/{METADATA}".lstrip("/"))
        return load(self.read(HIDDEN_ROOT) if content is None and not node else content)

    def records(self) -> list[str]:
        """Return the keys of all that is in `RECORDS`, except for the claims."""
        keys = (f"{RECORDS}/{name}" for name in self.names(RECORDS))
        return [key for key in keys if not key.startswith(CLAIM)]

    def read_moving(self, key: str, limit: int | None = None) -> Bytes | None:
        """Read a file of a staged sample that is being moved into place, wherever it is now."""
        content = self.staged().read(key, limit)
        return self.read(key, limit) if content is None else content

    @abstractmethod
    def read(self, key: str, limit: int | None = None) -> Bytes | None:
        """Return a file, or its first ``limit`` bytes, or None if there is no such file."""

    @abstractmethod
    def write(self, key: str, content: bytes | Bytes) -> None:
        """Put a whole file in place of whatever was there."""

    def flush(self, keys: Iterable[str]) -> None:  # noqa: B027  (some writes are durable at once)
        """Make sure that files just written would outlive a power cut."""

    @abstractmethod
    def names(self, folder: str = "") -> list[str]:
        """Return what a folder holds, or nothing if there is no such folder."""

    @abstractmethod
    def delete(self, key: str) -> None:
        """Remove a file or a whole folder, if it is there."""

    @abstractmethod
    def transfer(self, source: str, folder: str, keys: Iterable[str]) -> None:
        """Put the folder ``source`` in the place of ``folder``, which then holds just ``keys``.

        Readers never see a mixture: the old metadata goes first, and the new comes last.
        """

    def retire(self, folder: str) -> None:
        """Hide an array from readers in one step. Its files may stay in `STAGING`."""
        self.delete(f"{folder}/{METADATA}")
        self.delete(folder)

    @abstractmethod
    def claim(self) -> AbstractContextManager[Claim]:
        """Become the only writer, or raise `StoreError` if another is alive."""

    def sweep(self, folder: str) -> None:  # noqa: B027  (only some backends leave any)
        """Remove the half-written files that a killed run left in a folder."""

    def missing_bytes(self, size: int, replaced: Iterable[str]) -> int:
        """Return how many of ``size`` bytes do not fit, once the folders ``replaced`` are gone."""
        return 0

    def _is_transient(self, error: Exception) -> bool:
        return (
            isinstance(error, OSError)
            and not isinstance(error, _REFUSALS)
            and error.errno not in _PERMANENT
        )

    def _retry(self, doing: str, key: str, action: Callable[[], Result]) -> Result:
        """Repeat an action until it works, fails for good, or has failed for too long."""
        doing = self.redact(f"{doing} {self.location}{self._subfolder}/{key}".rstrip("/"))
        deadline, pause = time.monotonic() + self.timeout, _FIRST_PAUSE
        while True:
            try:
                with waiting_for(f"the storage to {doing}"):
                    return action()
            except (RvdaskError, StoppedError):
                raise
            except Exception as error:
                transient = self._is_transient(error)
                # A first try that was long, such as a slow upload, still gets a second.
                is_owed_a_retry = self.timeout > 0 and pause == _FIRST_PAUSE
                is_late = time.monotonic() + pause > deadline and not is_owed_a_retry
                if is_late or not transient:
                    failure = self._failure(doing, error, transient)
                    break
            stop_if_cancelled(pause)
            pause = min(2 * pause, 2.0)
        # Raised outside the handler, so that the cause, which may quote a secret, is not chained.
        raise failure

    def _failure(self, doing: str, error: Exception, transient: bool) -> StoreError:
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        message = self.redact(f"Cannot {doing}: {cause.rstrip('.')}.")
        if transient:
            return StoreError(f"{message} Gave up after {self.timeout:g} s (RVDASK_TIMEOUT).")
        full = getattr(error, "errno", None) in _FULL
        return RefusedError(message + (" Free some space on that disk." if full else ""))


@dataclass(frozen=True)
class Claim:
    """The right to write a store: the file ``key`` holds ``token``.

    Workers outlive a killed client, so a task checks the claim before each chunk.
    """

    backend: Backend
    key: str
    token: bytes

    def holds(self) -> bool:
        content = self.backend.read(self.key, len(self.token))
        return content is not None and content.tobytes() == self.token

    def check(self) -> None:
        stop_if_cancelled()
        started, holds = time.monotonic(), self.holds()
        # If the process was frozen while it waited for the answer, its lease may have lapsed since.
        is_stale = time.monotonic() - started > self.backend.timeout / 8
        if not holds or (is_stale and not self.holds()):
            raise StoreError(
                f"This run no longer holds {self.backend}: another run took it over, it was "
                "removed, or a worker cannot see it."
            )


def held_elsewhere(backend: Backend) -> StoreError:
    """Return the error for a store whose writer is alive."""
    return StoreError(f"Another run is writing {backend}. Wait for it to end, or stop it.")
