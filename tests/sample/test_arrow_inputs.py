"""polars' and pyarrow's tables are taken wherever pandas' are, with their names."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact

import rvdask

ROWS = np.random.default_rng(1).normal(size=(40, 2)) * [1, 100]
COLUMNS = {"b": ROWS[:, 0], "a": ROWS[:, 1]}
KINDS = pytest.mark.parametrize("kind", [pl.DataFrame, pa.table, pa.record_batch])
COLUMN_KINDS = pytest.mark.parametrize(
    "kind", [pl.Series, pa.array, lambda values: pa.chunked_array([values])]
)


@KINDS
def test_like_keeps_the_names(kind):
    like = kind(COLUMNS | {"note": [f"row {i}" for i in range(40)]})
    sample = rvdask.generate(50, like=like, mean={"a": 5, "b": 7}, seed=1)
    assert_exact(sample.sel(component=["b", "a"]).values, [7, 5], np.cov(ROWS.T))


def test_a_polars_frame_comes_back_with_its_own_types():
    given = pl.DataFrame(COLUMNS).with_columns(
        a=pl.when(pl.int_range(40) != 3).then("a"),
        grade=pl.Series(["low", "high"] * 20, dtype=pl.Enum(["low", "mid", "high"])),
        tags=pl.Series([["x", None], []] * 20),
        gaps=pl.Series([float("nan"), None] * 20),
        id=pl.Series([2**60 + 1, None] * 20),
    )
    found = rvdask.correct(given, columns="b,a", mean=0, sd=1, corr=0.5, dropna=True)
    assert found.schema == given.schema
    assert found.drop("a", "b").equals(given.drop_nulls("a").drop("a", "b"))
    assert_exact(found.select("b", "a").to_numpy(), 0, [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize("kind", [pl.DataFrame, pa.table])
def test_groups_kept_columns_and_reordering(kind):
    given = kind(COLUMNS | {"g": ["u", "v"] * 20, "age": np.arange(40, dtype="i2") % 7})
    by_group = rvdask.correct(given, columns="b,a", by="g", mean=0)
    assert_allclose(np.asarray(by_group["a"]).reshape(20, 2).mean(axis=0), 0, atol=1e-12, rtol=0)
    kept = rvdask.correct(given, corr=0.2, keep="age")
    assert kept["age"].equals(given["age"])
    reordered = rvdask.correct(given, corr=0.2, method="reorder")
    assert (type(reordered), reordered.schema) == (type(given), given.schema)
    assert_array_equal(np.sort(reordered["age"]), np.sort(given["age"]))


@pytest.mark.parametrize("given", [pl.Series("a", ROWS[:, 0]), pa.chunked_array([ROWS[:, 0]])])
def test_one_column_comes_back_as_one(given):
    found = rvdask.correct(given, mean=3, sd=2)
    assert (type(found), getattr(found, "name", "")) == (type(given), getattr(given, "name", ""))
    assert_exact(np.asarray(found)[:, None], 3, [[4]])


@KINDS
def test_a_matrix_and_a_row_of_means_are_matched_by_name(kind):
    cov, mean = kind({"b": [4.0, 1], "a": [1.0, 9]}), kind({"a": [5.0], "b": [7.0]})
    sample = rvdask.generate(20, cov=cov, mean=mean, seed=1)
    assert_exact(sample.sel(component=["b", "a"]).values, [7, 5], [[4, 1], [1, 9]])
    labelled = kind({"name": ["a", "b"], "b": [1.0, 4], "a": [9.0, 1]})
    sample = rvdask.generate(20, cov=labelled, seed=1)
    assert_exact(sample.sel(component=["b", "a"]).values, 0, [[4, 1], [1, 9]])


@pytest.mark.parametrize("kind", [pl.DataFrame, pa.table])
def test_a_repaired_matrix_comes_back_in_kind(kind):
    corr = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    given = kind(dict(zip("cab", corr, strict=True)))
    found = rvdask.nearest_correlation(given)
    assert (type(found), found.schema) == (type(given), given.schema)
    assert_allclose(found["c"], [1, 0.5, -0.5], atol=1e-6, rtol=0)


@COLUMN_KINDS
def test_weights_and_vectors_go_by_position(kind):
    weights = np.arange(1.0, 41)
    found = rvdask.moments(pl.DataFrame(COLUMNS), weights=kind(weights))
    assert_allclose(found.mean, np.average(ROWS, axis=0, weights=weights), rtol=1e-10)
    sample = rvdask.generate(20, mean=kind([1.0, 2]), sd=kind([3.0, 4]), seed=1)
    assert_exact(sample.values, [1, 2], np.diag([9, 16]))
    with pytest.raises(rvdask.InputError, match="weight"):
        rvdask.moments(ROWS, weights=kind([None, *weights[1:]]))


@KINDS
def test_a_model_may_return_a_table(kind):
    found = rvdask.estimate(lambda rows: kind({"twice": 2 * rows[:, 0]}), kind(COLUMNS))
    assert_allclose(found["twice"].mean.value, 2 * ROWS[:, 0].mean(), rtol=1e-10)


def test_a_query_that_has_not_run_is_refused():
    with pytest.raises(rvdask.InputError, match="collect"):
        rvdask.moments(pl.LazyFrame(COLUMNS))
