"""Reordering keeps every value, and reaches the correlations."""

from itertools import permutations

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from oracle import read
from scipy import stats

import rvdask
from rvdask.kinds.correct import swaps

REORDER = {"method": "reorder", "corr": 0.4}


def table(n=1000):
    rng = np.random.default_rng(1)
    columns = {
        "cost": rng.lognormal(size=n),
        "share": rng.random(n, np.float32),
        "rating": rng.integers(1, 6, n).astype(np.int8),
        "label": [f"row {i}" for i in range(n)],
        "visits": pd.array(rng.poisson(3, n), "Int64"),
        "claims": rng.exponential(size=n) * (rng.random(n) < 0.5),
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(5, n + 5))


def numbers(n=1000):
    return table(n).drop(columns="label").to_numpy(float)


def error(y, corr, kind="corr"):
    found = np.corrcoef((y if kind == "corr" else stats.rankdata(y, axis=0)).T)
    return np.abs(found - corr)[np.triu_indices(len(found), 1)].max()


@pytest.mark.parametrize("kind", ["corr", "rank_corr"])
@pytest.mark.parametrize("corr", [0.4, -0.15, 0.55])
def test_a_frame_keeps_its_values_and_dtypes(kind, corr):
    x = table()
    y = rvdask.correct(x, method="reorder", **{kind: corr})
    assert x.equals(table())
    assert y.dtypes.equals(x.dtypes)
    assert y["label"].equals(x["label"])
    for name in x:
        assert_array_equal(np.sort(y[name]), np.sort(x[name]))
    found = error(y.drop(columns="label").to_numpy(float), corr, kind)
    assert found < 1e-3
    assert_allclose(y.attrs["corr_error"], found, rtol=1e-6)


@pytest.mark.parametrize(("n", "k"), [(12, 3), (100, 20), (1000, 40), (50_000, 3)])
def test_sorted_columns_of_any_size(n, k):
    x = np.tile(stats.gamma(3).ppf((np.arange(n) + 0.5) / n)[:, None], k)
    y = rvdask.correct(x, **REORDER)
    assert_array_equal(np.sort(y, axis=0), x)
    assert error(y, 0.4) <= max(1 / n, 1e-4)


def test_the_dependence_is_that_of_a_gaussian_copula():
    y = rvdask.correct(np.random.default_rng(1).normal(size=(5000, 3)), method="reorder", corr=0.9)
    for combination in [1, -1, 0], [1, 1, -2], [1, 1, 1]:
        assert stats.normaltest(y @ combination).pvalue > 0.001


@pytest.mark.parametrize("corr", [-1, 1])
def test_ranks_reach_their_bounds(corr):
    y = rvdask.correct(numbers()[:, :2], method="reorder", rank_corr=corr)
    assert error(y, corr, "rank_corr") < 1e-12


def test_a_sample_on_target_stays_and_the_order_is_always_the_same():
    y = rvdask.correct(numbers(), **REORDER)
    assert_array_equal(rvdask.correct(y, **REORDER), y)
    assert_array_equal(rvdask.correct(numbers(), **REORDER), y)
    assert (np.arange(1000) @ y[:, 2:4]).tolist() == [1495309, 1536659]


def test_pairs_that_are_left_out_keep_their_correlations():
    x = table().drop(columns="label")
    expected = x.corr()
    expected.loc["cost", "share"] = expected.loc["share", "cost"] = 0.5
    y = rvdask.correct(x, method="reorder", corr={("cost", "share"): 0.5})
    assert error(y.to_numpy(float), expected.to_numpy()) < 1e-3


def test_each_group_keeps_its_own_values():
    x = table(2000).assign(label=["a", "b"] * 1000)
    y = rvdask.correct(x, **REORDER, by="label")
    assert y.dtypes.equals(x.dtypes)
    for label in "ab":
        before, after = (
            f[f["label"] == label].drop(columns="label").to_numpy(float) for f in (x, y)
        )
        assert_array_equal(np.sort(after, axis=0), np.sort(before, axis=0))
        assert error(after, 0.4) < 1e-3


