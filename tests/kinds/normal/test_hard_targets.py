"""Exactness where rounding is worst: wide and nearly singular targets, and extreme inputs."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from cases import COV
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, max_error, read
from scipy import stats

import rvdask
from rvdask.core.errors import RvdaskWarning
from rvdask.kinds.normal import rotations

METHODS = ("symmetric", "tyanev", "cholesky", "pca", "nearest")
#: A tenth of the tolerance.
WITH_ROOM = 1e-13


def structured(kind, k, strength):
    i = np.arange(k)
    match kind:
        case "equal":
            corr = np.full((k, k), float(strength))
        case "sector":
            corr = strength * np.where(i[:, None] % 7 == i % 7, 1, 0.4)
        case "one-factor":
            corr = np.outer(strength ** (0.5 + i / k), strength ** (0.5 + i / k))
        case "chain":
            corr = strength ** np.abs(i[:, None] - i)
    np.fill_diagonal(corr, 1)
    return corr


def wide_error(x, corr):
    """Float64 sums err by only 1e-15 here."""
    return max(np.abs(x.mean(axis=0)).max(), np.abs(np.cov(x, rowvar=False) - corr).max())


@settings(max_examples=20)
@given(
    kind=st.sampled_from(["equal", "sector", "one-factor", "chain"]),
    k=st.integers(200, 300),
    strength=st.sampled_from([0.3, 0.6, 0.9, 0.999, 1 - 1e-7, 1 - 1e-11]),
    spare_rows=st.sampled_from([1, 30, 900]),
    method=st.sampled_from(METHODS),
)
def test_structured_correlations_are_exact_with_room_to_spare(
    kind, k, strength, spare_rows, method
):
    corr = structured(kind, k, strength)
    x = rvdask.generate(k + spare_rows, corr=corr, method=method, seed=k).values
    assert wide_error(x, corr) < WITH_ROOM


def test_a_wide_target_is_exact_written_lazy_and_corrected(cli, out):
    corr = structured("equal", 500, 0.6)
    assert cli("generate", "-n", 5000, "-k", 500, "--corr", 0.6, "-o", out).code == 0
    raw = np.random.default_rng(1).exponential(size=(1500, 500))
    lazy = rvdask.generate(1500, k=500, corr=0.6, seed=1).values
    for x in read(out), lazy, rvdask.correct(raw, mean=0, sd=1, corr=0.6):
        assert wide_error(x, corr) < WITH_ROOM
    assert max_error(lazy[:, :40], 0, corr[:40, :40]) < WITH_ROOM


@pytest.mark.parametrize(("corr", "rank"), [(1, 1), (1 - 1e-12, 400), (-1 / 399, 399)])
def test_small_eigenvalues_are_told_from_noise_beside_a_large_one(corr, rank):
    assert rvdask.read_target(k=400, corr=corr).rank == rank
    x = rvdask.generate(900, k=400, corr=corr, seed=1).values
    assert wide_error(x, structured("equal", 400, corr)) < WITH_ROOM


def test_a_negative_eigenvalue_too_small_for_lapack_is_not_dropped_in_silence():
    corr = np.ones((400, 400))
    corr[0, 1] = corr[1, 0] = 1 + 4e-12
    with pytest.warns(RvdaskWarning, match="clipped"):
        target = rvdask.read_target(cov=corr)
    assert wide_error(rvdask.generate(900, cov=target.cov, seed=1).values, target.cov) < 3e-13


def test_a_map_that_would_miss_is_refused_before_any_row_is_handed_out(monkeypatch, cli, out):
    exact = rotations.ROTATIONS["symmetric"]
    monkeypatch.setitem(rotations.ROTATIONS, "symmetric", lambda *a: exact(*a) * (1 + 1e-11))
    with pytest.raises(rvdask.InputError, match="error would be"):
        rvdask.generate(100, cov=COV)
    with pytest.raises(rvdask.InputError, match="error would be"):
        rvdask.correct(np.random.default_rng(1).random((50, 3)), cov=COV, method="symmetric")
    ran = cli("generate", "-n", 100, "-k", 3, "-o", out)
    assert (ran.code, "resume" in ran.err, out.exists()) == (2, False, False)


@pytest.mark.parametrize("n", [512, 4096])
def test_sobol_with_pca_prices_an_asian_option(n):
    t = np.arange(1, 253) / 252
    mean, cov = -0.045 * t, 0.09 * np.minimum.outer(t, t)
    mu, sigma = mean.mean(), cov.mean() ** 0.5
    price = 100 * (np.exp(mu + sigma**2 / 2) * stats.norm.cdf(mu / sigma + sigma))
    price -= 100 * stats.norm.cdf(mu / sigma)
    job = {"sampler": "sobol", "method": "pca", "ddof": 0, "seed": 1}
    x = rvdask.generate(n, batches=16, exact=True, mean=mean, cov=cov, **job).values
    prices = 100 * np.expm1(x.mean(axis=2)).clip(min=0).mean(axis=1)
    assert abs(prices.mean() - price) < 2.5 * stats.sem(prices) < 0.01


@pytest.mark.parametrize("noise", [[[0, 1e-20]], [[-1e-20, 1e-20]], [[-1e-21, 0]]])
def test_a_variable_of_rounding_noise_is_constant(noise):
    ((variance, covariance),) = noise
    x = rvdask.generate(50, mean=[3, 0], cov=[[variance, covariance], [covariance, 1e-4]]).values
    assert_array_equal(x[:, 0], 3)
    assert_exact(x, [3, 0], np.diag([0, 1e-4]))


def test_conditioning_on_any_share_leaves_a_valid_target(data):
    cov = pd.read_csv(data / "stock_returns.csv").select_dtypes("number").cov().to_numpy()
    for a, row in enumerate(cov):
        conditional = cov - np.outer(row, row) / row[a]
        x = rvdask.generate(100, cov=conditional, seed=a).values
        assert x[:, a].std() < 1e-9
        others = np.delete(np.arange(20), a)
        assert_exact(x[:, others], 0, conditional[np.ix_(others, others)])


def test_noise_variables_that_clash_with_each_other_are_constant_with_a_warning():
    with pytest.warns(RvdaskWarning, match="'x0', 'x1' are rounding noise"):
        target = rvdask.read_target(cov=[[1e-20, 3e-20, 0], [3e-20, 1e-21, 0], [0, 0, 1e-4]])
    assert target.rank == 1


@pytest.mark.parametrize("variances", [(1e-6, 1e6), (1e-30, 1e30)])
def test_a_small_variance_is_only_in_other_units(variances):
    assert rvdask.read_target(cov=np.diag(variances)).rank == 2


@pytest.mark.parametrize("cov", [[[0, 1e-12], [1e-12, 1e-4]], [[-1e-12, 0], [0, 1e-4]]])
def test_more_than_noise_is_still_invalid(cov):
    with pytest.raises(rvdask.InputError, match="not positive semidefinite"):
        rvdask.read_target(cov=cov)


@pytest.mark.parametrize("shape", [(1, 3), (5, 40), (60, 300)])
def test_the_rounding_of_float32_is_not_warned_of(shape):
    root = [[0.1, 0.7, 1.3]] if shape == (1, 3) else np.random.default_rng(1).normal(size=shape)
    root = np.float32(root)
    cov = (root.T * np.float32(1.1)) @ root  # Its triangles are rounded apart, too.
    sd = np.sqrt(np.diag(cov))
    assert_allclose(
        (rvdask.read_target(cov=cov).cov - cov) / np.outer(sd, sd), 0, rtol=0, atol=2e-6
    )


@pytest.mark.parametrize("sd", [1e-141, 1e-158, 1e-170, 1e-310])
@pytest.mark.parametrize("target", [{"cov": COV}, {"corr": 0.5}, {"mean": 0}])
def test_a_column_too_small_to_be_squared_is_refused(sd, target):
    x = np.random.default_rng(1).normal(size=(50, 3)) * [1, sd, 1]
    with pytest.raises(rvdask.InputError, match="'x1' has an sd below 1e-140"):
        rvdask.correct(x, **target)


def rational_error(x, weights, ddof):
    """Return the error against `COV`, by arithmetic that has no rounding at all."""
    x, w = (np.vectorize(Fraction, otypes=[object])(values) for values in (x, weights))
    mean = w @ x / w.sum()
    cov = ((x - mean).T * w) @ (x - mean) / (w.sum() - ddof * (w @ w) / w.sum())
    sd = np.sqrt(np.diag(COV))
    errors = np.abs(cov.astype(float) - COV) / np.outer(sd, sd), np.abs(mean.astype(float)) / sd
    return max(error.max() for error in errors)


@pytest.mark.parametrize("ddof", [0, 1])
@pytest.mark.parametrize("heavy", [1e8, 1e17, 1e100])
def test_one_weight_may_dwarf_the_rest(heavy, ddof, out):
    x, weights = np.random.default_rng(1).normal(size=(60, 3)), np.ones(60)
    weights[17] = heavy
    job = {"mean": 0, "cov": COV, "weights": weights, "ddof": ddof, "out": out}
    assert rational_error(rvdask.correct(x, **job), weights, ddof) < WITH_ROOM
    (out / "zarr.json").unlink()
    rvdask.correct(x, **job)  # This run takes the moments from the receipt.
    assert rvdask.open(out).max_error < WITH_ROOM
    assert rvdask.verify(out).max_error < WITH_ROOM


def test_weights_that_leave_the_divisor_no_digits_are_refused():
    weights = [1e9, 1e9, *[1.0] * 48]
    with pytest.raises(rvdask.InputError, match="rest on too few rows"):
        rvdask.correct(np.random.default_rng(1).random((50, 2)), sd=1, weights=weights, ddof=2)
