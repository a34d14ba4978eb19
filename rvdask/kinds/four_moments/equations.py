"""The equations for each curve's skewness and kurtosis, and Newton's step on them."""

from __future__ import annotations

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import kernel
from rvdask.core.power_sums import standardised

#: If only the skewness is wanted, the flare moves this much less readily than the tilt, and the
#: other way round if only the kurtosis is.
_FREE_DAMPING = 0.1
#: The longest step along each of a Jacobian's axes, in units of 1 plus the curve's own size.
_LONGEST_STEP = 0.6


def response_sums(values: Array, changes: Array, weights: Array | None) -> Array:
    """Return the sums of the values' powers 0 to 3, times their derivative in tilt and in flare.

    ``changes`` is from `curve.derivatives`, and the result is shaped (batches, k, 2, 4).
    """
    sums = np.zeros((len(values), 2, 4, values.shape[-1]))
    weights = np.empty((0, 0)) if weights is None else np.require(weights, None, ["C", "W"])
    _response_sums(values, changes, weights, sums)
    return np.moveaxis(sums, -1, 1)


@kernel
def _response_sums(values: Array, changes: Array, weights: Array, sums: Array) -> None:
    batches, count, k = values.shape
    for batch in range(batches):
        for which in range(2):
            total = sums[batch, which]
            for i in range(count):
                weight = weights[batch, i] if weights.size else 1.0
                for j in range(k):
                    y, change = values[batch, i, j], weight * changes[which, batch, i, j]
                    total[0, j] += change
                    total[1, j] += change * y
                    total[2, j] += change * y * y
                    total[3, j] += change * y * y * y


def _room(found: Array, wanted: Array) -> Array:
    """Return how far a kurtosis is above its least, at this skewness if that is wanted too."""
    return np.asarray(found[..., 1] + 2 - np.where(np.isnan(wanted[..., 0]), 0, found[..., 0] ** 2))


def residuals(found: Array, wanted: Array) -> Array:
    """Return errors of skewness and kurtosis, on unbounded scales nearly linear in a curve."""
    skew = np.arcsinh(found[..., 0]) - np.arcsinh(wanted[..., 0])
    kurtosis = np.log(_room(found, wanted) / _room(wanted, wanted)) / 2
    return np.where(np.isnan(wanted), 0.0, np.stack([skew, kurtosis], axis=-1))


def jacobian(responses: Array, mean: Array, sd: Array, found: Array, wanted: Array) -> Array:
    """Return the derivatives of `residuals` in the tilt and the flare, shaped (..., 2, 2).

    It takes the means of `response_sums`, and the `four_moments` of the same values.
    """
    z = standardised(responses, mean[..., None], sd[..., None]) / sd[..., None, None]
    skew, fourth = found[..., :1], found[..., 1:] + 3
    of_skew = 3 * (z[..., 2] - z[..., 0] - skew * z[..., 1])
    of_room = 4 * (z[..., 3] - skew * z[..., 0] - fourth * z[..., 1])
    of_room -= np.where(np.isnan(wanted[..., :1]), 0.0, 2 * skew * of_skew)
    rows = of_skew / np.hypot(1, skew), of_room / (2 * _room(found, wanted)[..., None])
    slopes = np.stack(rows, axis=-2)
    return np.where(np.isfinite(slopes) & ~np.isnan(wanted)[..., None], slopes, 0.0)


def step_of(jacobian: Array, wanted: Array, bends: Array, residual: Array) -> Array:
    """Return what to take from the tilts and flares ``bends``, to remove a residual.

    It is Newton's step, cut short along each singular axis by itself. Where one row holds both
    moments, the step along the weak axis is wild, and would crowd out the useful one.
    """
    ease = np.where(np.isnan(wanted), _FREE_DAMPING, 1.0) * (
        1 + np.abs(bends).max(-1, keepdims=True)
    )
    left, values, right = np.linalg.svd(jacobian * ease[..., None, :])
    along = (residual[..., None, :] @ left) * (values / (values**2 + 1e-20))[..., None, :]
    return np.asarray(ease * (along.clip(-_LONGEST_STEP, _LONGEST_STEP) @ right)[..., 0, :])
