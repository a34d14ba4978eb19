"""A small change of the target moves a sample a little, so that bumping gives sensitivities."""

import numpy as np
import pytest
from catalog import needs
from scipy import stats

import rvdask

pytestmark = pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")  # The samples are small.


def paths(cov, **options):
    return rvdask.paths(256, np.arange(1, 13) / 12, cov=cov, seed=1, **options).values


def pca(cov, **options):
    return rvdask.generate(256, cov=cov, method="pca", seed=1, **options).values


def factors(cov, **options):
    model = {"loadings": np.tile(np.eye(len(cov)), (2, 1)), "factor_cov": cov, "specific_sd": 0.1}
    return rvdask.generate(256, **model, method="pca", seed=1, **options).values


PATHS = pytest.param(paths, marks=needs("paths"))
KINDS = [PATHS, pca, pytest.param(factors, marks=needs("factors"))]


def covariance(k, corr, sd_bump=0.0, corr_bump=0.0):
    sd, matrix = np.full(k, 0.2), np.where(np.eye(k), 1.0, corr)
    sd[1] += sd_bump
    matrix[[0, 1], [1, 0]] += corr_bump
    return matrix * np.outer(sd, sd)


@pytest.mark.parametrize("draw", KINDS)
@pytest.mark.parametrize(
    ("sampler", "exact"),
    [("random", True), ("sobol", True), ("sobol", False), ("halton", False), ("systematic", True)],
)
def test_a_bump_that_splits_a_tie_moves_the_rows_in_proportion(draw, sampler, exact):
    for k, corr in (2, 0.4), (2, -0.4), (3, 0.0), (5, 0.3):
        first = draw(covariance(k, corr), sampler=sampler, exact=exact)
        for sd_bump, corr_bump in (1e-6, 0), (-1e-4, 0), (1e-2, 0), (0, 1e-5), (0, -1e-2):
            bumped = draw(covariance(k, corr, sd_bump, corr_bump), sampler=sampler, exact=exact)
            assert np.std(bumped - first) < 4 * abs(sd_bump + 0.2 * corr_bump)


@pytest.mark.parametrize("draw", KINDS)
def test_nothing_jumps_while_one_sd_passes_all_the_others(draw):
    corr = np.array([[1, 0.3, -0.2], [0.3, 1, 0.1], [-0.2, 0.1, 1]])
    sds = [np.array([0.15, sd, 0.25]) for sd in np.arange(0.05, 0.5, 0.005)]
    samples = [draw(corr * np.outer(sd, sd), sampler="sobol") for sd in sds]
    assert max(np.std(step) for step in np.diff(samples, axis=0)) < 10 * 0.005


@needs("paths")
@pytest.mark.parametrize("times", [12, 100, np.geomspace(0.001, 30, 60)])
def test_paths_follow_their_autocorrelation_and_not_its_rounding(times):
    def draw(autocorr):
        return rvdask.paths(256, times, autocorr=autocorr, sampler="sobol", seed=1).values

    for autocorr in 0.1, 0.5, 0.9:
        for bump in 1e-12, 1e-3:
            assert np.std(draw(autocorr + bump) - draw(autocorr)) < 30 * bump


@pytest.mark.parametrize("draw", [PATHS, pca])
@pytest.mark.parametrize("corr", [0.0, 0.4])
@pytest.mark.parametrize("sampler", ["random", "sobol"])
def test_a_vega_by_bumping_is_margrabes(draw, corr, sampler):
    def prices(bump):
        cov = covariance(2, corr, bump)
        x = draw(cov, sampler=sampler, batches=30, exact=True, ddof=0)
        ends = np.exp((x[:, :, -1] if draw is paths else x) - np.diag(cov) / 2)
        return (ends[..., 0] - ends[..., 1]).clip(min=0).mean(axis=1)

    def margrabe(bump):
        return 2 * stats.norm.cdf(np.sqrt([1, -1] @ covariance(2, corr, bump) @ [1, -1]) / 2) - 1

    for bump in 1e-6, 1e-4, 1e-2:
        errors = (prices(bump) - prices(0) - margrabe(bump) + margrabe(0)) / bump
        assert np.sqrt(np.mean(errors**2)) < 0.05  # The vega is 0.28 or 0.22.
        assert abs(errors.mean()) < 4 * stats.sem(errors)
