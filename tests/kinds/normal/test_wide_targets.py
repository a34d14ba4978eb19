"""Wide targets, where Cholesky factors stand in for eigenpairs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import cholesky, solve_triangular

import rvdask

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


def test_cholesky_needs_no_eigenpairs(monkeypatch):
    monkeypatch.delattr(np.linalg, "eigh")
    x = rvdask.generate(1000, batches=2, exact=True, cov=target(0.6), method="cholesky", seed=1)
    for batch in x.values:
        assert_allclose(np.cov(batch.T) / K**2, target(0.6) / K**2, rtol=0, atol=1e-14)


def test_a_wide_matrix_is_still_judged():
    cov = np.eye(K)
    cov[0, 1] = cov[1, 0] = 1
    assert rvdask.read_target(cov=cov).rank == K - 1
    cov[0, 1] = cov[1, 0] = 1.01
    with pytest.raises(rvdask.InputError, match="not positive semidefinite"):
        rvdask.read_target(cov=cov)
