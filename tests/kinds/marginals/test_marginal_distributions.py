"""Marginals by their parameters, their tables and their latent correlations, judged by SciPy."""

import json
import math

import numpy as np
import pytest
from cases import pair
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from rvdask.copula.correlation_map import CorrelationMap
from rvdask.copula.joint import Copula
from rvdask.core.errors import InputError
from rvdask.univariate.families import DISCRETE_FAMILIES, FAMILIES
from rvdask.univariate.families.specification import marginal_of
from rvdask.univariate.quantile_table import SteppedQuantiles, Tables

LEVELS = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])


def marginal(distribution, **parameters):
    return marginal_of("x", {"distribution": distribution, **parameters})


def moments_by_quadrature(marginal):
    z = np.linspace(-7.5, 7.5, 6001)
    weights, x = np.exp(-z * z / 2), marginal.ppf(special.ndtr(z))
    mean = np.average(x, weights=weights)
    return mean, math.sqrt(np.average((x - mean) ** 2, weights=weights))


BY_PARAMETERS = [
    ("normal", {"mean": 3, "sd": 2}, stats.norm(3, 2)),
    ("normal", {"mu": 3, "sigma": 2}, stats.norm(3, 2)),
    ("normal", {"mu": 3, "sigma": 2, "lower": 1}, stats.truncnorm(-1, np.inf, 3, 2)),
    ("Truncated normal", {"mu": 0, "sigma": 1, "lower": -1, "upper": 2}, stats.truncnorm(-1, 2)),
    ("Log-normal", {"mu": 1, "sigma": 0.5, "lower": 7}, stats.lognorm(0.5, 7, math.e)),
    ("lognormal", {"mean": 5, "sd": 5}, stats.lognorm(math.log(2) ** 0.5, 0, 5 / 2**0.5)),
    ("uniform", {"lower": 2, "upper": 5}, stats.uniform(2, 3)),
    ("uniform", {"lower": 2, "mean": 5}, stats.uniform(2, 6)),
    ("triangular", {"lower": 1, "mode": 2, "upper": 5}, stats.triang(0.25, 1, 4)),
    ("triangular", {"lower": 0, "mean": 1, "upper": 3}, stats.triang(0, 0, 3)),
    ("PERT", {"lower": 1, "mode": 2, "upper": 5}, stats.beta(2, 4, 1, 4)),
    ("pert", {"lower": 0, "mean": 2, "upper": 6}, stats.beta(2, 4, 0, 6)),
    ("beta", {"alpha": 0.5, "beta": 3}, stats.beta(0.5, 3)),
    ("beta", {"mean": 15, "sd": 5**0.5, "lower": 10, "upper": 20}, stats.beta(2, 2, 10, 10)),
    ("gamma", {"mean": 7, "sd": 3, "lower": 1}, stats.gamma(4, 1, 1.5)),
    ("gamma", {"shape": 4, "mean": 6}, stats.gamma(4, 0, 1.5)),
    ("gamma", {"scale": 1.5, "mean": 6}, stats.gamma(4, 0, 1.5)),
    ("exponential", {"mean": 3, "lower": 1}, stats.expon(1, 2)),
    ("weibull", {"shape": 2, "scale": 3}, stats.weibull_min(2, 0, 3)),
    ("weibull", {"mean": 3, "sd": 3}, stats.expon(0, 3)),
    ("gumbel", {"mode": 4, "scale": 2}, stats.gumbel_r(4, 2)),
    ("Student's t", {"df": 4, "mean": 1, "sd": 2**0.5}, stats.t(4, 1, 1)),
    ("t", {"df": 1, "mode": 1, "scale": 2}, stats.cauchy(1, 2)),
    ("scipy.stats.logistic", {"loc": 1}, stats.logistic(1)),
]


@pytest.mark.parametrize(("family", "parameters", "expected"), BY_PARAMETERS)
def test_parameters_mean_what_the_manual_says(family, parameters, expected):
    found = marginal(family, **parameters)
    x = expected.ppf(LEVELS)
    assert_allclose(found.ppf(LEVELS), x, rtol=1e-8, atol=1e-12)
    assert_allclose(found.cdf(x), LEVELS, rtol=1e-7)
    assert_allclose((found.lower, found.upper), expected.support(), rtol=0, atol=1e-14)


@pytest.mark.parametrize(
    "family", sorted(set(FAMILIES) - {"exponential", "empirical", *DISCRETE_FAMILIES})
)
def test_mean_and_sd_are_those_of_the_variable_itself(family):
    needs = {"t": {"df": 9}, "beta": {"upper": 400}, "truncated-normal": {"lower": 250}}
    found = marginal(family, mean=300, sd=30, **needs.get(family, {}))
    assert (found.mean, found.sd) == (300, 30)
    assert_allclose(moments_by_quadrature(found), (300, 30), rtol=1e-6)


