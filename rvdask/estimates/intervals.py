"""Each figure of some outputs, with its standard error and its interval.

A figure's value always comes from all the rows pooled, since the mean of the batches' own
quantiles is biased, and no number of batches cures that. Its error is that of its linear part:
a sum over the rows, whose spread is measured between independent units.

The last axis of every array runs over the outputs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError
from rvdask.core.summary import merge_all
from rvdask.estimates.independence import Independence
from rvdask.estimates.pooled import AllValues, Sketches, pooled
from rvdask.estimates.powers import Powers, shifted
from rvdask.estimates.reweighting import FitSums
from rvdask.estimates.sections import Section

#: With fewer rows than this at or beyond a quantile, their spread says nothing of its error.
FEWEST_ROWS = 5
_FEW_UNITS = 64
#: The most skewness that a batch is taken to have from that of its rows.
_MOST_SKEW = 3.0
#: The error of an sd needs the fourth powers of the outputs' distances from their mean.
_LEAST_RANGE = 1e-70
#: A fit that leaves less than this share of a figure's variance has fixed that figure.
_ROUNDING = 1e-12


class Figure(NamedTuple):
    """One figure of each output. All but its value are NaN where the sample cannot tell them.

    Attributes
    ----------
    parts
        What each section adds to its error, by which two estimates are paired.
    grain
        The step in which single rows change it, if it changes in steps.
    """

    value: Array
    se: Array
    low: Array
    high: Array
    parts: Array
    grain: Array

    def take(self, outputs: slice | list[int]) -> Figure:
        return Figure(*(array[..., outputs] for array in self))

    def unless(self, is_unknown: Array | Mask) -> Figure:
        """Return it with no error where that is unknown."""
        return Figure(self.value, *(np.where(is_unknown, np.nan, each) for each in self[1:]))


class _Errors(NamedTuple):
    """The standard error of a mean, the skewness and kurtosis of its terms, and its parts."""

    se: Array
    skew: Array
    kurtosis: Array
    parts: Array


@dataclass(frozen=True, eq=False)
class ModelOutputs:
    """Some outputs of a model over a whole sample, whose ``total`` sections go by number."""

    sections: Mapping[int, Section]
    total: int
    independence: Independence
    confidence: float
    fit: FitSums | None = None

    def __post_init__(self) -> None:
        ranges = self.ranges
        if ((ranges > 0) & (ranges < _LEAST_RANGE)).any():
            raise InputError(
                f"model's outputs differ by at most {ranges[ranges > 0].min():.3g}, and their "
                f"errors can be measured only from {_LEAST_RANGE:g}. Change their units, or return "
                "their logarithms."
            )

    @cached_property
    def pooled(self) -> AllValues | Sketches:
        return pooled(list(self.sections.values()))

    @cached_property
    def ranges(self) -> Array:
        """The distance from each output's least value to its greatest."""
        return self.pooled.ends[1] - self.pooled.ends[0]

    @cached_property
    def mean(self) -> Figure:
        mean, (weighted, squared) = self._powers.mean, self._about_mean
        errors = self._errors(weighted[1], lambda: squared, lambda x: x - mean)
        if self.independence.is_plain:
            found = self._symmetric(mean, errors.se, errors.parts)
        else:
            found = self._skewed(mean, errors, lean=self._lean())
        return found.unless(self._may_hide_a_value)

    @cached_property
    def sd(self) -> Figure:
        (weighted, squared), whole = self._about_mean, self._powers
        variance = whole.weighted[2]
        errors = self._errors(
            weighted[2], lambda: squared[::2], lambda x: (x - whole.mean) ** 2, is_square=True
        )
        kept = 1 - self._lost_degrees * whole.squared[0, 0] / self._weight**2
        sd = np.sqrt(variance / self._weight / (kept if kept > 0 else math.nan))
        slope = _ratio(sd * self._weight, 2 * variance)
        errors = errors._replace(se=errors.se * slope, parts=errors.parts * slope)
        if self.fit:  # The heaviest rows are those furthest out, and a few may decide the error.
            found = self._skewed(sd, errors)
        else:
            found = self._symmetric(sd, errors.se, errors.parts)
        return found._replace(low=found.low.clip(min=0)).unless(self._may_hide_a_value)

    def above(self, threshold: float) -> Figure:
        """Return the chance of exceeding a threshold, with Wilson's interval."""
        at = np.full(len(self.ranges), threshold)
        chance, errors, grain = self._chance(at)
        is_certain = (threshold < self.pooled.ends[0]) | (threshold >= self.pooled.ends[1])
        chance = np.where(is_certain, chance.round(), chance)
        se = np.where(is_certain, np.nan, np.maximum(errors.se, grain / 2))
        pull = _ratio((self._critical * se) ** 2, chance * (1 - chance))
        centre, half = chance + pull / 2, np.hypot(self._critical * se, pull / 2)
        bound = self.independence.unseen_chance(
            self._powers.count, self.confidence, self.pooled.is_weighted
        )
        low, high = (centre - half) / (1 + pull), (centre + half) / (1 + pull)
        if self.pooled.is_weighted and self.independence.units == "batches":
            skewed = self._skewed(chance, errors)  # A few heavy rows may decide the error.
            low, high = np.minimum(low, skewed.low), np.maximum(high, skewed.high)
        low, high = (
            np.where(is_certain, chance - bound, low),
            np.where(is_certain, chance + bound, high),
        )
        return Figure(
            chance, se, low.clip(min=0), high.clip(max=1), self._placed(errors.parts), grain
        )

    def quantile(self, level: float) -> Figure:
        """Return a quantile. Its interval is that of its level, inverted (Woodruff, 1952)."""
        value = self._quantile(level)
        _, errors, grain = self._chance(value)

        def ends(se: Array) -> list[Array]:
            half = np.nan_to_num(self._critical * se)
            return [self.pooled.quantile(level + sign * half) for sign in (-1, 1)]

        se = np.maximum(errors.se, grain)
        if self.independence.units != "rows":
            # Evenly spread batches may by chance agree at one value, so its neighbours count too.
            nearby = [np.maximum(there.se, step) for _, there, step in map(self._chance, ends(se))]
            se = np.sqrt(np.mean(np.square([se, *nearby]), axis=0))
        low, high = ends(se)
        if (is_tied := low == value).any():  # Then the rows at the value may be too many by chance.
            _, there, step = self._chance(np.nextafter(value, -np.inf))
            se = np.where(is_tied, np.maximum(se, np.maximum(there.se, step)), se)
            low = ends(se)[0]
        slope = _ratio(high - low, 2 * self._critical * se)
        found = Figure(
            value, slope * se, low, high, slope * self._placed(errors.parts), slope * grain
        )
        return found.unless(self._is_unresolved(value, is_upper=level >= 0.5))

    def shortfall(self, level: float) -> Figure:
        """Return the mean beyond a quantile, as Rockafellar and Uryasev (2002) define it."""
        start, tail = self._quantile(level), 1 - level
        excess, top = self.pooled.excess(start), self.pooled.ends[1]
        unit = np.where(top > start, top - start, 1.0)  # In it, no power of a tiny tail underflows.

        def squared() -> Array:
            return np.concatenate([self._about_mean[1][:1], self.pooled.excess_powers(start, unit)])

        errors = self._errors(excess / unit, squared, lambda x: (x - start).clip(min=0) / unit)
        errors = errors._replace(se=errors.se * unit / tail, parts=errors.parts * unit / tail)
        if self.independence.units == "rows" and not self.fit:
            row = self._chance(start)[2] * self._weight
            errors = errors._replace(skew=errors.skew * row, kurtosis=errors.kurtosis * row**2)
        found = self._skewed(start + excess.sum(axis=0) / self._weight / tail, errors)
        is_unresolved = self._is_unresolved(start, is_upper=True)
        if (is_top := start == top).any():  # No row beyond it shows any error.
            is_unresolved = np.where(
                is_top & (self.quantile(level).low < start), True, is_unresolved
            )
        return found.unless(is_unresolved)

    def _symmetric(self, value: Array, se: Array, parts: Array) -> Figure:
        low, high = value - self._critical * se, value + self._critical * se
        return Figure(value, se, low, high, self._placed(parts), np.zeros(len(value)))

    def _skewed(self, value: Array, errors: _Errors, lean: Array | float = 0.0) -> Figure:
        """Return the interval of a figure whose error rests on a few rows of about one weight.

        A sample that lacks large values also seems precise. The interval allows for the few rows
        by Satterthwaite's degrees of freedom, and for their skewness by the first term of Cornish
        and Fisher's expansion. ``lean`` is a skewness that they are known to have at least.
        """
        se, skew, kurtosis, parts = errors
        degrees = 2 / np.maximum(kurtosis - 1 / self._units, 2 / max(self._units - 1, 1))
        t = special.stdtrit(degrees, (1 + self.confidence) / 2)
        pull = (2 * t**2 + 1) / 6
        if self._units > _FEW_UNITS:  # The near end comes in too, by at most half.
            down, up = t - np.minimum(skew * pull, t / 2), t + np.maximum(skew * pull, -t / 2)
        else:
            down = t - np.minimum(skew, lean).clip(max=0) * pull
            up = t + np.maximum(skew, lean).clip(min=0) * pull
        found = self._symmetric(value, se, parts)
        return found._replace(low=value - down * se, high=value + up * se)

    def _lean(self) -> Array:
        """Return the skewness of the mean of evenly spread batches, as their rows show it.

        Such a batch errs mostly by its one or two furthest rows. So a long tail makes the batches
        skewed, however many rows they have, and even if none of them happens to show it.
        """
        squared = self._powers.squared
        skew = _ratio(_ratio(squared[3], squared[2]), np.sqrt(squared[2] / squared[0]))
        return np.asarray(skew.clip(-_MOST_SKEW, _MOST_SKEW) / math.sqrt(self._units))

    def _errors(
        self,
        totals: Array,
        squared: Callable[[], Array],
        function: Callable[[Array], Array],
        is_square: bool = False,
    ) -> _Errors:
        """Return the errors of the mean of some ``function`` of the outputs.

        ``totals`` is its weighted sum over each section. ``squared`` gives the sums of its powers
        under the squares of the weights, from the 0th to the second or, for a skewness, the fourth.
        """
        weights, firsts, sizes = self._about_mean[0][0], *self._strata
        centres = np.add.reduceat(totals, firsts) / np.add.reduceat(weights, firsts)
        parts = (totals - weights * centres.repeat(sizes, axis=0)) / self._weight
        if not self.independence.units or self._units < 2:
            unknown = np.full(parts.shape[1], np.nan)
            return _Errors(unknown, unknown, unknown, np.full(parts.shape, np.nan))
        if self.fit:
            centred = function(self.fit.knots) - centres
            slopes, explained = self.fit.regressed(centred, is_square)
            parts -= np.array([self.fit.sections[i] for i in self.sections]) @ slopes / self._weight
        if self.independence.units == "rows":
            rows = np.add.reduceat([own.powers.count for own in self.sections.values()], firsts)
            sums = shifted(np.add.reduceat(squared(), firsts, axis=1), -centres)
            sums, scale = sums.swapaxes(1, 2) @ (rows / (rows - 1).clip(min=1)), 1 / self._weight
        else:  # The parts are scaled, or their powers might underflow.
            scale = np.abs(parts).max(axis=0)
            powers = _ratio(parts, scale) ** np.arange(5)[:, None, None]
            sums = powers.sum(axis=1) * (self._units / (self._units - 1))
        squares = sums[2].clip(min=0)
        third, fourth = _ratio(sums[3:], squares) if len(sums) > 3 else [squares * np.nan] * 2
        spread = np.sqrt(squares)
        if self.fit and self.independence.units == "rows":
            left = squares * (1 - 1 / self._units) - explained
            left = np.where(left > _ROUNDING * squares, left, 0.0)
            se = scale * np.sqrt(left * self.fit.inflation)
            return _Errors(se, *self.fit.skew_and_kurtosis(centred), parts)
        return _Errors(scale * spread, _ratio(third, spread), _ratio(fourth, squares), parts)

    def _chance(self, threshold: Array) -> tuple[Array, _Errors, Array]:
        """Return the chance of exceeding a threshold, its errors, and what one row adds to it.

        Evenly spread batches may all have the same count, and are still no finer than a row.
        """
        above, every = self.pooled.above(threshold), self._about_mean[1][0]
        squares = self.pooled.above(threshold, 2) if self.pooled.is_weighted else above
        errors = self._errors(
            above,
            lambda: np.array([every, squares, squares]),
            lambda x: np.where(x > threshold, 1.0, 0.0),
        )
        above, squares = above.sum(axis=0), squares.sum(axis=0)
        is_lower = (above > self._weight / 2) & (threshold >= self.pooled.ends[0])
        rarer = np.where(is_lower, self._weight - above, above)
        row = _ratio(np.where(is_lower, every.sum(axis=0) - squares, squares), rarer).clip(min=0)
        return above / self._weight, errors, row / self._weight

    def _is_unresolved(self, value: Array, is_upper: bool) -> Array:
        """Tell whether the rows from a value to one end are worth too few (Kish)."""
        if not self.independence.units or self._units < 2:
            return np.ones(len(value), bool)
        side = self.pooled.reached if is_upper else self.pooled.above
        weight = side(value).sum(axis=0)
        squares = side(value, 2).sum(axis=0) if self.pooled.is_weighted else weight
        if not is_upper:
            weight, squares = self._weight - weight, self._powers.squared[0] - squares
        return np.asarray(_ratio(weight**2, squares) < FEWEST_ROWS)

    def _quantile(self, level: float) -> Array:
        return self.pooled.quantile(np.full(len(self.ranges), level))

    def _placed(self, parts: Array) -> Array:
        """Return the parts by the sections' numbers. One whose rows were all left out adds 0."""
        placed = np.zeros((self.total, parts.shape[1]))
        placed[list(self.sections)] = parts
        return placed

    @cached_property
    def _powers(self) -> Powers:
        return merge_all(section.powers for section in self.sections.values())

    @cached_property
    def _about_mean(self) -> tuple[Array, Array]:
        """Each section's `Powers.about` the mean, shaped (powers, sections, outputs)."""
        own = [section.powers for section in self.sections.values()]
        steps = np.array([powers.mean for powers in own]) - self._powers.mean
        weighted = np.stack([powers.weighted for powers in own], axis=1)
        squared = np.stack([powers.squared for powers in own], axis=1)
        return shifted(weighted, steps), shifted(squared, steps)

    @cached_property
    def _strata(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The first section of each stratum, and how many it has."""
        strata = np.array(list(self.sections)) * (len(self.independence.strata) or 1) // self.total
        return np.unique(strata, return_index=True, return_counts=True)[1:]

    @property
    def _weight(self) -> float:
        return self._powers.weight

    @property
    def _may_hide_a_value(self) -> Array:
        """Whether a distribution's rows all gave one output, which says nothing of a rare other."""
        return np.asarray((self.ranges == 0) & bool(self.independence.design))

    @property
    def _lost_degrees(self) -> int:
        """What the sd's divisor lacks, so that an exact sample gives a weighted sum its own."""
        known = self.independence
        if known.exact_rows:
            # No divisor suits both the spread within groups and that between them.
            return known.ddof * (1 if known.pooling else known.size // known.exact_rows)
        return int(known.is_plain and known.units != "pairs")

    @cached_property
    def _critical(self) -> float:
        """The standard errors from the middle of an interval to its end, by Student's t."""
        return float(special.stdtrit(self._units - 1, (1 + self.confidence) / 2))

    @property
    def _units(self) -> int:
        return self._powers.count if self.independence.units == "rows" else len(self.sections)


def _ratio(above: Array, below: Array) -> Array:
    """Divide, and give 0 for a division by 0."""
    shape = np.broadcast_shapes(np.shape(above), np.shape(below))
    return np.divide(above, below, np.zeros(shape), where=below != 0)
