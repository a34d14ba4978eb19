"""How many of n rows take each value of a discrete marginal.

Rounding n times the CDF gives the distribution, but leaves the mean and the sd a few units off. So
rows then move to a neighbouring value: singly for the mean, and in opposed pairs for the sd.
A single sample rounds to the nearest. Batches round by chance, or they would all share one error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices
from rvdask.core.errors import InputError
from rvdask.core.jit import kernel
from rvdask.univariate.families.discrete import MAX_VALUES
from rvdask.univariate.families.marginal import Marginal, quietly

#: A tail is left out where a sample has fewer rows than this in it, on average.
_TAIL_ROWS = 1e-3
#: The number of cheap moves in each direction from which pairs are made.
_CANDIDATES = 96
#: What a move costs beside its distance from the distribution, so that few moves are preferred.
_LEAST_COST = 1e-3
#: A boundary with a smaller variance of the rows below it stays as chance has rounded it.
_RARE = 2.0
_MOST_DRAWS = 100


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
            raise _constant(name, values[counts.argmax()], 1 - np.diff(cdf).max(), n)
        return cls(values[counts > 0], counts[counts > 0], float(np.diff(values).max()))

    @property
    def mean(self) -> float:
        return math.fsum(self.values * self.counts) / float(self.counts.sum())

    def sd(self, ddof: int) -> float:
        squares = math.fsum((self.values - self.mean) ** 2 * self.counts)
        return math.sqrt(squares / (self.counts.sum() - ddof))


@dataclass(frozen=True, eq=False)
class ChanceCounts:
    """The counts of a column in batches of n rows, whose average is n times the probabilities.

    Attributes
    ----------
    cdf
        The probability below each value, followed by 1.
    """

    values: Array
    cdf: Array
    mean: float
    sd: float
    n: int
    ddof: int

    @classmethod
    def of(cls, name: str, marginal: Marginal, n: int, ddof: int) -> ChanceCounts:
        values, cdf = _likely_values(name, marginal, n)
        if len(values) < 2:
            raise _constant(name, values[0], marginal.sd**2, n)
        return cls(values, np.maximum.accumulate(cdf), marginal.mean, marginal.sd, n, ddof)

    @cached_property
    def expected(self) -> Counts:
        """The average counts, in fractions of a row that add up without rounding."""
        below = np.rint(self.n * self.cdf * 1024) / 1024
        return Counts(self.values, np.diff(below), float(np.diff(self.values).max()))

    @cached_property
    def slack(self) -> tuple[float, float]:
        """The most that a batch's mean and its variance err, in units of the sd."""
        gap, centred = self.expected.gap, self.values - self.mean
        sums = gap if len(self._common) else np.ptp(centred)
        squares = 2 * (centred**2).max() + 2 * gap**2 + self.ddof * self.sd**2
        # The rest is for the tails that are left out.
        return 1.01 * sums / (self.n * self.sd), squares / ((self.n - self.ddof) * self.sd**2)

    def check_varies(self, name: str) -> None:
        """Refuse batches so short that some would have only one value."""
        mode = np.diff(self.cdf).argmax()
        beyond = max(self.cdf[mode], 1 - self.cdf[mode + 1]) * (1 + 1e-9)
        if self.n * beyond < 1:
            raise _constant(name, self.values[mode], beyond, self.n)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one batch's counts. Those beyond the `slack`, which are very rare, are redrawn."""
        standard = (self.values - self.mean) / self.sd
        for _ in range(_MOST_DRAWS):
            counts = self._rounded(rng)
            mean = counts @ standard / self.n
            variance = counts @ (standard - mean) ** 2 / (self.n - self.ddof)
            if abs(mean) < self.slack[0] and abs(variance - 1) < self.slack[1]:
                return counts
        raise InputError(
            f"With n={self.n}, no counts come near the sd of {self.sd:g} that a discrete marginal "
            "has. Use a larger n, or exact=False (--no-exact)."
        )

    def _rounded(self, rng: np.random.Generator) -> Array:
        """Round the counts by chance, and have the common values make up for what that does."""
        expected = self.n * self.cdf
        # Each row lies anywhere in its own nth of the distribution, so boundaries in one share it.
        rows = np.floor(expected)
        below = rows + (rng.random(len(rows))[rows.searchsorted(rows)] < expected - rows)
        if len(order := self._common):
            centred = self.values - self.mean
            effects = np.column_stack([np.diff(centred), np.diff(centred**2)])
            counts, squares = np.diff(below), (self.n - self.ddof) * self.sd**2
            lacking = np.array([-counts @ centred, squares - counts @ centred**2])
            variances = (expected * (1 - self.cdf))[1:-1]
            moved = below[1:-1][order]
            _make_up(
                moved, self.n, effects[order], variances[order], lacking, rng.random(len(order))
            )
            below[1:-1][order] = moved
        return np.diff(np.sort(below))

    @cached_property
    def _common(self) -> Indices:
        """The boundaries with many rows on both sides, least first, if those can tune the sums."""
        variances, gaps = (self.n * self.cdf * (1 - self.cdf))[1:-1], np.diff(self.values)
        order = np.argsort(variances, kind="stable")
        order = order[variances[order] >= _RARE]
        is_even = np.ptp(gaps) <= 1e-9 * gaps.max()
        return order if is_even and variances[order].sum() >= 2 * len(gaps) else order[:0]


@kernel
def _make_up(
    below: Array, n: int, effects: Array, variances: Array, lacking: Array, chances: Array
) -> None:
    """Move rows across boundaries until nothing is ``lacking`` from the sum or from the squares.

    Each boundary in turn takes its least-squares share of what is left, rounded by chance. That is
    linear in errors whose average is 0, and so adds no bias. The last minds only the sum.
    """
    grams = np.zeros((len(below) + 1, 3))
    for j in range(len(below) - 1, -1, -1):
        a, b = effects[j]
        grams[j] = grams[j + 1] + variances[j] * np.array([a * a, a * b, b * b])
    of_sum, of_squares = lacking
    for j in range(len(below)):
        (a, b), (aa, ab, bb) = effects[j], grams[j]
        share = of_sum / a
        if j < len(below) - 1:
            share = (a * bb - b * ab) * of_sum + (b * aa - a * ab) * of_squares
            share *= variances[j] / (aa * bb - ab * ab)
        rows = min(max(np.floor(chances[j] - share), -below[j]), n - below[j])
        below[j] += rows
        of_sum, of_squares = of_sum + rows * a, of_squares + rows * b
    for j in range(len(below) - 1, -1, -1):  # The last may have run out of rows.
        rows = min(max(np.trunc(-of_sum / effects[j, 0]), -below[j]), n - below[j])
        below[j] += rows
        of_sum += rows * effects[j, 0]


def _constant(name: str, value: float, chance_of_others: float, n: int) -> InputError:
    return InputError(
        f"With n={n}, every row of {name!r} would be {value:g}, and it would have no sd. Use at "
        f"least n={math.ceil(1 / chance_of_others)}, or exact=False (--no-exact)."
    )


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
