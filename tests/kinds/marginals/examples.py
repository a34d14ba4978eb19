"""Example jobs with marginal distributions, whole numbers among them."""

import numpy as np
from catalog import Example, has_moments
from numpy.testing import assert_allclose
from oracle import assert_exact, exact_moments
from scipy import stats

MIXED = [
    stats.beta(0.9, 3.5, 65e9, 1e10),
    stats.gamma(2, scale=1e-7),
    stats.t(5),
    stats.lognorm(1),
    stats.uniform(2.5, 0.1),
]
DENSE = np.array(
    [
        [1.0, 0.5, -0.3, 0.2, 0.4],
        [0.5, 1.0, -0.2, 0.4, 0.3],
        [-0.3, -0.2, 1.0, 0.1, -0.4],
        [0.2, 0.4, 0.1, 1.0, 0.25],
        [0.4, 0.3, -0.4, 0.25, 1.0],
    ]
)
FIVE = {"distribution": "integer", "lower": 1, "upper": 5}
SURVEY = {
    "trust": FIVE | {"mean": 3.9, "sd": 0.8},
    "ease": FIVE | {"mean": 2.71, "sd": 1.13},
    "female": {"distribution": "binary", "mean": 0.32},
    "age": {"distribution": "integer", "lower": 18, "upper": 80, "mean": 41.3, "sd": 12.2},
    "visits": stats.poisson(2),
}
ITEM = FIVE | {"mean": 3.4, "sd": 1.1}
INCOME = {"distribution": "lognormal", "mean": 3, "sd": 1}
SKEWED = [stats.lognorm(0.5), stats.expon(), stats.uniform()]
TABLE = np.random.default_rng(0).gamma(2, size=(80, 2))
COUNTS = {"mean": 4, "sd": 2, "rank_corr": 0.4}


def assert_within_a_step(x, corr, gaps=1.0, steps=1.0):
    per_sd = gaps / x.std(axis=0, ddof=1)
    allowed = np.maximum(steps * np.outer(per_sd, per_sd) / len(x), 1e-4)
    errors = np.abs(np.corrcoef(x.T) - corr) * (1 - np.eye(x.shape[1]))
    assert (errors <= allowed).all()
    return errors.max()


def follows_its_marginals(x, job):
    """A rank correlation has no closed form, so then each column is judged alone."""
    mean, sd = np.array([(given.mean(), given.std()) for given in job["marginals"]]).T
    if "corr" in job:
        has_moments()(x, job | {"mean": mean, "sd": sd})
    for j, given in enumerate(job["marginals"]):
        assert_exact(x[:, [j]], mean[j], [[sd[j] ** 2]])
        assert given.support()[0] <= x[:, j].min() <= x[:, j].max() <= given.support()[1]


def has_whole_columns(columns):
    def judge(x, job):
        whole = x.values[:, columns]
        assert (whole == whole.round()).all()
        if "corr" in job:
            assert_within_a_step(whole, job["corr"])
        else:
            assert np.abs(whole.mean(axis=0) - job["mean"]).max() <= 0.5 / len(x)

    return judge


def is_a_lognormal_given_e(x, job):
    r = np.log1p(job["corr"] * np.expm1(0.25)) / 0.25
    left = stats.lognorm(0.5 * np.sqrt(1 - r**2), scale=np.exp(r))
    assert (x[:, 0] == np.e).all()
    assert_allclose([x[:, 1].mean(), x[:, 1].std(ddof=1)], [left.mean(), left.std()], rtol=1e-8)


def drawn(options, judge=follows_its_marginals):
    return Example("generate", options, judge)


EXAMPLES = {
    "whole numbers": drawn({"marginals": [ITEM] * 2, "corr": 0.3}, has_whole_columns([0, 1]))
}
VARIANTS = {
    "marginals": drawn({"marginals": SKEWED, "corr": 0.3}),
    "t copula": drawn({"marginals": SKEWED, "rank_corr": 0.3, "df": 5}),
    "given marginals": drawn(
        {"marginals": SKEWED[:1] * 2, "corr": 0.3, "given": {0: np.e}}, is_a_lognormal_given_e
    ),
    "twin": drawn({"like": TABLE, "marginals": "empirical"}, has_moments(*exact_moments(TABLE))),
    "gamma batches": drawn(
        {"marginals": "gamma", "mean": [2, 3], "sd": 1, "batches": 3, "exact": True}, has_moments()
    ),
    "inexact counts": drawn(
        {"marginals": [stats.poisson(2), stats.t(3)], "corr": 0.3, "exact": False}
    ),
    "counts": drawn(COUNTS | {"marginals": "poisson,gamma,poisson"}, has_whole_columns([0, 2])),
    "groups of two kinds": drawn(
        {"k": 2, "groups": {"a": {}, "b": {"marginals": "uniform"}}}, has_moments()
    ),
}
LARGE = {
    "many marginals": drawn({"n": 70_000, "marginals": MIXED[:3], "corr": 0.3}),
    "ranks in float32": drawn(
        {"n": 2000, "marginals": MIXED, "rank_corr": DENSE, "dtype": "float32"}
    ),
    "a long t copula": drawn({"n": 3000, "marginals": SKEWED, "corr": 0.3, "df": 4}),
    "many counts": drawn(
        COUNTS | {"n": 70_000, "k": 3, "marginals": "poisson"}, has_whole_columns([0, 1, 2])
    ),
    "a survey": drawn(
        {"n": 40_000, "marginals": {"income": INCOME, **SURVEY, "z": stats.norm()}, "corr": 0.3},
        has_whole_columns([1, 2, 3, 4, 5]),
    ),
}
