"""How many of n rows take each value of a discrete marginal.

Rounding n times the CDF gives the distribution, but leaves the mean and the sd a few units off. So
rows then move to a neighbouring value: singly for the mean, and in opposed pairs for the sd.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices
from rvdask.core.errors import InputError
from rvdask.kinds.marginals.families.discrete import MAX_VALUES
from rvdask.kinds.marginals.families.marginal import Marginal, quietly

#: A tail is left out where a sample has fewer rows than this in it, on average.
_TAIL_ROWS = 1e-3
#: The number of cheap moves in each direction from which pairs are made.
_CANDIDATES = 96
#: What a move costs beside its distance from the distribution, so that few moves are preferred.
_LEAST_COST = 1e-3


@dataclass(frozen=True, eq=False)
class Counts:
    """The rising values that a column has, and the rows that have each.

    Attributes
    ----------
    gap
        The spacing of the marginal's values: the widest, if they are uneven.
    """

    values: Array
    counts: Array
    gap: float

    @classmethod
    def of(cls, name: str, marginal: Marginal, n: int, ddof: int) -> Counts:
        """Return the counts whose mean, and then whose sd, are nearest to the marginal's."""
        values, cdf = _likely_values(name, marginal, n)
        moves = _Moves(values - marginal.mean, cdf, n, (n - ddof) * marginal.sd**2)
        while moves.improve_mean() or moves.improve_sd():
            pass
        counts = moves.counts.astype(np.float64)
        if np.count_nonzero(counts) < 2:
            raise InputError(
                f"With n={n}, every row of {name!r} would be {values[counts.argmax()]:g}, and it "
                f"would have no sd. Use at least n={math.ceil(1 / (1 - np.diff(cdf).max()))}, or "
                "exact=False (--no-exact)."
            )
        return cls(values[counts > 0], counts[counts > 0], float(np.diff(values).max()))

    @property
    def below(self) -> Array:
        """The rows below each value but the first."""
        return np.cumsum(self.counts)[:-1]

    @property
    def mean(self) -> float:
        return math.fsum(self.values * self.counts) / float(self.counts.sum())

    def sd(self, ddof: int) -> float:
        squares = math.fsum((self.values - self.mean) ** 2 * self.counts)
        return math.sqrt(squares / (self.counts.sum() - ddof))


def _likely_values(name: str, marginal: Marginal, n: int) -> tuple[Array, Array]:
    """Return the values that n rows may have, and the probability below each, followed by 1."""
    form = marginal.form
    with quietly():
        if form.atoms:
            values = np.array(form.atoms)
            ends = (values[:-1] + values[1:]) / 2
        else:
            first, last = form.at_normal(special.ndtri(_TAIL_ROWS / n) * np.array([1.0, -1.0]))
            if not last - first < MAX_VALUES:
                raise InputError(
                    f"The marginal of {name!r} spreads over more than {MAX_VALUES:,} values, which "
                    "is the limit of an exact sample. Use a continuous distribution, or "
                    "exact=False (--no-exact)."
                )
            values = first + np.arange(round(last - first) + 1.0)
            ends = values[:-1]
        return marginal.loc + values, np.r_[0.0, form.curves.cdf(ends, *form.arguments), 1.0]


class _Moves:
    """Counts, as rows move between neighbouring values.

    A move crosses a *boundary*, and is +1 upward or -1 downward. None takes the rows below a
    boundary further from their expected number than chance would.
    """

    def __init__(self, centred: Array, cdf: Array, n: int, squares: float) -> None:
        self._n, self._squares = n, squares
        self._gaps, self._square_gaps = np.diff(centred), np.diff(centred**2)
        below = np.maximum.accumulate(np.rint(n * cdf))
        self.counts = np.diff(below).astype(np.int64)
        self._surplus = (below - n * cdf)[1:-1]
        self._variance = (n * cdf * (1 - cdf))[1:-1].clip(min=0)
        self._sum = math.fsum(centred * self.counts)
        self._square_sum = math.fsum(centred**2 * self.counts)
        self._leeway = 1e-6 * self._gaps.min(initial=np.inf)

    def improve_mean(self) -> bool:
        """Make the cheapest move that brings the mean nearer, and tell whether there was one."""
        sign = -1 if self._sum > 0 else 1
        boundaries, _ = self._cheapest(sign)
        nearer = np.abs(self._sum + sign * self._gaps[boundaries]) < abs(self._sum) - self._leeway
        if nearer.any():
            self._move(boundaries[nearer.argmax()], sign)
        return bool(nearer.any())

    def improve_sd(self) -> bool:
        """Do the same for the sd, with two moves that leave the mean as near as it was."""
        (up, up_cost), (down, down_cost) = self._cheapest(1), self._cheapest(-1)
        sums = self._sum + self._gaps[up, None] - self._gaps[down]
        squares = self._square_sum + self._square_gaps[up, None] - self._square_gaps[down]
        gains = self._error(self._sum, self._square_sum) - self._error(sums, squares)
        is_one_row = (up[:, None] == down + 1) & (self.counts[up, None] < 2)
        useful = (np.abs(sums) <= abs(self._sum) + 1e-6 * self._leeway) & ~is_one_row
        useful &= gains > self._leeway**2 + 1e-13 * self._squares
        if not useful.any():
            return False
        costs = (up_cost[:, None] + down_cost).clip(min=0) + _LEAST_COST / self._n
        i, j = divmod(int(np.where(useful, gains / costs, 0.0).argmax()), len(down))
        self._move(up[i], 1)
        self._move(down[j], -1)
        return True

    def _error(self, sums: Array | float, squares: Array | float) -> Array:
        return np.asarray(np.abs(squares - sums**2 / self._n - self._squares))

    def _cheapest(self, sign: int) -> tuple[Indices, Array]:
        """Return boundaries that a row can cross, and what that adds to a chi-square distance."""
        boundaries = np.flatnonzero(self.counts[:-1] if sign > 0 else self.counts[1:])
        surplus, variance = self._surplus[boundaries], self._variance[boundaries]
        allowed = np.abs(surplus - sign) <= 2 + np.sqrt(variance)
        costs = ((1 - 2 * sign * surplus) / (variance + 0.25))[allowed]
        best = np.argsort(costs, kind="stable")
        if len(best) > _CANDIDATES:  # The cheapest are neighbours, and the sd needs distant ones.
            best = best[np.unique(np.geomspace(1, len(best), _CANDIDATES).astype(int)) - 1]
        return boundaries[allowed][best], costs[best]

    def _move(self, boundary: int, sign: int) -> None:
        self.counts[boundary] -= sign
        self.counts[boundary + 1] += sign
        self._surplus[boundary] -= sign
        self._sum += sign * self._gaps[boundary]
        self._square_sum += sign * self._square_gaps[boundary]
