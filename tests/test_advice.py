"""The guide's advice, tried on problems with known answers.

Power studies and ``ddof`` are in kinds/normal/test_batches.py, and training data and small
ensembles in kinds/normal/test_plain_draws.py.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from catalog import needs
from scipy import stats

import rvdask

#: A call at the money on a share of 100 with a volatility of 20%, by Black and Scholes.
SHARE, PRICE = {"k": 1, "mean": -0.02, "sd": 0.2}, 100 * (2 * stats.norm.cdf(0.1) - 1)


def call(log_returns):
    return np.maximum(100 * np.expm1(log_returns[..., 0]), 0)


def test_exact_rows_price_a_call_as_well_as_thirty_times_as_many_plain_ones():
    def squared_error(exact):
        x = rvdask.generate(500, **SHARE, batches=1000, exact=exact, ddof=0, seed=2)
        return np.mean((call(x.values).mean(axis=1) - PRICE) ** 2)

    assert 25 < squared_error(False) / squared_error(True) < 40


def test_the_tail_of_exact_batches_is_thin_until_each_batch_is_large():
    def share_of_the_tail(n):
        x = rvdask.generate(n, k=1, batches=1_000_000 // n, exact=True, seed=2)
        return np.mean(x.values > 3) / stats.norm.sf(3)

    assert share_of_the_tail(20) < 0.3
    assert share_of_the_tail(1000) == pytest.approx(1, abs=0.1)


def test_half_of_an_exact_sample_keeps_half_of_a_plain_ones_error():
    halves = rvdask.generate(200, k=1, batches=2000, exact=True, seed=1).values[:, :100]
    assert halves.mean(axis=1).var() == pytest.approx(0.5 / 100, rel=0.1)


def test_names_set_the_order_of_a_models_columns():
    corr = pd.DataFrame([[1, 0.5], [0.5, 1]], index=["b", "a"], columns=["b", "a"])

    def first_column(**names):
        inputs = rvdask.Distribution(mean={"a": 1, "b": 20}, corr=corr, **names)
        return round(rvdask.estimate(lambda rows: rows[:, 0], inputs, seed=1).mean.value)

    assert (first_column(names=["b", "a"]), first_column(names=["a", "b"])) == (20, 1)
    with pytest.raises(rvdask.InputError, match="say which you mean"):
        first_column()


def test_a_lower_tail_is_the_upper_tail_of_the_negated_model():
    sales = rvdask.Distribution(mean=[4, 1], sd=[0.3, 0.4])
    low = rvdask.estimate(lambda rows: -np.exp(rows.sum(axis=1)), sales, above=[-10], seed=1)
    assert low.above[-10].value == pytest.approx(stats.norm.cdf(np.log(10), 5, 0.5), rel=0.01)


@pytest.mark.parametrize(
    ("sigma", "batches", "is_enough"), [(0.15, 16, True), (0.5, 16, False), (0.5, 64, True)]
)
def test_a_t_interval_needs_more_sobol_batches_for_a_long_tail(sigma, batches, is_enough):
    inputs = {"marginals": [stats.triang(0.25, 80, 80), stats.lognorm(sigma)], "rank_corr": 0}
    sobol = {"sampler": "sobol", "method": "pca", "exact": False}
    x = rvdask.generate(64, **inputs, **sobol, batches=600 * batches, seed=1).values
    means = x.prod(axis=2).mean(axis=1).reshape(600, batches)
    low, high = stats.t.interval(0.95, batches - 1, means.mean(axis=1), stats.sem(means, axis=1))
    truth = (80 + 100 + 160) / 3 * np.exp(sigma**2 / 2)
    coverage = np.mean((low < truth) & (truth < high))
    assert (coverage > 0.925) == is_enough, coverage


@needs("paths")
def test_the_worst_fall_of_a_path_agrees_with_a_multivariate_normal_integral():
    t = np.arange(1, 13) / 12
    share = rvdask.Distribution(times=t, start=100, mean=0.05, sd=0.2, geometric=True)
    fall = rvdask.estimate(lambda x: 100 - x[:, :, 0].min(axis=1), share, above=20, seed=1)
    losses = stats.multivariate_normal(-0.03 * t, 0.04 * np.minimum.outer(t, t), seed=1)
    losses.abseps = 1e-4
    truth = 1 - losses.cdf(np.full(12, -np.log(0.8)))
    assert fall.above[20].value == pytest.approx(truth, abs=0.003)


def test_reordering_keeps_a_cost_positive_where_the_linear_correction_does_not():
    costs = np.random.default_rng(1).lognormal(size=(1000, 2))
    assert rvdask.correct(costs, corr=-0.2).min() < 0
    assert rvdask.correct(costs, corr=-0.2, method="reorder").min() == costs.min()


def test_only_minibatches_drawn_as_batches_give_a_gradient_without_noise(tmp_path):
    def largest_gradient(minibatches):
        """Return it at the true regression line, where it should be 0."""
        x, y = np.moveaxis(minibatches, -1, 0)
        return np.abs(((0.75 * x + 1.25 - y) * x).mean(axis=1)).max()

    job, recipe = (
        {"mean": [1, 2], "cov": [[4, 3], [3, 9]], "ddof": 0, "seed": 1},
        tmp_path / "a.rvd",
    )
    rvdask.generate(64, **job, batches=1_000_000, exact=True, out=recipe)
    in_a_loader = pickle.loads(pickle.dumps(rvdask.open(recipe, chunks=None)))
    assert largest_gradient(in_a_loader[900_000:900_050].values) < 1e-12
    assert largest_gradient(rvdask.generate(50 * 64, **job).values.reshape(50, 64, 2)) > 0.5
