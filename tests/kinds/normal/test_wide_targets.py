"""Wide targets, whose roots come from tiled products and not from eigenpairs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, eigh, solve_triangular, svd
from threadpoolctl import threadpool_limits

import rvdask
from tests.helpers.oracle import assert_exact, max_error

pytestmark = pytest.mark.usefixtures("serial_blas")

K = 270


def target(correlation):
    place = np.arange(K)
    return correlation ** np.abs(place[:, None] - place) * np.outer(place + 1, place + 1)


@pytest.mark.parametrize("correlation", [0.6, 0.99], ids=["definite", "nearly singular"])
@pytest.mark.parametrize("n", [K + 30, 1500])
def test_cholesky_is_the_textbooks_map(n, correlation):
    raw, cov = rvdask.generate(n, k=K, seed=1, exact=False).values, target(correlation)
    white = solve_triangular(cholesky(np.cov(raw.T)), (raw - raw.mean(axis=0)).T, trans="T").T
    job, sd = {"cov": cov, "seed": 1, "method": "cholesky"}, np.sqrt(np.diag(cov))
    for exact, rows in ((True, white), (False, raw)):
        x = rvdask.generate(n, exact=exact, **job).values
        assert_allclose(x / sd, rows @ cholesky(cov) / sd, rtol=0, atol=1e-12)


def power(matrix, exponent):
    values, vectors = eigh(matrix)
    return vectors * values**exponent @ vectors.T


def root(matrix):
    """LAPACK's root errs by up to 3e-12 here, which one of Newton's steps removes."""
    values, vectors = eigh(first := power(matrix, 0.5))
    missed = vectors.T @ (matrix - first @ first) @ vectors
    return first + vectors @ (missed / np.add.outer(values, values)) @ vectors.T


def dense(rows):
    rng = np.random.default_rng(rows)
    return np.corrcoef((rng.normal(size=(rows, K)) + rng.normal(size=(rows, 1))).T)


CORRELATIONS = {
    "equal": np.where(np.eye(K), 1, 0.5),
    "all but equal": np.where(np.eye(K), 1, 0.99),
    "dying away": 0.05 ** np.abs(np.subtract.outer(range(K), range(K))),
    "none": np.eye(K),
    "dense": dense(2 * K),
    "nearly singular": dense(K + 1),
}


@pytest.mark.parametrize("name", CORRELATIONS)
def test_symmetric_is_the_textbooks_map_in_any_units(name):
    corr, sd = CORRELATIONS[name], np.logspace(-100, 100, K)
    raw = rvdask.generate(600, k=K, seed=1, exact=False).values
    white = (raw - raw.mean(axis=0)) / raw.std(axis=0, ddof=1) @ power(np.corrcoef(raw.T), -0.5)
    for exact, rows in ((False, raw), (True, white)):
        x = rvdask.generate(600, corr=corr, sd=sd, seed=1, exact=exact).values
        assert_allclose(x / sd, rows @ root(corr), rtol=0, atol=1e-11)
    assert max_error(x, 0, corr * np.outer(sd, sd)) < 1e-14


@pytest.mark.parametrize(
    ("name", "mean", "spread"),
    [("equal", 0, 2), ("dense", 3, 2), ("dense", 1e6, 2), ("equal", 0, 100)],
)
def test_nearest_solves_the_procrustes_problem(name, mean, spread):
    corr, scales = CORRELATIONS[name], np.geomspace(1 / spread, spread, K)
    raw = mean + np.random.default_rng(1).normal(size=(700, K)) * scales
    centred = raw - raw[0] - (raw - raw[0]).mean(axis=0)
    left, _, right = svd(centred @ power(corr, 0.5), full_matrices=False)
    x = rvdask.correct(raw, mean=0, cov=corr)
    assert_allclose(x, np.sqrt(699) * left @ right @ power(corr, 0.5), rtol=0, atol=1e-9)
    assert_exact(x, 0, corr)


@pytest.mark.parametrize(("n", "rows"), [(K + 1, 2 * K), (600, K // 2)])
def test_too_few_rows_for_the_quick_roots_in_the_sample_or_behind_the_target(n, rows):
    assert_exact(rvdask.generate(n, cov=dense(rows), seed=1), 0, dense(rows))


@pytest.mark.parametrize("method", ["symmetric", "nearest", "cholesky"])
def test_a_definite_target_needs_no_eigenpairs(method, monkeypatch):
    monkeypatch.delattr(np.linalg, "eigh")
    cov = CORRELATIONS["dense"]
    for batch in rvdask.generate(
        1000, batches=2, exact=True, cov=cov, method=method, seed=1
    ).values:
        assert_allclose(np.cov(batch.T), cov, rtol=0, atol=1e-14)


@pytest.mark.parametrize("within", [0.2, 0.3, 0.45, 0.6, 0.9])
def test_a_few_stray_eigenvalues_do_not_end_the_iteration_early(within):
    group = np.arange(K) // 90
    corr = np.where(np.eye(K), 1, np.where(group[:, None] == group, within, 0.1))
    raw = rvdask.generate(1000, k=K, seed=1, exact=False).values
    root = np.linalg.lstsq(raw, rvdask.generate(1000, corr=corr, seed=1, exact=False).values)[0]
    assert_allclose(root.T @ root, corr, rtol=0, atol=3e-14)


def test_the_cores_change_no_bit():
    def drawn(cores):
        with threadpool_limits(cores):
            return rvdask.generate(1100, k=530, corr=0.5, seed=1).values

    assert np.array_equal(drawn(1), drawn(5))


def test_a_wide_matrix_is_still_judged():
    cov = np.eye(K)
    cov[0, 1] = cov[1, 0] = 1
    assert rvdask.read_target(cov=cov).rank == K - 1
    cov[0, 1] = cov[1, 0] = 1.01
    with pytest.raises(rvdask.InputError, match="not positive semidefinite"):
        rvdask.read_target(cov=cov)
