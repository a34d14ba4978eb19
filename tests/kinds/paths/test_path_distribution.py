"""What the correction of paths leaves to chance has the right distribution, or is warned of."""

import math

import numpy as np
import pytest
from drawing import model_of
from numpy.testing import assert_allclose
from scipy import stats

import rvdask
from rvdask.core.layout import Block

UNEVEN = np.cumsum(np.random.default_rng(2).exponential(size=24))
LEVEL = 1e-3


def covariance(times, autocorr):
    if autocorr is None:
        return np.minimum.outer(times, times)
    return autocorr ** np.abs(np.subtract.outer(times, times))


def batches(n, times, count, **options):
    return rvdask.paths(n, times, batches=count, exact=True, ddof=0, seed=1, **options).values


def errors_in_se(values, truth):
    """Return the error of a mean over the first axis, in its standard errors."""
    se = values.std(axis=0, ddof=1) / math.sqrt(len(values))
    return (values.mean(axis=0) - truth) / np.maximum(se, 1e-12)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
@pytest.mark.parametrize("autocorr", [None, 0.8])
def test_distant_times_have_the_right_covariance_and_no_more_error_than_chance(sampler, autocorr):
    unit = np.array([[1, 0.6], [0.6, 2]])
    x = batches(256, UNEVEN, 100, cov=unit, autocorr=autocorr, sampler=sampler).reshape(
        100, 256, -1
    )
    found, truth = x.mT @ x / 256, np.kron(covariance(UNEVEN, autocorr), unit)
    assert np.abs(errors_in_se(found, truth)).max() < stats.t.isf(LEVEL / truth.size, 99)
    by_chance = np.sqrt((np.outer(np.diag(truth), np.diag(truth)) + truth**2) / 256)
    assert np.mean((found.std(axis=0) / by_chance) ** 2) < 1


def test_steps_are_normal_and_independent():
    n = 4000
    steps = np.diff(rvdask.paths(n, UNEVEN, k=4, seed=1), axis=1, prepend=0)
    white = (steps / np.sqrt(np.diff(UNEVEN, prepend=0))[:, None]).reshape(n, -1)
    assert stats.kstest(white.ravel(), "norm").pvalue > LEVEL
    assert stats.kstest((white**2).sum(axis=1), "chi2", (96,)).pvalue > LEVEL
    assert stats.kstest(stats.norm.cdf(white.max(axis=1)) ** 96, "uniform").pvalue > LEVEL
    # The sizes of any two steps are unrelated, as well as their signs.
    sizes = np.corrcoef(np.abs(white), rowvar=False)[np.triu_indices(96, 1)]
    assert stats.kstest(sizes * math.sqrt(n), "norm").pvalue > LEVEL
    early, late = white[:, :48], white[:, 48:]
    assert np.abs(early.T @ late).max() / math.sqrt(n) < stats.norm.isf(LEVEL / 48**2)


@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_extremes_are_those_of_a_random_walk(sampler):
    x = batches(1024, 16, 32, sampler=sampler)[..., 0]
    # Spitzer's formula for the maximum, and the arcsine distribution of when it is reached.
    highest = np.sum(np.arange(1, 17) ** -0.5) / math.sqrt(2 * math.pi)
    assert abs(errors_in_se(x.max(axis=-1).clip(min=0).mean(axis=1), highest)) < 3.5
    stays_up = np.array([math.comb(2 * j, j) / 4**j for j in range(17)])
    when = np.bincount(np.insert(x, 0, 0, axis=-1).argmax(axis=-1).ravel())
    assert stats.chisquare(when, stays_up * stays_up[::-1] * when.sum()).pvalue > LEVEL


def test_an_asian_call_gains_from_sobol_points_and_has_no_bias():
    times = np.arange(1, 33) / 32
    x = batches(2048, times, 24, k=3, sd=0.3, corr=0.4, sampler="sobol")
    sd = 0.3 * math.sqrt(covariance(times, None).mean() * 0.6)
    truth = math.exp(sd**2 / 2) * stats.norm.cdf(sd) - 0.5
    payoffs = np.expm1(x.mean(axis=(2, 3))).clip(min=0)
    assert abs(errors_in_se(payoffs.mean(axis=1), truth)) < 3
    assert np.sqrt(np.mean((payoffs.mean(axis=1) - truth) ** 2)) < payoffs.std() / 2048**0.5 / 25


@pytest.mark.parametrize(("times", "autocorr"), [(UNEVEN, None), (np.arange(1.0, 301), 0.99)])
def test_the_first_columns_go_to_the_directions_of_most_variance(times, autocorr):
    job = {"n": 256, "times": times, "autocorr": autocorr, "sd": [1, 3], "sampler": "sobol"}
    transform = model_of("paths", job | {"exact": False}).transform
    width, cov = 2 * len(times), np.kron(covariance(times, autocorr), np.diag([1, 9]))
    raw, images = np.eye(width)[None], np.empty((1, width, width))
    transform.apply(transform.fit(None), Block(None, raw), images)
    assert_allclose(images[0].T @ images[0], cov, rtol=0, atol=1e-11)
    variances = (images[0] ** 2).sum(axis=1)
    shares = np.cumsum(variances) / np.cumsum(np.linalg.eigvalsh(cov)[::-1])
    assert shares[0] > 0.98
    assert (shares[2:] > 0.9).all()


def test_small_batches_are_biased():
    x = batches(16, 32, 100)[..., 0]
    realised = (np.diff(x, prepend=0) ** 2).sum(axis=-1)
    assert errors_in_se((realised - 32).clip(min=0).mean(axis=1), 64 * stats.chi2.pdf(32, 32)) < -4


def test_the_bias_of_a_cliquet_is_as_the_manual_says():
    x = batches(256, 400, 16)[..., 0]
    gains = np.diff(x, prepend=0).clip(min=0).mean(axis=(1, 2)) * math.sqrt(2 * math.pi)
    assert abs(errors_in_se(gains, 1 + 1 / (4 * 256))) < 3
