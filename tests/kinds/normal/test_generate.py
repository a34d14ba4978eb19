"""Exactness and repeatability of `generate`."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from cases import COV
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, max_error, read
from scipy import linalg, stats
from threadpoolctl import threadpool_info, threadpool_limits

import rvdask
from rvdask import InputError
from rvdask.core.blas import one_blas_thread
from rvdask.options import METHODS
from rvdask.sampling.normal import Normal
from rvdask.sampling.streams import Streams

DENSE = np.array([[7.0, -3, 1], [-3, 6, 0], [1, 0, 2]])


def draw(n, **options):
    return rvdask.generate(n, **{"seed": 1} | options).values


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_example_errs_by_under_1e_14(method, out):
    rvdask.generate(1000, cov=COV, seed=1, method=method, out=out)
    assert max_error(read(out), 0, COV) < 1e-14


def test_the_methods_are_their_textbook_formulas():
    raw = draw(500, k=3, exact=False)
    raw = raw - raw.mean(axis=0)
    cov, sd = np.cov(raw.T), np.sqrt(np.diag(DENSE))

    def axes(matrix):
        values, vectors = (part[..., ::-1] for part in np.linalg.eigh(matrix))
        return values, vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(3)])

    white = raw / raw.std(axis=0, ddof=1) @ linalg.inv(linalg.sqrtm(np.corrcoef(raw.T)))
    (lam, v), (d, phi) = axes(cov), axes(DENSE)
    expected = {
        "symmetric": white @ linalg.sqrtm(DENSE / np.outer(sd, sd)) * sd,
        "tyanev": raw @ v * np.sqrt(d / lam) @ phi.T,
        "cholesky": raw @ linalg.inv(linalg.cholesky(cov)) @ linalg.cholesky(DENSE),
    }
    for method, rows in expected.items():
        assert_allclose(
            draw(500, cov=DENSE, method=method), rows, rtol=0, atol=1e-11, err_msg=method
        )


@pytest.mark.parametrize("k", [2, 5, 40])
def test_pca_gives_its_first_columns_nearly_the_most_variance_that_any_can_have(k):
    rng, shares = np.random.default_rng(k), []
    for _ in range(10):
        cov = np.cov(
            rng.normal(size=(k, 3 * k)) * rng.uniform(1, 3, (k, 1)) + rng.normal(size=3 * k)
        )
        raw, rows = (
            draw(50, exact=False, **job) for job in ({"k": k}, {"cov": cov, "method": "pca"})
        )
        carried = np.cumsum((np.linalg.lstsq(raw, rows)[0] ** 2).sum(axis=1))
        shares.append(carried / np.cumsum(np.linalg.eigvalsh(cov)[::-1]))
    assert np.mean(shares, axis=0).min() > 0.9


def test_inexact_cholesky_is_plain_cholesky_sampling():
    expected = draw(100, k=3, exact=False) @ np.linalg.cholesky(DENSE).T + [1, 2, 3]
    found = draw(100, mean=[1, 2, 3], cov=DENSE, exact=False, method="cholesky")
    assert_allclose(found, expected, atol=1e-13, rtol=0)


def test_an_exact_sample_is_still_normal():
    x = draw(100_000, cov=DENSE)
    distances = np.einsum("ij,ij->i", x @ np.linalg.inv(DENSE), x)
    assert stats.kstest(distances, stats.chi2(3).cdf).pvalue > 0.01


def test_tied_eigenvalues_cause_no_jump():
    cov = 0.3 + 0.7 * np.eye(4)
    nudged = cov + np.diag([0, 0, 1e-13, 0])
    assert_allclose(draw(200, cov=cov), draw(200, cov=nudged), atol=1e-12, rtol=0)


def test_eigenvalues_may_change_order():
    assert_allclose(
        draw(200, cov=np.diag([2, 9])), draw(200, cov=np.diag([2, 1])) * [1, 3], rtol=1e-12
    )


def test_scaling_one_component_scales_its_column_alone():
    units = np.array([1, 1e-9, 1])
    scaled = draw(200, cov=DENSE * np.outer(units, units))
    assert_allclose(scaled / units, draw(200, cov=DENSE), atol=1e-13, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("sd", "corr"), [([1e-3, 1e3], 0), ([1, 1e-6, 1e6], 0.5)])
def test_mixed_units_are_not_singular(sd, corr, method):
    cov = (corr + (1 - corr) * np.eye(len(sd))) * np.outer(sd, sd)
    assert rvdask.read_target(cov=cov).rank == len(sd)
    assert max_error(draw(100, cov=cov, method=method), 0, cov) < 1e-14


def test_a_target_rounded_to_float32_is_accepted():
    vector = np.array([0.1, 0.7, 1.3], np.float32)
    x = draw(100, cov=np.outer(vector, vector))
    assert max_error(x, 0, np.outer(vector, vector)) < 2 * np.finfo(np.float32).eps


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_no_factor_is_transposed(method, exact):
    x = draw(50_000, cov=[[4, 2], [2, 5]], method=method, exact=exact)
    assert_allclose(np.cov(x.T), [[4, 2], [2, 5]], atol=1e-13 if exact else 0.15, rtol=0)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_no_variance_means_no_noise(method, exact):
    mean, cov = [1, 5, -2], [[4, 0, 2], [0, 0, 0], [2, 0, 1]]
    options = {"mean": mean, "method": method, "exact": exact}
    assert_array_equal(draw(50, cov=cov, **options)[:, 1], 5)
    assert_array_equal(draw(50, cov=np.zeros((3, 3)), **options), [mean] * 50)


@pytest.mark.parametrize("method", METHODS)
def test_one_row_more_than_the_rank_is_enough(method):
    with pytest.raises(InputError, match=r"\b6\b"):
        draw(5, k=5, method=method)
    assert_exact(draw(6, k=5, method=method), 0, np.eye(5))
    root = np.random.default_rng(0).standard_normal((2, 5))
    assert_exact(draw(3, cov=root.T @ root, method=method), 0, root.T @ root)


ALONE = [
    {"mean": [1, -2]}, {"ddof": 0}, {"dtype": "float32"}, {"method": "pca"}, {"key": "a"},
    {"sampler": "sobol"}, {"sampler": "halton"}, {"sampler": "systematic"}, {"sampler": "circles"},
    {"scramble": False}, {"forced": 1}, {"flip": 1}, {"grid": "interior"}, {"per_circle": 5},
    {"antithetic": True}, {"batches": 2}, {"df": 9}, {"chunk_rows": 7}, {"repair": True},
    {"marginals": [stats.gamma(1), stats.gamma(2)]}, {"names": "a,b"},
]  # fmt: skip


@pytest.mark.filterwarnings("ignore:.* can bias")
def test_no_option_undoes_another():
    cov, refused = np.array([[1, 0.4], [0.4, 2]]), 0
    pairs = [a | b for a, b in combinations(ALONE, 2) if a.keys() != b.keys()]
    for options in pairs:
        try:
            x = draw(200, cov=cov, exact=True, **options)
        except InputError as error:
            message, refused = str(error), refused + 1
        else:
            mean = options.get("mean", [1, 2] if "marginals" in options else 0)
            for batch in x.reshape(-1, 200, 2):
                assert_exact(batch, mean, cov, options.get("ddof", 1))
            continue
        assert any(name in message for name in options), (options, message)
    assert refused < len(pairs) / 2


def test_raw_draws_depend_on_neither_size_nor_chunks():
    options = {"cov": DENSE, "exact": False}
    long = draw(5000, **options, chunk_rows=50)
    assert_array_equal(draw(50, **options), long[:50])
    assert_array_equal(draw(5000, **options, chunk_rows=777), long)


@pytest.mark.parametrize(("n", "k"), [(1_500_000, 3), (40_000, 130)])
def test_the_bits_depend_on_neither_workers_nor_chunks_nor_storing(n, k, out):
    options = {"k": k, "corr": 0.2, "mean": 3}
    expected = draw(n, **options, scheduler="synchronous")
    with threadpool_limits(2):
        assert_array_equal(draw(n, **options, workers=3, chunk_rows=n // 7), expected)
    rvdask.generate(n, **options, seed=1, chunk_rows=n // 3 + 1, out=out)
    assert_array_equal(read(out), expected)


def test_blas_has_one_thread_during_a_job_and_its_own_number_after(monkeypatch):
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    seen, fill = [], Normal.fill
    monkeypatch.setattr(Normal, "fill", lambda *args: seen.append(max(threads())) or fill(*args))
    with threadpool_limits(2):
        before = threads()
        draw(100, k=2)
        assert (seen, threads()) == ([1, 1], before)


def test_the_last_holder_restores_blas_whichever_thread_it_is():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, last = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with last:
            other.submit(first.__exit__, None, None, None).result()
            assert threads() == {1}
        assert threads() == {2}


def test_a_lazy_result_draws_only_the_chunk_of_a_slice(monkeypatch):
    def seeding(streams, purpose, batches, block=0, count=1):
        drawn.extend(range(block, block + count))
        return states(streams, purpose, batches, block, count)

    drawn, states = [], Streams.states
    monkeypatch.setattr(Streams, "states", seeding)
    x = rvdask.generate(10**10, k=16, exact=False, seed=1)
    assert drawn == []
    assert x[8192 * 10**6 + 5 : 8192 * 10**6 + 9].values.shape == (4, 16)
    assert drawn == list(range(10**6, 10**6 + 32))


@pytest.mark.parametrize("index", [np.s_[::-3], np.s_[7], np.s_[5:5], np.s_[90:210, 1], [250, 3]])
def test_any_slice_of_a_lazy_result_is_that_of_the_whole(index):
    x = rvdask.generate(300, cov=DENSE, seed=1, chunk_rows=100)
    assert_array_equal(x[index], x.values[index])


def test_seeds_and_keys_give_independent_streams():
    streams = [{}, {"seed": 2}, {"key": "a"}, {"key": "b"}]
    columns = [draw(10_000, k=1, **stream)[:, 0] for stream in streams]
    assert np.abs(np.corrcoef(columns) - np.eye(4)).max() < 0.04


def test_a_fresh_seed_is_recorded():
    x, other = rvdask.generate(10, k=2), rvdask.generate(10, k=2)
    assert other.attrs["seed"] != x.attrs["seed"] < 1e15
    assert_array_equal(draw(10, k=2, seed=x.attrs["seed"]), x)


def test_labelled_targets_align_by_label():
    cov = pd.DataFrame(DENSE, list("abc"), list("abc"))
    x = rvdask.generate(50, cov=cov, mean=pd.Series({"c": 3, "a": 1, "b": 2}), seed=1)
    assert (x.dims, list(x["component"].values)) == (("sample", "component"), ["a", "b", "c"])
    assert_exact(x, [1, 2, 3], DENSE)


IMPOSSIBLE = np.array([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": IMPOSSIBLE}, r"least eigenvalue .* -0\.8\b"),
        ({"cov": IMPOSSIBLE * 1e-10}, r"least eigenvalue .* -0\.8\b"),
        ({"cov": [[1, 0.5], [0.1, 1]]}, r"not symmetric at \(0, 1\)"),
        ({"cov": np.ones((2, 3))}, "square"),
        ({"cov": [[1, np.nan], [np.nan, 1]]}, "(?i)nan|finite"),
        ({"cov": [[-1, 0], [0, 1]]}, "negative"),
        ({"cov": COV, "mean": [1, 2]}, "2 variables.* 3"),
        ({"cov": COV, "sd": 1}, "sd does not apply with cov"),
        ({"k": 5001}, "limit of 5,000"),
        ({"k": 2, "sede": 1}, "Did you mean 'seed'"),
        ({"k": 2, "method": "choleski"}, "Did you mean 'cholesky'"),
        ({"k": 2, "seed": -1}, "seed must be a whole number"),
        ({"k": 2, "n": 10.5}, "n must be a whole number"),
        ({"k": 2, "ddof": 100}, "at least 101"),
        ({"k": 2, "weights": [1, 2]}, "weights does not apply"),
        ({"k": 2, "mean": 1e6, "dtype": "float32"}, "float32 cannot hold"),
        ({"k": 2, "sd": 1e40, "dtype": "float32"}, "range of float32"),
        ({"k": 16, "n": 1e12}, "disk"),
        ({"k": 2, "scheduler": "thread"}, "Did you mean 'threads'"),
        ({}, "how many variables"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        rvdask.generate(**{"n": 100} | options, out=tmp_path / "new" / "sample.zarr")
    assert list(tmp_path.iterdir()) == []


@settings(max_examples=50)
@given(
    k=st.integers(1, 40),
    spare=st.sampled_from([1, 2, 10, 1000, 5000]),
    seed=st.integers(0, 2**32),
    method=st.sampled_from(METHODS),
    dtype=st.sampled_from(["float64", "float32"]),
    ddof=st.integers(0, 1),
    parts=st.integers(1, 5),
)
def test_any_size_rank_units_and_chunking_is_exact(k, spare, seed, method, dtype, ddof, parts):
    rng = np.random.default_rng(seed)
    units, rank = 10.0 ** rng.integers(-9, 10, k), int(rng.integers(1, k + 1))
    root = rng.standard_normal((rank, k)) * units
    cov, n = root.T @ root, rank + spare
    mean = rng.normal(0, 10, k) * np.sqrt(np.diag(cov))
    options = {"mean": mean, "cov": cov, "seed": seed, "method": method, "ddof": ddof}
    x = draw(n, **options, dtype=dtype, chunk_rows=n // parts + 1)
    assert x.dtype == dtype
    assert_exact(x, mean, cov, ddof)
    assert_array_equal(x, draw(n, **options).astype(dtype))
