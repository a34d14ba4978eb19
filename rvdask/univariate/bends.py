"""Rising maps of a normal score, by which a marginal's values reach a mean and an sd.

A bend keeps the ranks. It grows with the steepness of the marginal, so a heavy tail is corrected
in its largest values. It has two unknowns, and is held as its moves at evenly spaced knots.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.univariate.quantile_kernel import REACH
from rvdask.univariate.quantile_table import Tables


def bend_shapes(tables: Tables, n: int, knots: int) -> Array:
    """Return the moves that change a mean and a variance most cheaply, shaped (k, knots, 2)."""
    z = np.linspace(-REACH, REACH, knots)
    reach = -special.ndtri(min(0.25 / n, 0.1))  # Few samples have a value further out.
    # The mean's move stops growing sooner, or the two would cancel in the farthest values.
    near, far = (tables.leverage(z.clip(-end, end)[:, None]).T for end in (0.7 * reach, reach))
    return np.stack([near, z * far**2], axis=-1)


def bends_at(shapes: Array, point: Array) -> tuple[Array, Array]:
    """Return the moves at the knots, and their derivatives in unknowns shaped (batches, k, 2).

    Small moves are those unknowns times the shapes. Large ones give way, so that the map rises.
    """
    middle, step = shapes.shape[1] // 2, 2 * REACH / (shapes.shape[1] - 1)
    rises = np.diff(shapes, axis=1) / step
    wanted = np.vecdot(rises, point[:, :, None])
    slope = np.exp(np.arcsinh(wanted))

    def from_middle(slopes: Array) -> Array:
        sums = np.insert(slopes * step, 0, 0.0, axis=2).cumsum(axis=2)
        return np.asarray(sums - sums[:, :, middle, None])

    at_middle = shapes[:, middle, None]
    derivatives = at_middle + from_middle((slope / np.hypot(1, wanted))[..., None] * rises)
    return np.vecdot(at_middle, point[:, :, None]) + from_middle(slope - 1), derivatives


def distortion_of(bends: Array) -> Array:
    """Return how far each bend moves a CDF."""
    z = np.linspace(-REACH, REACH, bends.shape[-1])
    return np.asarray(np.abs(special.ndtr(z + bends) - special.ndtr(z)).max(axis=-1))
