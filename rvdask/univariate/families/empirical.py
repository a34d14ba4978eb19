"""A column's own distribution: a curve near its sorted values that has the column's moments.

A job records the curve, so it goes through `smoothed` values, which thins the tails. It is then
read at slightly different probabilities, chiefly in the tails, until its moments are right again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import optimize, special

from rvdask.core.arrays import EPS, Array
from rvdask.core.survival import Survival
from rvdask.univariate.families.discrete import of_shares, tilted
from rvdask.univariate.families.marginal import Marginal
from rvdask.univariate.families.parameters import AGREEMENT, GivenParameters
from rvdask.univariate.families.tabulated import MASSES, Tabulated
from rvdask.univariate.quantile_table import KNOTS, STEP

#: A lone extreme value moves this share of the way to the next, so no rows pile up on the bound.
_INSET = 0.05
#: The powers of a normal value that make up a warp. The first two are a shift and a stretch, and
#: the last two reach only the few most extreme values.
_POWERS = np.array([0, 1, 4, 5, 20, 21])
#: How much an error of the mean, the sd, the skewness and the kurtosis counts, beside the warp.
_PRIORITIES = np.array([10, 10, 3, 3])
#: A warp may move the CDF by this much, beside the largest standard error of the column's own.
_MOST_MOVED = 0.005
#: A repeated value with at least this probability keeps it, whatever the warp.
_COMMON = 0.005
#: The digits of its step to which a knot is rounded, which halves the text of a job.
_DIGITS = 5
#: How far `smoothed` reaches. The second is for a column whose sd needs nearly all its range.
_REACHES = (0.95, 0.998)
#: A rounded curve leaves out the points that have less probability than this.
_NEGLIGIBLE = 1e-12
#: A search starts with short steps, and its differences are well above the knots' rounding.
_SEARCH = {"factor": 0.1, "epsfcn": 1e-10, "maxfev": 200}
#: How many distinct values are pooled, and how many rows must share a value for it to stay.
_NEIGHBOURS = 10
#: A short column still makes this many pools, as long as each has half of `_NEIGHBOURS`.
_LEAST_POOLS = 10
#: The levels of the points that stand for a pool.
_LEVELS = (np.arange(40) + 0.5) / 40
#: No single row weighs more than this, once a table's weights are scaled.
_HEAVIEST_ROW = 2.0


def empirical(given: GivenParameters) -> Marginal:
    """Return the marginal of recorded ``knots``, shifted and stretched to any other mean or sd."""
    if "knots" not in given.lists:
        raise given.refusal("is that of a column of data. Give the table as like, and no cv")
    knots = np.array(given.lists["knots"])
    fits = len(knots) % 2 and 5 <= len(knots) <= len(KNOTS)
    if not fits or (np.diff(knots) < 0).any() or knots[1] == knots[-2]:
        raise given.refusal("has knots that no job recorded. Leave them out, and give like")
    curve = Tabulated.through(knots)
    form = curve.form((float(knots[0]), float(knots[-1])))
    moments = given.default("mean", form.mean), given.default("sd", form.sd)
    is_own = _agree((form.mean, form.sd), moments)
    marginal = given.marginal(form, 0.0, 1.0) if is_own else given.placed(form)
    if "step" in given:
        marginal = _rounded(given, marginal.loc + marginal.scale * curve.points())
    return replace(marginal, description=marginal.description | given.lists)


def _rounded(given: GivenParameters, points: Array) -> Marginal:
    """Return a curve's points as multiples of ``step``, whose shares keep its mean and sd."""
    step, is_likely = given.positive("step"), MASSES > _NEGLIGIBLE
    values, places = np.unique(np.round(points[is_likely] / step) * step, return_inverse=True)
    shares = np.bincount(places, MASSES[is_likely]) / MASSES[is_likely].sum()
    found = tilted(values, shares, given["mean"], given["sd"])
    if found is None:
        raise given.refusal(f"has an sd too small for multiples of {step:g}. Raise it")
    return of_shares(given, values, found)


def knots_for(column: Survival, rows: int, mean: float, sd: float) -> list[float] | None:
    """Return the knots of a curve that is near a column and has its mean and sd, if any has.

    Its skewness and kurtosis are as near to the column's as a slight warp can bring them.
    """
    for reach in _REACHES:
        if (stand_in := smoothed(column, rows, reach)) is None:
            break
        curves = _WarpedCurves.of(column, stand_in, rows, mean, sd)
        with np.errstate(all="ignore"):  # A search may stray. What it finds is checked.
            for start in curves.four_moment_warp(), np.zeros(len(_POWERS)):
                knots = curves.knots(curves.placed(start), rounded=True)
                is_near = _distance(knots, stand_in) <= _MOST_MOVED + 0.5 / math.sqrt(rows)
                if is_near and _agree(Tabulated.through(knots).moments(), (mean, sd)):
                    return [float(knot) for knot in knots]
    return None


