"""The kernels that read tables over normal values, and that count values into such tables.

`read_quantiles` takes a run of one column through each step in turn. Loops that only fetch from a
table are kept apart from those that only compute, which can then use SIMD: four times as fast.
"""

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.jit import inline, kernel

#: Tables end here. One normal value in 8e14 lies beyond, and takes the last knot's quantile.
REACH = 8.0
#: The rows of a run, all of whose steps stay in the first-level cache.
_RUN = 256

Cells = NDArray[np.uint32]


@kernel
def read_quantiles(
    values: Array, knots: Array, spans: NDArray[np.int64], places: Array, slopes: Array
) -> None:
    """Do the work of `Tables.transform`, on rows shaped (count, k). ``slopes`` may be empty."""
    z, along, slope = np.empty(_RUN), np.empty(_RUN), np.empty(_RUN)
    cells, ends = np.empty(_RUN, np.uint32), np.empty((4, _RUN))
    for start in range(0, len(values), _RUN):
        rows = values[start : start + _RUN]
        count = len(rows)
        for j in range(values.shape[1]):
            table, steps = knots[spans[j, 0] :], spans[j, 1]
            for i in range(count):
                z[i] = rows[i, j]
            for i in range(count):
                cells[i], along[i] = _locate(z[i], steps)
            _fetch(count, table, cells, ends)
            _interpolate(count, ends, along, places[j], z, slope)
            for i in range(count):
                rows[i, j] = z[i]
            if slopes.size:
                unit = steps / (2 * REACH) * places[j, 1] * places[j, 5]
                for i in range(count):
                    slopes[start + i, j] = slope[i] * unit


@kernel
def interpolated(tables: Array, z: Array) -> Array:
    """Read tables shaped (batches, k, knots) at values shaped (batches, rows, k), linearly.

    The knots are evenly spread within `REACH`.
    """
    out, steps = np.empty(z.shape), tables.shape[2] - 1
    for batch in range(z.shape[0]):
        for i in range(z.shape[1]):
            for j in range(z.shape[2]):
                cell, along = _locate(z[batch, i, j], steps)
                left, right = tables[batch, j, cell], tables[batch, j, cell + np.uint32(1)]
                out[batch, i, j] = left + along * (right - left)
    return out


@kernel
def tallied(amounts: Array, z: Array, knots: int) -> Array:
    """Share each value's amount between its two knots, and sum: the transpose of `interpolated`."""
    tables = np.zeros((z.shape[0], z.shape[2], knots))
    for batch in range(z.shape[0]):
        for i in range(z.shape[1]):
            for j in range(z.shape[2]):
                cell, along = _locate(z[batch, i, j], knots - 1)
                tables[batch, j, cell] += (1.0 - along) * amounts[batch, i, j]
                tables[batch, j, cell + np.uint32(1)] += along * amounts[batch, i, j]
    return tables


@inline
def _locate(z: float, steps: int) -> tuple[np.uint32, float]:
    """Find the knot below a value, once within `REACH`, and how far along its step it lies."""
    half = steps / 2
    position = max(-REACH, min(REACH, z)) * (steps / (2 * REACH))
    whole = min(np.floor(position), half - 1.0)
    return np.uint32(np.int32(whole + half)), position - whole


@inline
def _fetch(count: int, table: Array, cells: Cells, ends: Array) -> None:
    """Fetch the value and the slope at the left end of each step, then those at its right."""
    for i in range(count):
        left, right = cells[i], cells[i] + np.uint32(1)
        ends[0, i], ends[1, i] = table[left, 0], table[left, 1]
        ends[2, i], ends[3, i] = table[right, 0], table[right, 1]


@inline
def _interpolate(
    count: int, ends: Array, along: Array, place: Array, out: Array, slope: Array
) -> None:
    """Evaluate Hermite's cubics and place them. The slopes are those of the unplaced cubics."""
    loc, scale, lower, upper = place[0], place[1], place[2], place[3]
    for i in range(count):
        t, left, right, rise = along[i], ends[1, i], ends[3, i], ends[2, i] - ends[0, i]
        cubic = left + right - 2.0 * rise
        square = rise - left - cubic
        value = ends[0, i] + t * (left + t * (square + t * cubic))
        out[i] = max(lower, min(upper, loc + scale * value))
        slope[i] = left + t * (2.0 * square + 3.0 * t * cubic)
