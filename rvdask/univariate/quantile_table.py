"""Each distribution's map from a normal value, tabulated as a monotone cubic.

The knots are evenly spaced in the normal value, so the tails get as many as the middle and a
look-up needs no search. Values are kept unshifted, so that those near zero keep their digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import EPS, Array, frozen, reciprocal
from rvdask.univariate.families.marginal import NORMAL, Marginal, StandardForm, quietly
from rvdask.univariate.quantile_kernel import REACH, read_quantiles

#: The knots' spacing. It is that of a copula's correlation map, which reads the tables there.
STEP = 1 / 64
KNOTS = np.arange(-REACH / STEP, REACH / STEP + 1) * STEP
#: `SteppedQuantiles` ends sooner, since SciPy finds some discrete quantiles by summing up to them.
STEPS_REACH = 4.5
#: A table is refined until even half of its knots would give probabilities this close.
_ACCURACY = 1e-5
_REFINEMENTS = (1, 4, 16, 64)
#: More distinct forms than this start from fewer knots, to fit into memory.
_MANY_FORMS, _COARSE = 2048, (1 / 8, 1 / 4, 1 / 2)


def quantiles(form: StandardForm, z: Array) -> Array:
    """Return a form's quantiles at rising normal values that straddle 0, finite and rising.

    Where SciPy fails in a far tail, the last good value stands.
    """
    with quietly():
        values = z.copy() if form == NORMAL else form.at_normal(z).clip(*form.support)
    values[~np.isfinite(values)] = np.nan
    middle = len(z) // 2
    np.fmax.accumulate(values[middle:], out=values[middle:])
    np.fmin.accumulate(values[middle::-1], out=values[middle::-1])
    return values


def slopes_of(values: Array) -> Array:
    """Return fourth-order slopes for each step, limited so that the cubic is monotone (Hyman)."""
    rises = np.pad(np.diff(values), 2, mode="edge")
    before, after = rises[1:-2], rises[2:-1]
    slopes = (7 * (before + after) - rises[:-3] - rises[3:]) / 12
    return np.asarray(slopes.clip(0, 3 * np.minimum(before, after)))


def _error(values: Array, z: Array) -> float:
    """Return the error in probability with which the even knots predict the odd ones."""
    even, slopes = values[::2], slopes_of(values[::2])
    predicted = even[:-1] + np.diff(even) / 2 - np.diff(slopes) / 8
    miss = (np.abs(predicted - values[1::2]) - 8 * EPS * np.abs(predicted) - 1e-300).clip(min=0)
    mass = 2 * (z[1] - z[0]) * np.exp(-(z[1::2] ** 2) / 2) / np.sqrt(2 * np.pi)
    return float((miss / np.diff(even).clip(min=1e-300) * mass).max())


def leverage_of(slopes: Array, z: Array) -> Array:
    """Return how much steeper a map has grown in each tail than it is within one sd."""
    middle = len(z) // 2
    steep = np.maximum(slopes / (slopes[np.abs(z) <= 1].max() or np.inf), 1.0)
    np.maximum.accumulate(steep[middle:], out=steep[middle:])
    np.maximum.accumulate(steep[middle::-1], out=steep[middle::-1])
    return steep


@lru_cache(maxsize=2048)  # A job asks for each table three times, and may have 2,000 of them.
def table_of(form: StandardForm, first_tried: tuple[float, ...] = ()) -> Array:
    """Return the value, the slope and the leverage at each knot, shaped (knots, 3)."""
    if form.table is not None:
        return form.table
    for refinement in (*first_tried, *_REFINEMENTS):
        z = np.linspace(-REACH, REACH, round((len(KNOTS) - 1) * refinement) + 1)
        values = quantiles(form, z)
        if _error(values, z) <= _ACCURACY:
            break
    slopes = slopes_of(values)
    return frozen(np.column_stack([values, slopes, leverage_of(slopes, z)]))


def is_continuous(form: StandardForm) -> bool:
    """Tell whether a standard form is a table, or has no atom or gap to keep it from one."""
    if form.discrete:
        return False
    if form.table is not None:
        return True
    values = table_of(form)[:, 0]
    rises = np.diff(values)
    jumps = 1 + np.flatnonzero(rises[1:-1] > 2 * np.maximum(rises[:-2], rises[2:]))
    jumps = jumps[rises[jumps] > 1e-6 * np.ptp(values[len(values) // 4 : -len(values) // 4])]
    with quietly():
        left, right = (
            form.curves.cdf(values[jumps] + share * rises[jumps], *form.arguments)
            for share in (0.49, 0.51)
        )
    return not np.any((left == right) & (left > 1e-9) & (left < 1 - 1e-9))


@dataclass(frozen=True, eq=False)
class SteppedQuantiles:
    """A form that no cubic fits. SciPy is asked only between knots whose quantiles differ."""

    form: StandardForm
    values: Array

    @classmethod
    def of(cls, form: StandardForm) -> SteppedQuantiles:
        inner = quantiles(form, KNOTS[np.abs(KNOTS) <= STEPS_REACH + STEP])
        return cls(form, np.pad(inner, 1, constant_values=np.nan))

    def at_normal(self, z: Array) -> Array:
        """Return the quantiles that match normal values."""
        below = np.floor(z / STEP).astype(np.intp) + len(self.values) // 2
        below = below.clip(0, len(self.values) - 2)
        values = self.values[below]
        unknown = values != self.values[below + 1]
        points, repeats = np.unique(z[unknown].clip(-REACH, REACH), return_inverse=True)
        values[unknown] = self.form.at_normal(points)[repeats]
        return np.asarray(values)


@dataclass(frozen=True, eq=False)
class Tables:
    """The maps of all variables.

    Attributes
    ----------
    knots
        The tables of the distinct forms, end to end.
    spans
        Each variable's first knot, and its number of steps.
    places
        Each variable's loc, scale, bounds, mean and reciprocal sd.
    """

    knots: Array
    spans: NDArray[np.int64]
    places: Array

    @classmethod
    def of(cls, marginals: Sequence[Marginal | None], bounds: Array) -> Tables:
        """Tabulate distributions, whose values are to be kept within ``bounds``, shaped (2, k).

        The values of a variable whose distribution is None are of no use.
        """
        forms = [marginal.form if marginal else NORMAL for marginal in marginals]
        distinct = dict.fromkeys(forms)
        tabulate = (
            table_of if len(distinct) <= _MANY_FORMS else partial(table_of, first_tried=_COARSE)
        )
        tables = {form: tabulate(form) for form in distinct}
        starts = dict(zip(tables, np.cumsum([0, *map(len, tables.values())]), strict=False))
        spans = [(starts[form], len(tables[form]) - 1) for form in forms]
        rows = [(m.loc, m.scale, m.mean, m.sd) if m else (0.0,) * 4 for m in marginals]
        loc, scale, mean, sd = np.array(rows).T
        places = np.column_stack([loc, scale, *bounds, mean, reciprocal(sd)])
        return cls(np.concatenate(list(tables.values())), np.array(spans, np.int64), places)

    @property
    def bounds(self) -> Array:
        return self.places[:, 2:4].T

    def leverage(self, z: Array) -> Array:
        """Return each variable's `leverage_of` at normal values, shaped (..., k)."""
        first, steps = self.spans.T
        position = z.clip(-REACH, REACH) * (steps / (2 * REACH))
        below = np.minimum(np.floor(position), steps / 2 - 1)
        knot = first + steps // 2 + below.astype(np.int64)
        left, right = self.knots[knot, 2], self.knots[knot + 1, 2]
        return np.asarray(left + (position - below) * (right - left))

    def transform(self, values: Array, slopes: Array | None = None) -> None:
        """Turn C-contiguous normal values, shaped (..., k), into their marginals' in place.

        Any ``slopes`` are filled with the derivatives, in units of each variable's sd.
        """
        # A cluster may hand arrays over read-only, and the kernel would be compiled again.
        knots, places = np.require(self.knots, None, "W"), np.require(self.places, None, "W")
        spans, k = np.require(self.spans, None, "W"), len(places)
        slopes = np.empty(0) if slopes is None else slopes
        read_quantiles(values.reshape(-1, k), knots, spans, places, slopes.reshape(-1, k))
