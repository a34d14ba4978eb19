"""Batches, end to end: each is exact, and their spread is an honest standard error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import read
from scipy import stats
from scipy.special import ndtri
from scipy.stats import qmc

import rvdask
from rvdask.core.layout import Layout

MEAN, COV = np.array([1.0, -2.0]), np.array([[4.0, 2.0], [2.0, 5.0]])


def largest_error(x):
    mean = x.mean(axis=1)
    centred = x - mean[:, None]
    cov = centred.mT @ centred / (x.shape[1] - 1)
    return max(np.abs(mean - MEAN).max(), np.abs(cov - COV).max())


def test_exact_must_be_given():
    with pytest.raises(rvdask.InputError, match="exact"):
        rvdask.generate(100, k=2, batches=10)


def test_a_hundred_thousand_small_batches_are_each_exact_in_a_few_tasks():
    x = rvdask.generate(
        100, batches=100_000, mean=MEAN, cov=COV, exact=True, sampler="sobol", ddof=1, seed=1
    )
    assert x.sizes == {"batch": 100_000, "sample": 100, "component": 2}
    assert x.data.npartitions < 10
    values = x.values
    assert largest_error(values) < 1e-12
    assert len(np.unique(values[:, 0, 0])) == 100_000


@pytest.mark.parametrize(
    ("n", "batches", "chunk_rows", "in_task"),
    [(100, 1500, 25_000, True), (100, 7, 30, True), (2**21 + 2, 2, 1_000_001, False)],
)
def test_stored_batches_are_the_lazy_ones(tmp_path, n, batches, chunk_rows, in_task):
    assert Layout(n, (2,), batches).fitted_in_task == in_task
    job = {"mean": MEAN, "cov": COV, "sampler": "halton", "antithetic": True, "seed": 1}
    job |= {"batches": batches, "exact": True, "ddof": 1}
    rvdask.generate(n, **job, chunk_rows=chunk_rows, out=tmp_path / "x")
    stored = read(tmp_path / "x")
    assert_array_equal(stored, rvdask.generate(n, **job).values)
    assert largest_error(stored) < 1e-12
    assert not np.array_equal(stored[0], stored[1])
    assert rvdask.verify(tmp_path / "x").ok


def test_more_batches_leave_the_first_ones_as_they_were():
    job = {"cov": COV, "exact": True, "sampler": "sobol", "ddof": 0, "seed": 1}
    many = rvdask.generate(64, batches=3000, **job)
    assert_allclose(many[:5], rvdask.generate(64, batches=5, **job), rtol=0, atol=1e-13)


@pytest.mark.parametrize("sampler", ["random", "sobol", "halton"])
def test_the_spread_of_batches_gives_intervals_that_cover(sampler):
    # 400 studies of 10 batches each estimate E max(x, 0), which is the density at 0.
    x = rvdask.generate(256, k=2, batches=4000, exact=False, sampler=sampler, seed=1).values
    estimates = np.maximum(x @ [0.6, 0.8], 0).mean(axis=1).reshape(400, 10)
    t = (estimates.mean(axis=1) - stats.norm.pdf(0)) / stats.sem(estimates, axis=1)
    covered = np.mean(np.abs(t) < stats.t.ppf(0.975, 9))
    assert covered == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / 400))


@pytest.mark.parametrize("ddof", [0, 1])
def test_exact_batches_are_biased_by_the_variance_that_ddof_withholds(ddof):
    # The mean of exp(x) is exp(var / 2), and the rows hold 1 - ddof/n of the variance.
    job = {"sd": 0.2, "k": 2, "ddof": ddof, "sampler": "sobol", "exact": True, "seed": 1}
    estimates = np.exp(rvdask.generate(512, batches=2000, **job).values @ [0.6, 0.8]).mean(axis=1)
    expected = np.exp(0.02 * (1 - np.array([ddof, 1 - ddof]) / 512))
    right, wrong = np.abs(estimates.mean() - expected) / stats.sem(estimates)
    assert right < 4 < wrong


def test_the_usual_formula_overstates_an_exact_samples_error():
    x = rvdask.generate(1024, k=1, batches=400, exact=True, seed=1).values[..., 0]
    payoffs = np.maximum(x, 0)
    # What is left of max(x, 0) after its regression on x and x^2 has this variance.
    left = 1 / 4 - 1 / (2 * np.pi) - 1 / (4 * np.pi)
    assert payoffs.mean(axis=1).std() == pytest.approx(np.sqrt(left / 1024), rel=0.15)
    assert stats.sem(payoffs[0]) > 4 * payoffs.mean(axis=1).std()


@pytest.mark.parametrize("exact", [False, True])
def test_only_inexact_batches_suit_a_power_study(exact):
    x = rvdask.generate(30, k=1, mean=0.5, batches=4000, exact=exact, seed=1).values[..., 0]
    power = np.mean(stats.ttest_1samp(x, 0, axis=1).pvalue < 0.05)
    true_power = stats.nct.sf(stats.t.ppf(0.975, 29), 29, 0.5 * np.sqrt(30))
    assert power == (1 if exact else pytest.approx(true_power, abs=0.025))


def test_sobol_with_pca_cuts_a_baskets_error_tenfold(data):
    cov = 252 * pd.read_csv(data / "stock_returns.csv", index_col=0).cov().to_numpy()

    def price(shocks):
        return np.maximum(np.exp(shocks - np.diag(cov) / 2).mean(axis=-1) - 1, 0).mean(axis=-1)

    def rmse(**options):
        x = rvdask.generate(1024, batches=200, cov=cov, seed=1, **options).values
        return np.sqrt(np.mean((price(x) - truth) ** 2))

    variances, axes = np.linalg.eigh(cov)
    normals = ndtri(qmc.Sobol(20, seed=1, bits=52).random(2**18))
    truth = price(normals @ (axes * np.sqrt(variances)).T[::-1])
    assert rmse(exact=True, sampler="sobol", method="pca", ddof=0) < rmse(exact=False) / 10
