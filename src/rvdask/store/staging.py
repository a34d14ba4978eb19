"""Where a new sample is written while the one that it replaces stays whole."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import AbstractContextManager

from rvdask.core.buffers import Bytes
from rvdask.store.backend import STAGING, Backend, Claim

#: One level down, so that readers which walk through the old store's groups do not meet it.
STAGED = f"{STAGING}/store"


class Staged(Backend):
    """The staged store inside another. It shares that store's name and its claim."""

    def __init__(self, outer: Backend) -> None:
        super().__init__(outer.location)
        self.outer = outer

    def shown(self, text: str) -> str:
        return self.outer.shown(text)

    def read(self, key: str, limit: int | None = None) -> Bytes | None:
        return self.outer.read(_inner(key), limit)

    def write(self, key: str, content: bytes | Bytes) -> None:
        self.outer.write(_inner(key), content)

    def flush(self, keys: Iterable[str]) -> None:
        self.outer.flush(map(_inner, keys))

    def names(self, folder: str = "") -> list[str]:
        return self.outer.names(_inner(folder))

    def delete(self, key: str) -> None:
        self.outer.delete(_inner(key))

    def transfer(self, source: str, folder: str) -> None:
        self.outer.transfer(_inner(source), _inner(folder))

    def sweep(self, folder: str) -> None:
        self.outer.sweep(_inner(folder))

    def claim(self) -> AbstractContextManager[Claim]:
        return self.outer.claim()


class Moving(Staged):
    """A staged store on its way into place: a file that has left the stage has arrived."""

    def read(self, key: str, limit: int | None = None) -> Bytes | None:
        content = super().read(key, limit)
        return self.outer.read(key, limit) if content is None else content


def _inner(key: str) -> str:
    return f"{STAGED}/{key}".rstrip("/")
