"""``halflife``, against pandas' exponentially weighted moments."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rvdask

NAMES = ["a", "b"]


@pytest.fixture
def returns():
    values = np.random.default_rng(1).standard_normal((300, 2)) * np.linspace(1, 3, 300)[:, None]
    return pd.DataFrame(values, pd.bdate_range("2023-11-01", periods=300, name="date"), NAMES)


def assert_is_ewm(mean, cov, frame, halflife=20):
    weighted = frame.ewm(halflife=halflife)
    assert_allclose(mean, weighted.mean().iloc[-1], rtol=1e-9)
    assert_allclose(cov, weighted.cov().iloc[-frame.shape[1] :], rtol=1e-9)


def test_every_function_that_takes_it_agrees_with_pandas(returns):
    for found in (
        rvdask.read_target(like=returns, halflife=20),
        rvdask.read_target(like=returns.to_numpy(), halflife=20),
        rvdask.Distribution(like=returns, halflife=20, df=5).target,
        rvdask.moments(da.from_array(returns.to_numpy(), chunks=(70, 2)), halflife=20),
        rvdask.moments(rvdask.generate(50, like=returns, halflife=20, seed=1)),
        rvdask.moments(rvdask.paths(50, times=2, like=returns, halflife=20, seed=1)[:, 0].values),
    ):
        assert_is_ewm(found.mean, found.cov, returns)


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("style", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%b %d, %Y", "%Y%m%d"])
def test_the_newest_date_weighs_most_in_either_order(returns, tmp_path, style, step):
    returns[::step].to_csv(tmp_path / "r.csv", date_format=style)
    found = rvdask.read_target(like=tmp_path / "r.csv", halflife=20)
    assert_is_ewm(found.mean, found.cov, returns)


def test_an_index_that_runs_newest_first(returns):
    for data in returns[::-1], returns[::-1].to_xarray():
        found = rvdask.moments(data, halflife=20)
        assert_is_ewm(found.mean, found.cov, returns)


def test_dates_out_of_order_are_refused(returns):
    grown = pd.concat([returns[:-1][::-1], returns[-1:]])
    with pytest.raises(rvdask.InputError, match=r"'date' turn back at data row 300"):
        rvdask.read_target(like=grown, halflife=20)


def test_rows_that_are_left_out_still_age_the_others(returns):
    returns.iloc[[250, 290, 291]] = np.nan
    found = rvdask.read_target(like=returns, halflife=20, dropna=True)
    assert_is_ewm(found.mean, found.cov, returns)


def test_it_multiplies_weights(returns):
    given = np.random.default_rng(2).uniform(1, 5, 300)
    both = given * 0.5 ** (np.arange(300)[::-1] / 20)
    for like, weights in (returns.assign(w=given), "w"), (returns, given):
        found = rvdask.read_target(like=like, halflife=20, weights=weights)
        assert_allclose(found.cov, np.cov(returns.T, aweights=both), rtol=1e-12)


@pytest.mark.parametrize("order", ["date", ["desk", "date"]])
def test_each_group_counts_its_own_rows(returns, order):
    desks = {"u": returns, "v": returns[:100] * 2}
    table = pd.concat(desks, names=["desk"]).reset_index().sort_values(order)
    x = rvdask.generate(40, like=table, by="desk", halflife=20, seed=1)
    for desk, own in desks.items():
        rows = x.values[x["desk"].values == desk]
        assert_is_ewm(rows.mean(axis=0), np.cov(rows.T), own)


def test_a_table_of_several_runs():
    values = da.random.default_rng(3).standard_normal((3000, 2), chunks=(700, 2))
    found = rvdask.moments(values, halflife=900)
    assert_is_ewm(found.mean, found.cov, pd.DataFrame(values.compute()), 900)


def test_shapes_follow_the_recent_rows():
    rng = np.random.default_rng(4)
    values = np.r_[-rng.exponential(size=2000), rng.exponential(size=2000)][:, None]
    weights = 0.5 ** (np.arange(4000)[::-1] / 100)
    centred = values[:, 0] - np.average(values[:, 0], weights=weights)
    skew = np.average(centred**3, weights=weights) / np.average(centred**2, weights=weights) ** 1.5
    assert_allclose(rvdask.read_target(like=values, halflife=100, match=4).skew, skew, rtol=1e-9)
    x = rvdask.generate(500, like=values, halflife=100, marginals="empirical", exact=False, seed=1)
    assert (x.values > 0).all()


@pytest.mark.parametrize(
    "options", [{"k": 2}, {"marginals": ["uniform"]}, {"like": rvdask.read_target(k=2)}]
)
def test_it_needs_a_table(options):
    with pytest.raises(rvdask.InputError, match="halflife does not apply"):
        rvdask.generate(10, halflife=5, **options)
