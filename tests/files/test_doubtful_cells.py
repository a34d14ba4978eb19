"""Cells that look like values and are something else."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import rvdask
from rvdask import InputError, read_target

X = np.random.default_rng(1).normal(size=(12, 2))


@pytest.mark.parametrize(
    ("text", "cause", "part"),
    [
        ("2024\n0.1\n0.2\n0.6\n", "2024 may be a heading", "2:4"),
        ("Means,2024\na,0.1\nb,0.2\nc,0.6\n", "'Means' may be a heading", "2:4"),
        ("Forecast,2024\na,0.1\nb,0.2\nc,0.6\n", "2024 may be a heading", "2:4"),
        ("a,0.1\nb,0.2\nc,0.6\nAverage,0.3\n", "'Average' may be .* a summary", "1:3"),
        ("name,mean\na,0.1\nb,0.2\nc,0.6\nMedian,0.2\n", "'Median' may be .* a summary", "1:4"),
    ],
)
def test_a_vector_with_a_heading_or_a_summary_among_its_values(tmp_path, text, cause, part):
    (path := tmp_path / "mean.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_target(mean=path)
    assert_array_equal(read_target(mean=f"{path}#{part}").mean, [0.1, 0.2, 0.6])
    assert len(read_target(mean=path, k=4).mean) == 4


def survey(tmp_path, answers, decimal):
    frame = pd.DataFrame({"a": X[:, 0], "picks": answers * 4, "b": X[:, 1]})
    frame.to_csv(tmp_path / "survey.csv", sep=";", decimal=decimal, index=False)
    return tmp_path / "survey.csv"


@pytest.mark.parametrize("decimal", ".,")
def test_lists_of_answers_between_semicolons_are_text(tmp_path, decimal):
    path = survey(tmp_path, ["1,3", "2", "1,2,4"], decimal)
    assert_allclose(rvdask.moments(path, dropna=True).mean, X.mean(axis=0), rtol=1e-12)
    with pytest.raises(InputError, match="may be a list"):
        rvdask.moments(path, columns=["a", "picks"], dropna=True)


def test_two_answers_beside_decimal_points_are_refused(tmp_path):
    with pytest.raises(InputError, match="'1,3' may be a list"):
        rvdask.moments(survey(tmp_path, ["1,3", "2", "2,4"], "."))


def test_pairs_whose_number_comes_first_are_refused(tmp_path):
    for text in "r,x,y\n0.3,a,b\n0.2,a,c\n0.1,b,c\n", "0.3,a,b\n0.2,a,c\n", "0.3,a,b\n":
        (tmp_path / "corr.csv").write_text(text)
        with pytest.raises(InputError):
            read_target(corr=tmp_path / "corr.csv")


def test_an_endless_line_far_down_a_table_is_refused(tmp_path):
    rows = "".join(f"{i % 7}.5,{i % 5}.5,word\n" for i in range(3000))
    text = f"a,b,remark\n{rows}1,2,{'x' * 2**23}\n"
    (tmp_path / "table.csv.gz").write_bytes(gzip.compress(text.encode(), 1))
    with pytest.raises(InputError, match="line 3002 is longer than the limit"):
        rvdask.moments(tmp_path / "table.csv.gz")


@pytest.mark.parametrize("dtype", ["S", object])
def test_bytes_in_a_coordinate_are_carried_whole(tmp_path, dtype):
    keys = [bytes([0xF0 + i, 0x41]) for i in range(len(X))]
    coords = {"key": ("sample", np.array(keys, dtype))}
    sample = xr.DataArray(X, coords, ("sample", "component"))
    rvdask.correct(sample, mean=0, out=tmp_path / "corrected.parquet")
    assert pd.read_parquet(tmp_path / "corrected.parquet")["key"].tolist() == keys
