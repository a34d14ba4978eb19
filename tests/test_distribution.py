"""A `Distribution` is what its flat keywords are, wherever it is given as ``like``."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact
from scipy import stats

import rvdask
from rvdask import Distribution, InputError, generate

MOMENTS = {"mean": [1, 2], "sd": [1, 3], "corr": 0.5}
SKEWED = [{"distribution": "lognormal", "mean": 1, "sd": 0.5}, stats.gamma(3)]
HISTOGRAM = stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]))


def test_it_holds_a_marginal_that_no_job_can_describe():
    stated = {"marginals": [HISTOGRAM] * 2, "corr": 0.3}
    distribution = pickle.loads(pickle.dumps(Distribution(**stated)))
    found, expected = generate(200, like=distribution, seed=1), generate(200, **stated, seed=1)
    assert_array_equal(found, expected)
    assert found.attrs == expected.attrs
    assert len(repr(distribution).splitlines()) < 8


def test_it_is_checked_at_once():
    with pytest.raises(InputError, match="not positive semidefinite"):
        Distribution(k=3, corr=-0.9)
    with pytest.raises(InputError, match="n does not apply to Distribution"):
        Distribution(k=2, n=100)
    with pytest.raises(InputError, match="df must be above 2"):
        Distribution(k=2, df=1)


def test_it_stands_without_its_file(tmp_path):
    values = np.random.default_rng(1).normal(size=(50, 2))
    np.save(path := tmp_path / "x.npy", values)
    distribution = Distribution(like=path)
    path.unlink()
    assert_exact(generate(20, like=distribution), values.mean(axis=0), np.cov(values.T))


def test_an_option_beside_it_replaces_that_part():
    x = generate(100, like=Distribution(**MOMENTS), corr=-0.5)
    assert_exact(x, [1, 2], [[1, -1.5], [-1.5, 9]])
    x = generate(500, like=Distribution(marginals=SKEWED, rank_corr=0.3, df=5), corr=0.6, seed=1)
    assert_allclose(np.corrcoef(x.T)[0, 1], 0.6, rtol=1e-11)
    assert x.min() > 0


def test_groups_may_each_have_one():
    groups = {"a": {"like": Distribution(**MOMENTS)}, "b": {"like": Distribution(k=2, df=7)}}
    x = generate(50, groups=groups, seed=1)
    assert_exact(x[:50], [1, 2], [[1, 1.5], [1.5, 9]])
    assert_exact(x[50:], [0, 0], np.eye(2))


def test_a_report_tests_against_it_and_a_correction_takes_its_moments():
    skewed = Distribution(marginals=SKEWED, corr=0.3)
    rows = generate(2000, like=skewed, exact=False, seed=1).values
    normal = generate(2000, like=skewed.target, exact=False, seed=1).values
    assert rvdask.report(rows, like=skewed).ok
    assert not rvdask.report(normal, like=skewed).ok
    assert_exact(rvdask.correct(normal, like=skewed), [1, 3], skewed.target.cov)


@pytest.mark.parametrize("corr", [None, {("a", "d"): 0.3}, [[1, 0.3], [0.3, 1]]])
def test_mean_and_sd_may_name_only_some_marginals(corr):
    marginals = {"d": {"distribution": "gamma", "mean": 5, "sd": 2}, "a": "uniform"}
    x = generate(200, marginals=marginals, mean={"a": 1}, sd={"a": 3}, corr=corr, seed=1)
    cov = 0 if corr is None else 0.3 * 2 * 3
    assert_exact(x, [5, 1], [[4, cov], [cov, 9]])


def test_a_partial_mean_follows_the_order_of_names():
    marginals = {"d": {"distribution": "gamma", "mean": 5, "sd": 2}, "a": "uniform"}
    x = generate(200, marginals=marginals, mean={"a": 1}, sd={"a": 3}, names="a,d", seed=1)
    assert_exact(x, [1, 5], [[9, 0], [0, 4]])


@pytest.mark.parametrize("option", [("sd", 1), ("marginals", "normal")])
def test_nested_pairs_that_fill_a_triangle_may_leave_out_a_variable(option):
    corr = {"a": {"b": 0.5, "c": 0.2}, "b": {"c": 0.1}}
    target = Distribution(corr=corr, **{option[0]: dict.fromkeys("dabc", option[1])}).target
    wanted = [[1, 0, 0, 0], [0, 1, 0.5, 0.2], [0, 0.5, 1, 0.1], [0, 0.2, 0.1, 1]]
    assert_array_equal(target.cov, wanted)


def test_variables_never_come_in_another_order_than_was_typed():
    corr = {"b": {"b": 1, "a": 0.5}, "a": {"b": 0.5, "a": 1}}
    with pytest.raises(InputError, match=r"names=\['a', 'b'\]"):
        Distribution(mean={"a": 1, "b": 2}, corr=corr)
    with pytest.raises(InputError, match=r"names=\['A', 'B'\]"):
        Distribution(mean={"A": 1, "B": 2}, corr=corr)
    assert_array_equal(
        Distribution(mean={"a": 1, "b": 2}, corr=corr, names="a,b").target.mean, [1, 2]
    )
    assert_array_equal(
        Distribution(mean={"a": 1, "b": 2}, corr={("b", "a"): 0.5}).target.mean, [1, 2]
    )
