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


def geometric_call(name, cov, weights, lognormal=False):
    """Return a call struck at 1 on a weighted geometric mean of prices that have no drift.

    The sample holds the prices' logarithms or, if ``lognormal``, the prices themselves.
    """
    mean = -np.diag(cov) / 2
    mu, sigma = weights @ mean, np.sqrt(weights @ cov @ weights)
    truth = np.exp(mu + sigma**2 / 2) * stats.norm.cdf(mu / sigma + sigma)
    truth -= stats.norm.cdf(mu / sigma)
    target = {"mean": mean, "cov": cov}
    if lognormal:
        target = {"mean": 1, "cov": np.expm1(cov), "marginals": "lognormal"}

    def estimate(x):
        return np.expm1((np.log(x) if lognormal else x) @ weights).clip(min=0).mean(axis=-1)

    return Problem(name, target, estimate, truth)


def asian_call(steps, lognormal=False):
    t = np.arange(1, steps + 1) / steps
    name = f"Asian call, {steps} {'lognormal marginals' if lognormal else 'steps'}"
    cov = VARIANCE * np.minimum.outer(t, t)
    return geometric_call(name, cov, np.full(steps, 1 / steps), lognormal)


def _shares(sd, corr):
    return np.outer(sd, sd) * (corr + (1 - corr) * np.eye(len(sd)))


def basket_call(k, corr):
    name = f"Basket call, {k} shares, correlation {corr:g}"
    return geometric_call(name, _shares(np.full(k, VARIANCE**0.5), corr), np.full(k, 1 / k))


def single_call(k, position, corr=0):
    """Return a call on one of k shares, whose volatilities fall from 50% to 15%."""
    name = f"Call on share {position + 1} of {k}" + (f", correlation {corr:g}" if corr else "")
    return geometric_call(name, _shares(np.linspace(0.5, 0.15, k), corr), np.eye(k)[position])


def student_gain(k, df):
    """Return the mean of max(x, 0) for the first variable of a multivariate t."""
    t = stats.t(df, scale=np.sqrt((df - 2) / df))
    truth = (df - 2) / (df - 1) * t.pdf(0)
    name = f"Mean gain of a t, {k} variables, df={df}"
    return Problem(name, {"k": k, "df": df}, lambda x: x[..., 0].clip(min=0).mean(axis=-1), truth)
