"""Exact samples are warned of where they bias an average, and are unbiased where they are not."""

import re

import numpy as np
import pytest
from scipy import stats

import rvdask
from rvdask.core.errors import RvdaskWarning

SOBOL = {"sampler": "sobol", "ddof": 0}
PCA = SOBOL | {"method": "pca"}


def brownian(steps):
    t = np.arange(1, steps + 1) / steps
    return 0.09 * np.minimum.outer(t, t)


def draw(n, batches=256, **options):
    return rvdask.generate(n, batches=batches, exact=True, seed=1, **options).values


def bias_of(estimates, truth):
    """Return the bias in standard errors of 16 batches. From 256 batches it is good to 0.25."""
    return abs(estimates.mean() - truth) / (estimates.std() / 4)


def call_bias(y, variance):
    """Return the bias of a call at the money on exp(y), for a centred normal y."""
    prices = np.expm1(y - variance / 2).clip(min=0).mean(axis=1)
    return bias_of(prices, 2 * stats.norm.cdf(variance**0.5 / 2) - 1)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        (SOBOL | {"k": 16}, 1024),
        (SOBOL | {"k": 16, "method": "cholesky"}, 1024),
        (SOBOL | {"k": 16, "method": "nearest", "sampler": "halton"}, 1024),
        (SOBOL | {"k": 16, "forced": 4}, 256),
        (SOBOL | {"k": 16, "antithetic": True}, 2048),
        (SOBOL | {"k": 8, "marginals": stats.gamma(9)}, 256),
        (PCA | {"k": 16}, 1024),
        (PCA | {"k": 16, "corr": 0.5}, 256),
        (PCA | {"sd": list(range(10, 26)), "corr": 0.1}, 1024),
        (PCA | {"k": 12, "marginals": stats.gamma(9), "corr": 0.6}, 256),
        (PCA | {"k": 4, "corr": 0.5}, 64),
        (PCA | {"k": 4, "corr": 0.5, "df": 10}, 500),
        ({"k": 5, "df": 6, "batches": 2, "exact": True}, 1000),
    ],
)
def test_the_warning_names_the_least_n_that_is_quiet(options, least):
    with pytest.warns(RvdaskWarning, match=f"bias.* n={least} or more, or exact=False"):
        rvdask.generate(least - 2, seed=1, **options)
    # Any warning from here on is an error.
    rvdask.generate(least, seed=1, **options)
    rvdask.generate(least - 2, seed=1, **options | {"exact": False})


@pytest.mark.parametrize(
    ("n", "corr", "helps"), [(256, 0.5, True), (128, 0.5, False), (256, 0, False)]
)
def test_pca_is_advised_only_where_it_helps(n, corr, helps):
    with pytest.warns(RvdaskWarning) as caught:
        rvdask.generate(n, k=16, corr=corr, seed=1, **SOBOL)
    assert ["method='pca'" in str(warning.message) for warning in caught] == [helps]


@pytest.mark.parametrize(
    "options",
    [
        {"k": 19},
        {"k": 5, "method": "tyanev"},
        {"k": 5, "df": 5},
        {"k": 5, "antithetic": True},
        {"k": 5, "batches": 16, "exact": True},
        {"k": 5, "sampler": "systematic"},
        {"k": 2, "sampler": "sobol"},
        {"k": 2, "sampler": "sobol", "batches": 16, "exact": True, "ddof": 1},
    ],
)
def test_a_data_set_with_given_moments_is_not_warned_of(options, recwarn):
    rvdask.generate(20, seed=1, **options)
    assert not recwarn.list


@pytest.mark.parametrize(
    ("n", "k", "options", "remedy"),
    [
        (128, 32, SOBOL, "n=4096 or more"),
        (128, 16, SOBOL | {"method": "cholesky"}, "n=1024 or more"),
        (128, 16, PCA, "n=1024 or more"),
        (1024, 4, SOBOL | {"method": "tyanev"}, "method='pca'"),
        (1024, 2, {"sampler": "sobol"}, "ddof=0"),
        (1024, 2, {"sampler": "systematic", "ddof": 0}, "sampler='sobol'"),
        (1024, 2, {"sampler": "circles", "ddof": 0}, "sampler='sobol'"),
    ],
)
def test_what_is_warned_of_is_biased(n, k, options, remedy):
    with pytest.warns(RvdaskWarning, match=f"bias.*{re.escape(remedy)}"):
        x = draw(n, k=k, sd=0.2, **options)
    assert max(call_bias(x[..., j], 0.04) for j in (0, -1)) > 1.5


def test_pca_is_warned_of_and_biased_where_a_variable_rests_on_a_late_column():
    sd = np.linspace(0.5, 0.15, 32)
    with pytest.warns(RvdaskWarning, match="few of the variables. Use n=4096 or more"):
        x = draw(256, sd=sd, corr=0.1, **PCA)
    assert max(call_bias(x[..., j], sd[j] ** 2) for j in range(32)) > 3


def test_a_small_exact_t_sample_is_warned_of_and_biased():
    with pytest.warns(RvdaskWarning, match="thins the t's tails"):
        x = draw(128, k=16, df=6, ddof=0)
    truth = stats.t(6, scale=(4 / 6) ** 0.5).expect(lb=0)
    assert bias_of(x[..., 0].clip(min=0).mean(axis=1), truth) > 2


@pytest.mark.parametrize("sampler", ["sobol", "halton"])
@pytest.mark.parametrize("method", ["symmetric", "nearest", "cholesky", "pca"])
def test_a_single_variable_is_unbiased_from_the_limit_on(sampler, method):
    x = draw(256, 1024, k=8, sd=0.2, sampler=sampler, method=method, ddof=0)
    assert max(call_bias(x[..., j], 0.04) for j in (0, -1)) < 1


@pytest.mark.parametrize("sampler", ["sobol", "halton"])
@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("cov", [brownian(32), 0.045 * (np.eye(32) + 1)], ids=["asian", "basket"])
def test_pca_is_unbiased_from_its_own_limit_on(sampler, antithetic, cov):
    options = PCA | {"sampler": sampler, "antithetic": antithetic}
    x = draw(512 if antithetic else 256, cov=cov, **options)
    assert call_bias(x.mean(axis=2), cov.mean()) < 1


def test_pca_keeps_its_benefit_with_marginals():
    cov = brownian(12)
    mean = np.exp(np.diag(cov) / 2)
    target = {"mean": mean, "cov": np.outer(mean, mean) * np.expm1(cov), "marginals": "lognormal"}
    y = np.log(draw(256, **target, **PCA)).mean(axis=2)
    plain = np.log(draw(256, 64, **target, ddof=0)).mean(axis=2)
    assert call_bias(y, cov.mean()) < 1
    assert y.clip(min=0).mean(axis=1).std() < plain.clip(min=0).mean(axis=1).std() / 2
