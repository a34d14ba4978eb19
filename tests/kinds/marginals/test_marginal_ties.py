"""Discrete marginals: rank correlations with ties, and correlations at and near their bounds."""

import re

import numpy as np
import pytest
from scipy import integrate, special, stats

import rvdask
from rvdask import InputError
from rvdask.copula.correlation_map import CorrelationMap, RankCorrelationMap
from rvdask.core.errors import RvdaskWarning
from rvdask.univariate.families.specification import marginal_of

COIN, FIFTH = stats.bernoulli(0.5), stats.bernoulli(0.2)
LISTED = stats.rv_discrete(values=([-1.5, 0.25, 0.3, 7], [0.3, 0.001, 0.6, 0.099]))(loc=2)
DISCRETE = {
    "coins": (COIN, COIN),
    "fifths": (FIFTH, FIFTH),
    "rare and common": (stats.bernoulli(0.001), stats.bernoulli(0.9)),
    "binomial and Poisson": (stats.binom(5, 0.3, loc=2), stats.poisson(0.7)),
    "listed and geometric": (LISTED, stats.geom(0.6)),
    "die and hypergeometric": (stats.randint(1, 7), stats.hypergeom(20, 7, 12)),
}
MIXED = {"coin and uniform": (COIN, stats.uniform()), "count": (stats.poisson(1), stats.expon())}
PAIRS = DISCRETE | MIXED


def pair(r):
    return np.array([[1.0, r], [r, 1.0]])


def map_of(kind, marginals):
    return kind.of([marginal_of("x", marginal) for marginal in marginals])


def draw(marginals, n=40_000, **options):
    return rvdask.generate(n, marginals=list(marginals), exact=False, seed=1, **options).values


def table(marginal, ranks):
    """Return a discrete marginal's standardised values or mid-ranks, and its CDF at them."""
    x = marginal.dist.xk + 2 if marginal is LISTED else np.arange(marginal.isf(1e-15) + 1)
    cdf = marginal.cdf(x + 1e-9 * (marginal is LISTED))
    mass = np.diff(cdf, prepend=0)
    x = cdf - mass / 2 if ranks else x
    x = x - mass @ x
    return (x / np.sqrt(mass @ x**2))[mass > 0], cdf[mass > 0]


def sorted_bounds(marginals, ranks):
    """Return the correlations of two columns that are sorted against and with each other."""
    (x, f), (y, g) = (table(marginal, ranks) for marginal in marginals)
    bounds = []
    for values, cdf in (y[::-1], 1 - np.r_[0, g[:-1]][::-1]), (y, g):
        cuts = np.unique(np.r_[0, f, cdf].clip(0, min(f[-1], cdf[-1])))
        middles = (cuts[1:] + cuts[:-1]) / 2
        products = x[np.searchsorted(f, middles)] * values[np.searchsorted(cdf, middles)]
        bounds.append(np.diff(cuts) @ products)
    return bounds


def by_quadrature(marginals, ranks, r):
    """Integrate the bivariate normal density over its correlation (Plackett's identity)."""
    (x, f), (y, g) = (table(marginal, ranks) for marginal in marginals)
    a, b = special.ndtri(f[:-1])[:, None], special.ndtri(g[:-1])

    def slope(t):
        density = np.exp(-(a**2 - 2 * a * b * np.sin(t) + b**2) / (2 * np.cos(t) ** 2))
        return np.diff(x) @ density @ np.diff(y) / (2 * np.pi)

    return integrate.quad(slope, 0, np.arcsin(r), epsabs=1e-12, epsrel=1e-12, limit=200)[0]


@pytest.mark.parametrize("kind", [CorrelationMap, RankCorrelationMap])
@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_pairs_are_right_up_to_their_bounds(name, kind):
    marginals, ranks = DISCRETE[name], kind is RankCorrelationMap
    found = map_of(kind, marginals)
    bounds = [ends[0, 1] for ends in found.attainable()]
    assert bounds == pytest.approx(sorted_bounds(marginals, ranks), abs=1e-10)
    for r in -0.99999, -0.99, -0.81, -0.3, 0.5, 0.79, 0.95, 0.999, 0.99999:
        expected = by_quadrature(marginals, ranks, r)
        assert found.pearson(pair(r))[0, 1] == pytest.approx(expected, abs=1e-10)
        solved = found.latent(pair(expected))
        assert found.pearson(solved)[0, 1] == pytest.approx(expected, abs=1e-10)


def test_many_values_are_accurate_near_the_bound():
    marginals = stats.poisson(150), stats.nbinom(0.5, 0.05)
    for both in marginals, marginals[:1] * 2, marginals[1:] * 2:
        for r in 0.99, 0.9999:
            found = map_of(CorrelationMap, both).pearson(pair(r))[0, 1]
            assert found == pytest.approx(by_quadrature(both, False, r), abs=1e-4)