@settings(max_examples=25)
@given(st.floats(1.002, 60), st.one_of(st.floats(2.5, 1e4), st.just(math.inf)), st.booleans())
def test_a_truncated_normal_has_its_moments_after_truncation(near, far, mirrored):
    far = max(far, 2 + 1 / (near - 1))
    lower, upper = (-far, near) if mirrored else (-near, far)
    found = marginal("normal", mean=0, sd=1, lower=lower, upper=upper)
    assert_allclose(moments_by_quadrature(found), (0, 1), rtol=0, atol=1e-6)


def test_a_truncated_normal_can_be_all_but_uniform():
    found = marginal("normal", mean=0.5, sd=0.2886, lower=0, upper=1)
    assert_allclose(moments_by_quadrature(found), (0.5, 0.2886), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("family", "parameters", "message"),
    [
        ("lognormol", {}, "Did you mean 'lognormal'"),
        ("__import__('os').getcwd()", {}, "unknown distribution"),
        ("scipy.stats.describe", {}, "none of SciPy's distributions"),
        ("scipy.stats.gamma", {"a": -1}, "SciPy does not allow"),
        ("scipy.stats.gamma", {}, "needs a"),
        ("uniform", {"lower": 0, "uper": 1}, "Did you mean 'upper'"),
        ("uniform", {"lower": 0, "upper": "1 + 1"}, "must be a finite number"),
        ("uniform", {"lower": 0, "upper": True}, "must be a finite number"),
        ("uniform", {"lower": 1, "upper": 0}, "no width"),
        ("uniform", {"lower": 0, "upper": 1, "mean": 0.5005}, "mean = 0.5 by its other"),
        ("uniform", {"lower": 0, "upper": 1, "sd": 0.3}, "sd = 0.288675134595 by its other"),
        ("uniform", {"lower": 0, "upper": 1, "sd": 0}, "sd = 0.288675134595 by its other"),
        ("normal", {"sd": -1}, "no width"),
        ("normal", {"mean": 1, "sd": 1, "lower": 0}, "below 0.9999. Use a gamma"),
        ("normal", {"mean": 0.5, "sd": 0.3, "lower": 0, "upper": 1}, "below 0.2886.* Use a beta"),
        ("normal", {"mean": 5, "sd": 0, "upper": 1}, "outside its bounds"),
        ("truncated-normal", {}, "has no bound"),
        ("beta", {"mean": 0.5, "sd": 0.5}, "every sd is below 0.5"),
        ("beta", {"alpha": 2}, "needs beta"),
        ("lognormal", {}, "mean must be above its lower.*mean = 0 was assumed"),
        ("lognormal", {"mu": 0, "sigma": 100}, "too extreme"),
        ("lognormal", {"mean": 1, "sd": 1, "upper": 9}, "no parameter 'upper'"),
        ("triangular", {"lower": 0, "mode": 2, "upper": 1}, "within its bounds"),
        ("triangular", {"lower": 0.04, "upper": 0.08}, "needs a mode or a mean"),
        ("triangular", {"lower": 0, "mean": 0.5, "upper": 3}, "from 1 to 2"),
        ("t", {"df": 2, "mean": 0, "sd": 1}, "Give its mode and scale"),
        ("t", {"df": 2, "mode": 0, "scale": 1, "sd": 1}, "no finite sd"),
        ("weibull", {"mean": 1, "sd": 1e-9}, "outside the range"),
    ],
)
def test_bad_parameters_are_refused_with_the_cause(family, parameters, message):
    with pytest.raises(InputError, match=message):
        marginal(family, **parameters)


def test_a_rounded_redundant_parameter_gives_way():
    found = marginal("uniform", lower=2.5, upper=2.6, sd=0.0289)
    assert found.sd == pytest.approx(0.1 / 12**0.5, rel=1e-14)


def scipy_objects():
    yield stats.norm
    yield stats.gamma(2, scale=3)
    yield stats.beta(b=2, a=0.5, loc=-1)
    yield stats.truncnorm(1, np.inf)
    yield stats.poisson(3, loc=1)
    if hasattr(stats, "make_distribution"):
        yield stats.Normal(mu=1, sigma=2)
        yield stats.Uniform(a=1, b=3)
        yield 2 * stats.make_distribution(stats.gamma)(a=2) + 1


@pytest.mark.parametrize("distribution", list(scipy_objects()))
def test_a_scipy_object_is_described_in_strict_json(distribution):
    first = marginal_of("x", distribution)
    assert first.description["distribution"].startswith("scipy.stats.")
    again = marginal_of("x", json.loads(json.dumps(first.description, allow_nan=False)))
    assert again.description == first.description
    assert_array_equal(again.ppf(LEVELS), first.ppf(LEVELS))
    quantile = getattr(distribution, "ppf", None) or distribution.icdf
    assert_allclose(again.ppf(LEVELS), quantile(LEVELS), rtol=1e-12)


def test_an_object_that_borrows_a_familiar_name_is_known_by_its_quantiles():
    narrowed = type(stats.uniform)(a=0.0, b=0.9, name="uniform")
    narrowed._ppf = lambda q: 0.9 * q
    description = marginal_of("x", narrowed).description
    assert set(description) == {"distribution", "fingerprint"}
    with pytest.raises(InputError, match="Call generate again with that object"):
        marginal_of("x", description)


