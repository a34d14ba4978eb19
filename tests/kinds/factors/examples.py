"""Example jobs of factor models."""

import numpy as np
from catalog import Example
from oracle import assert_exact, exact_products, tolerance
from scipy import stats

FACTOR_COV = np.array([[1, 0.4, 0], [0.4, 2, -0.3], [0, -0.3, 0.5]])


def model(k, factor_cov=FACTOR_COV):
    """Return the options of k variables, after the factors themselves."""
    rng, m = np.random.default_rng(k), len(factor_cov)
    return {
        "loadings": np.vstack([np.eye(m), rng.normal(size=(k, m))]),
        "factor_cov": factor_cov,
        "specific_sd": np.r_[np.zeros(m), rng.uniform(0.5, 2, k)],
        "mean": np.r_[np.zeros(m), rng.normal(size=k)],
    }


def assert_guaranteed(x, job, weights=None):
    """Judge, in extended precision, a sample whose first columns are its factors."""
    loadings, mean, m = job["loadings"], job["mean"], len(job["factor_cov"])
    with_factors = job["factor_cov"] @ loadings.T
    sd = np.sqrt((loadings.T * with_factors).sum(axis=0) + job["specific_sd"] ** 2)
    worst = np.abs(mean / sd).argmax()
    bound = tolerance(mean[worst], [[sd[worst] ** 2]], x.dtype)
    x = np.asarray(x).astype(np.longdouble)
    w = np.ones(len(x), np.longdouble) if weights is None else np.asarray(weights, np.longdouble)
    found_mean = w @ x / w.sum()
    centred = x - found_mean
    weighted = centred.T * w / (w.sum() - job.get("ddof", 1) * (w @ w) / w.sum())
    assert np.abs((found_mean - mean) / sd).max() <= bound
    assert np.abs((weighted.T * centred).sum(axis=0) / sd**2 - 1).max() <= bound
    missed = exact_products(weighted[:m].T, centred) - with_factors
    assert np.abs(missed / np.outer(sd[:m], sd)).max() <= bound


def has_unit_variances(x, job):
    for column in x.values.T:
        assert_exact(column[:, None], job.get("mean", 0), [[1]])


BOOK = {
    "loadings": [[0.7, 0.2], [0.6, -0.3], [0.5, 0.5], [0.3, 0.1]],
    "marginals": [stats.lognorm(0.6), stats.poisson(4), stats.bernoulli(0.3), stats.beta(2, 3)],
}


def has_exact_columns(x, job):
    for column, marginal in zip(x.values.T, job["marginals"], strict=True):
        if not hasattr(marginal, "pmf"):
            assert_exact(column[:, None], marginal.mean(), [[marginal.var()]], job.get("ddof", 1))
            continue
        values = np.arange(column.max() + 1)
        assert np.isin(column, values).all()
        expected = len(x) * marginal.cdf(values)
        is_common = np.minimum(expected, len(x) - expected) >= 10
        assert np.abs((column[:, None] <= values).sum(axis=0) - expected)[is_common].max() < 1


def factors(options):
    return Example(
        "generate", options, lambda x, job: assert_guaranteed(x, job, x.coords.get("weights"))
    )


EXAMPLES = {
    "factors": Example(
        "generate", {"loadings": [[0.5], [0.6], [0.7]]}, has_unit_variances, {"n": 96, "mean": 2}
    )
}
VARIANTS = {
    "a t factor copula": Example("generate", BOOK | {"df": 4}, has_exact_columns),
    "t factors": factors(model(3) | {"df": 3}),
    "inexact factors with a tail": factors(model(3) | {"tail": 0.99, "loss": 1, "exact": False}),
}
LARGE = {"factors with a tail": factors(model(50) | {"n": 200, "tail": 0.99, "loss": 1})}
BLOCKS = {"loadings": np.kron(np.eye(5), [[0.5], [0.6]]), "factor_cov": 0.7 * np.eye(5) + 0.3}
BATCHES = {"batches": 2, "exact": True, "ddof": 0}
TIED = {
    "tied factors": factors(BLOCKS | BATCHES | {"method": "pca"}),
    "heavy-tailed factors": factors(BLOCKS | BATCHES | {"df": 3}),
}