def _distance(knots: Array, column: Survival) -> float:
    """Return how far a column's CDF at a curve's inner knots is from the levels around them."""
    count = len(knots) // 2 - 1
    edges = special.ndtr((np.arange(-count, count + 2) - 0.5) * STEP)
    found = column.at(knots[1:-1])
    starts, ends = 1 - found.reached / column.weight, 1 - found.above / column.weight
    return float(np.maximum(starts - edges[1:], edges[:-1] - ends).max())


@dataclass(frozen=True, eq=False)
class _WarpedCurves:
    """The curves through one column, each of which has its own warp of the normal values.

    Attributes
    ----------
    edges
        The normal values halfway between the knots.
    limits
        The least and the greatest that each knot may be.
    wanted
        The column's own `_moments`.
    """

    quantiles: _Quantiles
    edges: Array
    limits: tuple[Array, Array]
    mean: float
    sd: float
    wanted: Array

    @classmethod
    def of(cls, real: Survival, column: Survival, rows: int, mean: float, sd: float) -> Self:
        values, weights = real.masses()
        wanted = np.r_[0, 0, _moments(values, weights / weights.sum(), mean, sd)[2:]]
        starts, ends = _levels_of(column)
        rarest = np.clip((ends - starts)[[0, -1]].min(), 1e-12, 1 / rows)
        count = math.ceil(-special.ndtri(rarest / 4) / STEP)
        edges = (np.arange(-count, count + 2) - 0.5) * STEP
        limits = _limits(column, rows, special.ndtr(edges))
        return cls(_Quantiles.of(column, rows), edges, limits, mean, sd, wanted)

    def four_moment_warp(self) -> Array:
        """Return a slight warp that nearly gives the curve all four moments."""
        # Each power costs the probability that it moves, and a little for moving at all.
        density = np.exp(-(self.edges**2) / 2) / math.sqrt(2 * math.pi)
        moved = density * np.abs(self.edges / self.edges[-1]) ** _POWERS[:, None]
        costs = 20 * moved.max(axis=1) + 0.01

        def residuals(warp: Array) -> Array:
            return np.concatenate([_PRIORITIES * self._errors(warp), costs * warp])

        start = np.zeros(len(_POWERS))
        found = optimize.leastsq(residuals, start, full_output=True, ftol=1e-3, **_SEARCH)
        return np.asarray(found[0])

    def placed(self, warp: Array) -> Array:
        """Return a warp, shifted and stretched until the curve has the mean and the sd."""

        def moved(by: Array) -> Array:
            return np.concatenate([warp[:2] + by, warp[2:]])

        def errors(by: Array) -> Array:
            return self._errors(moved(by))[:2]

        return moved(optimize.leastsq(errors, np.zeros(2), full_output=True, **_SEARCH)[0])

    def levels(self, warp: Array) -> Array:
        """Return the probabilities of the warped edges.

        The powers set the logarithm of each step's length, so that no warp can fold back.
        """
        steps = STEP * np.exp((warp[1:] @ self._slopes).clip(max=10))
        z = np.r_[0, np.cumsum(steps)]
        centre = z[len(z) // 2 - 1 : len(z) // 2 + 1].mean()
        return np.asarray(special.ndtr(z - centre + warp[0]))

    def knots(self, warp: Array, rounded: bool = False) -> Array:
        return np.asarray(self.quantiles.knots(self.levels(warp), rounded).clip(*self.limits))

    @cached_property
    def _slopes(self) -> Array:
        powers = np.diff((self.edges / self.edges[-1]) ** _POWERS[1:, None])
        return np.asarray(powers / STEP)

    def _errors(self, warp: Array) -> Array:
        points = Tabulated.through(self.knots(warp)).points()
        return _moments(points, MASSES, self.mean, self.sd) - self.wanted


def _limits(column: Survival, rows: int, levels: Array) -> tuple[Array, Array]:
    """Return the least and the greatest that each knot may be, if common values are to stay."""
    starts, ends = _levels_of(column)
    common = ends - starts >= max(_COMMON, 1.5 / rows)
    values = np.r_[-np.inf, column.knots[common], np.inf]
    least = values[np.searchsorted(starts[common], levels[1:])]
    most = values[1 + np.searchsorted(ends[common], levels[:-1], "right")]
    # Where two such values meet within a step, its knot lies between them.
    least, most = np.minimum(least, most), np.maximum(least, most)
    return np.r_[-np.inf, least, -np.inf], np.r_[np.inf, most, np.inf]


def _levels_of(column: Survival) -> tuple[Array, Array]:
    """Return the probability below each of a column's values, and that at or below it."""
    return 1 - column.reached / column.weight, 1 - column.above / column.weight


def _agree(found: tuple[float, float], wanted: tuple[float, float]) -> bool:
    error = np.abs(np.subtract(found, wanted)).max()
    return bool(error <= AGREEMENT / 2 * found[1] + 2 * EPS * abs(found[0]))


def _moments(values: Array, masses: Array, mean: float, sd: float) -> Array:
    """Return the errors of a mean and an sd, and then the skewness and kurtosis on like scales."""
    standard = (values - mean) / sd
    shift = (masses * standard).sum()
    centred = standard - shift
    squares = masses * centred**2
    variance, third, fourth = squares.sum(), (squares * centred).sum(), (squares * centred**2).sum()
    skew, kurtosis = third / variance**1.5, fourth / variance**2
    return np.array([shift, np.log(variance) / 2, np.arcsinh(skew), np.log(kurtosis)])


@dataclass(frozen=True, eq=False)
class _Quantiles:
    """A column's quantile function, in straight lines between ``values`` at ``levels``.

    ``integrals`` are those of its distance from ``median``, up to each level.
    """

    levels: Array
    values: Array
    median: float
    integrals: Array

    @classmethod
    def of(cls, column: Survival, rows: int) -> Self:
        """Put a lone value at the middle of its probability, and keep a repeated one level."""
        starts, ends = _levels_of(column)
        masses = ends - starts
        margins = np.minimum(masses, 1 / rows) / 2
        inner = np.column_stack([starts + margins, ends - margins]).ravel()
        levels = np.maximum.accumulate(np.r_[0.0, inner, 1.0])
        values = np.pad(np.repeat(column.knots, 2), 1, mode="edge")
        if masses[0] < 1.5 / rows:
            values[1:3] += _INSET * (values[3] - values[0])
        if masses[-1] < 1.5 / rows:
            values[-3:-1] -= _INSET * (values[-1] - values[-4])
        median = column.quantile(0.5)
        areas = np.diff(levels) * ((values[:-1] - median) + (values[1:] - median)) / 2
        return cls(levels, values, median, np.r_[0.0, np.cumsum(areas)])

    def knots(self, levels: Array, rounded: bool = False) -> Array:
        """Return the lower bound, the mean between each two levels, and the upper bound.

        Unlike a quantile, such a mean moves smoothly when the levels pass over a gap.
        """
        ends = np.maximum.accumulate(np.interp(levels, self.levels, self.values))
        at = np.searchsorted(self.levels, levels, "right") - 1
        heights = ((self.values[at] - self.median) + (ends - self.median)) / 2
        integrals = self.integrals[at] + (levels - self.levels[at]) * heights
        means = self.median + np.diff(integrals) / np.diff(levels).clip(min=1e-300)
        if rounded and np.isfinite(ends).all():
            places = _DIGITS - np.floor(np.log10(np.diff(ends).clip(min=1e-300))).astype(int)
            means = np.array(list(map(round, means.tolist(), places.tolist())))
        return np.concatenate([self.values[:1], means.clip(ends[:-1], ends[1:]), self.values[-1:]])


def smoothed(column: Survival, rows: int, reach: float) -> Survival | None:
    """Replace each run of neighbouring values by a curve inside it, with its mean and variance.

    A curve ends at most the share ``reach`` of the way from its mean to the run's ends. A value
    that many rows share stays as it is. Return None if there are too few to pool.
    """
    values, weights = column.masses()
    size = int(np.clip(rows // _LEAST_POOLS, _NEIGHBOURS // 2, _NEIGHBOURS))
    is_shared = (weights >= size * column.weight / rows) & (weights > _HEAVIEST_ROW)
    is_shared[len(column.knots) :] = False  # Each of these stands for many values of a sketch.
    rare = np.flatnonzero(~is_shared & (weights > 1e-12 * column.weight))
    rare = rare[np.argsort(values[rare], kind="stable")]
    pools = np.array_split(rare, max(len(rare) // size, 1)) if len(rare) > 2 else []
    curves = [_curve(values[i], weights[i], reach) for i in pools]
    points = np.concatenate([values[is_shared], *curves])
    shares = np.repeat([weights[i].sum() / len(_LEVELS) for i in pools], len(_LEVELS))
    return Survival.of(points, np.r_[weights[is_shared], shares]) if len(points) > 1 else None


def _curve(values: Array, weights: Array, reach: float) -> Array:
    """Return the quantiles of a beta distribution with nearly the moments of some values."""
    mean = np.average(values, weights=weights)
    below, above = reach * _far(mean - values), reach * _far(values - mean)
    if not (below and above):  # The values differ only by rounding.
        return np.full(len(_LEVELS), mean)
    room = 1 / np.average((values - mean) / below * (values - mean) / above, weights=weights)
    size, width = max(room - 1, 0.05), below + above
    quantiles = special.betaincinv(size * below / width, size * above / width, _LEVELS)
    return np.asarray(mean - below + width * quantiles)


def _far(distances: Array) -> float:
    """Return a distance that depends on all the positive ones, and is at most the largest."""
    if (largest := distances.max()) <= 0:
        return 0.0
    scaled = distances.clip(min=0) / largest
    return float(largest * np.sum(scaled**7) / np.sum(scaled**6))
