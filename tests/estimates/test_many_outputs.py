"""Outputs of any shape, tables of weights, models of one row, and models that give NaN."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rvdask
from rvdask import Distribution, InputError

FIGURES = {"quantiles": [0.1, 0.9], "shortfall": [0.9], "above": [1.5]}
NAMES = ["a", "b", "c"]
BOOK = pd.DataFrame([[1.0, 0, 2], [0, 3, -1]], pd.Index(["low", "<high>"]), NAMES)


@pytest.fixture
def table():
    return pd.DataFrame(np.random.default_rng(1).standard_normal((1000, 3)), columns=NAMES)


def field(x):
    values = x[:, :2, None] * np.arange(1.0, 4.0) + x[:, 2, None, None] ** 2
    return xr.DataArray(values, {"lat": [10.0, 20.0], "lon": [1, 2, 3]}, ["row", "lat", "lon"])


@pytest.mark.parametrize("weights", [None, np.linspace(0, 1, 1000)], ids=["plain", "weighted"])
def test_each_entry_of_a_field_has_the_figures_that_it_has_alone(table, weights):
    found = rvdask.estimate(field, table, weights=weights, **FIGURES)
    alone = rvdask.estimate(lambda x: field(x).values[:, 1, 2], table, weights=weights, **FIGURES)
    entry = found.to_dataset().sel(lat=20.0, lon=3, drop=True).to_dataframe()
    assert_allclose(entry, alone.to_frame(), rtol=1e-10)
    assert found.mean.se.dims == ("lat", "lon")
    expected = np.quantile(field(table.values), 0.9, 0, weights=weights, method="inverted_cdf")
    assert_array_equal(found.quantiles[0.9].value, expected)
    assert json.loads(json.dumps(found.to_dict()))["labels"]["lat"] == ["10.0", "20.0"]
    assert str(found).splitlines()[7].startswith("  20.0, 3 ")


@pytest.mark.parametrize("form", ["frame", "transposed", "file", "some variables", "array"])
def test_a_table_of_weights_goes_by_its_labels(table, form, tmp_path):
    BOOK.iloc[:, ::-1].to_csv(path := tmp_path / "book.csv")
    table = table.assign(d=1.0) if form == "some variables" else table
    given = {"transposed": BOOK.T, "file": path, "array": BOOK.values.T}.get(form, BOOK)
    mean = rvdask.estimate(given, table).mean.value
    assert_allclose(mean, BOOK @ table[NAMES].mean(), rtol=1e-12)
    assert form == "array" or list(mean.output) == list(BOOK.index)


def test_a_vector_with_decimal_commas_is_no_table_of_weights(tmp_path):
    (path := tmp_path / "weights.csv").write_text("0,5\n0,3\n")
    with pytest.raises(InputError, match="decimal commas"):
        rvdask.estimate(path, Distribution(k=2))


def test_a_frame_of_many_outputs_is_a_mapping_and_one_table(table):
    columns = list("zyxwv")
    found = rvdask.estimate(lambda x: pd.DataFrame(x[:, :1] * np.arange(5), None, columns), table)
    assert list(found) == list(found.sd.value.output) == columns
    assert_allclose(found.sd.value, table.a.std() * np.arange(5), rtol=1e-12)
    assert found["x"].sd.value == found.sd.value.sel(output="x")
    assert [line.split()[0] for line in str(found).splitlines()[2:7]] == columns


def test_a_large_field_is_sketched_in_little_memory_and_its_intervals_cover():
    loadings = np.random.default_rng(0).standard_normal((40, 2000)) / 40**0.5
    sd = np.linalg.norm(loadings, axis=0)
    tracemalloc.start()
    found = rvdask.estimate(loadings, Distribution(k=40), quantiles=0.95, max_calls=20_000, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * found.count * 2000 * 8
    quantile, truth = found.quantiles[0.95], stats.norm.ppf(0.95) * sd
    assert 0.92 < np.mean((quantile.low < truth) & (truth < quantile.high)) < 0.995
    assert np.mean((found.mean.low < 0) & (found.mean.high > 0)) > 0.92


@pytest.mark.parametrize(
    "model",
    [
        lambda row: row[0] * row[1],
        lambda row: np.outer(row, row),
        lambda row: {"sum": row.sum(), "twice": 2 * row},
    ],
    ids=["number", "array", "mapping"],
)
def test_a_model_may_take_one_row(model, table):
    found = rvdask.estimate(model, table, vectorized=False)
    results = [model(row) for row in table.values]
    if isinstance(found, dict):
        found, results = found["twice"], [each["twice"] for each in results]
    assert_allclose(found.mean.value, np.mean(results, axis=0), rtol=1e-12)


@pytest.mark.parametrize("k", [7, 8])
def test_a_model_of_one_row_is_never_taken_for_one_of_a_block(k):
    with pytest.raises(InputError, match="vectorized=False"):
        rvdask.estimate(lambda row: row[0] + row[1], np.ones((64, k)))


def test_rows_that_give_nan_are_left_out_and_counted(table):
    def model(x):
        return np.where(x[:, :2] > 2, np.nan, x[:, :2])

    with pytest.raises(InputError, match='nan_policy="omit"'):
        rvdask.estimate(model, table)
    found = rvdask.estimate(model, table, nan_policy="omit", **FIGURES)
    kept = table.values[(table.values[:, :2] <= 2).all(axis=1), :2]
    assert (found.count, found.omitted, found.calls) == (len(kept), 1000 - len(kept), 1000)
    wanted = rvdask.estimate(lambda x: x, kept, **FIGURES)
    assert_allclose(found.to_frame(), wanted.to_frame(), rtol=1e-9)
    assert f"{found.omitted} rows gave NaN" in str(found)


def test_omitting_gives_the_figures_of_the_rows_on_which_the_model_works():
    found = rvdask.estimate(
        lambda x: np.where(x[:, 0] < 0, np.nan, x[:, 0]),
        Distribution(k=2),
        nan_policy="omit",
        above=4,
        seed=1,
    )
    for figure, truth in (found.mean, (2 / np.pi) ** 0.5), (found.above[4], 2 * stats.norm.sf(4)):
        assert abs(figure.value - truth) < 4 * figure.se < 0.01 * truth


@pytest.mark.parametrize(("value", "message"), [(np.nan, "every row"), (np.inf, "gave inf")])
def test_omitting_hides_neither_a_model_that_never_works_nor_an_overflow(table, value, message):
    with pytest.raises(InputError, match=message):
        rvdask.estimate(lambda x: np.full(len(x), value), table, nan_policy="omit")
