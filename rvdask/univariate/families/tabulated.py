"""A distribution that is its own table: a monotone cubic in a normal value, through some knots."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, special

from rvdask.core.arrays import Array, Indices, frozen
from rvdask.univariate.families.marginal import StandardForm
from rvdask.univariate.quantile_kernel import REACH
from rvdask.univariate.quantile_table import KNOTS, STEP, leverage_of, slopes_of

_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(4)
#: Where Gauss's rule samples each step, and the probability that each such point stands for.
_ALONG = (_NODES[:, None] + 1) / 2
MASSES: Array = _NODE_WEIGHTS[:, None] * np.exp(-((KNOTS[:-1] + STEP * _ALONG) ** 2) / 2)
MASSES /= MASSES.sum()
#: The bisections of a step that find a probability to 1e-8.
_HALVINGS = 19
#: The slopes of data are noisy, so the leverage follows their mean over about this many steps.
_SMOOTHING = 32


@dataclass(frozen=True, eq=False)
class Tabulated:
    """SciPy's four functions, for values at `KNOTS`. A level stretch is a value that repeats."""

    values: Array
    slopes: Array

    @classmethod
    def through(cls, knots: Array) -> Self:
        """Return the curve of a lower bound, the values at the middle `KNOTS`, and an upper bound.

        Between the outermost values and the bounds, the density is constant.
        """
        count = (len(KNOTS) - len(knots)) // 2 + 1
        shares = special.ndtr(KNOTS[:count]) / special.ndtr(KNOTS[count])
        low = knots[0] + (knots[1] - knots[0]) * shares
        high = knots[-1] - (knots[-1] - knots[-2]) * shares[::-1]
        values = np.concatenate([low, knots[1:-1], high])
        return cls(values, slopes_of(values))

    def form(self, support: tuple[float, float]) -> StandardForm:
        """Return this as a standard form, which brings its table with it."""
        mean, sd = self.moments()
        steepness = ndimage.gaussian_filter1d(self.slopes, _SMOOTHING).clip(min=sd * STEP / 2)
        table = np.column_stack([self.values, self.slopes, leverage_of(steepness, KNOTS)])
        return StandardForm(self, (), support, mean, sd, table=frozen(table))

    def points(self) -> Array:
        """Return the values that have the probabilities `MASSES`."""
        return self._along(slice(None), _ALONG)

    def moments(self) -> tuple[float, float]:
        """Return the mean and the sd."""
        median = float(self.values[len(KNOTS) // 2])
        centred = self.points() - median
        shift = float((MASSES * centred).sum())
        return median + shift, math.sqrt((MASSES * (centred - shift) ** 2).sum())

    def repeats(self) -> Array:
        """Return the probability of each value that has one of its own."""
        level = np.diff(self.values) == 0
        _, which = np.unique(self.values[1:][level], return_inverse=True)
        return np.asarray(np.bincount(which, MASSES.sum(axis=0)[level]), np.float64)

    def cdf(self, x: ArrayLike) -> Array:
        return np.asarray(special.ndtr(self._normal_of(np.asarray(x, np.float64))))

    def sf(self, x: ArrayLike) -> Array:
        return np.asarray(special.ndtr(-self._normal_of(np.asarray(x, np.float64))))

    def ppf(self, q: ArrayLike) -> Array:
        return self._at_normal(special.ndtri(q))

    def isf(self, q: ArrayLike) -> Array:
        return self._at_normal(-special.ndtri(q))

    def _at_normal(self, z: Array) -> Array:
        position = (np.clip(z, -REACH, REACH) + REACH) / STEP
        steps = np.minimum(position.astype(np.intp), len(KNOTS) - 2)
        return self._along(steps, position - steps)

    def _normal_of(self, x: Array) -> Array:
        """Return the greatest normal value at which the curve is at most x."""
        steps = (np.searchsorted(self.values, x, "right") - 1).clip(0, len(KNOTS) - 2)
        start, left, square, cubic = self._cubics(steps)
        wanted, t = x - start, np.full(x.shape, 0.5)
        for halving in range(_HALVINGS):
            t += np.copysign(0.25 / 2**halving, wanted - t * (left + t * (square + t * cubic)))
        outside = [x < self.values[0], x >= self.values[-1]]
        return np.select(outside, [-np.inf, np.inf], KNOTS[steps] + STEP * t)

    def _along(self, steps: Indices | slice, t: Array) -> Array:
        start, left, square, cubic = self._cubics(steps)
        return np.asarray(start + t * (left + t * (square + t * cubic)))

    def _cubics(self, steps: Indices | slice) -> tuple[Array, Array, Array, Array]:
        """Return the coefficients of Hermite's cubic on some steps, as the kernel has them."""
        left, rise = self.slopes[:-1], np.diff(self.values)
        cubic = left + self.slopes[1:] - 2 * rise
        return self.values[:-1][steps], left[steps], (rise - left - cubic)[steps], cubic[steps]
