"""A report flags moments that are plainly off, and passes right samples however few their rows."""

import numpy as np
import pytest
import xarray as xr
from catalog import needs
from scipy import stats

import rvdask
from rvdask import generate
from rvdask.model.reference.products import Expectation, Products

LOGNORMAL = stats.lognorm(1)
HISTOGRAM = stats.rv_histogram(([1, 2, 1], [0, 1, 2, 3]), density=True)
MARGINALS = {
    "coins": [stats.bernoulli(0.3)] * 2,
    "rare": [stats.bernoulli(0.01)] * 2,
    "counts": [stats.poisson(2), stats.hypergeom(20, 7, 12)],
    "mixed": [stats.bernoulli(0.3), LOGNORMAL],
    "piled": [stats.beta(0.05, 0.05), stats.norm()],
    "continuous": [stats.expon(), LOGNORMAL],
    "unknown": [HISTOGRAM, stats.expon()],
}


def report(x, **options):
    return rvdask.report(x, scheduler="synchronous", **options)


def plain(n, seed=1, **options):
    return generate(n, exact=False, seed=seed, **options).load()


@pytest.mark.parametrize("name", MARGINALS)
def test_a_wrong_correlation_is_flagged(name):
    x = plain(20_000, marginals=MARGINALS[name], corr=0.5)
    assert report(x).ok
    for wrong in 0.0, 0.25:
        other = plain(20_000, marginals=MARGINALS[name], corr=wrong)
        assert "correlation of x0" in report(x.copy(data=other.values)).verdict


@pytest.mark.parametrize("option", ["corr", "rank_corr"])
def test_independent_coins_are_not_taken_for_correlated_ones(option):
    x = np.random.default_rng(0).random((20_000, 2)) < 0.3
    assert report(x * 1.0, marginals=MARGINALS["coins"]).ok
    assert not report(x * 1.0, marginals=MARGINALS["coins"], **{option: 0.5}).ok
    assert not report(x * 1.0, marginals=MARGINALS["coins"], **{option: 0.05}).ok


def test_a_singular_copula_is_tested():
    marginals = MARGINALS["continuous"]
    x = plain(2000, marginals=marginals, rank_corr=0.7).values
    assert "correlation of x0 and x1" in report(x, marginals=marginals, rank_corr=1).verdict


def test_a_rare_event_that_is_too_common_is_flagged():
    x = np.zeros((20_000, 1))
    x[::300] = 1
    assert "mean of x0" in report(x, marginals=[stats.bernoulli(0.001)]).verdict


@pytest.mark.parametrize("value", [2.5, 1e6])
def test_a_value_that_a_discrete_marginal_lacks_is_impossible(value):
    x = plain(1000, marginals=[stats.poisson(2)])
    x.values[3] = value
    assert "1 row is impossible" in report(x).verdict


@pytest.mark.parametrize("shape", [{}, {"df": 8}, {"marginals": [stats.logistic()] * 40}])
def test_one_wrong_variance_among_many_is_flagged(shape):
    x = plain(2000, k=40, **shape)
    x.values[:, 7] *= 1.15
    assert "variance of x7" in report(x).verdict


def test_the_variances_check_agrees_with_scipy():
    x = np.random.default_rng(2).standard_normal((300, 4))
    below = stats.chi2.cdf((x**2).sum(axis=0), 300)
    expected = 4 * 2 * np.minimum(below, 1 - below).min()
    assert expected < 1
    assert report(x, k=4).to_dict()["checks"]["variances"] == pytest.approx(expected)


def test_an_exact_covariance_does_not_hide_a_shifted_t():
    x = generate(4000, k=2, df=30, seed=1).values
    assert report(x, k=2, df=30).ok
    assert "mean is too far off" in report(x + 0.15, k=2, df=30).verdict


@needs("simplex")
def test_rows_of_a_transition_matrix_that_move_together_are_flagged():
    x = rvdask.transition_matrices(2000, states=3, seed=1).load()
    x.values[:, 1] = x.values[:, 0]
    assert "correlation of" in report(x).verdict


