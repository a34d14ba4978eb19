"""Samples as single files, read back by NumPy, pandas and openpyxl."""

import csv
import errno
import json
import tracemalloc
from pathlib import Path

import fsspec
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from catalog import needs
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, read

import rvdask
from rvdask import StoreError
from rvdask.core.layout import Layout
from rvdask.core.recorded_job import RecordedJob
from rvdask.core.schema import Schema
from rvdask.files.export import SampleFile
from rvdask.files.file import File
from rvdask.files.formats import csv as csv_format
from rvdask.files.store.extra_columns import ExtraColumns

MEAN, NAMES = [0.001, 2000, -3], ["rate", "Zürich, price", "wt"]
COV = np.array([[7e-6, -0.3, 0], [-0.3, 7e4, 1], [0, 1, 1]])
JOB = {"mean": MEAN, "cov": COV, "names": NAMES, "seed": 1, "chunk_rows": 70}
TABLES = [".csv", ".parquet", ".xlsx"]
SUFFIXES = [*TABLES, ".npy"]


def table(path):
    if path.suffix == ".csv":
        return pd.read_csv(path, converters=dict.fromkeys(NAMES, float))
    return (pd.read_excel if path.suffix == ".xlsx" else pd.read_parquet)(path)


def values(path):
    return np.load(path) if path.suffix == ".npy" else table(path).to_numpy()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "sample.zarr"
    rvdask.generate(300, out=path, **JOB)
    return path


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_holds_the_stores_bits_whether_written_or_exported(suffix, store, cli, tmp_path):
    written, exported = tmp_path / f"new/written{suffix}", tmp_path / f"exported{suffix}"
    assert_array_equal(rvdask.generate(300, out=written, **JOB), read(store))
    assert cli("export", store, exported, "--json").json["status"] == "written"
    for path in (written, exported):
        assert_array_equal(values(path), read(store))
        assert_exact(values(path), MEAN, COV)
        assert suffix == ".npy" or list(table(path)) == NAMES
    assert_allclose(rvdask.read_target(like=exported).cov, COV, rtol=1e-12, atol=1e-16)


def test_the_moments_survive_pandas_own_parser(tmp_path):
    rvdask.generate(300, sd=[1e-3, 1e-4, 1], seed=1, out=tmp_path / "s.csv")
    assert_exact(pd.read_csv(tmp_path / "s.csv"), 0, np.diag([1e-6, 1e-8, 1]))


def test_every_float_is_spelled_as_python_spells_it_unless_zeros_would_hide_its_digits():
    rng, powers = np.random.default_rng(1), np.array([float(f"1e{i}") for i in range(-12, 24)])
    digits = np.concatenate([[1, 2.5, 1.25], rng.uniform(1, 10, 40)])
    edges = [*np.nextafter(powers, 0), 0, 5e-324, np.finfo(float).max, np.inf, 2.0**53 + 2]
    sizes = [*np.outer(powers, digits).ravel(), *edges, *np.float32(digits / 1e4)]
    numbers = rng.permutation(np.outer(sizes, [1, -1]).ravel())
    lines = csv_format.encode({"x": numbers}).text.to_pybytes().decode().split("\n")
    for number, text in zip(numbers.tolist(), lines, strict=True):
        is_hidden = repr(abs(number)).startswith("0.00") and len(repr(number)) > 18
        assert text == (np.format_float_scientific(number) if is_hidden else repr(number))


def test_a_csv_file_is_the_same_for_any_workers_and_chunks(tmp_path):
    job = {"n": 500, "sd": [1e-5, 1e-3, 1], "seed": 1}
    rvdask.generate(**job, out=tmp_path / "a.csv")
    rvdask.generate(**job, out=tmp_path / "b.csv", workers=3, chunk_rows=37)
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_float32(suffix, tmp_path):
    path = tmp_path / f"s{suffix}"
    sample = rvdask.generate(50, names=NAMES, seed=1, dtype="float32", out=path)
    assert_array_equal(values(path), sample)
    assert values(path).dtype == (np.float32 if suffix in (".npy", ".parquet") else np.float64)


@pytest.mark.parametrize("suffix", TABLES)
@pytest.mark.parametrize("chunk_rows", [7, 50])
def test_batches_go_in_long_form(suffix, chunk_rows, tmp_path):
    path = tmp_path / f"s{suffix}"
    job = JOB | {"chunk_rows": chunk_rows}
    sample = rvdask.generate(20, batches=5, exact=True, out=path, **job)
    found = table(path).set_index(["batch", "sample"])
    assert list(found.index) == [(batch, row) for batch in range(5) for row in range(20)]
    assert_array_equal(found, sample.values.reshape(100, 3))
    assert_exact(found.loc[3], MEAN, COV)
    assert rvdask.read_target(like=path).names == tuple(NAMES)


