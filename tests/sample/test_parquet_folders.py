"""A folder of Parquet files is one table, unless something else decides which rows are live."""

from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import rvdask

ROWS = np.random.default_rng(1).normal(size=(24, 2))
TABLE = pa.table({"x": ROWS[:, 0], "y": ROWS[:, 1], "id": np.arange(24)})


def test_parts_are_read_in_order_and_other_files_are_passed_over(tmp_path):
    for i in range(13):  # The last is empty, as Spark's often are.
        pq.write_table(TABLE[2 * i : 2 * i + 2], tmp_path / f"part.{i}.parquet")
    for name in ("_SUCCESS", ".part.0.parquet.crc", "README.md"):
        (tmp_path / name).write_text("")
    assert rvdask.correct(tmp_path, corr=0.5)["id"].values.tolist() == list(range(24))


@pytest.mark.parametrize(
    "write",
    [
        lambda table, path, keys: pq.write_to_dataset(table, path, keys),
        lambda table, path, keys: table.to_pandas().to_parquet(path, partition_cols=keys),
        lambda table, path, keys: pl.DataFrame(table).write_parquet(path, partition_by=keys),
    ],
)
def test_the_keys_of_partitions_are_columns(write, tmp_path):
    keys = {"year": [2023] * 12 + [2024] * 12, "zip": ["007", "7", "a/b c"] * 8}
    given = TABLE.append_column("year", [keys["year"]]).append_column("zip", [keys["zip"]])
    write(given, folder := tmp_path / "table", list(keys))
    rvdask.correct(folder, columns="x,y", by="year", mean=0, out=tmp_path / "out.parquet")
    found = pq.read_table(tmp_path / "out.parquet").sort_by("id")
    assert found.select(list(keys)).to_pydict() == keys
    assert_allclose(found["x"].to_numpy().reshape(2, 12).mean(axis=1), 0, atol=1e-14, rtol=0)


def test_a_key_is_no_variable(tmp_path):
    pq.write_to_dataset(TABLE.append_column("size", [[5, 8] * 12]), tmp_path, ["size"])
    assert_allclose(rvdask.moments(tmp_path).cov, np.cov(ROWS.T), rtol=1e-10)


@pytest.mark.parametrize(
    "other", ["_delta_log", "metadata", ".hoodie", "_temporary", "k=1/_temporary"]
)
def test_a_table_with_a_log_or_unfinished_work_is_refused(other, tmp_path):
    pq.write_table(TABLE, tmp_path / "part-0.parquet")
    (tmp_path / other).mkdir(parents=True)
    with pytest.raises(
        rvdask.InputError, match=f"holds the folder {Path(other).name}, .* live rows"
    ):
        rvdask.moments(tmp_path)


def test_a_damaged_part_is_refused(tmp_path):
    pq.write_table(TABLE, tmp_path / "part-0.parquet")
    (tmp_path / "part-1.parquet").write_bytes((tmp_path / "part-0.parquet").read_bytes()[:-20])
    with pytest.raises(rvdask.InputError, match=r"part-1\.parquet cannot be read"):
        rvdask.moments(tmp_path)


@pytest.mark.parametrize("pattern", ["k=*/*.parquet", "**/*.parquet"])
def test_a_glob_is_read_with_its_keys(pattern, tmp_path):
    pq.write_to_dataset(TABLE.append_column("k", [[1] * 12 + [2] * 12]), tmp_path, ["k"])
    found = rvdask.correct(tmp_path / pattern, columns="x,y", corr=0.5)
    assert found["id"].values.tolist() == list(range(24))
    assert list(map(int, found["k"].values)) == [1] * 12 + [2] * 12
    with pytest.raises(rvdask.InputError, match="An input is never changed"):
        rvdask.correct(tmp_path / pattern, corr=0.5, out=tmp_path / "k=3/out.parquet")
    with pytest.raises(rvdask.InputError, match="no Parquet file"):
        rvdask.moments(tmp_path / "none-*.parquet")
