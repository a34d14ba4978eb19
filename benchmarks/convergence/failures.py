"""Rare failures whose chances are known from closed forms or from quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

sf, pdf = stats.norm.sf, stats.norm.pdf


class Failure(NamedTuple):
    """``inputs`` are the options of a `Distribution`, and a row fails if its excess is positive."""

    inputs: dict
    excess: Callable[[np.ndarray], np.ndarray]
    chance: float


def normal_mean(function):
    """Return the mean of a function of one standard normal variable."""
    found = integrate.quad(lambda z: function(z) * pdf(z), -9, 9, epsabs=0, limit=400)
    return found[0]


def of_two(margin, chance, **inputs):
    return Failure({"k": 2} | inputs, lambda x: -margin(*x.T), chance)


def four_branches(a, b):
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b))


_LINK = stats.weibull_min(12)
#: The pilot was developed on these. The first six are from TNO's reliability problems.
KNOWN = {
    "RP24": of_two(
        lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4, 2.8599e-3, mean=10, sd=3
    ),
    "RP25": of_two(lambda a, b: np.maximum(a**2 - 8 * b + 16, -16 * a + b + 32), 4.1486e-5),
    "RP28": of_two(
        lambda a, b: a * b - 146.14, 1.4533e-7, mean=[78064, 0.0104], sd=[11710, 0.00156]
    ),
    "RP31": of_two(lambda a, b: 2 - b + 256 * a**4, 3.2267e-3),
    "RP111": of_two(lambda a, b: 12.5 - abs(a * b), 8.0351e-7),
    "Four branches": of_two(four_branches, 2.2228e-3),
    "Two modes of unequal slope": of_two(
        lambda a, b: np.minimum(4.3 - a, 3 * (4.3 - b)), 1 - (1 - sf(4.3)) ** 2
    ),
    "The worst of 10": Failure({"k": 10}, lambda x: x.max(axis=1) - 4.3, 1 - (1 - sf(4.3)) ** 10),
    "A parabola": of_two(
        lambda a, b: 4.3 - a - 0.1 * b**2, normal_mean(lambda b: sf(4.3 - 0.1 * b**2))
    ),
    "The weakest of 30 Weibull links": Failure(
        {"marginals": [_LINK] * 30}, lambda x: 0.35 - x.min(axis=1), 1 - _LINK.sf(0.35) ** 30
    ),
}

_AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 3)))[0]
_LIMITS = np.linspace(3.8, 4.6, 5)
_STRENGTH, _LOAD = stats.lognorm(0.1, scale=30), stats.gumbel_r(10, 1.2)


def saddle(x):
    u, v, w = (x @ _AXES).T
    return u + 0.1 * v**2 - 0.3 * w**2 - 4


def crossing_chance(steps, barrier):
    """Return the chance that a standard random walk passes a barrier, step by step on a grid."""
    width = 0.02
    grid = barrier - width * (np.arange(int(2.5 * barrier / width)) + 0.5)
    step, density, chance = pdf(width * np.arange(-450, 451)) * width, pdf(grid), sf(barrier)
    for _ in range(steps - 1):
        chance += width * density @ sf(barrier - grid)
        density = np.convolve(density, step, "same")
    return chance


#: These were written after the pilot, which has not been tuned to them.
UNSEEN = {
    "A sum of 1,000": Failure({"k": 1000}, lambda x: x.sum(axis=1) / 1000**0.5 - 5, sf(5)),
    "Either side of a sum of 200": Failure(
        {"k": 200}, lambda x: abs(x.sum(axis=1)) / 200**0.5 - 4.5, 2 * sf(4.5)
    ),
    "A saddle among 50": Failure(
        {"k": 50},
        saddle,
        normal_mean(lambda v: normal_mean(lambda w: sf(4 - 0.1 * v**2 + 0.3 * w**2))),
    ),
    "Any of five sums of 100": Failure(
        {"k": 500},
        lambda x: (x.reshape(-1, 5, 100).sum(axis=2) / 10 - _LIMITS).max(axis=1),
        1 - np.prod(1 - sf(_LIMITS)),
    ),
    "Three of six together": Failure({"k": 6}, lambda x: x[:, ::2].min(axis=1) - 2.2, sf(2.2) ** 3),
    "A Gumbel load on a lognormal strength": Failure(
        {"marginals": [_LOAD, _STRENGTH]},
        lambda x: x[:, 0] - x[:, 1],
        normal_mean(lambda z: _LOAD.sf(30 * np.exp(0.1 * z))),
    ),
    "Any two of eight": Failure(
        {"k": 8}, lambda x: np.sort(x, axis=1)[:, -2] - 3.2, stats.binom.sf(1, 8, sf(3.2))
    ),
    "A portfolio of 100, with df=4": Failure(
        {"k": 100, "corr": 0.3, "df": 4},
        lambda x: x.sum(axis=1) - 800,
        stats.t(4, scale=(3070 / 2) ** 0.5).sf(800),
    ),
    "A walk of 100 steps over a barrier": Failure(
        {"times": 100, "sd": 1}, lambda x: x[..., 0].max(axis=1) - 42, crossing_chance(100, 42)
    ),
    "A wavy limit": of_two(
        lambda a, b: 5 + np.sin(3 * a) - b, normal_mean(lambda a: sf(5 + np.sin(3 * a)))
    ),
}
