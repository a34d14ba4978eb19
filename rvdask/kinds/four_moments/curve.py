"""The rising curve that gives a standardised variable its skewness and kurtosis.

The logarithm of its slope at u is ``tilt u + flare h(u)``, where h is a hyperbola. So the curve
rises whatever the two numbers are, and cannot fold back as a cubic does. Of a normal value it
makes much the same distributions as Johnson's system, in one formula: the normal at (0, 0), a
lognormal without flare, two heavy tails with it, and bounded ones with a negative one, down to
two points in the limit.

Beyond a *taper* on either side, the slope also falls as the normal density does. That shortens a
heavy tail without piling it up, so that its last few rows are of like size.
"""

import math
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import inline, kernel
from rvdask.core.kernels import check_stack

#: The slope is linear between knots this far apart, and level beyond the last.
STEP, REACH = 1 / 8, 8.0
_KNOTS = round(2 * REACH / STEP) + 1
#: Where the hyperbola turns from a parabola into a line.
_WIDTH = 1.5


def straight_curves(k: int) -> Array:
    """Return k straight lines, each as its tilt, its flare, and its lower and upper taper."""
    return np.tile([0.0, 0.0, -REACH, REACH], (k, 1))


@dataclass(frozen=True, eq=False)
class PlacedCurves:
    """A curve for each variable, with its loc and scale in ``places``, and its sd before those."""

    curves: Array
    places: Array
    sd: Array

    def transform(self, values: Array, slopes: Array | None = None) -> None:
        """Bend C-contiguous values, shaped (..., k), in place. Fill any ``slopes``, in sds."""
        rows = values.reshape(1, -1, len(self.curves))
        if slopes is not None:
            slopes[...] = (derivatives(rows, self.curves[None])[2] / self.sd).reshape(values.shape)
        bend(rows, self.curves[None], self.places[None])


def bend(values: Array, curves: Array, places: Array) -> None:
    """Replace each of ``values``, shaped (batches, rows, k), with ``loc + scale * curve(value)``.

    ``curves`` is shaped (batches, k, 4), and ``places``, which holds loc and scale,
    (batches, k, 2). If both are of one batch, that serves them all.
    """
    check_stack(curves, values.shape[-1], 4)
    check_stack(places, values.shape[-1], 2)
    _bend(values, np.array(curves, order="C"), np.array(places, order="C"))


def derivatives(values: Array, curves: Array) -> Array:
    """Return the curves' derivatives in the tilt, in the flare and in the value, as a stack."""
    out = np.empty((3, *values.shape))
    _differentiate(values, np.array(curves, order="C"), out)
    return out


@kernel
def _bend(values: Array, curves: Array, places: Array) -> None:
    batches, count, k = values.shape
    slopes, tables = np.empty(_KNOTS), np.empty((k, _KNOTS + 1, 4))
    cells = np.empty(k, np.uint32)
    for batch in range(batches):
        if batch < len(curves):
            for j in range(k):
                _slopes(curves[batch, j], slopes)
                _tabulate(slopes, places[batch, j, 0], places[batch, j, 1], tables[j])
        for i in range(count):
            for j in range(k):
                cells[j] = _cell(values[batch, i, j])
            for j in range(k):
                values[batch, i, j] = _value(tables, j, cells[j], values[batch, i, j])


@kernel
def _differentiate(values: Array, curves: Array, out: Array) -> None:
    batches, count, k = values.shape
    slopes, tables = np.empty((3, _KNOTS)), np.empty((3, k, _KNOTS + 1, 4))
    by_tilt, by_flare, own = tables[0], tables[1], tables[2]
    for batch in range(batches):
        for j in range(k):
            _slopes(curves[batch, j], slopes[2])
            for knot in range(_KNOTS):
                u, slope = knot * STEP - REACH, slopes[2, knot]
                slopes[0, knot], slopes[1, knot] = slope * u, slope * _hyperbola(u)
            for which in range(3):
                _tabulate(slopes[which], 0.0, 1.0, tables[which, j])
        for i in range(count):
            for j in range(k):
                u = values[batch, i, j]
                cell = _cell(u)
                out[0, batch, i, j] = _value(by_tilt, j, cell, u)
                out[1, batch, i, j] = _value(by_flare, j, cell, u)
                out[2, batch, i, j] = own[j, cell, 2] + 2 * own[j, cell, 3] * (u - own[j, cell, 0])


@inline
def _hyperbola(u: float) -> float:
    return math.sqrt(_WIDTH * _WIDTH + u * u) - _WIDTH


@kernel
def _slopes(curve: Array, out: Array) -> None:
    """Find a curve's slope at each knot."""
    tilt, flare, lower, upper = curve[0], curve[1], curve[2], curve[3]
    for knot in range(_KNOTS):
        u = knot * STEP - REACH
        held = max(lower, min(upper, u))
        out[knot] = math.exp(tilt * u + flare * _hyperbola(u) - (u * u - held * held) / 2)


@kernel
def _tabulate(slopes: Array, loc: float, scale: float, table: Array) -> None:
    """Give each cell its knot nearest to 0, and the coefficients of a parabola about that.

    The slopes are summed outwards from 0, so that the values near it keep their digits. The first
    and the last cell are the straight lines beyond the knots.
    """
    middle = _KNOTS // 2
    for side in (-1, 1):
        value = 0.0
        for knot in range(middle, middle + side * (middle + 1), side):
            near, far = slopes[knot], slopes[max(0, min(knot + side, _KNOTS - 1))]
            cell = knot + (side > 0)
            table[cell, 0], table[cell, 1] = knot * STEP - REACH, loc + scale * value
            table[cell, 2], table[cell, 3] = scale * near, scale * side * (far - near) / (2 * STEP)
            value += side * STEP * (near + far) / 2


@inline
def _cell(u: float) -> np.uint32:
    position = u / STEP + (REACH / STEP + 1)
    position = position if position > 0.0 else 0.0  # NaN, too, must land in a cell.
    return np.uint32(np.int32(position if position < _KNOTS else _KNOTS))


@inline
def _value(tables: Array, j: int, cell: np.uint32, u: float) -> float:
    past = u - tables[j, cell, 0]
    value: float = tables[j, cell, 1] + past * (tables[j, cell, 2] + past * tables[j, cell, 3])
    return value
