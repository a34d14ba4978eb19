"""How often the 95% intervals of `estimate` hold the truth.

The model is a lognormal loss: the exponential of a weighted sum of four correlated variables.
"""

import warnings

import numpy as np
from scipy import stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row
from benchmarks.convergence.tails import samples

REPEATS = 400
TARGET = {"k": 4, "corr": 0.3}
WEIGHTS = np.array([0.2, 0.15, 0.1, 0.05])
SIGMA = np.sqrt(0.3 * WEIGHTS.sum() ** 2 + 0.7 * WEIGHTS @ WEIGHTS)
SOBOL = {"exact": True, "sampler": "sobol"}


def loss(rows):
    return np.exp(rows @ WEIGHTS)


#: Each way to draw: the level, the batches, the rows of each, and the options.
WAYS = {
    "16,384 plain rows": (0.99, None, 16_384, {"exact": False}),
    "2,048 plain rows": (0.99, None, 2048, {"exact": False}),
    "4,096 antithetic rows": (0.99, None, 4096, {"exact": False, "antithetic": True}),
    "16 exact batches of 1,024": (0.99, 16, 1024, {"exact": True}),
    "32 exact batches of 64": (0.99, 32, 64, {"exact": True}),
    "16 Sobol batches of 1,024": (0.99, 16, 1024, SOBOL),
    "16 Sobol batches of 128": (0.99, 16, 128, SOBOL),
    "16 tail batches of 1,024": (0.999, 16, 1024, {"exact": True, "tail": 0.999, "loss": loss}),
    "16 tail batches of 64": (0.999, 16, 64, {"exact": False, "tail": 0.999, "loss": loss}),
}


def coverage(repeats, p, batches, n, options):
    """Return how often the mean, quantile, shortfall and exceedance were covered."""
    z, mean = stats.norm.ppf(p), np.exp(SIGMA**2 / 2)
    quantile = np.exp(SIGMA * z)
    truths = mean, quantile, mean * stats.norm.sf(z - SIGMA) / (1 - p), 1 - p
    hits = []
    for x in samples(repeats, batches, n, **TARGET, **options):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = rvdask.estimate(loss, x, quantiles=p, shortfall=p, above=quantile)
        figures = found.mean, found.quantiles[p], found.shortfall[p], found.above[quantile]
        hits.append([f.low <= truth <= f.high for f, truth in zip(figures, truths, strict=True)])
    return np.mean(hits, axis=0)


def run(repeats):
    print_header("Sample", "Level", "Mean", "Quantile", "Shortfall", "Exceedance")
    for name, way in WAYS.items():
        print_row(name, f"{way[0]:g}", *(f"{share:.1%}" for share in coverage(repeats, *way)))
