"""A variable that the target does not mention keeps its values and its type."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from catalog import needs
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import rvdask

PAIR, OTHERS = {("age", "income"): 0.6}, ["vote", "height", "children"]
JOBS = {
    "mean": {"mean": {"income": 30_000}},
    "sd": {"mean": {"age": 50}, "sd": {"income": 9000}},
    "pair": {"corr": PAIR},
    "pair and keep": {"corr": PAIR, "keep": ["age"]},
    "groups": {"corr": PAIR, "by": "region"},
    "reorder": {"corr": PAIR, "method": "reorder"},
    "ranks": {"rank_corr": PAIR, "method": "reorder"},
    "skew": {"skew": {"income": 0.5}},
    "match": {"corr": PAIR, "match": 4},
}
CASES = [
    pytest.param(job, id=name, marks=[needs("four_moments")] if name in ("skew", "match") else [])
    for name, job in JOBS.items()
]


@pytest.fixture
def survey():
    rng, n = np.random.default_rng(3), 400
    income = rng.lognormal(10, 0.5, n)
    return pd.DataFrame(
        {
            "age": rng.integers(18, 90, n),
            "vote": (rng.random(n) < stats.rankdata(income) / n).astype("int8"),
            "income": income,
            "height": rng.normal(170, 9, n),
            "children": rng.poisson(1.5, n),
            "region": rng.choice(["N", "S"], n),
        }
    )


@pytest.mark.parametrize("job", CASES)
def test_they_stay_and_every_moment_is_met(survey, job, out):
    result = rvdask.correct(survey, **job)
    assert_frame_equal(result[OTHERS], survey[OTHERS], check_exact=True)
    assert not result["income"].equals(survey["income"])

    rows = survey["region"] == "N" if "by" in job else slice(None)
    before, after = (each.drop(columns="region").loc[rows] for each in (survey, result))
    method = "spearman" if "rank_corr" in job else "pearson"
    corr = before.corr(method)
    if "corr" in job or "rank_corr" in job:
        corr.loc["age", "income"] = corr.loc["income", "age"] = 0.6
    assert_allclose(after.corr(method), corr, rtol=0, atol=1 / 400 if "method" in job else 1e-12)
    mean, sd = dict(before.mean()) | job.get("mean", {}), dict(before.std()) | job.get("sd", {})
    assert_allclose(after.mean(), list(mean.values()), rtol=1e-12)
    assert_allclose(after.std(), list(sd.values()), rtol=1e-12)
    if "skew" in job or "match" in job:
        skew = 0.5 if "skew" in job else stats.skew(before["income"])
        assert_allclose(stats.skew(after["income"]), skew, rtol=1e-9)


@pytest.mark.parametrize("job", CASES)
def test_a_store_runs_again_as_it_first_did(survey, job, tmp_path):
    survey.to_parquet(path := tmp_path / "survey.parquet")
    first = rvdask.correct(path, **job, out=tmp_path / "first.zarr")
    rvdask.run(tmp_path / "first.zarr")
    again = rvdask.run(tmp_path / "first.zarr", out=tmp_path / "again.zarr")
    assert_array_equal(again, first)
    assert_array_equal(first.sel(component=OTHERS), survey[OTHERS])


@pytest.mark.parametrize("route", ["csv", "parquet", "dask", "arrow", "dataset"])
def test_they_keep_their_types_in_every_table(survey, route, tmp_path):
    if route in ("csv", "parquet"):
        read, path = getattr(pd, f"read_{route}"), tmp_path / f"survey.{route}"
        getattr(survey, f"to_{route}")(path, index=False)
        rvdask.correct(path, corr=PAIR, out=tmp_path / f"result.{route}")
        survey, result = read(path), read(tmp_path / f"result.{route}")
    elif route == "dask":
        result = rvdask.correct(dd.from_pandas(survey, npartitions=2), corr=PAIR).compute()
    elif route == "arrow":
        result = rvdask.correct(pa.table(survey), corr=PAIR).to_pandas()
    else:
        result = rvdask.correct(survey.to_xarray(), corr=PAIR).to_dataframe().rename_axis(None)
    assert_frame_equal(result[OTHERS], survey[OTHERS], check_exact=True)


@pytest.mark.parametrize("decimals", [3, 7, 10, 16])
def test_a_rounded_copy_of_a_column_stays_too(survey, decimals):
    survey = survey.drop(columns="region").assign(inches=(survey["height"] / 2.54).round(decimals))
    result, corr = rvdask.correct(survey, corr=PAIR), survey.corr()
    assert_frame_equal(result[["height", "inches"]], survey[["height", "inches"]], check_exact=True)
    corr.loc["age", "income"] = corr.loc["income", "age"] = 0.6
    assert_allclose(result.corr(), corr, rtol=0, atol=1e-13)


def test_dtype_rounds_the_floats_and_leaves_the_whole_numbers(survey):
    result = rvdask.correct(survey, corr=PAIR, dtype="float32")
    wanted = survey[OTHERS].astype({"height": "float32"})
    assert_frame_equal(result[OTHERS], wanted, check_exact=True)


def test_long_whole_numbers_keep_their_digits(survey, tmp_path):
    survey["id"] = np.random.default_rng(1).integers(2**60, size=len(survey))
    survey.to_parquet(tmp_path / "survey.parquet")
    rvdask.correct(tmp_path / "survey.parquet", corr=PAIR, out=tmp_path / "result.parquet")
    assert pd.read_parquet(tmp_path / "result.parquet")["id"].equals(survey["id"])


@pytest.mark.parametrize("name", ["pair", "ranks"])
def test_a_store_of_the_first_edition_is_the_same_job(survey, name, out):
    old = rvdask.correct(survey, **JOBS[name], edition="first", out=out)
    assert not np.array_equal(old["vote"], survey["vote"])
    assert_frame_equal(rvdask.correct(survey, **JOBS[name], out=out), old)


def test_one_may_have_the_name_of_a_files_own_array(survey, tmp_path):
    rvdask.correct(survey.rename(columns={"children": "samples"}), corr=PAIR, out=tmp_path / "x.nc")
    stored = rvdask.open(tmp_path / "x.nc")
    assert_array_equal(stored.sel(component="samples"), survey["children"])