@pytest.mark.parametrize("wrap", [np.array, da.from_array, xr.DataArray])
def test_arrays_keep_their_dtype(wrap):
    x = wrap(np.random.default_rng(1).integers(0, 50, (200, 2), np.int16))
    y = rvdask.correct(x, **REORDER)
    assert (type(y), y.dtype) == (type(x), np.int16)
    assert error(np.asarray(y), 0.4) < 1 / 200


@pytest.mark.parametrize("kind", ["corr", "rank_corr"])
def test_from_a_file_to_a_store_and_a_file(kind, out, tmp_path):
    source, written = tmp_path / "in.csv", tmp_path / "out.csv"
    table().to_csv(source, index=False)
    y = rvdask.correct(source, method="reorder", **{kind: 0.4}, out=out, chunk_rows=300)
    values = read(out)
    assert_allclose(y.attrs["max_error"], error(values, 0.4, kind), rtol=1e-6)
    next(path for path in (out / "samples/c/2").rglob("*") if path.is_file()).unlink()
    rvdask.run(out, overwrite=True)
    assert_array_equal(read(out), values)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok
    assert rvdask.report(y.compute()).ok
    rvdask.export(out, written)
    assert pd.read_csv(written).dtypes.equals(pd.read_csv(source).dtypes)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (numbers(), {"corr": -0.9, "columns": ["x0", "x4"]}, "attainable range is -0.3"),
        (numbers(), {"corr": -0.9}, "semidefinite"),
        (numbers(), {"corr": None}, "needs corr or rank_corr"),
        (numbers(), {"rank_corr": 0.4}, "needs corr or rank_corr"),
        (numbers(), {"corr": None, "rank_corr": 0.4, "method": None}, "needs method='reorder'"),
        (numbers(), {"mean": 0}, "mean does not apply"),
        (numbers(), {"keep": ["x0"]}, "keep does not apply to method='reorder'"),
        (numbers(), {"skew": 0}, "skew does not apply to method='reorder'"),
        (numbers(), {"method": None, "keep": ["x0"], "skew": 0}, "skew does not apply.*keep"),
        (numbers(), {"weights": np.ones(1000)}, "weights does not apply"),
        (numbers(), {"dtype": "float32"}, "float32 cannot hold the values of 'x0'"),
        (numbers()[:, :1], {}, "2 to 200 variables"),
        (np.c_[numbers(), np.ones(1000)], {}, "'x5' is constant"),
        (np.array([[2**60, 1], [2**59 + 1, 3], [5, 2]]), {}, r"2\*\*53"),
        (da.zeros((10**7 + 1, 2)), {}, "limit is 20,000,000 values"),
        (np.eye(2)[np.arange(300).reshape(100, 3) % 2, 0], {"corr": -0.49}, "beside the other"),
    ],
)
def test_refusals(x, options, message, monkeypatch):
    monkeypatch.setattr("rvdask.kinds.correct.order.THOROUGH", swaps.THOROUGH._replace(work=10**7))
    with pytest.raises(rvdask.InputError, match=message):
        rvdask.correct(x, **REORDER | options)


def test_generate_does_not_take_it():
    with pytest.raises(rvdask.InputError, match="belongs to correct"):
        rvdask.generate(10, k=2, method="reorder")


def test_an_outlier_is_moved_to_the_row_that_the_correlations_need():
    rng = np.random.default_rng(82)
    x = np.exp(rng.normal(size=(64, 3)) + 0.7 * rng.normal(size=(64, 1)))
    found = np.corrcoef(rvdask.correct(x, corr=0.5, method="reorder").T)
    assert np.abs(found[np.triu_indices(3, 1)] - 0.5).max() <= 1 / 64


def test_a_correlation_that_outliers_jump_over_is_refused_with_the_gap():
    x = np.array([[0, 0], [1, 2], [2, 1], [3, 4], [4, 3], [50, 60.0]])
    every = np.array([np.corrcoef(x[:, 0], order)[0, 1] for order in permutations(x[:, 1])])
    gap = f"between {every[every < 0.5].max():.6g} and {every[every > 0.5].min():.6g}"
    with pytest.raises(rvdask.InputError, match=gap):
        rvdask.correct(x, corr=0.5, method="reorder")
