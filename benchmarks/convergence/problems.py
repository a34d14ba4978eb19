"""Problems whose true values have closed forms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

#: The variance of a year's log return, for a volatility of 30%.
VARIANCE = 0.09


@dataclass(frozen=True)
class Problem:
    """``target`` holds options of `generate`, and ``estimate`` maps batches to one value each."""

    name: str
    target: dict
    estimate: Callable[[np.ndarray], np.ndarray]
    truth: float


def geometric_call(name, cov, weights):
    """Return a call struck at 1 on a weighted geometric mean of prices that have no drift.

    The sample holds the prices' logarithms.
    """
    mean = -np.diag(cov) / 2
    mu, sigma = weights @ mean, np.sqrt(weights @ cov @ weights)
    truth = np.exp(mu + sigma**2 / 2) * stats.norm.cdf(mu / sigma + sigma)
    truth -= stats.norm.cdf(mu / sigma)

    def estimate(x):
        return np.expm1(x @ weights).clip(min=0).mean(axis=-1)

    return Problem(name, {"mean": mean, "cov": cov}, estimate, truth)


def asian_call(steps):
    t = np.arange(1, steps + 1) / steps
    cov = VARIANCE * np.minimum.outer(t, t)
    return geometric_call(f"Asian call, {steps} steps", cov, np.full(steps, 1 / steps))


def _shares(sd, corr):
    return np.outer(sd, sd) * (corr + (1 - corr) * np.eye(len(sd)))


def basket_call(k, corr):
    name = f"Basket call, {k} shares, correlation {corr:g}"
    return geometric_call(name, _shares(np.full(k, VARIANCE**0.5), corr), np.full(k, 1 / k))


def single_call(k, position, corr=0):
    """Return a call on one of k shares, whose volatilities fall from 50% to 15%."""
    name = f"Call on share {position + 1} of {k}" + (f", correlation {corr:g}" if corr else "")
    return geometric_call(name, _shares(np.linspace(0.5, 0.15, k), corr), np.eye(k)[position])
