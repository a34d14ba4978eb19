"""The coverage and the width of `estimate`'s intervals over reweighted normal rows.

Reweighting normal rows to a mean or an sd gives another normal distribution, so the true figures
of the model, a weighted sum, are known.
"""

import numpy as np
from scipy import stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row

REPEATS = 400
ROWS, MODEL, LEVEL = 4000, np.array([1, 0.5]), 0.95
#: The views of two independent standard normal variables, and the first one's mean and sd then.
CASES = {
    "`mean` 1": ({"mean": {"x0": 1.0}}, 1.0, 1.0),
    "`mean` 0.5": ({"mean": {"x0": 0.5}}, 0.5, 1.0),
    "`sd` 0.7, with a free mean": ({"sd": {"x0": 0.7}}, 0.0, 0.7),
}


def run(repeats):
    """Print each figure's coverage, and its mean standard error over its true one."""
    print_header("View", "Mean", "Sd", f"Quantile {LEVEL}", f"Shortfall {LEVEL}", "Chance of 5%")
    for name, (views, mean, sd) in CASES.items():
        truth = stats.norm(mean, np.hypot(sd, MODEL[1]))
        start = truth.ppf(LEVEL)
        beyond = truth.expect(lb=start, conditional=True)
        truths = np.array([mean, truth.std(), start, beyond, 1 - LEVEL])
        found = np.array([figures(views, start, seed) for seed in range(repeats)])
        values, errors, lows, highs = found.transpose(2, 0, 1)
        covered = ((lows <= truths) & (truths <= highs)).mean(axis=0)
        ratios = errors.mean(axis=0) / np.sqrt(((values - truths) ** 2).mean(axis=0))
        print_row(name, *(f"{c:.0%} ({r:.2f})" for c, r in zip(covered, ratios, strict=True)))


def figures(views, threshold, seed):
    rows = np.random.default_rng(seed).normal(size=(ROWS, 2))
    x = rvdask.correct(rows, **views, method="reweight")
    found = rvdask.estimate(MODEL, x, quantiles=LEVEL, shortfall=LEVEL, above=threshold)
    asked = found.quantiles[LEVEL], found.shortfall[LEVEL], found.above[threshold]
    return [(each.value, each.se, each.low, each.high) for each in (found.mean, found.sd, *asked)]
