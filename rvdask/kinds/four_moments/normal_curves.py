"""The curves that give a *normal* variable a skewness and kurtosis. A sample's fit starts there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy import special

from rvdask.copula.hermite import SmoothCorrelationMap, map_of_curves
from rvdask.core import newton
from rvdask.core.arrays import Array, Mask
from rvdask.core.power_sums import four_moments, power_sums
from rvdask.kinds.four_moments.curve import (
    REACH,
    STEP,
    PlacedCurves,
    bend,
    derivatives,
    straight_curves,
)
from rvdask.kinds.four_moments.equations import jacobian, residuals, response_sums, step_of

#: A tail is tapered if its last row would hold more than this share of the fourth moment,
_MOST_SHARE = 0.05
#: and if the curve is this many times as steep there as in the middle.
_HEAVY = 1.5
#: The most rows that lie beyond a taper.
_TAIL_ROWS = 20


@dataclass(frozen=True, eq=False)
class NormalCurves:
    """The curve of each variable, its values' mean and sd, and whether its fit succeeded."""

    curves: Array
    mean: Array
    sd: Array
    solved: Mask

    @classmethod
    def of(cls, wanted: Array, n: int | None = None) -> NormalCurves:
        """Fit (k, 2) skewnesses and kurtoses. For n exact rows, heavy tails are tapered."""
        untapered = cls._fitted(wanted, straight_curves(len(wanted)))
        if n is None or np.array_equal(tapered := untapered._tapered(wanted, n), untapered.curves):
            return untapered
        return cls._fitted(wanted, tapered)

    @classmethod
    @np.errstate(all="ignore")  # A step that goes astray gives NaN, and is taken back.
    def _fitted(cls, wanted: Array, start: Array) -> NormalCurves:
        nodes, weights = _quadrature()
        best, least = start.copy(), np.full(len(start), np.inf)

        def evaluate(point: Array) -> newton.Trial:
            curves = np.hstack([point, start[:, 2:]])
            values, moments = _values(curves, nodes), _moments(curves)
            changes = derivatives(_columns(nodes, len(curves)), curves[None])
            slopes = jacobian(response_sums(values, changes, weights)[0], *moments, wanted)
            residual = residuals(moments[2], wanted)
            error = np.abs(residual).max(axis=-1)
            better = error < least
            best[better], least[better] = curves[better], error[better]
            return newton.Trial(residual, error, partial(step_of, slopes, wanted, point))

        solved = newton.solve(evaluate, start[:, :2], 1e-10, np.zeros(len(start), bool))[1]
        return cls(best, *_moments(best)[:2], solved)

    def placed(self, mean: Array, sd: Array) -> PlacedCurves:
        """Return the curves whose values have this mean and sd."""
        scale = sd / self.sd
        places = np.column_stack([mean - scale * self.mean, scale])
        return PlacedCurves(self.curves, places, self.sd)

    def standard_values(self, z: Array) -> Array:
        """Return each variable's z-scores at some normal values, shaped (k, values)."""
        return np.asarray(((_values(self.curves, z)[0] - self.mean) / self.sd).T)

    @cached_property
    def correlation_map(self) -> SmoothCorrelationMap:
        """The map from the correlations of the normal values to those of the variables."""
        return map_of_curves(self.standard_values)

    def _tapered(self, wanted: Array, n: int) -> Array:
        """Return the curves, tapered where the kurtosis would rest on the last of n rows.

        No more than ``n / fourth moment`` rows can share it equally, and the root of that many
        leave the rest of the sample its spread.
        """
        ends = special.ndtri(0.5 / n) * np.array([1.0, -1.0])
        fourth = _moments(self.curves)[2][:, 1:] + 3
        shares = self.standard_values(ends) ** 4 / (n * fourth)
        slopes = derivatives(_columns(ends, len(wanted)), self.curves[None])[2, 0].T
        rows = np.sqrt(n / fourth).clip(max=_TAIL_ROWS)
        tapers = special.ndtri(np.minimum(rows / n, 0.25)) * [1.0, -1.0]
        is_heavy = (shares > _MOST_SHARE) & (slopes > _HEAVY)
        return np.hstack([self.curves[:, :2], np.where(is_heavy, tapers, self.curves[:, 2:])])


@cache
def _quadrature() -> tuple[Array, Array]:
    """Return normal values and their weights, by Gauss and Legendre between each pair of knots."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    z = np.arange(-1.5 * REACH, 1.5 * REACH, STEP)[:, None] + STEP * (nodes + 1) / 2
    weights = weights * np.exp(-(z**2) / 2)
    return z.ravel(), weights.reshape(1, -1) / weights.sum()


def _columns(z: Array, k: int) -> Array:
    return np.repeat(z[None, :, None], k, axis=2)


def _values(curves: Array, z: Array) -> Array:
    values = _columns(z, len(curves))
    bend(values, curves[None], np.tile([0.0, 1.0], (1, len(curves), 1)))
    return values


def _moments(curves: Array) -> tuple[Array, Array, Array]:
    (nodes, weights), k = _quadrature(), len(curves)
    return four_moments(power_sums(_values(curves, nodes), np.zeros(k), np.ones(k), weights)[0])
