"""Each figure of an output, with its standard error and its interval.

A figure's value always comes from all the rows pooled, since the mean of the batches' own
quantiles is biased, and no number of batches cures that. Its error is that of its linear part:
the sum over the rows of an *influence*, whose spread is measured between independent units.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.summary import merge_all
from rvdask.core.survival import Survival
from rvdask.estimates.independence import Independence
from rvdask.estimates.tally import Section

#: With fewer rows than this at or beyond a quantile, their spread says nothing of its error.
FEWEST_ROWS = 5
_FEW_UNITS = 64
#: The most skewness that a batch is taken to have from that of its rows.
_MOST_SKEW = 3.0
#: The error of an sd needs the fourth powers of the outputs' distances from their mean.
_LEAST_RANGE = 1e-70


@dataclass(frozen=True)
class Interval:
    """A figure, its standard error, and the ends of its confidence interval.

    All but ``value`` are NaN where the sample cannot tell them.
    """

    value: float
    se: float = math.nan
    low: float = math.nan
    high: float = math.nan


@dataclass(frozen=True, eq=False)
class ModelOutput:
    """One output of a model over a whole sample."""

    sections: Sequence[Section]
    independence: Independence
    confidence: float

    @cached_property
    def pooled(self) -> Section:
        pooled = merge_all(self.sections)
        if pooled.weight and 0 < (reach := np.ptp(pooled.survival.knots)) < _LEAST_RANGE:
            raise InputError(
                f"model's outputs differ by at most {reach:.3g}, and their errors can be measured "
                f"only from {_LEAST_RANGE:g}. Change their units, or return their logarithms."
            )
        return pooled

    @property
    def is_constant(self) -> bool:
        return len(self.pooled.survival.knots) == 1

    @property
    def may_hide_a_value(self) -> bool:
        """Whether a distribution's rows all gave one output, which says nothing of a rare other."""
        return bool(self.independence.design) and self.is_constant

    @cached_property
    def mean(self) -> Interval:
        mean, known = self.pooled.mean, self.independence
        if not known.units or self.may_hide_a_value:
            return Interval(mean)
        errors, counts = self._errors(lambda y: y - mean, lambda p: p.weight * (p.mean - mean))
        if not known.is_plain:
            return self._skewed(mean, errors, counts, lean=self._lean(mean))
        se = _length(errors, counts)
        return Interval(mean, se, mean - self._critical * se, mean + self._critical * se)

    @cached_property
    def sd(self) -> Interval:
        if self.may_hide_a_value:
            return Interval(0.0)
        mean, weight = self.pooled.mean, self.pooled.weight
        variance = self.pooled.squares_about(mean) / weight
        se = self._se(
            lambda y: (y - mean) ** 2 - variance,
            lambda part: part.squares_about(mean) - part.weight * variance,
        )
        kept = 1 - self._lost_degrees * float(self.pooled.moments.weight_squares) / weight**2
        sd = math.sqrt(variance / kept) if kept > 0 else math.nan
        se *= sd / (2 * variance) if variance else 1.0
        return Interval(sd, se, max(sd - self._critical * se, 0.0), sd + self._critical * se)

    def above(self, threshold: float) -> Interval:
        """Return the chance of exceeding a threshold, with Wilson's interval."""
        survival = self.pooled.survival
        chance = float(survival.at(threshold).above[0]) / survival.weight
        if chance in (0.0, 1.0):
            return self.never_or_always(chance)
        se = self._se_of_chance(threshold, least_rows=0.5)
        pull = (self._critical * se) ** 2 / (chance * (1 - chance))
        centre, reach = chance + pull / 2, math.hypot(self._critical * se, pull / 2)
        return Interval(chance, se, (centre - reach) / (1 + pull), (centre + reach) / (1 + pull))

    def quantile(self, level: float) -> Interval:
        """Return a quantile. Its interval is that of its level, inverted (Woodruff, 1952)."""
        quantile = self.pooled.survival.quantile
        value = quantile(level)
        if not self.independence.units or self.rows_beyond(level) < FEWEST_ROWS:
            return Interval(value)

        def ends(se: float) -> list[float]:
            return [quantile(level + sign * self._critical * se) for sign in (-1, 1)]

        # Evenly spread batches may by chance agree at one value, so its neighbours count too.
        first = self._se_of_chance(value, least_rows=1.0)
        nearby = [first, *(self._se_of_chance(end, least_rows=1.0) for end in ends(first))]
        low, high = ends(math.sqrt(np.mean(np.square(nearby))))
        return Interval(value, (high - low) / (2 * self._critical), low, high)

    def shortfall(self, level: float) -> Interval:
        """Return the mean beyond a quantile, as Rockafellar and Uryasev (2002) define it."""
        survival, tail = self.pooled.survival, 1 - level
        start = survival.quantile(level)
        excess = float(survival.at(start).excess[0]) / survival.weight
        value = start + excess / tail
        if not self.independence.units or self.rows_beyond(level) < FEWEST_ROWS:
            return Interval(value)
        errors, counts = self._errors(
            lambda y: (y - start).clip(min=0) - excess,
            lambda part: float(part.survival.at(start).excess[0]) - part.weight * excess,
        )
        row = self._row_weight(start) if self.independence.units == "rows" else 1.0
        return self._skewed(value, errors / tail, counts, row)

    def _skewed(
        self, value: float, errors: Array, counts: Array, row: float = 1.0, lean: float = 0.0
    ) -> Interval:
        """Return the interval of a figure whose error rests on a few rows of about one weight.

        A sample that lacks large values also seems precise. The interval allows for the few rows
        by Satterthwaite's degrees of freedom, and for their skewness by the first term of Cornish
        and Fisher's expansion. ``lean`` is a skewness that they are known to have at least.
        """
        if not (se := _length(errors, counts)):
            return Interval(value, 0.0, value, value)
        skew, kurtosis = (float(counts @ (errors / se) ** n) * row ** (n - 2) for n in (3, 4))
        degrees = 2 / max(kurtosis - 1 / self._units, 2 / (self._units - 1))
        t = float(special.stdtrit(degrees, (1 + self.confidence) / 2))
        less, more = (each * (2 * t**2 + 1) / 6 for each in (min(skew, lean), max(skew, lean)))
        if self._units > _FEW_UNITS:  # The near end comes in too, by at most half.
            less = more = skew * (2 * t**2 + 1) / 6
            return Interval(
                value, se, value - (t - min(less, t / 2)) * se, value + (t + max(more, -t / 2)) * se
            )
        return Interval(value, se, value - (t - min(less, 0)) * se, value + (t + max(more, 0)) * se)

    def _lean(self, mean: float) -> float:
        """Return the skewness of the mean of evenly spread batches, as their rows show it.

        Such a batch errs mostly by its one or two furthest rows. So a long tail makes the batches
        skewed, however many rows they have, and even if none of them happens to show it.
        """
        values, squares = self._squared.masses()
        if not (spread := _length(values - mean, squares / squares.sum())):
            return 0.0
        skew = float(squares @ ((values - mean) / spread) ** 3 / squares.sum())
        return float(np.clip(skew, -_MOST_SKEW, _MOST_SKEW)) / math.sqrt(self._units)

    def rows_beyond(self, level: float) -> float:
        """Return how many equal rows are worth those from a quantile to the nearer end (Kish)."""
        survival, squared = self.pooled.survival, self._squared
        value = survival.quantile(level)
        if level >= 0.5:
            weight, squares = (each.at(value).reached[0] for each in (survival, squared))
        else:
            weight, squares = (
                each.weight - each.at(value).above[0] for each in (survival, squared)
            )
        return float(weight**2 / squares) if squares > 0 else 0.0

    @property
    def _squared(self) -> Survival:
        return self.pooled.squared or self.pooled.survival

    @property
    def _lost_degrees(self) -> int:
        """What the sd's divisor lacks, so that an exact sample gives a weighted sum its own."""
        known, count = self.independence, self.pooled.moments.count
        if known.exact_rows:
            # No divisor suits both the spread within groups and that between them.
            return known.ddof * (1 if known.pooling else count // known.exact_rows)
        return int(known.is_plain and known.units != "pairs")

    @cached_property
    def _critical(self) -> float:
        """The standard errors from the middle of an interval to its end, by Student's t."""
        return float(special.stdtrit(self._units - 1, (1 + self.confidence) / 2))

    @property
    def _units(self) -> int:
        return self.independence.count if self.independence.units == "rows" else len(self.sections)

    def _errors(
        self, influence: Callable[[Array], Array], total: Callable[[Section], float]
    ) -> tuple[Array, Array]:
        """Return what the units add to a figure's error, and how much each square counts.

        ``influence`` has a mean of zero, and ``total`` gives its weighted sum over a section.
        """
        if self.independence.units == "rows":
            strata = [_deviations(section, influence) for section in self.sections]
            errors, counts = map(np.concatenate, zip(*strata, strict=True))
            return errors / self.pooled.weight, counts
        errors, counts = np.array([*map(total, self.sections)]), np.ones(len(self.sections))
        return errors / self.pooled.weight, counts * (self._units / (self._units - 1))

    def _se(self, influence: Callable[[Array], Array], total: Callable[[Section], float]) -> float:
        if not self.independence.units:
            return math.nan
        return _length(*self._errors(influence, total))

    def _se_of_chance(self, threshold: float, least_rows: float) -> float:
        survival = self.pooled.survival
        chance = float(survival.at(threshold).above[0]) / survival.weight
        se = self._se(
            lambda y: np.where(y > threshold, 1 - chance, -chance),
            lambda part: float(part.survival.at(threshold).above[0]) - part.weight * chance,
        )
        # Evenly spread batches may all have the same count, and are still no finer than a row.
        return max(se, least_rows * self._row_weight(threshold) / survival.weight)

    def _row_weight(self, threshold: float) -> float:
        """Return the typical weight of a row on the rarer side of a threshold, or else at it."""
        survival = self.pooled.survival
        there, squared = (each.at(threshold) for each in (survival, self._squared))
        if 0 < (below := survival.weight - there.above[0]) < there.above[0]:
            return float(max(self._squared.weight - squared.above[0], 0.0) / below)
        if there.above[0]:
            return float(squared.above[0] / there.above[0])
        return float(squared.reached[0] / there.reached[0]) if there.reached[0] else 0.0

    def never_or_always(self, chance: float) -> Interval:
        """Bound a chance that no row showed, by the rows that were drawn without any aim."""
        known = self.independence
        is_plain = known.units == "rows" and not self.pooled.squared
        if not (rows := self.pooled.moments.count * (1.0 if is_plain else known.plain_share)):
            return Interval(chance)
        reach = -math.expm1(math.log((1 - self.confidence) / 2) / rows)
        return Interval(chance, math.nan, max(chance - reach, 0.0), min(chance + reach, 1.0))


def _deviations(section: Section, influence: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Return the influence of a section's values about its own mean, and how much each counts."""
    values, weights = section.survival.masses()
    centre, count = weights @ influence(values) / section.weight, section.moments.count
    values, squares = (section.squared or section.survival).masses()
    return influence(values) - centre, squares * (count / (count - 1))


def _length(errors: Array, counts: Array) -> float:
    """Return the root of ``counts @ errors**2``, even if those squares would underflow."""
    largest = float(np.abs(errors).max())
    return largest * math.sqrt(counts @ (errors / largest) ** 2) if largest else 0.0
