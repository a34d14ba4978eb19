"""The truncated normal distribution that has a given mean and sd after it is truncated."""

import math

import numpy as np
from scipy import optimize

from rvdask.core.arrays import Array

#: This many sds from its mean, a log-concave density is below 1e-20 of its peak.
_REACH = 50.0
_PANELS = 100
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _quadrature(lower: float, upper: float) -> tuple[Array, Array]:
    """Return the nodes of a composite Gauss-Legendre rule, and their relative weights."""
    shares = (np.arange(_PANELS)[:, None] + (_NODES + 1) / 2).ravel() / _PANELS
    return lower + (upper - lower) * shares, np.tile(_WEIGHTS, _PANELS)


def _masses(exponents: Array, weights: Array) -> Array:
    masses: Array = weights * np.exp(exponents - exponents.max())
    masses /= masses.sum()
    return masses


def truncated_moments(lower: float, upper: float) -> tuple[float, float]:
    """Return the mean and sd of N(0, 1) cut to an interval.

    The closed forms cancel when the interval is narrow or far out in a tail.

    >>> [round(moment, 6) for moment in truncated_moments(0, math.inf)]
    [0.797885, 0.60281]
    """
    peak = min(max(0.0, lower), upper)
    reach = _REACH / max(abs(peak), 4.0)
    x, weights = _quadrature(max(lower - peak, -reach), min(upper - peak, reach))
    masses = _masses(-x * (peak + x / 2), weights)
    offset = float(masses @ x)
    return peak + offset, math.sqrt(masses @ (x - offset) ** 2)


def widest_sd(below: float, above: float) -> float:
    """Return the bound on the sd of a truncated normal whose mean is this far from its ends.

    As the parent widens, the distribution tends to a truncated exponential, and this is its sd.
    """
    near, far = sorted((below, above))
    x, weights = _quadrature(-1.0, min(far / near, _REACH))
    rate = optimize.brentq(lambda rate: _masses(-rate * x, weights) @ x, -1.0, 2.0)
    return near * math.sqrt(_masses(-rate * x, weights) @ x**2)


def parent_normal(lower: float, upper: float) -> tuple[float, float]:
    """Return mu and sigma of the normal distribution that has mean 0 and sd 1 once it is cut.

    The density is ``exp(s x + t x**2)``, and the moments are the gradient of a convex function
    of s and t, so Newton's method finds them. There must be a solution: see `widest_sd`.
    """
    x, weights = _quadrature(max(lower, -_REACH), min(upper, _REACH))
    powers = np.stack([x, x * x - 1])
    natural = np.array([0.0, -0.5])
    for _ in range(200):
        masses = _masses(natural @ powers, weights)
        excess = powers @ masses
        centred = powers - excess[:, None]
        step = np.linalg.solve((centred * masses) @ centred.T, excess)
        # Halting short of t = 0 keeps the parent a normal distribution.
        natural -= step * min(1.0, 0.75 * natural[1] / step[1] if step[1] < 0 else 1.0)
        if np.abs(excess).max() < 1e-12:
            break
    variance = -0.5 / natural[1]
    return float(natural[0] * variance), math.sqrt(variance)
