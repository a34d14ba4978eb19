"""The discrete families have the probabilities that they claim, and refuse what they cannot be."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rvdask
from rvdask.univariate.families.specification import marginal_of

FIVE = {"distribution": "integer", "lower": 1, "upper": 5}
LISTED = {"distribution": "discrete", "values": [7, -1.5, 0.25], "probabilities": [0.1, 0.3, 0.6]}


def probabilities(spec, values):
    marginal = marginal_of("x", spec)
    again = marginal_of("x", json.loads(json.dumps(marginal.description)))
    assert (again.description, again.form) == (marginal.description, marginal.form)
    return marginal.cdf(values) - marginal.cdf(np.asarray(values) - 1e-3)


@pytest.mark.parametrize(
    ("bounds", "mean", "sd"),
    [
        ({"lower": 1, "upper": 5}, 3.9, 0.8),
        ({"lower": 1, "upper": 5}, 3, 1.99),
        ({"lower": 1, "upper": 5}, 3, 0.05),
        ({"lower": 1, "upper": 4}, 3.52, 0.5),
        ({"lower": 0, "upper": 100}, 95.63, 16.43),
        ({"lower": 18}, 30, 12),
        ({}, -3.3, 7),
    ],
)
def test_integer_has_its_moments_and_the_greatest_entropy(bounds, mean, sd):
    values = np.arange(-100, 700)
    p = probabilities({"distribution": "integer", "mean": mean, "sd": sd, **bounds}, values)
    assert_allclose([p.sum(), p @ values, p @ (values - mean) ** 2], [1, mean, sd**2], rtol=1e-9)
    # Entropy is greatest just where the log of the probabilities is a quadratic.
    assert np.abs(np.diff(np.log(p[p > 1e-7]), 3)).max(initial=0) < 1e-6


@pytest.mark.parametrize(
    ("spec", "values", "expected"),
    [
        (FIVE, [1, 2, 3, 4, 5], [0.2] * 5),
        (FIVE | {"mean": 3, "sd": 2}, [1, 5], [0.5, 0.5]),
        (FIVE | {"mean": 3.5, "sd": 0.5}, [3, 4], [0.5, 0.5]),
        (FIVE | {"mean": 4, "sd": 0}, [4], [1]),
        (FIVE | {"upper": 3, "mean": 11 / 7}, [1, 2, 3], [4 / 7, 2 / 7, 1 / 7]),
        ("binary", [0, 1], [0.5, 0.5]),
        ({"distribution": "binary", "mean": 0.45, "sd": 0.5}, [0, 1], [0.55, 0.45]),
        ({"distribution": "binary", "lower": 1, "upper": 2, "mean": 1.2}, [1, 2], [0.8, 0.2]),
        ({"distribution": "poisson", "mean": 2}, [0, 1, 2], stats.poisson.pmf([0, 1, 2], 2)),
        (LISTED, [-1.5, 0.25, 7], [0.3, 0.6, 0.1]),
        (LISTED | {"values": "7; -1.5; 0.25"}, [-1.5, 0.25, 7], [0.3, 0.6, 0.1]),
        ({"distribution": "discrete", "values": np.array([0, 10]), "mean": 1}, [0, 10], [0.9, 0.1]),
    ],
)
def test_probabilities(spec, values, expected):
    assert_allclose(probabilities(spec, values), expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (FIVE | {"mean": 5.2, "sd": 1}, "mean = 5.2: the attainable range is 1 to 5"),
        (FIVE | {"mean": 3.5, "sd": 0.4}, "attainable range is 0.5 to 1.93649"),
        (FIVE | {"mean": 4, "sd": 2}, "attainable range is 0 to 1.73205"),
        (FIVE | {"lower": 0.5}, "whole number"),
        (FIVE | {"upper": 1e9}, "limit is 100,000"),
        ({"distribution": "integer", "lower": 0, "mean": 1, "sd": 2}, "at most 1.41421"),
        ({"distribution": "binary", "mean": 0.5, "sd": 0.3}, "only attainable sd is 0.5"),
        ({"distribution": "poisson", "mean": 4, "sd": 3}, "disagrees"),
        ({"distribution": "discrete"}, "needs values"),
        (FIVE | {"values": [1, 2]}, "no parameter 'values'"),
        (LISTED | {"values": [1, 1, 2]}, "twice"),
        (LISTED | {"values": [1, "a", 2]}, "list of finite numbers"),
        (LISTED | {"probabilities": [0.5, 0.5]}, "one for each"),
        (LISTED | {"probabilities": [1, 3, 6]}, "sum to 10"),
        (LISTED | {"probabilities": [-0.1, 0.5, 0.6]}, "negative"),
    ],
)
def test_refusals(spec, message):
    with pytest.raises(rvdask.InputError, match=message):
        rvdask.read_target(marginals=[spec])


def test_inexact_draws_follow_them():
    marginals = [LISTED, FIVE, {"distribution": "binary", "mean": 0.2}]
    x = rvdask.generate(20_000, marginals=marginals, corr=0.3, exact=False, seed=1).values
    values, counts = np.unique(x[:, 0], return_counts=True)
    assert_array_equal(values, [-1.5, 0.25, 7])
    assert stats.chisquare(counts, [6000, 12_000, 2000]).pvalue > 0.001
    assert_allclose(np.corrcoef(x.T)[np.triu_indices(3, 1)], 0.3, rtol=0.1)
