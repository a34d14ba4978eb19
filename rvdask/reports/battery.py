"""The battery of tests on a sample's scores: which are made, and their p-values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import Literal, TypeVar, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rvdask.core.arrays import Array
from rvdask.reports.ecdf import Series

Kind = Literal["mean", "correlation", "marginal", "sum", "difference", "sum_of_squares"]
KINDS: tuple[Kind, ...] = get_args(Kind)
Item = TypeVar("Item")

#: The most pairs that are summed, subtracted and squared. That is every pair of 7 variables.
MOST_PAIRS = 21
#: The numbers of leading variables whose sums and sums of squares are tested, beside that of all.
_GROUP_SIZES = (3, 5, 10, 20, 50)
#: The most rows that need the exact CDF. Beyond, the corrected limiting one is within 1e-4 of it.
_EXACT_KS_ROWS = 200


@dataclass(frozen=True)
class Outcome:
    """One test's outcome. It is ``forced`` if it is perfect by construction, and tests nothing."""

    kind: Kind
    components: tuple[str, ...]
    statistic: float
    pvalue: float
    forced: bool = False

    @property
    def prob_better(self) -> float:
        """The chance that a truly random sample does better."""
        return 1 - self.pvalue

    def __str__(self) -> str:
        return f"{self.kind.replace('_', ' ')} of {self.members()}"

    def members(self, shown: Callable[[str], str] = str) -> str:
        """Return the variables, or the first and the last of many."""
        names = list(map(shown, self.components))
        return f"{names[0]} ... {names[-1]} ({len(names):,})" if names[3:] else ", ".join(names)


def spread_evenly(items: Sequence[Item], most: int) -> list[Item]:
    """Return all the items, or ``most`` of them at even steps.

    >>> spread_evenly(range(9), 3)
    [0, 4, 8]
    """
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(place)] for place in places]


@dataclass(frozen=True)
class Selection:
    """The series that are tested: ``singles`` marginals, then sums of the joint scores."""

    singles: int
    pairs: list[tuple[int, ...]]
    groups: list[tuple[int, ...]]

    @classmethod
    def of(cls, singles: int, joint: int) -> Selection:
        """Choose every pair if there are few, else some neighbours, and the leading groups."""
        few = math.comb(joint, 2) <= MOST_PAIRS
        pairs: list[tuple[int, ...]]
        pairs = list(combinations(range(joint), 2) if few else pairwise(range(joint)))
        sizes = [size for size in _GROUP_SIZES if size < joint]
        if joint > 2:
            sizes.append(joint)
        return cls(singles, spread_evenly(pairs, MOST_PAIRS), [tuple(range(v)) for v in sizes])

    @property
    def entries(self) -> list[tuple[Kind, tuple[int, ...]]]:
        """Each series' kind, and the columns of the scores that it is made of."""
        entries: list[tuple[Kind, tuple[int, ...]]]
        entries = [("marginal", (j,)) for j in range(self.singles)]
        entries += [("sum", members) for members in self.pairs + self.groups]
        entries += [("difference", pair) for pair in self.pairs]
        return entries + [("sum_of_squares", members) for members in self.pairs + self.groups]

    def series(self, single: Array, joint: Array) -> Iterator[Series]:
        """Yield each entry's values, from scores that are shaped (columns, rows)."""
        squares = joint**2
        for kind, members in self.entries:
            if kind == "marginal":
                yield single[members[0]], None
            elif kind == "difference":
                yield (joint[members[0]] - joint[members[1]]) * math.sqrt(0.5), None
            elif kind == "sum":
                yield _total(joint, members) * len(members) ** -0.5, None
            else:
                yield np.sqrt(_total(squares, members)), len(members)


def _total(columns: Array, members: tuple[int, ...]) -> Array:
    total: Array = columns[members[0]] + columns[members[1]]
    for member in members[2:]:
        total += columns[member]
    return total


def mean_pvalue(mean: ArrayLike, count: float) -> Array:
    """Return the two-sided p-values of means of standard normal values."""
    return np.asarray(2 * special.ndtr(-np.abs(mean) * math.sqrt(count)))


def student_pvalue(mean: ArrayLike, count: float) -> Array:
    """Return the two-sided p-values of means that are given in the sample's own sd."""
    return np.asarray(2 * special.stdtr(max(count - 1, 1), -np.abs(mean) * math.sqrt(count - 1)))


def variance_pvalue(mean_square: Array, count: float) -> Array:
    """Return the two-sided p-values of the mean squares of standard normal values."""
    tails = special.chdtr(count, count * mean_square), special.chdtrc(count, count * mean_square)
    return np.asarray(2 * np.minimum(*tails))


def uniform_variance_pvalue(mean_square: Array, count: float) -> Array:
    """Return cautious two-sided p-values of the mean squares of uniform values of sd 1.

    A square has the variance 0.8, and is more skewed than a normal value and less than a gamma.
    """
    normal = mean_pvalue(mean_square - 1, count / 0.8)
    return np.maximum(normal, variance_pvalue(mean_square, 2.5 * count))


def correlation_pvalue(corr: Array, count: float) -> Array:
    """Return the two-sided p-values of correlations between independent normal columns."""
    if count <= 2:
        return np.ones(corr.shape)
    # Student's t test with n - 2 degrees of freedom, in a form that is safe at a correlation of 1.
    return np.asarray(special.betaincc(0.5, count / 2 - 1, (corr**2).clip(max=1)))


def fisher_pvalue(corr: Array, target: Array, count: float) -> Array:
    """Return the two-sided p-values that correlations would have in normal rows, by Fisher's z."""
    found, wanted = (np.arctanh(each.clip(-1 + 1e-9, 1 - 1e-9)) for each in (corr, target))
    return mean_pvalue(found - wanted, max(count - 3, 0))


def ks_pvalue(distances: Array, count: float) -> Array:
    """Return the p-values of Kolmogorov-Smirnov distances."""
    if count <= _EXACT_KS_ROWS:
        from scipy import stats  # It takes a second or two to import.

        return np.asarray(stats.kstwo.sf(distances, max(round(count), 1)))
    root = math.sqrt(count)
    z = root * distances
    return np.asarray(special.kolmogorov(z + 1 / (6 * root) + (z - 1) / (4 * count)))


def spectrum_pvalue(eigenvalues: Array, count: float) -> float:
    """Bound the chance that N(0, I) rows have a covariance whose eigenvalues stray so far.

    The singular values of a Gaussian m x k matrix lie within ``sqrt(m) +- (sqrt(k) + t)``, but
    for a chance of ``2 exp(-t**2 / 2)`` (Davidson and Szarek).
    """
    stray = np.abs(np.sqrt(eigenvalues.clip(min=0)) - 1).max() * math.sqrt(max(count - 1, 0))
    return min(2 * math.exp(-(max(stray - math.sqrt(len(eigenvalues)), 0) ** 2) / 2), 1.0)
