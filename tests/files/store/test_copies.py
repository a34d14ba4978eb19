"""A result stays a sample through xarray's own writers."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import rvdask
from rvdask import InputError, StoreError

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

JOB = {"n": 600, "mean": [1, 2, 3], "sd": 2, "corr": 0.3, "seed": 1, "chunk_rows": 250}
SHARDED = {"chunks": (50, 2), "shards": (200, 2), "compressors": zarr.codecs.ZstdCodec(level=3)}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("copies") / "x.zarr"
    rvdask.generate(**JOB, out=path)
    return path


def loaded(store):
    return xr.load_dataset(store, engine="zarr").drop_encoding()


def sharded(store, folder):
    loaded(store).to_zarr(folder / "copy.zarr", encoding={"samples": SHARDED})
    return folder / "copy.zarr"


def as_tree(store, folder):
    xr.open_datatree(store, engine="zarr").to_zarr(folder / "copy.zarr")
    return folder / "copy.zarr"


def in_icechunk(store, folder):
    icechunk = pytest.importorskip("icechunk")
    repository = icechunk.Repository.create(icechunk.local_filesystem_storage(str(folder)))
    session = repository.writable_session("main")
    loaded(store).to_zarr(session.store, consolidated=False, encoding={"samples": SHARDED})
    session.commit("Add the sample")
    return repository.readonly_session("main").store


def as_netcdf(engine, **encoding):
    def write(store, folder):
        loaded(store).to_netcdf(folder / "copy.nc", engine=engine, encoding={"samples": encoding})
        return folder / "copy.nc"

    return write


WRITERS = {
    "shards": sharded,
    "tree": as_tree,
    "icechunk": in_icechunk,
    "netcdf 4": as_netcdf("netcdf4", zlib=True, chunksizes=(70, 1)),
    "netcdf 3": as_netcdf("scipy"),
    "dataset": lambda store, folder: xr.open_zarr(sharded(store, folder)),
    "transposed array": lambda store, folder: loaded(store)["samples"].T,
}


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")  # As netCDF4 is imported.
@pytest.mark.parametrize("writer", WRITERS)
def test_every_reader_takes_a_copy(store, writer, tmp_path):
    copy, rows = WRITERS[writer](store, tmp_path), zarr.open_array(store / "samples")[:]
    assert_array_equal(rvdask.open(copy), rows)
    verified = rvdask.verify(copy)
    assert verified.ok
    assert verified.checks == ["values", "target"]
    assert verified.max_error < 1e-14
    assert "without digests" in str(verified)
    rvdask.export(copy, tmp_path / "x.npy")
    assert_array_equal(np.load(tmp_path / "x.npy"), rows)
    assert_allclose(rvdask.read_target(like=copy).cov, np.cov(rows.T), rtol=1e-10)
    assert_allclose(
        rvdask.estimate(lambda x: x[:, 0] ** 3, copy).mean.value, (rows**3).mean(0)[0], rtol=1e-10
    )
    rvdask.correct(copy, mean=0, out=tmp_path / "moved.zarr")
    assert_allclose(rvdask.open(tmp_path / "moved.zarr"), rows - [1, 2, 3], rtol=0, atol=1e-12)


def test_a_lost_or_corrupt_chunk_is_found(store, tmp_path):
    copy = sharded(store, tmp_path)
    (copy / "samples/c/1/0").unlink()
    (copy / "samples/c/2/1").write_bytes(b"torn" * 50)
    problems = " ".join(rvdask.verify(copy).problems)
    assert "lacks values in rows 200 to 249" in problems
    assert "cannot be read in rows 500 to 599" in problems
    with pytest.raises(StoreError, match=r"lacks values|cannot be read"):
        rvdask.export(copy, tmp_path / "x.nc")
    assert list(tmp_path.iterdir()) == [copy]


@pytest.mark.parametrize(
    ("job", "checks"),
    [
        ({}, ["target"]),
        ({"batches": 3, "exact": True}, ["target"]),
        ({"sd": [1, 0, 1], "corr": 0}, []),
        ({"exact": False}, ["drawn rows"]),
        ({"dtype": "float32"}, ["target", "recorded moments"]),
    ],
)
def test_a_changed_value_is_found(job, checks, tmp_path):
    rvdask.generate(**JOB | job, out=tmp_path / "x.nc")
    copy = xr.load_dataset(tmp_path / "x.nc", engine="h5netcdf")
    assert rvdask.verify(copy).ok
    copy["samples"][{"sample": 7, "component": 1}] += 1e-5
    verified = rvdask.verify(copy)
    assert not verified.ok
    assert verified.checks == ["values", *checks]


def test_verify_says_what_it_cannot_see():
    rows = rvdask.generate(**JOB, exact=False)
    verified = rvdask.verify(rvdask.correct(rows, mean=0))
    assert verified.checks == ["values"]
    assert "a changed value would pass" in " ".join(str(verified).split())


def test_a_changed_target_or_a_part_does_not_pass(store):
    whole = loaded(store)
    changes = {
        "target_mean is not": whole.assign(target_mean=whole["target_mean"] + 1),
        "its shape is": whole.isel(sample=slice(500)),
        "its labels": whole.isel(component=[1, 0, 2]),
    }
    for problem, copy in changes.items():
        assert problem in rvdask.verify(copy).problems[0]
    with pytest.raises(InputError, match="has lost its attributes"):
        rvdask.verify(whole.drop_attrs())


@pytest.mark.parametrize("writer", [sharded, as_tree])
def test_a_rerun_leaves_a_copy_alone(store, writer, tmp_path):
    copy = writer(store, tmp_path)
    before = {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()}
    for more in {}, {"overwrite": True}, {"overwrite": True, "seed": 2}:
        with pytest.raises(InputError, match="not an rvdask store"):
            rvdask.generate(**JOB | more, out=copy)
    assert before == {path: path.read_bytes() for path in copy.rglob("*") if path.is_file()}


def test_netcdf_keeps_the_other_columns_and_is_not_written_twice(tmp_path):
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(9, 2)), columns=["a", "b"])
    table["when"], table["who / why"] = pd.date_range("2020", periods=9), list("abcdefghé")
    table["flag"], path = table["a"] > 0, tmp_path / "x.nc"
    job = {"mean": 0, "sd": 1, "columns": ["a", "b"], "chunk_rows": 4, "out": path}
    rvdask.correct(table, **job)
    written = path.stat().st_ino
    rvdask.correct(table, **job)
    assert path.stat().st_ino == written
    found = xr.load_dataset(path, engine="h5netcdf")
    assert_allclose(found["samples"].std("sample", ddof=1), 1, rtol=1e-10)
    for name, label in {"when": "when", "who_why": "who / why", "flag": "flag"}.items():
        assert_array_equal(found[name], table[label])
    rvdask.export(path, tmp_path / "x.parquet")
    assert_array_equal(pd.read_parquet(tmp_path / "x.parquet")["who / why"], table["who / why"])


def test_a_variable_of_a_netcdf_file_is_picked_by_name(tmp_path):
    rows, path = np.random.default_rng(1).normal(size=(9, 2)), tmp_path / "x.nc"
    dims = "time", "station"
    xr.Dataset(
        {"flow": (dims, rows), "rain": (dims, -rows), "level": ("station", [3, 4])}
    ).to_netcdf(path, engine="h5netcdf")
    assert_allclose(rvdask.moments(f"{path}#rain", dim="time").mean, -rows.mean(axis=0), rtol=1e-10)
    assert_array_equal(rvdask.read_target(mean=f"{path}#level").mean, [3, 4])
    with pytest.raises(InputError, match="names no variable"):
        rvdask.moments(f"{path}#snow")


def test_netcdf_names_its_extra(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    with pytest.raises(InputError, match="the extra 'netcdf'"):
        rvdask.generate(**JOB, out=tmp_path / "x.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("names", [["tas"], ["tas", "rain"]])
@pytest.mark.parametrize("is_drawn", [True, False])
def test_a_copy_on_a_masked_grid_is_verified_and_opened_on_it(names, is_drawn, tmp_path):
    values = np.random.default_rng(0).normal(size=(2, 30, 2, 2))
    values[..., 0, 1] = np.nan
    fields = {
        n: (("member", "lat", "lon"), v, {"units": "K"})
        for n, v in zip(names, values, strict=False)
    }
    given = xr.Dataset(fields, {"lat": [50.0, 52.5], "member": np.arange(30)})
    if is_drawn:
        rvdask.generate(40, like=given, dim="member", seed=1, out=tmp_path / "x.zarr")
    else:
        rvdask.correct(given, dim="member", mean=0, sd=1, corr=0, out=tmp_path / "x.zarr")
    result = rvdask.open(tmp_path / "x.zarr").load()
    result.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    assert rvdask.verify(tmp_path / "copy.nc").checks == ["values", "target"]
    assert rvdask.verify(tmp_path / "copy.nc").ok
    xr.testing.assert_equal(rvdask.open(tmp_path / "copy.nc"), result)
    (result["tas"] if names[1:] else result)[0] = np.nan
    assert not rvdask.verify(result).ok
