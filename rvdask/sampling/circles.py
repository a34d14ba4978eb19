"""Forced circles: points in the plane, evenly spaced on circles of evenly spaced probability.

Circle i of q, from 0, has the radius ``sqrt(-2 log(1 - (i + 1/2) / q))``. Its point j of l has
the angle ``2 pi (phi(i) + j) / l``, where phi is the radical inverse in base 2. Scrambling
randomises phi, the order of the circles and the point that each starts from, so that any one
row is equally likely to lie in any direction.
"""

import math
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.jit import kernel
from rvdask.sampling.points import PointSet
from rvdask.sampling.scrambling import derive, fraction, permute, scramble_digits
from rvdask.sampling.streams import Words


@dataclass(frozen=True, kw_only=True)
class Circles(PointSet):
    """``per_circle`` points on each circle. Mirrored, the rows take half of each."""

    per_circle: int = 4

    def draw(self, columns: Array, rows: range, keys: Words) -> None:
        drawn = self.per_circle // 2 if self.mirrored else self.per_circle
        circles = self.n // self.per_circle
        _fill(columns, rows.start, circles, self.per_circle, drawn, keys, self.scramble)

    def check(self, k: int) -> None:
        if self.forced != 2:
            hybrid = "Give forced=2 to draw the others at random, or use" if k > 2 else "Use"
            raise InputError(
                f"The circles sampler forces exactly 2 variables, not {self.forced:,}. "
                f"{hybrid} sampler='sobol'."
            )
        if self.mirrored and self.per_circle % 2:
            raise InputError(
                f"antithetic puts a point opposite each one, so per_circle={self.per_circle} "
                f"cannot hold. Use an even number, such as per_circle={self.per_circle + 1}."
            )

    def multiple(self) -> tuple[int, str]:
        return self.per_circle, f"each circle holds per_circle={self.per_circle} points"


@kernel
def _fill(
    columns: Array, first: int, circles: int, spacing: int, drawn: int, keys: Words, scramble: bool
) -> None:
    batches, _, rows = columns.shape
    start = first // drawn
    numbers = np.empty((first + rows - 1) // drawn - start + 1, np.int64)
    for batch in range(batches):
        for i in range(len(numbers)):
            numbers[i] = start + i
        if scramble:
            permute(numbers, circles, keys[batch, 0])
        for i in range(len(numbers)):
            radius, digits = _radius(numbers[i], circles), np.uint64(numbers[i])
            key = keys[batch, 1]
            phase = fraction(scramble_digits(digits, key) if scramble else digits) % 1.0
            if scramble:
                phase += float(derive(~key, start + i) % np.uint64(spacing))
            top = (start + i) * drawn - first
            for row in range(max(top, 0), min(top + drawn, rows)):
                angle = 2 * math.pi * (phase + (row - top)) / spacing
                columns[batch, 0, row] = radius * math.cos(angle)
                columns[batch, 1, row] = radius * math.sin(angle)


@kernel
def _radius(number: int, circles: int) -> float:
    inside, outside = (number + 0.5) / circles, (circles - number - 0.5) / circles
    return math.sqrt(-2 * (math.log1p(-inside) if inside < 0.5 else math.log(outside)))
