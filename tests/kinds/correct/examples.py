"""Example jobs that correct a user's rows."""

import numpy as np
import pandas as pd
from catalog import Example
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, exact_moments

TABLE = pd.DataFrame(np.random.default_rng(7).gamma(4, size=(64, 3)), columns=["x", "y", "w"])
SKEWED = pd.DataFrame(np.random.default_rng(1).lognormal(size=(300, 3)), columns=list("abc"))
RATINGS = SKEWED.round().clip(0, 4)


def has_new_correlations(x, job):
    names = job.get("columns", [name for name in job["x"] if name != job.get("weights")])
    weights = job["x"].get(job.get("weights"))
    mean, cov = exact_moments(job["x"][names], weights=weights)
    sd, corr = np.sqrt(np.diag(cov)), np.where(np.eye(len(names)), 1, job["corr"])
    assert_exact(x.sel(component=names), mean, corr * np.outer(sd, sd), weights=weights)
    for name in job.get("keep", ()):
        assert_array_equal(x.sel(component=name), job["x"][name])


def is_reordered(x, job):
    assert_array_equal(np.sort(x, axis=0), np.sort(job["x"], axis=0))
    found = x.to_pandas().corr("spearman" if "rank_corr" in job else "pearson")
    assert_allclose(found, np.where(np.eye(3), 1, 0.4), rtol=0, atol=1 / len(x))


def meets_views(x, job):
    assert_array_equal(x, job["x"])
    mean, cov = exact_moments(x, weights=x["weights"])
    sd = np.sqrt(np.diag(cov))
    found = mean[0], sd[1], cov[0, 2] / sd[0] / sd[2]
    assert_allclose(found, [job["mean"]["x"], job["sd"]["y"], 0.2], rtol=0, atol=1e-12)


def correction(x, judge=has_new_correlations, **options):
    return Example("correct", {"x": x} | options, judge)


VIEWS = {"mean": {"x": 4.5}, "sd": {"y": 2}, "corr": {("x", "w"): 0.2}}
EXAMPLES = {
    "weighted correction": correction(TABLE, corr=0.4, weights="w"),
    "reweighting": correction(TABLE, meets_views, **VIEWS, method="reweight"),
}
VARIANTS = {
    "correction": Example(
        "correct", {"x": SKEWED, "mean": [5, 6, 7], "sd": [1, 2, 3], "corr": 0.4}
    ),
    "some columns": correction(SKEWED, columns=["a", "c"], corr=0.4),
    "kept": correction(SKEWED, keep=["a"], corr=0.4),
    "reordering": correction(RATINGS, is_reordered, corr=0.4, method="reorder"),
    "reordered ranks": correction(SKEWED, is_reordered, rank_corr=0.4, method="reorder"),
}
