"""Marginals that are given by a coefficient of variation, or by percentiles."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saving import save
from scipy import stats

import rvdask
from rvdask import InputError, read_target

#: A family, its other parameters, the percentiles that are quoted, and the true distribution.
QUOTED = [
    ("normal", {}, (10, 90), stats.norm(-3e6, 2e5)),
    ("normal", {"mean": 5}, (97.5,), stats.norm(5, 2)),
    ("normal", {"cv": 0.4}, (5,), stats.norm(5, 2)),
    ("normal", {"lower": 0}, (10, 90), stats.truncnorm(-0.5, np.inf, 1, 2)),
    ("lognormal", {}, (10, 50, 90), stats.lognorm(2.5, scale=1e-3)),
    ("lognormal", {"lower": 7}, (5, 95), stats.lognorm(0.2, 7, 30)),
    ("lognormal", {"cv": np.expm1(0.04) ** 0.5}, (50,), stats.lognorm(0.2, scale=30)),
    ("gamma", {}, (10, 90), stats.gamma(0.4, scale=30)),
    ("gamma", {}, (10, 90), stats.gamma(300, scale=0.1)),
    ("weibull", {}, (10, 90), stats.weibull_min(1.5, scale=20)),
    ("exponential", {}, (90,), stats.expon(scale=4)),
    ("gumbel", {}, (50, 98), stats.gumbel_r(300, 40)),
    ("t", {"df": 5}, (10, 90), stats.t(5, 1, 2)),
    ("uniform", {}, (10, 90), stats.uniform(2, 6)),
    ("beta", {"upper": 10}, (10, 90), stats.beta(2, 30, scale=10)),
    ("triangular", {}, (10, 90), stats.triang(0.5, 1, 4)),
    ("triangular", {"mode": 2}, (10, 90), stats.triang(0.25, 1, 4)),
    ("triangular", {}, (10, 50, 90), stats.triang(0.2, 1, 4)),
    ("pert", {"mode": 2}, (10, 90), stats.beta(2, 4, 1, 4)),
]


@pytest.mark.parametrize(("family", "others", "percents", "true"), QUOTED)
def test_percentiles_give_the_distribution_that_has_them(family, others, percents, true):
    quoted = {f"p{percent}": true.ppf(percent / 100) for percent in percents}
    target = read_target(marginals=[{"distribution": family, **others, **quoted}])
    assert_allclose([target.mean[0], target.cov[0, 0]], true.stats(), rtol=1e-7)


def test_a_table_of_them_makes_a_job_that_runs_again(tmp_path, out):
    text = "name,distribution,mean,CoV,P10,P90\n"
    text += "F,lognormal,300,10%,,\nM,normal,-50,0.2,,\nc,uniform,,,1,9\n"
    x = rvdask.generate(200, marginals=save(tmp_path, text), seed=1, out=out)
    assert_allclose(x.mean("sample"), [300, -50, 5], rtol=1e-9)
    assert_allclose(x.std("sample", ddof=1), [30, 10, 10 / 12**0.5], rtol=1e-9)
    assert_array_equal(rvdask.run(out), x)


def test_a_cv_takes_the_mean_that_is_given_and_yields_to_an_sd():
    assert_allclose(
        read_target(mean=[10, 20], marginals={"cv": 0.1}).cov, [[1, 0], [0, 4]], rtol=1e-14
    )
    assert read_target(mean=[10], sd=3, marginals={"cv": 0.1}).cov == 9


def test_falling_percentiles_are_chances_of_exceeding():
    target = read_target(marginals=[{"distribution": "uniform", "p10": 9, "p90": 1}])
    assert target.cov[0, 0] == pytest.approx(100 / 12, rel=1e-9)


@pytest.mark.parametrize(
    ("marginal", "cause"),
    [
        ({"p10": 9, "p50": 1}, "do not rise"),
        ({"cv": 0.1}, "needs a mean"),
        ({"mean": 10, "sd": 2, "cv": 0.1}, "its cv gives 1"),
        ({"p90": 3}, "another percentile"),
        ({"p10": 1, "p50": 2, "p90": 9}, "cannot have all"),
        ({"p10": 1, "p50": 0, "p90": 9}, "do not rise"),
        ({"distribution": "lognormal", "p10": -1, "p90": 9}, "cannot have all"),
        ({"distribution": "scipy.stats.logistic", "p10": 1, "p90": 9}, "its own parameters"),
    ],
)
def test_what_no_such_distribution_has_is_refused(marginal, cause):
    with pytest.raises(InputError, match=cause):
        read_target(marginals=[marginal])


@pytest.mark.parametrize("rows", ["a,normal,,2,,\nb,uniform,,,0,1", "a,normal,,,,\nb,normal,1,2,,"])
def test_a_blank_parameter_is_refused(rows, tmp_path):
    with pytest.raises(InputError, match="Nothing gives the mean of 'a'"):
        read_target(marginals=save(tmp_path, "name,distribution,mean,sd,min,max\n" + rows))


def test_a_misspelled_family_is_not_taken_for_a_file():
    with pytest.raises(InputError, match="Did you mean 'lognormal'"):
        read_target(marginals="lognormall")
