"""Exact marginals leave the bulk of a sample, and its dependence, as true as a plain sample's."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact
from scipy import stats

import rvdask
from rvdask.core.errors import UnattainableError
from rvdask.kinds.marginals.exact.ranks import ExactRanks

HEAVY = [stats.lognorm(1.5)] * 2
MIXED = [stats.t(3), stats.uniform(), stats.pareto(3.5), stats.expon()]
STONES = pd.read_csv(Path(__file__).with_name("stones.csv"))


def draw(n, seed=1, **options):
    return rvdask.generate(n, seed=seed, **options).values


def spearman(x):
    return np.corrcoef(stats.rankdata(x, axis=0).T)


def assert_has_ranks(x, marginals, rank_corr, within):
    for j, given in enumerate(marginals):
        assert_exact(x[:, [j]], given.mean(), [[given.var()]])
    assert_allclose(spearman(x)[np.triu_indices(len(marginals), 1)], rank_corr, rtol=0, atol=within)


@pytest.mark.parametrize(
    ("n", "seeds", "within"), [(200, 15, 5e-4), (10_000, 4, 2e-7), (150_000, 1, 5e-6)]
)
def test_heavy_tails_have_the_rank_correlations_that_were_asked_for(n, seeds, within):
    for seed in range(seeds):
        assert_has_ranks(draw(n, seed, marginals=HEAVY, rank_corr=0.5), HEAVY, 0.5, within)


@pytest.mark.parametrize(
    "options",
    [{"df": 3}, {"sampler": "sobol", "method": "pca"}, {"antithetic": True}, {"dtype": "float32"}],
    ids=str,
)
def test_exact_ranks_go_with_other_options(options):
    assert_has_ranks(draw(2048, marginals=MIXED, rank_corr=0.4, **options), MIXED, 0.4, 1e-5)


@pytest.mark.parametrize("rank_corr", [1, -1])
def test_unlike_marginals_can_have_the_same_order(rank_corr):
    assert_has_ranks(
        draw(500, marginals=MIXED[2:], rank_corr=rank_corr), MIXED[2:], rank_corr, 1e-12
    )


def test_rank_corr_alone_means_normal_marginals():
    x = draw(1000, rank_corr=0.6, sd=[1, 2], mean=3)
    assert_has_ranks(x, [stats.norm(3, 1), stats.norm(3, 2)], 0.6, 2e-5)
    assert stats.shapiro(x[:, 1]).pvalue > 0.01


def test_a_store_of_exact_ranks_says_so_and_verifies(out):
    x = rvdask.generate(5000, marginals=HEAVY, rank_corr=0.5, seed=1, out=out)
    assert json.loads(x.attrs["rvdask_job"])["edition"] == "second"
    assert rvdask.verify(out).ok
    assert "exact in its variances and rank correlations" in str(rvdask.report(out))


def test_a_sample_that_misses_its_ranks_is_not_published(monkeypatch, out):
    fit = ExactRanks._fit_ranks

    def astray(self, start, measure):
        self.spearman[0, 1] = self.spearman[1, 0] = 0.52
        return fit(self, start, measure)

    monkeypatch.setattr(ExactRanks, "_fit_ranks", astray)
    with pytest.raises(UnattainableError, match="past the tolerance"):
        rvdask.generate(10_000, marginals=HEAVY, rank_corr=0.5, seed=1, out=out)


def test_fifty_years_of_prices_keep_their_volatilities():
    variances = 0.04 * np.arange(1, 51)
    cov = np.expm1(np.minimum.outer(variances, variances))
    x = draw(10_000, mean=1, cov=cov, marginals="lognormal")
    assert_allclose(np.cov(x.T), cov, rtol=1e-11)
    assert_allclose(np.diff(np.log(x), prepend=0).std(axis=0), 0.2, rtol=0, atol=0.003)


@pytest.mark.parametrize(("n", "batches"), [(200, 200), (6000, 30)])
def test_quantiles_ranks_and_a_payoff_err_less_than_a_plain_samples(n, batches):
    levels, strike = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95]), 4.0
    latent = np.log1p(0.3 * np.expm1(1.5**2)) / 1.5**2
    put = HEAVY[0].expect(lambda value: strike - value, ub=strike)
    truth = [*HEAVY[0].ppf(levels), 6 / np.pi * np.arcsin(latent / 2), put]

    def rmse(exact):
        found = [
            [*np.quantile(x[:, 0], levels), spearman(x)[0, 1], (strike - x[:, 0]).clip(0).mean()]
            for x in draw(n, marginals=HEAVY, corr=0.3, batches=batches, exact=exact)
        ]
        return np.sqrt(np.mean(np.subtract(found, truth) ** 2, axis=0))

    assert (rmse(True) <= 1.2 * rmse(False)).all()


@pytest.mark.parametrize(("n", "seeds"), [(2000, range(1, 7)), (5000, [0, 8]), (30_000, [5, 8])])
def test_a_twin_of_a_table_with_outliers_is_reached_at_any_seed(n, seeds):
    continuous = STONES.columns != "slope"
    for seed in seeds:
        x = draw(n, seed, like=STONES, marginals="empirical")[:, continuous]
        assert_exact(x, STONES.mean()[continuous], STONES.loc[:, continuous].cov().to_numpy())


@pytest.mark.parametrize("given", ["corr", "rank_corr"])
def test_a_batch_does_not_depend_on_those_beside_it(given):
    job = {"marginals": HEAVY, given: 0.3, "exact": True}
    assert_array_equal(draw(5000, batches=2, **job), draw(5000, batches=5, **job)[:2])


def test_long_batches_with_counts_of_their_own_are_exact_in_the_other_columns():
    for x in draw(5001, batches=3, exact=True, marginals=[stats.poisson(0.5), HEAVY[0]], corr=0.2):
        assert_exact(x[:, [1]], HEAVY[0].mean(), [[HEAVY[0].var()]])
        assert np.corrcoef(x.T)[0, 1] == pytest.approx(0.2, abs=1e-12)


@pytest.mark.parametrize("given", ["corr", "rank_corr"])
def test_antithetic_rows_of_symmetric_marginals_stay_mirrored(given):
    x = draw(20_000, marginals=[stats.t(4), stats.uniform(-1, 2)], antithetic=True, **{given: 0.3})
    assert_allclose(x[::2], -x[1::2], rtol=0, atol=1e-9)


def test_a_twin_reaches_correlations_just_beyond_any_copula():
    table = STONES.drop(columns="slope")
    x = draw(2000, 6, like=table, marginals="empirical")
    assert_exact(x, table.mean(), table.cov().to_numpy())
    assert stats.ks_2samp(x[:, 0], table.length).statistic < 0.04


@pytest.mark.parametrize(("n", "sigma", "within"), [(32, 1.5, 0.02), (200, 2, 5e-4)])
def test_every_small_batch_of_a_heavy_tail_has_its_ranks(n, sigma, within):
    marginals = [stats.lognorm(sigma)] * 2
    for x in draw(n, marginals=marginals, rank_corr=0.5, batches=100, exact=True):
        assert_has_ranks(x, marginals, 0.5, within)


def test_batches_with_a_value_beyond_their_whole_variance_are_reached():
    heavy = stats.lognorm(2)
    job = {"marginals": [heavy] * 2, "corr": 0.3, "batches": 400}
    assert draw(200, **job, exact=False).max() > 5 * heavy.std() * 200**0.5
    for x in draw(200, **job, exact=True):
        assert_exact(x, heavy.mean(), heavy.var() * np.array([[1, 0.3], [0.3, 1]]))


def trends(seed):
    """A short table of series that all grow together."""
    noise = np.random.default_rng(seed).normal(size=(20, 4))
    return np.arange(20)[:, None] ** np.array([1, 1.2, 1.5, 0.8]) * (1 + 0.02 * noise) + 0.1 * noise


@pytest.mark.parametrize("seed", range(3))
def test_a_twin_of_nearly_collinear_columns_is_exact_and_in_range(seed):
    table = trends(seed)
    x = draw(500, seed, like=table, marginals="empirical")
    assert_exact(x, table.mean(axis=0), np.cov(table.T))
    assert (x >= table.min(axis=0)).all()
    assert (x <= table.max(axis=0)).all()
    assert stats.ks_2samp(x, table).pvalue.min() > 0.2


@pytest.mark.parametrize(("n", "seed"), [(16, 0), (100, 1), (100, 119), (3000, 3)])
def test_a_twin_of_longley_has_its_correlations(data, n, seed):
    table = pd.read_csv(data / "longley.csv").drop(columns="Obs")
    x = draw(n, seed, like=table, marginals="empirical")
    assert_exact(x[:, :-1], table.mean()[:-1], table.cov().to_numpy()[:-1, :-1])
    assert_allclose(np.corrcoef(x.T), table.corr(), rtol=0, atol=1e-12)
    assert set(x[:, -1]) <= set(table["YEAR"])


def test_a_twin_of_a_total_beside_its_parts_says_which_to_leave_out():
    parts = stats.lognorm(1).rvs((200, 2), random_state=1)
    with pytest.raises(rvdask.InputError, match=r"total beside its parts.*columns"):
        draw(500, like=np.c_[parts, parts.sum(axis=1)], marginals="empirical")
