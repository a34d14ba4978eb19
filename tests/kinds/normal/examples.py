"""Example jobs of normal and t rows."""

import numpy as np
import pandas as pd
from cases import COV, JOBS
from catalog import Example, has_moments
from oracle import assert_exact, exact_moments

TARGET = {"mean": [1, 2], "sd": [1, 3], "corr": 0.4}
THREE = {"names": ["a", "b", "é"], "mean": [1, 2, 3], "cov": COV}
BATCHES = {"batches": 4, "exact": True, "ddof": 0}
TAIL = {"tail": 0.99, "loss": [1, 1]}
NUMBERED = {"1": {"mean": 1}, "2": {"mean": 5}}
EQUAL = {"k": 5, "corr": 0.3}
#: A constant, a copy, and four equal eigenvalues.
ROOT = np.linalg.cholesky(0.7 * np.eye(5) + 0.3).T[:, [0, 0, 0, 1, 2, 3, 4]] * [0, 1, 1, 1, 1, 1, 1]
SINGULAR = {"cov": ROOT.T @ ROOT}
RETURNS = pd.read_csv(JOBS / "returns.csv", comment="#").select_dtypes("number")


def normal(options, judge=None):
    return Example("generate", options, judge or has_moments(), other={"n": 96, "mean": 2})


def given_the_first(x, job):
    slopes, mean = COV[0] / COV[0, 0], np.broadcast_to(job["mean"], 3)
    assert_exact(x, mean + slopes * (4 - mean[0]), COV - np.outer(slopes, COV[0]))


EXAMPLES = {
    "exact": normal(TARGET),
    "plain": normal(TARGET | {"exact": False}),
    "one variable": normal({"mean": 5, "names": ["id"]} | BATCHES),
    "pairs": normal(TARGET | {"exact": False, "antithetic": True}),
    "sobol batches": normal(TARGET | BATCHES | {"sampler": "sobol"}),
    "tail": normal(TARGET | TAIL),
    "tail batches": normal(TARGET | TAIL | BATCHES),
    "groups": normal({"k": 2, "groups": NUMBERED}),
    "named groups": normal({"k": 2, "groups": NUMBERED, "by": "arm"}),
    "grouped batches": normal({"k": 2, "groups": NUMBERED} | BATCHES),
}
VARIANTS = {
    "float32": normal(THREE | {"dtype": "float32"}),
    "direct groups": normal({"k": 2, "groups": NUMBERED, "sampler": "direct", "dtype": "float32"}),
    "a large mean": normal({"mean": 1e6, "sd": 2, "names": ["a"]}),
    "wide": Example("generate", {"k": 33, "corr": 0.1}, other={"corr": 0.2}),
    "inexact t": normal(TARGET | {"df": 5, "exact": False}),
    "inexact batches": normal({"k": 2, "batches": 3, "exact": False, "groups": NUMBERED}),
    "t in pairs": normal({"df": 5, "k": 2, "antithetic": True}),
    "t of a table": normal(
        {"like": JOBS / "returns.csv", "df": 5}, has_moments(*exact_moments(RETURNS))
    ),
    "t with a tail": normal(TARGET | TAIL | BATCHES | {"df": 9}),
    "a loss function": normal(TARGET | TAIL | {"n": 200, "loss": lambda rows: rows.sum(1)}),
    "direct batches": normal(THREE | BATCHES | {"sampler": "direct"}),
    "given": normal(THREE | {"given": {"a": 4}}, given_the_first),
    "given and direct": normal(THREE | {"given": {"a": 4}, "sampler": "direct"}, given_the_first),
    "partial": Example(
        "generate",
        {"n": 3, "sd": [4, 3, 2, 1], "partial": True},
        has_moments(0, np.diag([16, 9, 0, 0])),
        other={},
    ),
}
LARGE = {
    "two passes": normal(TARGET | {"n": 70_000}),
    "direct": normal(THREE | {"n": 70_000, "sampler": "direct", "dtype": "float32"}),
    "one wide row": normal({"n": 1, "k": 40, "corr": 0.1, "exact": False, "key": "a"}),
    "wide groups": normal({"k": 33, "groups": {"a": {}, "b": {"n": 70, "corr": 0.2}}}),
}
TIED = {
    "pca": normal(EQUAL | BATCHES | {"method": "pca"}),
    "sobol pca": normal(EQUAL | BATCHES | {"method": "pca", "sampler": "sobol"}),
    "tyanev": normal(EQUAL | BATCHES | {"method": "tyanev"}),
    "circles": normal(BATCHES | {"sd": [1, 2], "method": "tyanev", "sampler": "circles"}),
    "singular cholesky": normal(SINGULAR | BATCHES | {"method": "cholesky"}),
    "singular direct": normal(SINGULAR | {"sampler": "direct"}),
    "tied tail": normal(EQUAL | BATCHES | {"method": "pca", "tail": 0.9, "loss": [1, 2, 3, 4, 5]}),
    "tied partial": normal(EQUAL | {"n": 4, "partial": True}),
}
