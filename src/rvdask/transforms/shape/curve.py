"""The rising curve that gives a standardised variable its skewness and kurtosis.

The logarithm of its slope at u is ``tilt u + flare h(u)``, where h is a hyperbola. So the curve
rises whatever the two numbers are, and cannot fold back as a cubic does. Of a normal value it
makes much the same distributions as Johnson's system, in one formula: the normal at (0, 0), a
lognormal without flare, two heavy tails with it, and bounded shapes with a negative one, down to
two points in the limit.

Beyond a *taper* on either side, the slope also falls as the normal density does. That shortens a
heavy tail without piling it up, so that its last few rows are of like size.
"""

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import inline, kernel

#: The slope is linear between knots this far apart, and level beyond the last.
STEP, REACH = 1 / 8, 8.0
_CELLS = round(2 * REACH / STEP)
#: Where the hyperbola turns from a parabola into a line.
_WIDTH = 1.5


def plain_curves(k: int) -> Array:
    """Return k straight lines, each as its tilt, its flare, and its lower and upper taper."""
    return np.tile([0.0, 0.0, -REACH, REACH], (k, 1))


def bend(values: Array, curves: Array, places: Array) -> None:
    """Replace each of ``values``, shaped (batches, rows, k), with ``loc + scale * curve(value)``.

    ``curves`` is shaped (batches, k, 4), and ``places``, which holds loc and scale,
    (batches, k, 2). A stack of one serves every batch.
    """
    _bend(values, np.array(curves, order="C"), np.array(places, order="C"))


def derivatives(values: Array, curves: Array) -> Array:
    """Return the curves' derivatives in the tilt, in the flare and in the value, as a stack."""
    out = np.empty((3, *values.shape))
    _differentiate(values, np.array(curves, order="C"), out)
    return out


@kernel
def _bend(values: Array, curves: Array, places: Array) -> None:
    batches, count, k = values.shape
    tables = np.empty((k, _CELLS + 1, 2))
    for batch in range(batches):
        place = places[batch % len(places)]
        for j in range(k if batch < len(curves) else 0):
            _tabulate(curves[batch, j], tables[j])
        for i in range(count):
            for j in range(k):
                cell, inside, beyond = _locate(values[batch, i, j])
                value = _read(tables, j, cell, inside, beyond)[0]
                values[batch, i, j] = place[j, 0] + place[j, 1] * value


@kernel
def _differentiate(values: Array, curves: Array, out: Array) -> None:
    batches, count, k = values.shape
    tables = np.empty((3, k, _CELLS + 1, 2))
    by_tilt, by_flare, own = tables[0], tables[1], tables[2]
    for batch in range(batches):
        for j in range(k):
            _tabulate(curves[batch, j], own[j])
            for knot in range(_CELLS + 1):
                u, slope = knot * STEP - REACH, own[j, knot, 1]
                by_tilt[j, knot, 1], by_flare[j, knot, 1] = slope * u, slope * _hyperbola(u)
            _integrate(by_tilt[j])
            _integrate(by_flare[j])
        for i in range(count):
            for j in range(k):
                cell, inside, beyond = _locate(values[batch, i, j])
                out[0, batch, i, j] = _read(by_tilt, j, cell, inside, beyond)[0]
                out[1, batch, i, j] = _read(by_flare, j, cell, inside, beyond)[0]
                out[2, batch, i, j] = _read(own, j, cell, inside, beyond)[1]


@inline
def _hyperbola(u: float) -> float:
    return float(np.sqrt(_WIDTH * _WIDTH + u * u)) - _WIDTH


@kernel
def _tabulate(curve: Array, table: Array) -> None:
    """Fill a table with the value and the slope at each knot."""
    tilt, flare, lower, upper = curve[0], curve[1], curve[2], curve[3]
    for knot in range(_CELLS + 1):
        u = knot * STEP - REACH
        held = max(lower, min(upper, u))
        table[knot, 1] = np.exp(tilt * u + flare * _hyperbola(u) - (u * u - held * held) / 2)
    _integrate(table)


@kernel
def _integrate(table: Array) -> None:
    """Sum a table's slopes outwards from 0, so that the values near it keep their digits."""
    middle = _CELLS // 2
    table[middle, 0] = 0.0
    for i in range(middle):
        up, down = middle + i, middle - i
        table[up + 1, 0] = table[up, 0] + STEP / 2 * (table[up, 1] + table[up + 1, 1])
        table[down - 1, 0] = table[down, 0] - STEP / 2 * (table[down, 1] + table[down - 1, 1])


@inline
def _locate(u: float) -> tuple[np.uint32, float, float]:
    """Return a value's cell, how far it lies past that cell's knot, and how far off the table."""
    held = u if u > -REACH else -REACH  # NaN, too, must land in a cell.
    held = held if held < REACH else REACH
    cell = min(np.int32((held + REACH) / STEP), _CELLS - 1)
    return np.uint32(cell), held - (cell * STEP - REACH), u - held


@inline
def _read(
    tables: Array, j: int, cell: np.uint32, inside: float, beyond: float
) -> tuple[float, float]:
    """Return the value and the slope of table j."""
    left = tables[j, cell, 1]
    slope = left + (tables[j, cell + np.uint32(1), 1] - left) * (inside / STEP)
    return tables[j, cell, 0] + (left + slope) * (inside / 2) + slope * beyond, slope
