"""The bias that exact moments give to payoffs of paths."""

import math
import warnings

import numpy as np
from scipy import stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row
from rvdask import RvdaskWarning

REPEATS = 400
#: The batches in whose standard errors a bias is stated.
BATCHES = 16


def payoffs(steps):
    """Return payoffs of a random walk's values and steps, each with its exact expectation."""
    t = np.arange(1, steps + 1)
    average = math.sqrt(np.minimum.outer(t, t).mean())
    gain = 1 / math.sqrt(2 * math.pi)
    return {
        "Asian call": (lambda x, _: x.mean(axis=-1).clip(min=0), gain * average),
        "Lookback": (lambda x, _: x.max(axis=-1).clip(min=0), gain * (t**-0.5).sum()),  # Spitzer.
        "Barrier": (  # Sparre Andersen.
            lambda x, _: x.min(axis=-1) > 0,
            math.comb(2 * steps, steps) / 4**steps,
        ),
        "Variance call": (
            lambda _, moves: ((moves**2).sum(axis=-1) - steps).clip(min=0),
            2 * steps * stats.chi2.pdf(steps, steps),
        ),
        "Cliquet": (lambda _, moves: moves.clip(min=0).sum(axis=-1), gain * steps),
    }


def bias_row(n, steps, k, repeats, options):
    """Return each payoff's bias on the last asset, and whether rvdask warned of it."""
    with warnings.catch_warnings(record=True, action="always", category=RvdaskWarning) as caught:
        job = {"batches": repeats, "exact": True, "ddof": 0, "seed": 1, "key": n} | options
        x = rvdask.paths(n, steps, k=k, corr=0.4, **job)
    walks = (x.data.blocks[i].compute()[..., -1] for i in range(x.data.numblocks[0]))
    problems, means = payoffs(steps).values(), []
    for walk in walks:
        moves = np.diff(walk, prepend=0)
        means.append([payoff(walk, moves).mean(axis=-1) / truth for payoff, truth in problems])
    errors = np.hstack(means) - 1
    in_errors = np.abs(errors.mean(axis=1)) / errors.std(axis=1, ddof=1) * math.sqrt(BATCHES)
    cells = (f"{b:+.2%} ({z:.1f})" for b, z in zip(errors.mean(axis=1), in_errors, strict=True))
    warned = any(warning.category is RvdaskWarning for warning in caught)
    return f"{n:,} †" if warned else f"{n:,}", *cells


def run(repeats):
    print_header("Sampler", "Components", "n", *payoffs(1))
    for sampler in "random", "sobol":
        for k, sizes in (1, (16, 64, 256, 2048)), (5, (32, 256, 2048)):
            for n in sizes:
                cells = bias_row(n, 32, k, repeats, {"sampler": sampler})
                print_row(sampler, str(k), *cells)
