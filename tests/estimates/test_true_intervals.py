"""Samples whose own rows give a biased figure, and whose intervals must still hold the truth."""

import numpy as np
import pytest
from catalog import needs
from scipy import special, stats

import rvdask

EXACT = {"batches": 16, "exact": True, "ddof": 0}
SKEWED, DEFAULT, SEEDS = stats.lognorm(1.5), stats.norm.ppf(0.01), 8


def first(x):
    return x[:, 0]


def defaults(x):
    return (x < DEFAULT).sum(axis=1)


def many_defaults(loans, most):
    factor = np.linspace(-8, 8, 801)
    given = special.bdtrc(most, loans, special.ndtr((DEFAULT + 0.2**0.5 * factor) / 0.8**0.5))
    return given @ stats.norm.pdf(factor) * 0.02


LOANS = {"n": 256, "k": 200, "loadings": 0.2**0.5} | EXACT
#: What is drawn, the model, the figure as an option of `estimate`, and its true value.
CASES = {
    "skewed inputs": (
        {"n": 256, "marginals": [SKEWED] * 2, "corr": 0.3} | EXACT,
        *(first, {"quantiles": 0.999}, SKEWED.ppf(0.999)),
    ),
    "a late principal axis": (
        {"n": 128, "k": 40, "corr": 0.1, "sampler": "sobol", "method": "pca"} | EXACT,
        *(lambda x: x[:, 38].clip(min=0), {}, stats.norm.pdf(0)),
    ),
    "loans": (LOANS, defaults, {}, 2.0),
    "loans in the tail": (
        LOANS | {"tail": 0.999, "loss": np.full(200, -1)},
        *(defaults, {"above": 30}, many_defaults(200, 30)),
    ),
    "a cliquet": (
        {"n": 64, "times": 100, "sd": 1} | EXACT,
        *(lambda x: np.diff(x[..., 0], prepend=0).clip(min=0).sum(axis=1), {}, 39.894228),
    ),
    "the default ddof": (
        {"n": 256, "k": 2, "tail": 0.99, "loss": [1, 0], "batches": 16, "exact": True},
        *(first, {"shortfall": 0.99}, stats.norm.pdf(DEFAULT) / 0.01),
    ),
    "a heavy t": (
        {"n": 512, "k": 2, "df": 2.5} | EXACT,
        *(first, {"quantiles": 0.99}, stats.t(2.5).ppf(0.99) / 5**0.5),
    ),
    "a skewed output": (
        {"n": 256, "k": 1, "batches": 16, "exact": False, "sampler": "sobol"},
        *(lambda x: np.exp(1.5 * x[:, 0]), {}, SKEWED.mean()),
    ),
    "a hinge": (
        {"n": 256, "k": 2, "tail": 0.9999, "loss": [1, 0], "batches": 16, "exact": False},
        *(lambda x: (x[:, 0] - 4).clip(min=0), {"above": 0}, stats.norm.sf(4)),
    ),
    "one exact sample": ({"n": 2000, "k": 3}, lambda x: abs(x[:, 0]), {}, (2 / np.pi) ** 0.5),
}
MARKS = {"loans": needs("factors"), "a cliquet": needs("paths")}
MARKS["loans in the tail"] = MARKS["loans"]


@pytest.mark.parametrize("name", [pytest.param(name, marks=MARKS.get(name, ())) for name in CASES])
def test_the_interval_holds_the_truth_and_is_no_wider_than_it_must_be(name):
    job, model, figure, truth = CASES[name]
    draw, found = rvdask.paths if "times" in job else rvdask.generate, []
    for seed in range(SEEDS):
        whole = rvdask.estimate(model, draw(**job, seed=seed), **figure)
        found.append(next((getattr(whole, kind)[at] for kind, at in figure.items()), whole.mean))
    values, low, high = np.array([(each.value, each.low, each.high) for each in found]).T
    assert ((low <= truth) & (truth <= high)).sum() >= SEEDS - 2  # A true 95% fails 1 in 170.
    assert np.median(high - low) < 10 * np.sqrt(np.mean((values - truth) ** 2))


def test_the_value_of_batches_is_never_at_an_end_of_its_interval():
    for seed in range(4):
        x = rvdask.generate(256, k=2, **EXACT, seed=seed)
        found = rvdask.estimate([1, 2], x, quantiles=0.99).quantiles[0.99]
        assert found.low <= found.value - found.se < found.value + found.se <= found.high
