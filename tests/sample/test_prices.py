"""Prices that are given as ``like`` are warned of, and other dated tables are not."""

import numpy as np
import pandas as pd
import pytest
from catalog import needs
from scipy import signal

import rvdask
from rvdask import RvdaskWarning


def dated(values, every="B"):
    dates = pd.date_range("2020-01-01", periods=len(values), freq=every, name="date")
    return pd.DataFrame(values, dates).add_prefix("share")


def returns(n, k=5):
    return np.random.default_rng(n).normal(3e-4, 0.02, (n, k))


def prices(n, k=5):
    return 100 * np.exp(returns(n, k).cumsum(axis=0))


@pytest.mark.parametrize(("n", "k"), [(60, 1), (250, 200), (3000, 5)])
def test_prices_are_warned_of(n, k):
    with pytest.warns(RvdaskWarning, match="looks like prices, not returns"):
        rvdask.read_target(like=dated(prices(n, k)))


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%m/%d/%Y"])
def test_a_file_of_prices_with_a_gap_is_warned_of(tmp_path, style):
    table = dated(prices(250))
    table.iloc[3, 1] = np.nan
    table.to_csv(tmp_path / "prices.csv", date_format=style)
    with pytest.warns(RvdaskWarning, match="looks like prices, not returns"):
        rvdask.generate(10, like=tmp_path / "prices.csv", dropna=True)


@pytest.mark.parametrize(
    "table",
    [
        dated(returns(250)),
        dated(1 + returns(250)),
        dated(10 + signal.lfilter([1], [1, -0.9], returns(1000), axis=0)),
        dated(np.c_[prices(250, 2), 1 + returns(250, 2)]),
        dated(prices(20)),
        dated(prices(250), every="h"),
        pd.DataFrame(prices(250)),
    ],
    ids=["returns", "gross returns", "steady", "mixed", "short", "hourly", "undated"],
)
def test_other_tables_are_not(table, recwarn):
    assert rvdask.read_target(like=table).mean == pytest.approx(table.mean().to_numpy())
    assert not recwarn.list


@needs("paths")
@pytest.mark.parametrize("table", [dated(prices(250)), prices(250, 1), prices(24)])
def test_prices_are_refused_as_the_steps_of_paths(table):
    with pytest.raises(rvdask.InputError, match=r"looks like prices.*rvdask\.moments"):
        rvdask.paths(64, 2, like=table)
    first = rvdask.paths(64, 2, like=rvdask.moments(table)).values[:, 0]
    assert first.mean(axis=0) == pytest.approx(np.mean(np.asarray(table), axis=0), rel=1e-12)


@needs("paths")
@pytest.mark.parametrize("steps", [returns(250), 1 + returns(250), 1 + returns(24)])
def test_other_steps_are_not(steps):
    first = rvdask.paths(64, 2, like=steps).values[:, 0]
    assert first.mean(axis=0) == pytest.approx(steps.mean(axis=0), rel=1e-9)
