"""The kernel that reads the quantile tables.

It takes a run of one column through each step in turn. Loops that only fetch from a table are
kept apart from those that only compute, which can then use SIMD: four times as fast in all.
"""

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.jit import fast_kernel, inline, kernel

#: Tables end here. One normal value in 8e14 lies beyond, and takes the last knot's quantile.
REACH = 8.0
#: The rows of a run, all of whose steps stay in the first-level cache.
_RUN = 256

Cells = NDArray[np.uint32]


@kernel
def transform(
    values: Array,
    knots: Array,
    spans: NDArray[np.int64],
    places: Array,
    warp: Array,
    reaches: Array,
    weights: Array,
    derivatives: Array,
) -> None:
    """Do the work of `Tables.transform`."""
    z, along, slope = np.empty(_RUN), np.empty(_RUN), np.empty(_RUN)
    leverage, stretch = np.empty(_RUN), np.empty(_RUN)
    cells, ends = np.empty(_RUN, np.uint32), np.empty((4, _RUN))
    for batch in range(values.shape[0]):
        for start in range(0, values.shape[1], _RUN):
            rows = values[batch, start : start + _RUN]
            count = len(rows)
            for j in range(values.shape[2]):
                table, steps = knots[spans[j, 0] :], spans[j, 1]
                a, b = warp[batch, j, 0], warp[batch, j, 1]
                for i in range(count):
                    z[i] = rows[i, j]
                _locate(count, z, reaches[batch], steps, cells, along)
                _leverages(count, table, cells, along, leverage)
                for i in range(count):
                    stretch[i] = z[i] * leverage[i] * leverage[i]
                    z[i] += a * leverage[i] + b * stretch[i]
                _locate(count, z, REACH, steps, cells, along)
                _fetch(count, table, cells, ends)
                _interpolate(count, ends, along, places[j], z, slope)
                for i in range(count):
                    rows[i, j] = z[i]
                if weights.size:
                    for i in range(count):
                        slope[i] *= weights[batch, start + i]
                sums = derivatives[batch, j]
                _add_derivatives(count, z, slope, leverage, stretch, places[j], steps, sums)


@inline
def _locate(count: int, z: Array, limit: float, steps: int, cells: Cells, along: Array) -> None:
    """Find the knot below each value, once within the limit, and how far along its step it lies."""
    half, per_unit = steps / 2, steps / (2 * REACH)
    for i in range(count):
        position = max(-limit, min(limit, z[i])) * per_unit
        whole = min(np.floor(position), half - 1.0)
        cells[i], along[i] = np.int32(whole + half), position - whole


@inline
def _leverages(count: int, table: Array, cells: Cells, along: Array, out: Array) -> None:
    for i in range(count):
        left, right = table[cells[i], 2], table[cells[i] + np.uint32(1), 2]
        out[i] = left + along[i] * (right - left)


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
    """Evaluate Hermite's cubics and place them. The slopes, for a Jacobian, are only linear."""
    loc, scale, lower, upper = place[0], place[1], place[2], place[3]
    for i in range(count):
        t, left, right, rise = along[i], ends[1, i], ends[3, i], ends[2, i] - ends[0, i]
        cubic = left + right - 2.0 * rise
        square = rise - left - cubic
        value = ends[0, i] + t * (left + t * (square + t * cubic))
        out[i] = max(lower, min(upper, loc + scale * value))
        slope[i] = left + t * (right - left)


@fast_kernel
def _add_derivatives(
    count: int,
    values: Array,
    slope: Array,
    shift: Array,
    stretch: Array,
    place: Array,
    steps: int,
    sums: Array,
) -> None:
    scale, mean, per_sd = place[1], place[4], place[5]
    mean_a = mean_b = square_a = square_b = 0.0
    for i in range(count):
        by_a, by_b, centred = slope[i] * shift[i], slope[i] * stretch[i], values[i] - mean
        mean_a += by_a
        mean_b += by_b
        square_a += by_a * centred
        square_b += by_b * centred
    unit = steps / (2 * REACH) * scale * per_sd
    sums[0, 0] += unit * mean_a
    sums[0, 1] += unit * mean_b
    sums[1, 0] += unit * per_sd * square_a
    sums[1, 1] += unit * per_sd * square_b
