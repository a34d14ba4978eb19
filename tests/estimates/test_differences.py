"""The difference of two estimates, whose error uses their common random numbers."""

import numpy as np
import pytest
from catalog import needs
from numpy.testing import assert_allclose
from scipy import stats

import rvdask
from rvdask import Distribution, InputError

TIMES = np.arange(1, 13) / 12
BUMP = 1e-4
WAYS = {
    "a distribution": lambda seed, **inputs: (Distribution(times=TIMES, **inputs), {"seed": seed}),
    "exact batches": lambda seed, **inputs: (
        rvdask.paths(2048, TIMES, batches=8, exact=True, sampler="sobol", seed=seed, **inputs),
        {},
    ),
    "one exact sample": lambda seed, **inputs: (
        rvdask.paths(16384, TIMES, seed=seed, **inputs),
        {},
    ),
}


@needs("paths")
@pytest.mark.parametrize("way", WAYS)
def test_a_vega_by_a_small_bump_has_its_closed_form(way):
    def price(sd, seed):
        sds = np.array([0.2, sd])
        over, options = WAYS[way](seed, mean=-(sds**2) / 2, sd=sds, corr=0.4)
        return rvdask.estimate(lambda x: (np.exp(x[:, -1]) @ [1, -1]).clip(min=0), over, **options)

    spread = 0.2 * 1.2**0.5
    truth = stats.norm.pdf(spread / 2) * 0.2 * 0.6 / spread  # From Margrabe's formula.
    for seed in 1, 2:
        vega = (price(0.2 + BUMP / 2, seed) - price(0.2 - BUMP / 2, seed)).mean
        assert abs(vega.value / BUMP - truth) < 1.5 * (vega.high - vega.low) / BUMP
        assert (vega.high - vega.low) / BUMP < (0.02 if way == "a distribution" else 0.05) * truth


def test_two_models_of_the_same_rows_have_the_error_of_their_difference():
    x = np.random.default_rng(1).standard_normal((3200, 2))
    found = rvdask.estimate([1, 0.01], x) - rvdask.estimate([1, 0], x)
    means = 0.01 * x[:, 1].reshape(32, -1).mean(axis=1)
    assert_allclose([found.mean.value, found.mean.se], [means.mean(), stats.sem(means)], rtol=1e-9)
    assert str(found).startswith("Difference")


@pytest.mark.parametrize(("change", "is_paired"), [(0.05, True), (1e-4, True), (0.05, False)])
def test_the_intervals_of_a_change_in_risk_cover(change, is_paired):
    def risk(sd, seed):
        asked = {"quantiles": 0.99, "shortfall": 0.99, "max_calls": 8192, "seed": seed}
        return rvdask.estimate([1, 1], Distribution(sd=[1, sd]), **asked)

    z, step = stats.norm.ppf(0.99), np.hypot(1, 1 + change) - 2**0.5
    truths = np.array([0, 1, z, stats.norm.pdf(z) / 0.01]) * step
    found = [
        (risk(1 + change, s) - risk(1, s + 99 * (not is_paired))).to_frame() for s in range(20)
    ]
    covered = np.sum([(each.low <= truths) & (truths <= each.high) for each in found], axis=0)
    assert (covered >= 16).all()  # A true 95% falls short once in 400 times.


def test_arrays_and_mappings_differ_entry_by_entry():
    def found(sd):
        model = lambda x: {"squares": x**2, "first": x[:, 0]}  # noqa: E731
        return rvdask.estimate(model, Distribution(sd=[1, sd]), seed=1)

    change = (found(2) - found(1))["squares"].mean
    assert_allclose(change.value, [0, 3], rtol=0, atol=5 * change.se.max())


def test_estimates_of_other_outputs_have_no_difference():
    x = np.random.default_rng(1).standard_normal((100, 2))
    with pytest.raises(InputError, match="other outputs"):
        rvdask.estimate(lambda rows: rows, x) - rvdask.estimate([1, 1], x)