@needs("simplex")
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_transition_matrices_go_in_long_form(suffix, tmp_path):
    path = tmp_path / f"s{suffix}"
    sample = rvdask.transition_matrices(30, states=NAMES, seed=1, chunk_rows=7, out=path)
    if suffix == ".npy":
        assert_array_equal(np.load(path), sample)
    else:
        found = table(path).set_index(["sample", "from_state"])
        assert list(found.index) == [(row, name) for row in range(30) for name in NAMES]
        assert_array_equal(found[NAMES], sample.values.reshape(90, 3))


@pytest.mark.parametrize("suffix", TABLES)
def test_a_corrected_tables_other_columns_keep_their_places(suffix, cli):
    given = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 2)), columns=["a", "b"])
    given.insert(1, "desk", ["=cmd", "Zürich, HQ", "x"] * 10)
    given.to_csv("given.csv", index=False)
    job = ["correct", "given.csv", "--corr", 0.5, "--sd", 1, "--mean", 0, "--chunk-rows", 7]
    for out in ("s.zarr", f"written{suffix}"):
        assert cli(*job, "-o", out).code == 0
    assert cli("export", "s.zarr", f"exported{suffix}").code == 0
    for found in map(table, (Path(f"written{suffix}"), Path(f"exported{suffix}"))):
        assert list(found) == ["a", "desk", "b"]
        assert list(found["desk"].str.lstrip("'")) == list(given["desk"])
        assert_exact(found[["a", "b"]], 0, [[1, 0.5], [0.5, 1]])


def test_the_job_goes_with_the_values(store, cli):
    for name in ("s.xlsx", "s.parquet"):
        cli("export", store, name)
    rows = list(openpyxl.load_workbook("s.xlsx").worksheets[1].values)
    assert ("seed", 1, None, None) in rows
    at = [row[0] for row in rows].index("cov")
    assert_array_equal([row[1:] for row in rows[at : at + 3]], COV)
    job = json.loads(pyarrow.parquet.read_schema("s.parquet").metadata[b"rvdask_job"])
    assert (job["seed"], job["cov"]) == (1, COV.tolist())