@pytest.mark.parametrize(
    ("thing", "message"),
    [
        (stats.gamma, "Give it its parameters"),
        (stats.norm([0, 1]), "arrays for parameters"),
        (stats.gamma(-1), "no finite quantiles"),
        (stats.multivariate_normal([0, 0]), "must be a SciPy distribution"),
        (3.5, "must be a SciPy distribution"),
    ],
)
def test_what_is_no_single_distribution_is_refused(thing, message):
    with pytest.raises(InputError, match=message):
        marginal_of("x", thing)


def tabulated(distribution, z):
    found = marginal_of("x", distribution)
    values = z.reshape(1, -1, 1).copy()
    tables = Tables.of([found], np.array([[found.lower], [found.upper]]))
    tables.transform(values)
    return values.ravel()


@pytest.mark.parametrize(
    ("distribution", "accuracy"),
    [
        (stats.t(2.5), 1e-7),
        (stats.lognorm(3), 1e-7),
        (stats.gumbel_r(1e6, 1), 1e-7),
        (stats.beta(0.9, 3.5, 65e9, 1e10), 1e-7),
        (stats.gamma(0.05), 1e-5),
        (stats.beta(0.05, 2), 1e-5),
        (stats.triang(0.3), 1e-5),
        # At a kink, only the finest step bounds the error: it holds a probability of 0.4 / 4096.
        (stats.rv_histogram(([1, 30, 2, 9], [0, 1, 2, 3, 4]), density=False), 0.4 / 4096),
    ],
)
def test_a_table_rises_and_keeps_probabilities(distribution, accuracy):
    z = np.linspace(-7.3, 7.3, 20_011)
    x = tabulated(distribution, z)
    assert np.all(np.diff(x) >= 0)
    assert np.abs(distribution.cdf(x) - special.ndtr(z)).max() < accuracy


@pytest.mark.parametrize("distribution", [stats.t(2.5), stats.lognorm(3), stats.gamma(0.5)])
def test_a_table_keeps_the_far_tails(distribution):
    z = np.linspace(3, 7.9, 101)
    assert_allclose(distribution.sf(tabulated(distribution, z)), special.ndtr(-z), rtol=1e-5)
    assert_allclose(distribution.cdf(tabulated(distribution, -z)), special.ndtr(-z), rtol=1e-4)


def test_values_beyond_a_table_take_its_ends():
    x = tabulated(stats.t(5), np.array([-1e9, -40, -8, 8, 40, 1e9]))
    assert_allclose(x, np.repeat([-1, 1], 3) * stats.t(5).isf(special.ndtr(-8)), rtol=1e-12)


def test_steps_give_scipys_own_quantiles():
    z = np.linspace(-6, 6, 5001)
    steps = SteppedQuantiles.of(marginal_of("x", stats.poisson(30)).form)
    assert_array_equal(steps.at_normal(z), stats.poisson(30).ppf(special.ndtr(z)))


def map_of(*distributions):
    return CorrelationMap.of([marginal_of("x", distribution) for distribution in distributions])


@pytest.mark.parametrize("r", [-1, -0.7, 0.2, 0.95, 1])
@pytest.mark.parametrize(("s", "t"), [(0.1, 0.5), (1, 2), (3, 2.5)])
def test_lognormals_have_their_closed_form(s, t, r):
    expected = math.expm1(r * s * t) / math.sqrt(math.expm1(s * s) * math.expm1(t * t))
    both = map_of(stats.lognorm(s), stats.lognorm(t))
    assert both.pearson(pair(r))[0, 1] == pytest.approx(expected, abs=1e-9)
    assert both.pearson(both.latent(pair(expected)))[0, 1] == pytest.approx(expected, abs=1e-9)


def test_uniforms_have_their_rank_correlation():
    latent = map_of(stats.uniform(), stats.uniform(3, 2)).latent(pair(0.6))
    assert latent[0, 1] == pytest.approx(2 * math.sin(0.1 * math.pi), abs=1e-12)


def test_a_very_heavy_tail_counts_the_variance_beyond_its_table():
    t = stats.t(2.5)
    half = integrate.quad(lambda z: z * t.isf(special.ndtr(-z)) * stats.norm.pdf(z), 0, 20)[0]
    highest = map_of(t, stats.norm()).attainable()[1]
    assert highest[0, 1] == pytest.approx(2 * half / t.std(), abs=1e-7)


def test_two_coins_follow_the_arcsine_law():
    coins = map_of(stats.bernoulli(0.5), stats.bernoulli(0.5))
    assert coins.pearson(pair(0.5))[0, 1] == pytest.approx(1 / 3, abs=1e-3)


def test_float32_bounds_lie_inside_the_support():
    copula = Copula.of(["x"], [marginal("uniform", lower=0.7, upper=1.1)], np.eye(1), ranked=False)
    (lower,), (upper,) = copula.bounds("float32")
    assert float(np.float32(0.7)) < 0.7 < lower == float(np.float32(lower)) < 0.7000001
    assert 1.0999999 < upper == float(np.float32(upper)) < 1.1 < float(np.float32(1.1))
