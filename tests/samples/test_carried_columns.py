"""The columns that `correct` only carries along come back as they went in."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal
from saving import save

import rvdask
from rvdask.io.formats import common

N = 12
X = dict(zip("xy", np.random.default_rng(1).normal(size=(2, N)), strict=True))
TEXTS = [" left", "right ", "two\nlines", "windows\r\nlines", "tab\t", "no\xa0break"] * 2
CARRIED = {
    "large": pa.array([2**60 + i for i in range(N - 1)] + [None], pa.uint64()),
    "small": pa.array([None, *range(N - 1)], pa.int8()),
    "flag": pa.array([True, False] * 5 + [None, True]),
    "text": pa.array([*TEXTS[:-1], None]),
    "day": pa.array([datetime.date(2024, 1, 1 + i) for i in range(N - 1)] + [None]),
    "grade": pa.array(pd.Categorical(["low", None, "high"] * 4, ["low", "mid", "high"], True)),
    "when": pa.array(pd.date_range("2024-03-30", periods=N, freq="6h", tz="Europe/Sofia")),
}


@pytest.mark.parametrize("through_store", [False, True])
def test_parquet_types(through_store, tmp_path, monkeypatch, cli):
    monkeypatch.setattr(common, "SAMPLE_ROWS", 5)
    monkeypatch.setattr(common, "PIECE_CELLS", 1)
    pq.write_table(given := pa.table(X | CARRIED), "in.parquet")
    options = {"columns": "x,y", "corr": 0.5, "chunk_rows": 5}
    rvdask.correct("in.parquet", **options, out="s.zarr" if through_store else "out.parquet")
    if through_store:
        assert xr.open_zarr("s.zarr")["large"].values[3] == str(2**60 + 3)
        assert cli("export", "s.zarr", "out.parquet").code == 0
    found = pq.read_table("out.parquet")
    for name in CARRIED:
        assert found[name].to_pylist() == given[name].to_pylist()
        assert name == "grade" or found[name].type == given[name].type
    assert found.to_pandas()["grade"].dtype == given.to_pandas()["grade"].dtype


def test_a_frame_s_own_types_in_each_kind_of_file(tmp_path):
    frame = pa.table(X | CARRIED).to_pandas(types_mapper={pa.uint64(): pd.UInt64Dtype()}.get)
    frame = frame[["x", "y", "large", "grade", "when"]]
    for suffix in ("parquet", "csv", "xlsx"):
        rvdask.correct(frame, columns="x,y", corr=0.5, out=tmp_path / f"out.{suffix}")
    assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet").iloc[:, 2:], frame.iloc[:, 2:])
    assert pd.read_csv(tmp_path / "out.csv", dtype=str)["large"][3] == str(2**60 + 3)
    assert pd.read_excel(tmp_path / "out.xlsx", dtype=str)["large"][3] == str(2**60 + 3)


def test_text_and_whole_numbers_in_a_csv_file(tmp_path):
    carried = {"text": TEXTS, "long": [str(2**60 + i) for i in range(N)], "year": ["2016", ""] * 6}
    pd.DataFrame(X | carried).to_csv(tmp_path / "in.csv", index=False)
    rvdask.correct(tmp_path / "in.csv", columns="x,y", corr=0.5, out=tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert found[list(carried)].to_dict("list") == carried


def test_padding_is_no_part_of_the_text(tmp_path):
    path = save(tmp_path, 'x, y, who\n1.5, 2, Ann \n2.5, 1, "Bo, Jr"\n4, 7, Cy\n')
    assert rvdask.correct(path, corr=0.5)["who"].values.tolist() == ["Ann", "Bo, Jr", "Cy"]


def test_a_longdouble_keeps_its_digits_in_a_store_that_xarray_opens(out):
    thirds = np.arange(N, dtype=np.longdouble) / 3
    rvdask.correct(pd.DataFrame(X | {"z": thirds}), columns="x,y", corr=0.5, out=out)
    assert [np.longdouble(z) for z in xr.open_zarr(out)["z"].values] == list(thirds)