@needs("simplex")
def test_a_name_like_a_formula_stays_text(tmp_path):
    names = ["=1+1", "+x", "-y", "@SUM(A1)", '=A1&"b,c"']
    for suffix in TABLES:
        path = tmp_path / f"s{suffix}"
        rvdask.transition_matrices(4, states=names, seed=1, key="=2+2", out=path)
        assert rvdask.report(path).to_dict()["names"][1] == f"{names[0]} to {names[1]}"
    with (tmp_path / "s.csv").open() as stream:
        header, *rows = csv.reader(stream)
    assert header[2:] == [row[1] for row in rows[:5]] == ["'" + name for name in names]
    book = openpyxl.load_workbook(tmp_path / "s.xlsx")
    assert [cell.value for cell in book.active[1][2:]] == names
    assert not [c for sheet in book for row in sheet.rows for c in row if c.data_type == "f"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_damaged_store_leaves_no_file_and_spares_an_old_one(suffix, cli):
    rvdask.generate(300, out="s.zarr", **JOB)
    Path("s.zarr/samples/c/3/0").write_bytes(b"\0" * (70 * 24 + 4))
    (old := Path(f"old{suffix}")).write_text("precious")
    assert cli("export", "s.zarr", f"folder/new{suffix}").code == 2
    assert cli("export", "s.zarr", old, "--overwrite").code == 2
    assert sorted(Path().iterdir()) == [old, Path("s.zarr")]
    assert old.read_text() == "precious"


@pytest.mark.parametrize(
    ("raised", "seen"),
    [
        (OSError(errno.ENOSPC, "Disk full"), StoreError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_write_that_stops_part_way_leaves_nothing(raised, seen, tmp_path, monkeypatch):
    encode, calls = SampleFile.encode, []

    def failing(*arguments):
        calls.append(list(tmp_path.glob("*.csv")))
        if len(calls) > 2:
            raise raised
        return encode(*arguments)

    monkeypatch.setattr(SampleFile, "encode", failing)
    with pytest.raises(seen):
        rvdask.generate(300, out=tmp_path / "s.csv", workers=1, **JOB)
    assert len(calls) > 2
    assert not any(calls)
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_when_told(store, cli):
    Path("s.csv").write_text("precious")
    for command in (["export", store, "s.csv"], ["generate", "-n", 9, "-k", 2, "-o", "s.csv"]):
        assert (cli(*command).code, Path("s.csv").read_text()) == (2, "precious")
    assert cli("export", store, "s.csv", "--overwrite").code == 0
    assert_array_equal(values(Path("s.csv")), read(store))


@pytest.mark.parametrize("dry_run", [[], ["--dry-run"]])
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-n", 2**20, "-o", "s.xlsx"], "Excel holds"),
        (["-n", 2**10, "--batches", 2**10, "--exact", "-o", "s.xlsx"], "Excel holds"),
        (["-n", "1e14", "-o", "s.npy"], "needs at least 1.6 PB"),
        (["-n", 9, "-o", "s.txt"], ".csv, .npy, .parquet, .xlsx"),
        (["-n", 9, "--batches", 2, "--exact", "--names", "batch,b", "-o", "s.csv"], "'batch'"),
    ],
)
def test_what_cannot_be_written_is_refused(arguments, cause, dry_run, cli):
    found = cli("generate", "-k", 2, *arguments, *dry_run)
    assert found.code == 2
    assert cause in found.err
    assert not list(Path().iterdir())


def test_excels_last_row_is_allowed(cli):
    assert cli("generate", "-k", 2, "-n", 2**20 - 1, "-o", "s.xlsx", "--dry-run").code == 0
    assert not list(Path().iterdir())


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_at_the_last_moment_is_kept(store, cli, monkeypatch, has_links):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not has_links:
        monkeypatch.setattr("os.link", refuse)
    assert cli("export", store, "first.npy").code == 0
    assert_array_equal(np.load("first.npy"), read(store))
    monkeypatch.setattr("shutil.copymode", lambda path, _: path.write_bytes(b"another run's"))
    late = cli("export", store, "second.npy")
    assert (late.code, "exists" in late.err) == (2, True)
    assert Path("second.npy").read_bytes() == b"another run's"
    assert not list(Path().glob(".*.partial"))


def test_a_url(store):
    rvdask.generate(300, out="memory://export/s.npy", **JOB)
    with fsspec.open("memory://export/s.npy") as stream:
        assert_array_equal(np.load(stream), read(store))
    with pytest.raises(rvdask.InputError, match="exists"):
        rvdask.generate(300, out="memory://export/s.npy", **JOB)


@pytest.mark.parametrize(("suffix", "rows"), [(".csv", 4000), (".npy", 4000), (".xlsx", 250)])
def test_memory_does_not_grow_with_the_rows(suffix, rows, tmp_path):
    def peak(count):
        rng, extra, held = np.random.default_rng(1), ExtraColumns(), []
        layout = Layout(count * rows, (2,), chunk_rows=rows)
        schema = Schema({"x": ("a", "b")}, layout.n, job=RecordedJob({}))
        file = SampleFile(File(f"{tmp_path}/{count}{suffix}"), layout, schema, False)

        def pieces():
            for chunk in layout.chunks:
                yield from file.encode(chunk, rng.normal(size=(rows, 2)), extra)
                held.append(pa.total_allocated_bytes() - before)

        before = pa.total_allocated_bytes()
        tracemalloc.start()
        file.write(pieces(), extra)
        most = tracemalloc.get_traced_memory()[1] + max(held)
        tracemalloc.stop()
        return most

    peak(1)  # It imports what the others need.
    assert peak(2) * 1.3 > peak(12)


@pytest.mark.parametrize("suffix", TABLES)
def test_labels_may_be_numbers(suffix, tmp_path):
    path, axes = tmp_path / f"s{suffix}", {"time": (0.5, 1.5), "tenor": (0.25, 2.5)}
    sample = np.arange(12.0).reshape(3, 2, 2)
    schema = Schema(axes, 3, job=RecordedJob({}))
    file, extra = SampleFile(File(str(path)), Layout(3, (2, 2)), schema, False), ExtraColumns()
    file.write(file.encode(file.layout.whole, sample, extra), extra)
    assert list(table(path)) == ["sample", "time", "0.25", "2.5"]
    assert list(table(path)["time"]) == [0.5, 1.5] * 3
    assert_array_equal(values(path)[:, 2:], sample.reshape(6, 2))


@pytest.mark.parametrize("file", ["t.csv", "t.xlsx"])
@pytest.mark.parametrize("names", ["0.5,1,2,5,10", "10%,20%,30%"])
def test_names_that_are_numbers_are_never_read_back_as_a_row(cli, names, file):
    cli("generate", "-n", 30, "--names", names, "--seed", 1, "-o", file)
    with pytest.raises(rvdask.InputError, match="may be a header or data"):
        rvdask.read_target(like=file)
