"""Sobol's sequence, with Joe and Kuo's (2008) direction numbers carried to 64 bits.

Points are in Gray-code order, as SciPy's are. Their digits are kept first digit lowest, the
form in which they are scrambled.
"""

from dataclasses import dataclass
from functools import lru_cache
from importlib.resources import files

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.sampling.ndtri import to_normal
from rvdask.sampling.points import PointSet
from rvdask.sampling.scrambling import Integers, fraction, scramble_digits
from rvdask.sampling.streams import Words

_BITS = 64
_MAX_DEGREE = 16
_LAST_DIGIT = np.uint64(1 << 63)


@dataclass(frozen=True, kw_only=True)
class Sobol(PointSet):
    """Sobol points. Unscrambled they start at index 1, since point 0 maps to minus infinity."""

    def draw(self, columns: Array, rows: range, keys: Words) -> None:
        first = rows.start + (not self.scramble)
        _fill(columns, first, _directions(self.forced), keys, self.scramble)
        to_normal(columns.reshape(-1))


@lru_cache(maxsize=4)
def _directions(width: int) -> Words:
    """Return the (width, 64) direction numbers. Each worker builds its own, so none is sent."""
    table = np.zeros((width, 1 + _MAX_DEGREE), np.int64)
    with (files(__package__) / "joe_kuo.txt").open() as file:
        lines = (line.split() for line in file if not line.startswith("#"))
        for row in table[1:]:  # The first column needs no polynomial.
            numbers = next(lines)
            row[: len(numbers)] = numbers
    directions = np.zeros((width, _BITS), np.uint64)
    _extend(directions, table[:, 0].copy(), table[:, 1:].copy())
    return directions


@kernel
def _extend(directions: Words, polynomials: Integers, initial: Integers) -> None:
    """Continue each column's initial numbers by its polynomial's recurrence."""
    for bit in range(_BITS):
        directions[0, bit] = np.uint64(1) << np.uint64(bit)
    for column in range(1, len(directions)):
        numbers, polynomial, degree = directions[column], polynomials[column], 0
        while polynomial >> (degree + 1):
            degree += 1
        for bit in range(degree):
            for digit in range(bit + 1):
                numbers[bit] |= np.uint64(((initial[column, bit] >> (bit - digit)) & 1) << digit)
        for bit in range(degree, _BITS):
            numbers[bit] = numbers[bit - degree] << np.uint64(degree)
            for back in range(1, degree + 1):
                if (polynomial >> (degree - back)) & 1:
                    numbers[bit] ^= numbers[bit - back]


@kernel
def _fill(columns: Array, first: int, directions: Words, keys: Words, scramble: bool) -> None:
    batches, width, rows = columns.shape
    changed, digits = np.empty(rows, np.uint8), np.empty(rows, np.uint64)
    for row in range(rows):  # The one bit by which the next row's Gray code differs.
        bit = 0
        while ((first + row) >> bit) & 1:
            bit += 1
        changed[row] = bit
    for column in range(width):
        numbers, point, gray = directions[column], np.uint64(0), first ^ (first >> 1)
        for bit in range(_BITS):
            if (gray >> bit) & 1:
                point ^= numbers[bit]
        for row in range(rows):
            digits[row] = point
            point ^= numbers[changed[row]]
        for batch in range(batches):
            out, key = columns[batch, column], keys[batch, column]
            if scramble:
                for row in range(rows):  # A last digit of 1 keeps the point off 0.
                    out[row] = fraction(scramble_digits(digits[row], key) | _LAST_DIGIT)
            else:
                for row in range(rows):
                    out[row] = fraction(digits[row])
