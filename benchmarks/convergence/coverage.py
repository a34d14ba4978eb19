"""How often the 95% intervals of `estimate` hold the truth, on problems that tempt them not to.

Each is estimated over a sample that is drawn as its row says, and over a `Distribution` with as
many calls.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special, stats

import rvdask
from benchmarks.convergence.failures import KNOWN, normal_mean
from benchmarks.convergence.measuring import print_header, print_row
from benchmarks.convergence.problems import single_call

REPEATS = 100
BATCHES = {"batches": 16, "exact": True, "ddof": 0}
INEXACT = {"batches": 16, "exact": False}
RETURNS = Path(__file__).parents[2] / "jobs/returns.csv"
HOLDINGS = -np.array([600_000, 300_000, 100_000])
Z99, DEFAULT = stats.norm.ppf([0.99, 0.01])


class Case(NamedTuple):
    """What is drawn and how, the model, the figure as an option of `estimate`, and its truth."""

    inputs: dict
    n: int
    drawing: dict
    model: Callable | list
    figure: dict
    truth: float


def defaults(x):
    return (x < DEFAULT).sum(axis=1)


def cliquet(x):
    return np.diff(x[..., 0], prepend=0).clip(min=0).sum(axis=1)


def hinge(x):
    return (x[:, 0] - 4).clip(min=0)


def failing(name):
    """Return a rare failure, over rows that are aimed by ``tail``."""
    inputs, excess, chance = KNOWN[name]
    drawing = INEXACT | {"tail": 1 - chance, "loss": excess}
    return Case(inputs, 1024, drawing, excess, {"above": 0}, chance)


def cases():
    share = single_call(100, 96, corr=0.5)
    loans = {"k": 500, "loadings": 0.2**0.5}
    many = normal_mean(
        lambda z: special.bdtrc(73, 500, special.ndtr((DEFAULT - 0.2**0.5 * z) / 0.8**0.5))
    )
    losses = np.loadtxt(RETURNS, delimiter=",", skiprows=2, usecols=(1, 2, 3)) @ HOLDINGS
    first, skewed = [1, 0], stats.lognorm(1.5)
    return {
        "Lognormal inputs: the 99.9% quantile": Case(
            {"marginals": [skewed] * 2, "corr": 0.3},
            *(1024, BATCHES, first, {"quantiles": 0.999}, skewed.ppf(0.999)),
        ),
        "Sobol and pca: a call on share 97 of 100": Case(
            share.target,
            *(512, BATCHES | {"sampler": "sobol", "method": "pca"}),
            *(lambda x: share.estimate(x[:, None]), {}, share.truth),
        ),
        "500 loans: the mean defaults": Case(loans, 256, BATCHES, defaults, {}, 5.0),
        "500 loans, tail: over 73 defaults": Case(
            loans, 256, BATCHES | {"tail": 0.999, "loss": defaults}, defaults, {"above": 73}, many
        ),
        "A cliquet of 252 steps": Case(
            {"times": 252, "sd": 1}, 256, BATCHES, cliquet, {}, 252 * stats.norm.pdf(0)
        ),
        "The default ddof, tail: a shortfall": Case(
            {"k": 2},
            *(1024, {"batches": 16, "exact": True, "tail": 0.99, "loss": first}),
            *(first, {"shortfall": 0.99}, stats.norm.pdf(Z99) / 0.01),
        ),
        "df=2.5: the 99% quantile": Case(
            {"k": 2, "df": 2.5},
            *(4096, BATCHES, first, {"quantiles": 0.99}, stats.t(2.5).ppf(0.99) / 5**0.5),
        ),
        "Like 60 returns, tail: the value at risk": Case(
            {"like": RETURNS},
            *(4096, BATCHES | {"tail": 0.99, "loss": HOLDINGS}, HOLDINGS, {"quantiles": 0.99}),
            losses.mean() + Z99 * losses.std(ddof=1),
        ),
        "Inexact Sobol: the mean of exp(1.5 z)": Case(
            {"k": 1},
            *(1024, INEXACT | {"sampler": "sobol"}, lambda x: np.exp(1.5 * x[:, 0])),
            *({}, skewed.mean()),
        ),
        **{
            f"Inexact, tail: {name}": failing(name)
            for name in (*list(KNOWN)[6:9], "RP24", "RP25", "RP31")
        },
        "Tail: whether a hinge is above 0": Case(
            {"k": 2},
            *(1024, BATCHES | {"tail": 0.9999, "loss": first}, hinge, {"above": 0}),
            stats.norm.sf(4),
        ),
        "One exact sample: a call": Case(
            {"k": 3, "corr": 0.5}, 4096, {}, lambda x: x[:, 0].clip(min=0), {}, stats.norm.pdf(0)
        ),
    }


def figure_of(case, over, **options):
    """Return the case's figure over a sample or a distribution."""
    found = rvdask.estimate(case.model, over, **case.figure, **options)
    return next((getattr(found, name)[at] for name, at in case.figure.items()), found.mean)


def over_sample(case, seed):
    draw = rvdask.paths if "times" in case.inputs else rvdask.generate
    return figure_of(case, draw(case.n, **case.inputs, **case.drawing, seed=seed))


def over_distribution(case, seed):
    calls = case.n * case.drawing.get("batches", 1)
    return figure_of(case, rvdask.Distribution(**case.inputs), max_calls=calls, seed=seed)


def run(repeats, only):
    print_header("Problem", "Sample: cover", "RMSE", "`Distribution`: cover", "RMSE")
    for name, case in cases().items():
        if only and not any(word in name for word in only):
            continue
        cells = []
        for way in over_sample, over_distribution:
            found = [way(case, seed) for seed in range(repeats)]
            covered = np.mean([each.low <= case.truth <= each.high for each in found])
            rmse = np.sqrt(np.mean([(each.value / case.truth - 1) ** 2 for each in found]))
            cells += [f"{covered:.0%}", f"{100 * rmse:.2g}%"]
        print_row(name, *cells)
