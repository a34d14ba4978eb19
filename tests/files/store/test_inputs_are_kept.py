"""No output may be, hold or lie within an input of its job."""

import shlex
from pathlib import Path

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from catalog import marked
from oracle import read, snapshot

import rvdask

ROWS = np.random.default_rng(1).normal(size=(50, 2))


@pytest.fixture(autouse=True)
def _inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(ROWS, columns=["a", "b"])
    table.to_csv("returns.csv", index=False)
    table.cov().to_csv("cov.csv")
    np.save("rows.npy", ROWS)
    Path("book.xlsx").write_bytes(b"It is refused before it is read.")
    Path("link.csv").symlink_to("returns.csv")
    Path("hard.csv").hardlink_to("returns.csv")
    Path("parts").mkdir()
    Path("parts/0.parquet").symlink_to("../all.parquet")
    Path("all.parquet").touch()
    xr.DataArray(ROWS, dims=("sample", "component"), name="samples").to_zarr(
        "day1.zarr", consolidated=False
    )
    Path("latest.zarr").symlink_to("day1.zarr")
    Path("jobs").mkdir()
    Path("jobs/model.py").write_text("def f(rows): return rows[:, 0]")
    Path("jobs/like.toml").write_text('n = 9\nlike = "../{key}.csv"\nout = "../{key}.csv"')
    Path("jobs/plain.toml").write_text("n = 9\nk = 2")
    Path("jobs/risk.toml").write_text('command = "estimate"\nmodel = "1"\nn = 9\nk = 2')


COMMANDS = """
generate -n 9 --like returns.csv -o returns.csv
generate -n 9 --like link.csv -o ./jobs/../returns.csv
generate -n 9 --like returns.csv -o link.csv
generate -n 9 --like returns.csv -o hard.csv
generate -n 9 --like file://{cwd}/returns.csv -o local://{cwd}/returns.csv
generate -n 9 --like simplecache::file://{cwd}/returns.csv -o returns.csv
generate -n 9 --like s3a://bucket/a.csv -o s3://bucket/a.csv
generate -n 9 --like book.xlsx#data -o book.xlsx
generate -n 9 --like latest.zarr -o day1.zarr/
generate -n 9 --like day1.zarr/samples -o latest.zarr
generate -n 9 --like day1.zarr -o day1.zarr/inner.zarr
generate -n 9 --like parts -o parts/1.parquet
generate -n 9 --like parts -o all.parquet
generate -n 9 --cov cov.csv -o cov.csv --dry-run
generate -n 9 --marginals cov.csv -o cov.csv
generate -n 9 -k 2 --tail 0.9 --loss jobs/model.py:f -o jobs
generate --groups '{{"a": {{"n": 9, "cov": "cov.csv"}}}}' -o cov.csv
paths -n 9 --times 3 --mean rows.npy -o rows.npy
markov -n 9 --around cov.csv --concentration 5 -o cov.csv
correct rows.npy --like returns.csv -o returns.csv
correct rows.npy --corr 0.5 --weights returns.csv -o returns.csv
correct returns.csv --corr 0.5 -o returns.csv
repair cov.csv -o cov.csv
repair cov.csv --fixed returns.csv -o returns.csv
export day1.zarr day1.zarr/copy.csv
run jobs/like.toml --key returns
run jobs/plain.toml -o jobs
run jobs/risk.toml -o new.zarr --html new.zarr/page.html
"""
PAGES = """
report day1.zarr --html latest.zarr/page.html
report rows.npy --cov cov.csv --html cov.csv
estimate day1.zarr --model jobs/model.py:f --html jobs/model.py
run jobs/risk.toml --html jobs/risk.toml
"""


@pytest.mark.parametrize("line", marked((COMMANDS + PAGES.lstrip()).strip().splitlines()))
def test_a_command_is_refused_and_never_advised_to_overwrite(cli, tmp_path, monkeypatch, line):
    monkeypatch.setattr(fsspec, "url_to_fs", None)  # No URL is reached, even if this fails.
    before, words = snapshot(tmp_path), shlex.split(line.format(cwd=tmp_path))
    for flags in [[]] if line in PAGES else [[], ["--overwrite"]]:
        refused = cli(*words, *flags)
        assert (refused.code, " is the input " in refused.err) == (2, True), refused.err
        assert "overwrite" not in refused.err
    assert snapshot(tmp_path) == before


def opened(**options):
    return xr.open_zarr("latest.zarr", consolidated=False, **options)


LAZY = {
    "xarray, by a link": lambda: opened()["samples"],
    "xarray, without Dask": lambda: opened(chunks=None),
    "a URL": lambda: da.from_zarr(Path("latest.zarr/samples").absolute().as_uri()) * 2,
    "Zarr": lambda: zarr.open_array("latest.zarr", path="samples"),
    "Dask": lambda: da.from_zarr("./latest.zarr/samples"),
    "a parent group": lambda: da.from_zarr(zarr.open_array(Path.cwd(), path="day1.zarr/samples")),
    "a Dask frame": lambda: opened()["samples"].data.to_dask_dataframe(),
}


@pytest.mark.parametrize("opener", LAZY.values(), ids=LAZY)
def test_data_that_is_still_to_be_read_from_out_is_refused(tmp_path, opener):
    for out in ("latest.zarr", "day1.zarr", f"file://{tmp_path}/latest.zarr"):
        for x, options in (
            (opener(), {}),
            (ROWS, {"like": opener()}),
            (ROWS, {"weights": opener()}),
        ):
            with pytest.raises(rvdask.InputError, match="out is the input"):
                rvdask.correct(x, corr=0.5, **options, out=out, overwrite=True)


def test_a_memory_map_and_an_open_object_store_are_inputs_too(tmp_path):
    url = f"memory://{tmp_path}/s.zarr"
    rvdask.generate(9, k=2, out=url)
    for like, out in (
        (np.load("rows.npy", mmap_mode="r"), "rows.npy"),
        (rvdask.open(url), url),
        (xr.open_zarr(url)["samples"], url),
    ):
        with pytest.raises(rvdask.InputError, match="out is the input"):
            rvdask.generate(9, like=like, out=out, overwrite=True)


def test_what_is_in_memory_may_replace_the_store_that_it_came_from():
    loaded = rvdask.generate(50, k=2, seed=1, out="s.zarr").load()
    rvdask.correct(loaded, corr=0.5, out="s.zarr", overwrite=True)
    np.testing.assert_allclose(np.cov(read("s.zarr").T), [[1, 0.5], [0.5, 1]], rtol=1e-12)


def test_numbers_columns_and_similar_names_are_not_paths(cli):
    pd.read_csv("returns.csv").assign(w=2.0).to_csv("weighted.csv", index=False)
    for line in (
        "generate -n 9 -k 2 --sd 1 --seed 1 -o 1",
        "correct weighted.csv --corr 0.5 --weights w -o w",
        "correct day1.zarr --corr 0.5 -o day1.zarr.zarr",
    ):
        assert [cli(*line.split(), "--overwrite").code for _ in range(2)] == [0, 0]


@pytest.mark.parametrize("name", ["s.zarr", "s.rvd"])
def test_a_result_that_is_run_as_a_job_may_be_its_own_output(cli, name):
    rvdask.generate(9, k=2, seed=1, out=name)
    assert cli("run", name, "--overwrite").code == 0
    assert cli("run", name, "--overwrite", "-o", f"./{name}").code == 0
    assert "is the input" in cli("run", name, "-o", f"{name}/inner.zarr").err