def test_a_vast_support_behaves_as_a_continuous_one():
    found = map_of(CorrelationMap, [stats.randint(0, 10**9), stats.poisson(10**7)])
    assert found.attainable()[1][0, 1] == pytest.approx(np.sqrt(3 / np.pi), abs=1e-4)


@pytest.mark.parametrize("r", [-1, -0.999, 0.4, 0.97, 1])
@pytest.mark.parametrize("p", [0.02, 0.5])
def test_mixed_pairs_have_their_closed_forms(p, r):
    a, sd, coin = special.ndtri(1 - p), np.sqrt(p * (1 - p)), stats.bernoulli(p)
    normal = map_of(CorrelationMap, [coin, stats.norm()]).pearson(pair(r))[0, 1]
    assert normal == pytest.approx(r * stats.norm.pdf(a) / sd, abs=1e-9)
    lognormal = map_of(CorrelationMap, [stats.lognorm(1), coin]).pearson(pair(r))[0, 1]
    assert lognormal == pytest.approx((special.ndtr(r - a) - p) / sd / (np.e - 1) ** 0.5, abs=1e-9)


@pytest.mark.parametrize("name", PAIRS)
def test_a_sample_has_its_rank_correlation(name):
    lowest, highest = (ends[0, 1] for ends in map_of(RankCorrelationMap, PAIRS[name]).attainable())
    for wanted in 0.6 * highest, 0.98 * highest, 0.7 * lowest:
        x = draw(PAIRS[name], 2**15, rank_corr=wanted, sampler="sobol")
        assert stats.spearmanr(x).statistic == pytest.approx(wanted, abs=0.012)


@pytest.mark.parametrize("option", ["corr", "rank_corr"])
@pytest.mark.parametrize("name", PAIRS)
def test_the_bounds_that_a_refusal_names_are_reached(name, option):
    marginals = [*PAIRS[name][:1], stats.bernoulli(0.4)] if name == "coins" else PAIRS[name]
    with pytest.raises(InputError, match="attainable range") as refusal:
        draw(marginals, **{option: -1})
    bounds = re.search(r"range is (\S+) to (\S+)\. ", str(refusal.value)).groups()
    for bound, sign in zip(map(float, bounds), (-1, 1), strict=True):
        x, y = draw(marginals, 5000, **{option: bound}).T
        assert np.sort(x) @ np.sort(sign * y) == pytest.approx(sign * x @ y, rel=1e-4)


def test_the_true_bounds_of_coins_are_accepted_and_reached():
    assert draw([FIFTH] * 2, corr=-0.25).sum(axis=1).max() == 1
    assert np.all(draw([COIN] * 2, corr=-1).sum(axis=1) == 1)
    x = draw([COIN, stats.uniform()], rank_corr=0.75**0.5)
    assert np.array_equal(x[:, 0], x[:, 1] > 0.5)
    with pytest.raises(InputError, match=r"rank correlation of -0\.2501.*-0\.25 to 1"):
        draw([FIFTH] * 2, rank_corr=-0.2501)


def test_the_target_and_the_check_agree_with_the_sample(cli):
    assert rvdask.read_target(marginals=[COIN] * 2, rank_corr=0.6).cov[0, 1] == pytest.approx(0.15)
    options = "--marginals", '{"distribution": "scipy.stats.bernoulli", "p": 0.2}', "-k", 2
    assert cli("check", *options, "--rank-corr", -0.25).code == 0
    refused = cli("check", *options, "--rank-corr", -0.3, "--json").json
    assert not refused["valid"]
    assert "-0.25 to 1" in refused["problems"][0]


@pytest.mark.parametrize("option", ["corr", "rank_corr"])
def test_repair_stops_at_the_bound(option):
    with pytest.warns(RvdaskWarning, match="repaired"):
        cov = rvdask.read_target(marginals=[FIFTH, COIN], repair=True, **{option: 0.9}).cov
    assert cov[0, 1] == pytest.approx(0.1, abs=1e-12)


@pytest.mark.parametrize("option", ["corr", "rank_corr"])
@pytest.mark.parametrize("seed", range(4))
def test_whatever_is_repaired_can_be_drawn(seed, option):
    rng = np.random.default_rng(seed)
    marginals = [*map(stats.bernoulli, rng.uniform(0.02, 0.6, 3)), stats.poisson(1), stats.expon()]
    upper = np.triu(rng.uniform(-1, 1, (5, 5)), 1)
    options = {option: upper + upper.T + np.eye(5), "repair": True}
    with pytest.warns(RvdaskWarning, match="repaired"):
        x, target = draw(marginals, **options), rvdask.read_target(marginals=marginals, **options)
    sd = np.sqrt(np.diag(target.cov))
    assert np.abs((np.cov(x.T) - target.cov) / np.outer(sd, sd)).max() < 0.08
