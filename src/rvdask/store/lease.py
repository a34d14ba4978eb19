"""One writer at a time on an object store, which cannot tell a dead writer from a live one.

The holder rewrites a pulse every few seconds. A newcomer watches it: a change means that the
holder lives, and a whole term without one means that it is dead. No two clocks are ever
compared. Claims are numbered and made by conditional put, so of several newcomers one wins.
A claim is never rewritten, so a holder that was only paused cannot bring its own back: it
finds it gone, or its successor's beside it, and stops.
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
from typing import TYPE_CHECKING

from rvdask.core.errors import StoreError, note
from rvdask.store.backend import CLAIM, RECORDS, Claim, held_elsewhere

if TYPE_CHECKING:
    from rvdask.store.remote import Bucket

_PULSE = f"{CLAIM}-pulse"
_BEATS_PER_TERM = 8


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
    bucket.create(key, claim.token + f" {term}".encode())
    if not claim.holds():
        raise held_elsewhere(bucket)

    # Beating and releasing give up at once: the next beat, or the term's end, makes up for it.
    hasty, fenced = copy.copy(bucket), copy.copy(bucket)
    hasty.patience, fenced.fence = 0.0, claim
    hasty_claim, ended = replace(claim, backend=hasty), threading.Event()
    heart = threading.Thread(target=_beat, args=(hasty_claim, term, ended), daemon=True)
    heart.start()
    try:
        for old in earlier:
            bucket.delete(f"{CLAIM}-{old}")
        yield replace(claim, backend=fenced)
    finally:
        ended.set()
        heart.join()
        with suppress(StoreError):
            if hasty_claim.holds():
                hasty.delete(_PULSE)
                hasty.delete(key)


def _numbers(bucket: Bucket) -> list[int]:
    matches = (re.fullmatch(r"claim-(\d+)", name) for name in bucket.names(RECORDS))
    return sorted(int(match[1]) for match in matches if match)


def _lapses(bucket: Bucket, key: str, term: float) -> bool:
    """Watch a claim until it lapses or is released, and raise if its holder lives."""

    def look(key: str) -> bytes:
        content = bucket.read(key)
        return b"" if content is None else content.tobytes()

    claim, pulse = look(key), look(_PULSE)
    with suppress(IndexError, ValueError):
        term = float(claim.split()[1])  # The holder's own term is the one that counts.
    note(f"{bucket} is claimed. Waiting up to {term:g} s to see whether its writer is alive.")
    deadline = time.monotonic() + term
    while time.monotonic() < deadline:
        time.sleep(min(term / _BEATS_PER_TERM, 0.5))
        if look(key) != claim:
            return False
        if look(_PULSE) not in (pulse, b""):
            raise held_elsewhere(bucket)
    return True


def _beat(claim: Claim, term: float, ended: threading.Event) -> None:
    while not ended.wait(term / _BEATS_PER_TERM):
        with suppress(StoreError):
            if claim.holds():
                claim.backend.write(_PULSE, secrets.token_hex(16).encode())
