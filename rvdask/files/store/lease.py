"""One writer at a time on an object store, which cannot tell a dead writer from a live one.

The holder rewrites a heartbeat every few seconds. A newcomer watches it: a change means that the
holder is alive, and a whole term without one means that it is dead. No two clocks are ever
compared. Claims are numbered and made by conditional put, so of several newcomers one wins.
The winner removes the earlier claims before it writes. A claim is never rewritten, so a holder
that was only paused finds its own gone, and stops.
"""

from __future__ import annotations

import copy
import re
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from rvdask.core.errors import StoreError, note
from rvdask.files.store.backend import CLAIM, RECORDS, Backend, Claim, held_elsewhere

_HEARTBEAT = f"{CLAIM}-pulse"
_BEATS_PER_TERM = 8


@contextmanager
def lease(backend: Backend, create: Callable[[str, bytes], None]) -> Iterator[Claim]:
    """Hold the store until the block ends, after waiting for a dead writer's lease to expire.

    ``create`` writes a file unless there is one, in a single step.
    """
    term = backend.timeout / 2
    earlier = _claim_numbers(backend)
    # After a release the numbers start again, so that all newcomers contend for the same one.
    while earlier and not _expires(backend, f"{CLAIM}-{earlier[-1]}", term):
        earlier = _claim_numbers(backend)
    number = earlier[-1] + 1 if earlier else 0
    key, successor = f"{CLAIM}-{number}", f"{CLAIM}-{number + 1}"
    claim = Claim(backend, key, secrets.token_hex(16).encode())
    create(key, claim.token + f" {term}".encode())
    # A newcomer that was slow may have made a claim that its successor had just removed.
    if not claim.holds() or backend.read(successor) is not None:
        raise held_elsewhere(backend)

    # Heartbeats and the release are not retried. The next heartbeat, or expiry, makes up for one.
    no_retries = copy.copy(backend)
    no_retries.timeout = 0.0
    quick_claim, ended = replace(claim, backend=no_retries), threading.Event()
    thread = threading.Thread(target=_beat, args=(quick_claim, term, ended), daemon=True)
    thread.start()
    try:
        for old in earlier:
            backend.delete(f"{CLAIM}-{old}")
        yield claim
    finally:
        ended.set()
        thread.join()
        with suppress(StoreError):
            if quick_claim.holds():
                no_retries.delete(_HEARTBEAT)
                no_retries.delete(key)


def _claim_numbers(backend: Backend) -> list[int]:
    matches = (re.fullmatch(r"claim-(\d+)", name) for name in backend.names(RECORDS))
    return sorted(int(match[1]) for match in matches if match)


def _expires(backend: Backend, key: str, term: float) -> bool:
    """Watch a claim until it expires or is released, and raise if its holder is alive."""

    def read(key: str) -> bytes:
        content = backend.read(key)
        return b"" if content is None else content.tobytes()

    claim, heartbeat = read(key), read(_HEARTBEAT)
    with suppress(IndexError, ValueError):
        term = float(claim.split()[1])  # The holder's own term is the one that counts.
    note(f"{backend} is claimed. Waiting up to {term:g} s to see whether its writer is alive.")
    deadline = time.monotonic() + term
    while time.monotonic() < deadline:
        time.sleep(min(term / _BEATS_PER_TERM, 0.5))
        if read(key) != claim:
            return False
        if read(_HEARTBEAT) not in (heartbeat, b""):
            raise held_elsewhere(backend)
    return True


def _beat(claim: Claim, term: float, ended: threading.Event) -> None:
    while not ended.wait(term / _BEATS_PER_TERM):
        with suppress(StoreError):
            if claim.holds():
                claim.backend.write(_HEARTBEAT, secrets.token_hex(16).encode())