@pytest.mark.parametrize(("shift", "stretch"), [(0.15, 1), (0, 0.7)])
def test_a_store_holds_an_unknown_marginal_to_its_moments(shift, stretch):
    x = generate(4000, marginals=[HISTOGRAM], exact=False, seed=1).to_dataset(name="samples")
    x["target_mean"] = "component", [HISTOGRAM.mean()]
    x["target_cov"] = ("component", "other"), [[HISTOGRAM.var()]]
    x.attrs = x.samples.attrs
    x = x.load()
    assert report(x).ok
    x.samples.values[:] = 1.5 + (x.samples.values - 1.5) * stretch + shift
    assert not report(x).ok


@pytest.mark.parametrize("ranked", [True, False])
@pytest.mark.parametrize(("n", "p"), [(5, 0.5), (100, 0.3), (1000, 0.002), (3000, 0.05)])
def test_pvalues_of_products_hold_for_rare_events(n, p, ranked):
    """The chance of a small p-value is summed exactly, over every count of a coin's heads."""
    sd, support = np.sqrt([p * (1 - p)]), np.array([[0.0], [1.0]])
    expected = Expectation(np.arange(1), ranked, np.array([p]), sd, support, np.eye(1), np.zeros(1))
    values, heads = expected.standardised(support), np.arange(min(n, 300) + 1)
    sides = [np.array([n - h, h], float) for h in heads]
    found = [Products.of(values[counts > 0], counts[counts > 0]) for counts in sides]
    pvalues = np.array([expected.pvalues(products, n)[:, 1] for products in found])
    for level in 1e-2, 1e-4, 1e-6:
        assert np.all(stats.binom.pmf(heads, n, p) @ (pvalues < level) <= level)
    assert n < 100 or pvalues[:, 0].min() < 1e-9


@pytest.mark.parametrize("shape", [{}, {"df": 6}, {"corr": -1 / 32}, {"dtype": "float32"}])
@pytest.mark.parametrize("n", [2, 20, 33, 34, 36, 60])
def test_few_rows_are_not_flagged(n, shape):
    options = {"k": 33, "corr": 0.5, "mean": 3} | shape
    for exact in {False, n > 33}:
        found = report(generate(n, exact=exact, seed=n, **options))
        assert found.ok, found.verdict


@pytest.mark.parametrize("n", [20, 500])
def test_a_wide_arrays_mean_is_tested_against_its_recorded_target(n):
    x = plain(n, k=33, corr=0.5)
    x.values[:, 4] += 9 / n**0.5
    found = report(x).to_dict()
    assert not found["ok"]
    assert found["target"] == "as recorded in the attributes of the array"


@pytest.mark.parametrize("target", [{"sd": 2}, {"mean": 1, "sd": 2, "corr": 0.3}])
def test_a_few_rows_of_a_correction_are_held_to_its_sd(target):
    rows = xr.DataArray(np.random.default_rng(0).standard_normal((200, 40)))
    few = rvdask.correct(rows, **target)[:20].load()
    assert report(few).ok
    assert report(few, marginals="normal").ok
    few.values[:, 5] *= 3
    assert "variance of" in report(few, marginals="normal").verdict


@pytest.mark.parametrize("target", [{"sd": 2}, {"mean": 1, "sd": 2, "corr": 0.3}])
def test_a_part_of_a_correction_is_held_to_its_sd_whatever_its_distribution(target):
    rows = xr.DataArray(np.random.default_rng(0).exponential(size=(4000, 3)))
    part = rvdask.correct(rows, **target)[:2000].load()
    assert report(part).ok
    values = part.values[:, 1]
    values += values - values.mean()
    assert "variance of" in report(part).verdict


def test_a_store_tests_the_rank_correlation_of_unknown_marginals(out):
    options = {"marginals": MARGINALS["unknown"], "exact": False, "seed": 1}
    generate(5000, rank_corr=0.6, out=out, **options)
    assert report(out).ok
    assert "moments" in report(out).to_dict()["checks"]
    wrong = xr.open_zarr(out).load()
    wrong.samples.values[:] = generate(5000, **options).values
    assert "correlation of x0 and x1" in report(wrong).verdict
