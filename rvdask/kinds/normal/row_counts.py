"""Which numbers of rows can be drawn and made exact, and the nearest one that can."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.layout import Tile
from rvdask.sampling.antithetic import Antithetic
from rvdask.sampling.streams import Streams

if TYPE_CHECKING:
    from rvdask.sampling.points import PointSet

#: Unscrambled points up to this size have their rank measured. Past it, the fit does that.
_TRIAL_ROWS, _TRIAL_COLUMNS = 8192, 1024
#: An axis with less than this share of the widest one's variance is too thin to be whitened.
_THINNEST = 1e-10


def least_exact_rows(directions: int, antithetic: bool) -> tuple[int, str]:
    """Return the fewest rows that span ``directions`` about their mean, and the reason."""
    if antithetic and directions > 1:
        return 2 * directions, "a mirrored pair spans only one direction"
    return directions + 1, "centring uses one degree of freedom"


@dataclass(frozen=True)
class RowCounts:
    """Which numbers of rows a job can have. ``rank`` is 0 if nothing is to be fitted."""

    points: PointSet | None
    antithetic: bool
    k: int
    rank: int
    batches: int

    def check(self, n: int, remedy: str) -> None:
        """Refuse an n that does not work. ``remedy`` is advised if a lower rank would."""
        step, grouping = self._multiple()
        least, shortage = self._least()
        if n < least or n % step:
            reason = shortage if n < least else grouping
        elif not self._has_rank(n):
            reason = "unscrambled points are collinear at that size, as scrambled ones are not"
        else:
            return
        lower, upper = n // step * step, self.at_least(n)
        choices = [lower, upper] if lower >= least and self._has_rank(lower) else [upper]
        nearest = " or ".join(f"n={rows}" for rows in sorted(choices, key=lambda c: abs(c - n)))
        if n % step and n >= least:
            raise InputError(f"n={n} is not a multiple of {step}, and {reason}. Use {nearest}.")
        if n % step or not self.spanned(n):
            remedy = ""
        raise InputError(
            f"n={n} is too few rows for a covariance of rank {self.rank:,}, because {reason}. "
            f"The nearest that works is {nearest}.{remedy}"
        )

    def at_least(self, n: int) -> int:
        """Return the first number of rows that works, from n on."""
        step = self._multiple()[0]
        return self._next_with_rank(-(-max(n, self._least()[0]) // step) * step, step)

    def spanned(self, n: int) -> int:
        """Return the greatest rank, up to the one that is wanted, for which n rows are enough."""
        can_be_drawn = n % self._multiple()[0] == 0

        def is_beyond(rank: int) -> bool:
            counts = replace(self, rank=rank)
            return counts._least()[0] > n or (can_be_drawn and not counts._has_rank(n))

        return bisect_left(range(1, self.rank + 1), True, key=is_beyond)

    def _multiple(self) -> tuple[int, str]:
        pairs = (2, "antithetic rows come in pairs") if self.antithetic else (1, "")
        return (self.points and self.points.multiple()) or pairs

    def _least(self) -> tuple[int, str]:
        needs = [least_exact_rows(self.rank, self.antithetic)]
        if self.points and (own := self.points.least_rows(self.rank, self.batches)):
            needs.append(own)
        return max(needs, key=lambda need: need[0])

    def _next_with_rank(self, n: int, step: int) -> int:
        if self._has_rank(n):
            return n
        low, high = n, 2 * n
        while not self._has_rank(high):
            low, high = high, 2 * high
        between = range(low, high + 1, step)
        return between[bisect_left(between, True, key=self._has_rank)]

    @one_blas_thread()
    def _has_rank(self, n: int) -> bool:
        """Try unscrambled points, whose columns can be collinear long after n has passed k."""
        points = self.points
        if not points or points.scramble or n > _TRIAL_ROWS or points.forced > _TRIAL_COLUMNS:
            return True
        needed = self.rank - (self.k - points.forced)
        if needed < 1:
            return True
        rows, trial = np.empty((1, n, points.forced)), replace(points, n=n)
        source = Antithetic(trial) if self.antithetic else trial
        source.fill(rows, Streams(0), Tile(range(1), range(n), 0, 0))
        centred = rows[0] - rows[0].mean(axis=0)
        variances = np.linalg.eigvalsh(centred.T @ centred)
        return bool(variances[-needed] > _THINNEST * variances[-1])
