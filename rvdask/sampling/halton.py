"""Halton's sequence: column d mirrors the row's digits, in the d-th prime base, about the point.

Scrambling gives each digit position of each column a random permutation of its own. A cheaper
linear map of the digits would leave some pairs of columns in step while n is near their bases.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.sampling.ndtri import to_normal
from rvdask.sampling.points import PointSet
from rvdask.sampling.scrambling import Integers, below, derive, permute
from rvdask.sampling.streams import Words

#: Every index has at most this many binary digits.
_BITS = 54
_UNDER_ONE = 1 - 2.0**-53


@dataclass(frozen=True, kw_only=True)
class Halton(PointSet):
    """Halton points. Unscrambled they start at index 1, since point 0 maps to minus infinity."""

    def draw(self, columns: Array, rows: range, keys: Words) -> None:
        first = rows.start + (not self.scramble)
        _fill(columns, first, _primes(self.forced), keys, self.scramble)
        to_normal(columns.reshape(-1))

    def hazard(self, k: int, batches: int) -> str | None:
        safe = _safe_rows(self.forced) * (2 if self.mirrored else 1)
        if self.scramble or self.n >= safe:
            return None
        return (
            f"Unscrambled Halton points in {self.forced:,} variables are outside their safe "
            f"range at n={self.n}: the last columns rise in step, and their means are low. "
            f"Leave scramble on, force fewer variables, or use n={safe} or more."
        )


def _safe_rows(width: int) -> int:
    """Return the rows that unscrambled points need: the published ranges, and their trend."""
    for most, rows in ((2, 0), (3, 100), (5, 500), (10, 1000)):
        if width <= most:
            return rows
    # The last two columns visit every cell of their grid once per product of their bases.
    # The published range for ten columns is one and a half such rounds.
    return 3 * int(_primes(width)[-2:].prod()) // 2


@lru_cache(maxsize=4)
def _primes(count: int) -> Integers:
    """Return the first primes.

    >>> _primes(6).tolist()
    [2, 3, 5, 7, 11, 13]
    """
    limit = 12 + int(2 * count * math.log(count))
    prime = np.arange(limit) > 1
    for factor in range(2, math.isqrt(limit) + 1):
        prime[factor * factor :: factor] = False
    return np.flatnonzero(prime)[:count].astype(np.int64)


@kernel
def _fill(columns: Array, first: int, bases: Integers, keys: Words, scramble: bool) -> None:
    """Build each column from its indices' leading digits down, in O(1) work per value."""
    batches, width, rows = columns.shape
    firsts, lasts = np.empty(_BITS + 1, np.int64), np.empty(_BITS + 1, np.int64)
    scratch = np.empty(rows + 1, np.int64)
    for column in range(width):
        base, places, reach = bases[column], 0, 1 << (_BITS - 1)
        firsts[0], lasts[0] = first, first + rows - 1
        while reach:
            firsts[places + 1], lasts[places + 1] = firsts[places] // base, lasts[places] // base
            places, reach = places + 1, reach // base
        for batch in range(batches):
            out = columns[batch, column]
            out[0] = 0.5 if scramble else 0.0  # The middle of the last cell is never 0.
            for place in range(places - 1, -1, -1):
                key = derive(keys[batch, column], place)
                shift = below(key, base) if scramble else 0
                if lasts[place] == 0:
                    out[0] = min((shift + out[0]) / base, _UNDER_ONE)
                    continue
                count, start = lasts[place] - firsts[place] + 1, firsts[place] % base
                digits = scratch[: min(count, base) + 1]
                _list_digits(digits, start, base)
                if scramble:
                    _permute_digits(digits, base, shift, key)
                _prepend(out[:count], digits, start, base)


@kernel
def _list_digits(digits: Integers, start: int, base: int) -> None:
    """List the digits that follow ``start``, wrapping round, and then a spare 0."""
    for i in range(len(digits) - 1):
        digits[i] = start + i - (base if start + i >= base else 0)
    digits[-1] = 0


@kernel
def _permute_digits(digits: Integers, base: int, shift: int, key: np.uint64) -> None:
    """Permute so that 0 goes to ``shift``, which spares leading zeros a whole permutation."""
    permute(digits, base, key)
    turn = (shift - digits[-1]) % base
    for i in range(len(digits)):
        digits[i] += turn - (base if digits[i] + turn >= base else 0)


@kernel
def _prepend(values: Array, digits: Integers, start: int, base: int) -> None:
    """Turn the points of the indices ``i // base`` into those of the indices i, in place."""
    parent, digit = divmod(start + len(values) - 1, base)
    listed = (len(values) - 1) % base
    for i in range(len(values) - 1, -1, -1):
        point = (digits[np.uint64(listed)] + values[np.uint64(parent)]) / base
        values[np.uint64(i)] = min(point, _UNDER_ONE)
        parent -= digit == 0
        digit = digit - 1 if digit else base - 1
        listed = listed - 1 if listed else base - 1
