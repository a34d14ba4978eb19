"""Example jobs with an exact skewness and kurtosis."""

import numpy as np
import pandas as pd
from catalog import Example, has_moments
from oracle import exact_shape

COV = np.array([[4, 1, -0.3], [1, 1, 0.1], [-0.3, 0.1, 0.25]])
JOB = {"mean": [1, -2, 0], "cov": COV, "skew": [1.5, 0, -0.5], "kurtosis": [6, -1, 1], "seed": 1}
TARGET = {"mean": [1, 2], "sd": [1, 3], "corr": 0.4}
TABLE = pd.DataFrame(np.random.default_rng(7).gamma(4, size=(64, 3)), columns=list("abc"))


def assert_shape(x, skew=None, kurtosis=None, weights=None, bound=1e-10):
    for found, wanted in zip(exact_shape(x, weights), (skew, kurtosis), strict=True):
        wanted = np.broadcast_to(np.array(wanted, float), found.shape)  # None becomes NaN: free.
        assert (np.abs(found - wanted)[~np.isnan(wanted)] <= bound).all()


def has_four_moments(x, job):
    has_moments()(x, job)
    assert_shape(
        x, job.get("skew"), job.get("kurtosis"), bound=1e-10 if x.dtype == "float64" else 1e-5
    )


def shaped(options, function="generate"):
    return Example(function, options, has_four_moments, other={"n": 96, "skew": 0.5})


EXAMPLES = {"four moments": shaped(TARGET | {"skew": [1, 0]})}
VARIANTS = {
    "a free skewness": shaped(TARGET | {"skew": [1, None]}),
    "few shaped rows": shaped(JOB | {"n": 25}),
    "shaped batches": shaped(JOB | {"n": 50, "batches": 3, "exact": True}),
    "shaped correction": shaped({"x": TABLE, "mean": 0, "cov": COV, "skew": 0.5}, "correct"),
}
LARGE = {"many shaped rows": shaped(JOB | {"n": 70_000, "dtype": "float32"})}
