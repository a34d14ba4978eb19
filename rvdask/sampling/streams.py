"""Random streams, one for each purpose, batch and block.

A stream is NumPy's ``SFC64(SeedSequence(seed, spawn_key=...))``, bit for bit. The spawn key
always has nine 32-bit words, because NumPy reads ``(2**32,)`` as ``(0, 1)``: the purpose,
four words of the key's SHA-256, two of the batch and two of the block, low words first.
NumPy takes 25 microseconds to seed one, holding the GIL, so for kernels the seeding is compiled.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rvdask.core.jit import inline, kernel

Words = NDArray[np.uint64]

_LOW = np.uint64(0xFFFFFFFF)
_POOL = 4


class Purpose(IntEnum):
    """What a stream is for. The numbers fix users' results: add to them, never change them."""

    NORMAL = 0
    SCRAMBLE = 1
    RADIUS = 2
    SIMPLEX = 3
    SUPPORT = 4
    SPLIT = 10
    RESIDUAL = 20
    MIXTURE = 21
    SWAP = 40
    TIES = 41
    SHUFFLE = 42
    ROUNDING = 43


@dataclass(frozen=True)
class Streams:
    """All the streams of one seed and key."""

    seed: int
    key: str | None = None

    def states(self, purpose: Purpose, batches: range, block: int = 0, count: int = 1) -> Words:
        """Return the SFC64 states of ``count`` blocks of each batch, shaped (streams, 4)."""
        states = np.empty((len(batches) * count, 4), np.uint64)
        _seed_states(states, self._entropy, int(purpose), batches.start, block, count)
        return states

    def generator(self, purpose: Purpose, batch: int, block: int = 0) -> np.random.Generator:
        """Return one of the same streams as NumPy's own, which needs no kernel."""
        place = np.array([batch, block], "<u8").view("<u4")
        # These words are what `SeedSequence` would make of the seed and the spawn key.
        words = np.concatenate([self._entropy[:_POOL], [purpose], self._entropy[_POOL:], place])
        return np.random.Generator(np.random.SFC64(words.astype(np.uint32)))

    @cached_property
    def _entropy(self) -> Words:
        """Four words of the seed, then four of the key."""
        key = bytes(16) if self.key is None else hashlib.sha256(self.key.encode()).digest()[:16]
        return np.frombuffer(self.seed.to_bytes(16, "little") + key, "<u4").astype(np.uint64)


#: SFC64's three words and its counter. Kernels keep it as a tuple, so that it stays in registers.
State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@inline
def load(states: Words, i: int) -> State:
    """Return one row of `Streams.states` as a kernel's state."""
    return states[i, 0], states[i, 1], states[i, 2], states[i, 3]


@inline
def next_bits(state: State) -> tuple[np.uint64, State]:
    """Return 64 random bits, and the next state."""
    a, b, c, counter = state
    bits = a + b + counter
    rotated = (c << np.uint64(24)) | (c >> np.uint64(40))
    return bits, (
        b ^ (b >> np.uint64(11)),
        c + (c << np.uint64(3)),
        rotated + bits,
        counter + np.uint64(1),
    )


@inline
def next_uniform(state: State) -> tuple[float, State]:
    """Return a uniform value in [0, 1), as ``Generator.random`` does, and the next state."""
    bits, state = next_bits(state)
    return float(np.int64(bits >> np.uint64(11))) * 2.0**-53, state


@kernel
def _hashed(word: np.uint64, constant: np.uint64, step: int) -> tuple[np.uint64, np.uint64]:
    advanced = (constant * np.uint64(step)) & _LOW
    word = ((word ^ constant) * advanced) & _LOW
    return word ^ (word >> np.uint64(16)), advanced


@kernel
def _absorb(pool: Words, word: np.uint64, skip: int, constant: np.uint64) -> np.uint64:
    """Mix a word into every word of the pool but one, and return the advanced constant."""
    for i in range(_POOL):
        if i != skip:
            hashed, constant = _hashed(word, constant, 0x931E8875)
            mixed = (np.uint64(0xCA01F9DD) * pool[i] - np.uint64(0x4973F715) * hashed) & _LOW
            pool[i] = mixed ^ (mixed >> np.uint64(16))
    return constant


@kernel
def _seed_states(
    states: Words, entropy: Words, purpose: int, first_batch: int, first_block: int, count: int
) -> None:
    """Follow O'Neill's ``seed_seq_fe`` as ``SeedSequence`` does, then SFC64's own start."""
    pool, spawn_key = np.empty(_POOL, np.uint64), np.empty(9, np.uint64)
    spawn_key[0] = purpose
    for i in range(4):
        spawn_key[1 + i] = entropy[_POOL + i]
    for row in range(len(states)):
        batch, block = first_batch + row // count, first_block + row % count
        spawn_key[5], spawn_key[6] = batch & 0xFFFFFFFF, batch >> 32
        spawn_key[7], spawn_key[8] = block & 0xFFFFFFFF, block >> 32
        constant = np.uint64(0x43B0D7E5)
        for i in range(_POOL):
            pool[i], constant = _hashed(entropy[i], constant, 0x931E8875)
        for i in range(_POOL):
            constant = _absorb(pool, pool[i], i, constant)
        for word in spawn_key:
            constant = _absorb(pool, word, _POOL, constant)
        constant = np.uint64(0x8B51F9DD)
        for i in range(3):
            low, constant = _hashed(pool[2 * i % _POOL], constant, 0x58F38DED)
            high, constant = _hashed(pool[(2 * i + 1) % _POOL], constant, 0x58F38DED)
            states[row, i] = low | (high << np.uint64(32))
        states[row, 3] = 1
        state = load(states, row)
        for _ in range(12):
            state = next_bits(state)[1]
        states[row, 0], states[row, 1], states[row, 2], states[row, 3] = state
