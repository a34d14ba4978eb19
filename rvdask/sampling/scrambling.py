"""Random functions that are given by a key: hashes, permutations and Owen's scrambling.

None has a state, and none needs memory that grows with its domain.
"""

import numpy as np
from numpy.typing import NDArray

from rvdask.core.jit import inline, kernel

Integers = NDArray[np.int64]

#: Up to this size, shuffling is quicker than a cipher, and a cipher's halves are too short.
_SHUFFLED = 1024
_ROUNDS = 6
_HALF = np.uint64(32)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@kernel
def derive(key: np.uint64, number: int) -> np.uint64:
    """Return 64 random bits for each number: that output of SplitMix64, seeded with the key."""
    bits = key + np.uint64(number + 1) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


@inline
def below(bits: np.uint64, size: int) -> int:
    """Turn random bits into a whole number under ``size``, which is far less than 2**32."""
    return int(np.int64(((bits >> _HALF) * np.uint64(size)) >> _HALF))


@kernel
def permute(values: Integers, size: int, key: np.uint64) -> None:
    """Replace each value with its image under the key's permutation of ``range(size)``."""
    if size <= _SHUFFLED:
        _look_up_shuffled(values, size, key)
        return
    low_bits = 0  # Half the size's bits, counted without a logarithm, which machines round apart.
    while size >> (2 * low_bits + 2):
        low_bits += 1
    highs = ((size - 1) >> low_bits) + 1
    for i in range(len(values)):
        values[i] = _encipher(values[i], low_bits, highs, key)
    # The cipher's domain is a little too large. Following a cycle leads back into the range.
    for i in range(len(values)):
        while values[i] >= size:
            values[i] = _encipher(values[i], low_bits, highs, key)


@kernel
def _look_up_shuffled(values: Integers, size: int, key: np.uint64) -> None:
    """Run Fisher and Yates's shuffle only as far as the largest value needs."""
    order, largest = np.empty(size, np.int16), 0
    for i in range(size):
        order[i] = i
    for i in range(len(values)):
        largest = max(largest, values[i])
    for i in range(largest + 1):
        other = np.uint64(i + below(derive(key, i), size - i))
        order[i], order[other] = order[other], order[i]
    for i in range(len(values)):
        values[i] = order[np.uint64(values[i])]


@inline
def _encipher(value: int, low_bits: int, highs: int, key: np.uint64) -> int:
    """Permute ``range(highs << low_bits)`` by a Feistel network (Black and Rogaway, 2002)."""
    mask = (1 << low_bits) - 1
    high, low = value >> low_bits, value & mask
    for turn in range(0, _ROUNDS, 2):
        high += below(_mixed(low, derive(key, turn)), highs)
        high -= highs if high >= highs else 0
        low = (low + int(np.int64(_mixed(high, derive(key, turn + 1)) >> _HALF))) & mask
    return (high << low_bits) | low


@kernel
def _mixed(value: int, key: np.uint64) -> np.uint64:
    bits = (np.uint64(value) ^ key) * _FIRST
    return (bits ^ (bits >> _HALF)) * _SECOND


@inline
def scramble_digits(digits: np.uint64, key: np.uint64) -> np.uint64:
    """Flip each binary digit by a random function of those before it, as Owen (1995) does.

    The first digit is the lowest bit, so that the carries of a sum or a product run the right
    way (Laine and Karras, 2011). A random odd factor and a random term give any two points
    exactly the joint distribution of Owen's scrambling, and so give an estimate his variance. The
    other steps break up the linear structure, which would leave its errors heavy-tailed.
    """
    for turn in range(0, 6, 2):
        digits = digits * (derive(key, turn) | np.uint64(1)) + derive(key, turn + 1)
        digits ^= digits * (derive(key, turn + 6) << np.uint64(1))
    return digits


@kernel
def fraction(digits: np.uint64) -> float:
    """Read binary digits, the first in the lowest bit, as u if u < 1/2 and else as u - 1."""
    digits = _swapped(digits, 1, 0x5555555555555555)
    digits = _swapped(digits, 2, 0x3333333333333333)
    digits = _swapped(digits, 4, 0x0F0F0F0F0F0F0F0F)
    digits = _swapped(digits, 8, 0x00FF00FF00FF00FF)
    digits = _swapped(digits, 16, 0x0000FFFF0000FFFF)
    digits = _swapped(digits, 32, 0x00000000FFFFFFFF)
    return float(np.int64(digits)) * 2.0**-64


@inline
def _swapped(bits: np.uint64, distance: int, lower: int) -> np.uint64:
    shift, mask = np.uint64(distance), np.uint64(lower)
    return ((bits >> shift) & mask) | ((bits & mask) << shift)
