"""A Parquet data set is whole for every reader, or else for none."""

from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.dataset
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rvdask
from rvdask import InputError, StoreError
from rvdask.core import layout
from rvdask.files.store.local import Folder
from rvdask.pipeline import to_data_set

JOB = {"n": 600, "corr": 0.5, "names": "a,b", "seed": 1, "chunk_rows": 50, "workers": 1}
READERS = {
    "pandas": pd.read_parquet,
    "pyarrow": lambda out: pyarrow.dataset.dataset(out).to_table().to_pandas(),
    "polars": lambda out: pl.read_parquet(out).to_pandas(),
    "polars' glob": lambda out: pl.read_parquet(f"{out}part-*").to_pandas(),
    "DuckDB": lambda out: duckdb.read_parquet(f"{out}*.parquet").df(),
}
FAILURES = pyarrow.ArrowException, pl.exceptions.PolarsError, duckdb.Error, OSError


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "CHUNK_BYTES", 200 * 16)  # So that there are three tasks.
    return f"{tmp_path}/x.parquet/"


def generate(out, **changes):
    return rvdask.generate(**JOB | changes, out=out)


def files(out):
    return {path.name: path.read_bytes() for path in Path(out).rglob("*") if path.is_file()}


class Stop(BaseException):
    pass


@contextmanager
def writing_parts(most=None):
    """Give the names of the parts that get written, and stop a run after some."""
    write, names = Folder.write, []

    def counted(backend, key, content):
        if "-of-" in key:
            if len(names) == most:
                raise Stop
            names.append(key)
        write(backend, key, content)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Folder, "write", counted)
        yield names


def stop(run, after):
    with writing_parts(after), pytest.raises(Stop):
        run()


def assert_unreadable(out):
    for read in READERS.values():
        with pytest.raises(FAILURES):
            read(out)
    for path in out, f"{out}*-of-*.parquet":
        with pytest.raises((StoreError, InputError), match=r"unfinished|no Parquet file"):
            rvdask.moments(path)


def test_every_reader_gets_the_rows_in_order(out):
    values = generate(out).values
    assert_allclose(np.cov(values.T), [[1, 0.5], [0.5, 1]], rtol=0, atol=1e-13)
    assert len(files(out)) == 12
    for read in READERS.values():
        assert_array_equal(read(out)[["a", "b"]], values)


@pytest.mark.parametrize("command", ["generate", "export"])
@pytest.mark.parametrize(("written", "left"), [(0, 12), (9, 4)])
def test_a_stopped_run_is_unreadable_and_resumes(command, written, left, out, tmp_path):
    def run(out):
        if command == "generate":
            return generate(out)
        generate(tmp_path / "x.zarr")
        return rvdask.export(tmp_path / "x.zarr", out, workers=1)

    run(whole := f"{tmp_path}/whole.parquet/")
    stop(lambda: run(out), written)
    assert_unreadable(out)
    for expected in left, 0:
        with writing_parts() as names:
            run(out)
        assert (len(names), files(out)) == (expected, files(whole))


def test_a_resumed_run_keeps_its_seed_and_mends_damage(out, tmp_path):
    stop(lambda: generate(out), 11)
    for part in Path(out).glob("*-of-*"):
        part.write_bytes(part.read_bytes()[:-1])
    generate(out, seed=None)
    generate(whole := f"{tmp_path}/whole.parquet/")
    assert files(out) == files(whole)


def test_a_lost_part_is_noticed_and_written_again(out):
    generate(out)
    before = files(out)
    Path(out, max(before)).unlink()
    with pytest.raises(StoreError, match="some are missing"):
        rvdask.moments(out)
    generate(out)
    assert files(out) == before


def test_another_jobs_parts_stay_until_the_new_ones_are_whole(out, tmp_path):
    generate(out)
    old = files(out)
    with pytest.raises(InputError, match="a different job: seed is 1 there"):
        generate(out, seed=2)
    assert files(out) == old
    stop(lambda: generate(out, seed=2, overwrite=True), 5)
    assert_unreadable(out)
    assert files(out).items() > old.items()
    generate(out, seed=2, overwrite=True)
    generate(whole := f"{tmp_path}/whole.parquet/", seed=2)
    assert files(out) == files(whole)


@pytest.mark.parametrize("has_old", [False, True])
def test_a_sample_that_misses_its_target_is_not_published(has_old, out, monkeypatch):
    def bad_fit(model, engine):
        rows, raw = fit(model, engine)
        return replace(rows, parameters={n: 1.01 * v for n, v in rows.parameters.items()}), raw

    if has_old:
        generate(out)
    old, fit = files(out), to_data_set.fit
    monkeypatch.setattr(to_data_set, "fit", bad_fit)
    with pytest.raises(InputError, match=r"measured error .* was not written"):
        generate(out, seed=2, overwrite=True)
    assert (files(out), Path(out).exists()) == (old, has_old)


@pytest.mark.parametrize("name", ["notes.txt", "part-00000.parquet", "_SUCCESS"])
def test_a_folder_of_other_files_is_left_alone(name, out):
    Path(out).mkdir()
    Path(out, name).write_bytes(b"mine")
    with pytest.raises(InputError, match=f"holds {name}"):
        generate(out, overwrite=True)
    assert files(out) == {name: b"mine"}


def test_carried_columns_have_one_type_in_every_part(out):
    table = pl.DataFrame(np.random.default_rng(1).normal(size=(30, 2)), ["a", "b"])
    table = table.with_columns(id=pl.Series([None] * 15 + list("abcdefghijklmno")))
    rvdask.correct(table, corr=0.5, chunk_rows=10, out=out)
    for read in READERS.values():
        assert pl.from_pandas(read(out))["id"].to_list() == table["id"].to_list()


def test_a_job_file_keeps_the_slash(cli):
    Path("job.toml").write_text('n = 20\nnames = "a,b"\nout = "x.parquet/"')
    assert [cli("run", "job.toml", "--json").json["status"] for _ in "12"] == [
        "written",
        "unchanged",
    ]
    assert Path("x.parquet").is_dir()


@pytest.mark.parametrize(("name", "cause"), [("-", "standard output"), ("part-*.parquet", "slash")])
def test_a_stream_or_a_pattern_is_no_output(name, cause, cli):
    result = cli("generate", "-n", 10, "--names", "a,b", "-o", name)
    assert (result.code, cause in result.err, list(Path().iterdir())) == (2, True, [])


def test_a_file_whose_metadata_would_fill_the_memory_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"1,000 columns in 300 row groups.* Zarr"):
        rvdask.generate(
            300, sd=np.ones(1000), exact=False, chunk_rows=1, out=tmp_path / "x.parquet"
        )
    assert not list(tmp_path.iterdir())
