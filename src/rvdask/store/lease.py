"""One writer at a time on an object store, which cannot tell a dead writer from a live one.

The holder rewrites its claim every few seconds. A newcomer watches it: a change means that
the holder lives, and a whole term without one means that it is dead. No two clocks are ever
compared. Claims are numbered and made by conditional put, so of several newcomers one wins,
and a holder that was only paused finds its successor's claim and stops.
"""

from __future__ import annotations

import copy
import re
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING

from rvdask.core.errors import StoreError, note
from rvdask.store.backend import CLAIM, RECORDS, Claim, held_elsewhere

if TYPE_CHECKING:
    from rvdask.store.bucket import Bucket

_RENEWALS_PER_TERM = 8


@contextmanager
def lease(bucket: Bucket) -> Iterator[Claim]:
    """Hold the store until the block ends, waiting out a dead writer's lease first."""
    term = bucket.patience / 2
    earlier = _numbers(bucket)
    # After a release the numbers start again, so that all newcomers contend for the same one.
    while earlier and not _lapses(bucket, f"{CLAIM}-{earlier[-1]}", term):
        earlier = _numbers(bucket)
    number = earlier[-1] + 1 if earlier else 0
    key, successor = f"{CLAIM}-{number}", f"{CLAIM}-{number + 1}"
    claim = Claim(bucket, key, secrets.token_hex(16).encode(), successor)
    bucket.create(key, claim.token + f" {term} 0".encode())
    if not claim.holds():
        raise held_elsewhere(bucket)

    # Renewing and releasing give up at once: the next renewal, or the term's end, makes up for it.
    hasty = copy.copy(bucket)
    hasty.patience = 0.0
    hasty_claim, ended = replace(claim, backend=hasty), threading.Event()
    renewer = threading.Thread(target=_renew, args=(hasty_claim, term, ended), daemon=True)
    renewer.start()
    try:
        for old in earlier:
            bucket.delete(f"{CLAIM}-{old}")
        fenced = copy.copy(bucket)
        fenced.fence = claim
        yield replace(claim, backend=fenced)
    finally:
        ended.set()
        renewer.join()
        with suppress(StoreError):
            if hasty_claim.holds():
                hasty.delete(key)


def _numbers(bucket: Bucket) -> list[int]:
    matches = (re.fullmatch(r"claim-(\d+)", name) for name in bucket.names(RECORDS))
    return sorted(int(match[1]) for match in matches if match)


def _lapses(bucket: Bucket, key: str, term: float) -> bool:
    """Watch a claim until it lapses or is released, and raise if it is renewed."""

    def look() -> bytes | None:
        content = bucket.read(key)
        return None if content is None else content.tobytes()

    first = look()
    with suppress(IndexError, ValueError):
        term = float((first or b"").split()[1])  # The holder's own term is the one that counts.
    note(f"{bucket} is claimed. Waiting up to {term:g} s to see whether its writer is alive.")
    deadline = time.monotonic() + term
    while time.monotonic() < deadline:
        time.sleep(min(term / _RENEWALS_PER_TERM, 0.5))
        latest = look()
        if latest != first:
            if latest is None:
                return False
            raise held_elsewhere(bucket)
    return True


def _renew(claim: Claim, term: float, ended: threading.Event) -> None:
    for beat in count(1):
        if ended.wait(term / _RENEWALS_PER_TERM):
            return
        with suppress(StoreError):
            if claim.holds():
                claim.backend.write(claim.key, claim.token + f" {term} {beat}".encode())
