"""Kahn's systematic sampling: every column has one value in each of n equally likely cells."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.sampling.ndtri import to_normal
from rvdask.sampling.points import PointSet
from rvdask.sampling.scrambling import derive, permute
from rvdask.sampling.streams import Words

#: The most that a job may risk two columns of a batch falling into the same order.
_RISK = 1e-6
#: The number that derives the key of the places within cells. No permutation uses it.
_CELLS = -2
#: A place within a cell has 52 random bits, and is at neither end.
_SPARE_BITS, _UNIT = np.uint64(12), 2.0**-52


@dataclass(frozen=True, kw_only=True)
class Systematic(PointSet):
    """A random point in each cell, so that every row is normal and averages have no bias.

    A ``grid`` fixes the points instead, at the quantiles of ``(i - 1/2) / n`` or ``i / (n + 1)``.
    Unscrambled, the first column is in order and the others have fixed permutations. Mirrored,
    the rows take half of the grid with random signs, so that the pairs hold all of it.
    """

    grid: str | None = None

    def draw(self, columns: Array, rows: range, keys: Words) -> None:
        margin, is_fixed = 1.0 if self.grid == "interior" else 0.5, self.grid is not None
        _fill(columns, rows.start, self.n, margin, keys, self.scramble, self.mirrored, is_fixed)
        to_normal(columns.reshape(-1))

    def least_rows(self, rank: int, batches: int) -> tuple[int, str] | None:
        if rank < 2:
            return None
        pairs = batches * math.comb(self.forced, 2)
        least = next(n for n in itertools.count(2) if 2 * pairs < _RISK * self._orders(n))
        return least, "two systematic columns so short may fall into the same order"

    def _orders(self, n: int) -> int:
        """Count the orders that a column of n rows can take."""
        return math.factorial(n // 2) << (n // 2) if self.mirrored else math.factorial(n)


@kernel
def _fill(
    columns: Array,
    first: int,
    n: int,
    margin: float,
    keys: Words,
    scramble: bool,
    mirrored: bool,
    is_fixed: bool,
) -> None:
    batches, width, rows = columns.shape
    ranks, span = np.empty(rows, np.int64), n - 1 + 2 * margin
    for batch in range(batches):
        for column in range(width):
            out, key = columns[batch, column], keys[batch, column]
            for row in range(rows):
                ranks[row] = first + row
            if scramble or column:
                permute(ranks, n // 2 if mirrored else n, key)
                if mirrored:
                    for row in range(rows):
                        if derive(~key, first + row) >> np.uint64(63):
                            ranks[row] = n - 1 - ranks[row]
            inset, cell_key = margin, derive(key, _CELLS)
            for row in range(rows):  # Counting from the nearer end keeps the grid symmetric.
                if not is_fixed:
                    inset = (np.int64(derive(cell_key, first + row) >> _SPARE_BITS) + 0.5) * _UNIT
                under, over = ranks[row], n - 1 - ranks[row]
                out[row] = (under + inset if under <= over else -(over + inset)) / span
