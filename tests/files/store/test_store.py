"""The store as other programs see it, and what it never touches."""

import hashlib
import json
import zipfile
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tensorstore
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, exact_moments, read, snapshot

import rvdask
from rvdask import InputError, StoreError
from rvdask.files.store.writer import Writer

COV = np.array([[7.0, -3, 1], [-3, 6, 0], [1, 0, 2]])
JOB = {"n": 1000, "mean": [1, 2, 3], "cov": COV, "seed": 1, "chunk_rows": 300}


@pytest.mark.parametrize("consolidated", [None, False])
def test_plain_xarray_reads_all_of_it(out, consolidated):
    names = ["a/b", "é", "=1+1"]
    x = rvdask.generate(**JOB, names=names, out=out)
    stored = xr.open_zarr(out, consolidated=consolidated)
    assert set(stored.data_vars) == {
        "samples", "target_mean", "target_cov", "sample_mean", "sample_cov", "transform", "offset",
    }  # fmt: skip
    assert "sample" not in stored.coords
    assert_array_equal(stored["samples"].sel(component="é"), x[:, 1])
    assert_array_equal(stored["target_cov"].sel(component2="a/b"), COV[0])
    mean, cov = exact_moments(x)
    assert_allclose(stored["sample_mean"], mean, rtol=0, atol=1e-15)
    assert_allclose(stored["sample_cov"], cov, rtol=0, atol=1e-14)
    raw = rvdask.generate(1000, k=3, seed=1, exact=False).values
    assert_allclose(
        raw @ stored["transform"].values + stored["offset"].values, x, rtol=0, atol=1e-13
    )
    assert stored.attrs["rvdask_format"] == 2
    assert json.loads(stored.attrs["rvdask_job"])["seed"] == 1
    assert json.loads(stored.attrs["rvdask_versions"])["numpy"] == np.__version__


def test_zarr_reads_every_array_and_checks_the_chunks(out):
    x = rvdask.generate(**JOB, dtype="float32", out=out)
    group = zarr.open_group(out, mode="r", use_consolidated=False)
    arrays = {name: node[...] for name, node in group.members(None) if hasattr(node, "shape")}
    assert_array_equal(arrays["samples"], x)
    assert "_rvdask/receipts" in arrays
    content = bytearray((out / "samples/c/1/0").read_bytes())
    assert len(content) == 300 * 3 * 4 + 4
    content[17] ^= 1
    (out / "samples/c/1/0").write_bytes(content)
    with pytest.raises(ValueError, match="checksum"):
        group["samples"][...]


def test_tensorstore_reads_the_numbers_but_not_the_labels(out):
    def opened(name):
        spec = {"driver": "zarr3", "kvstore": {"driver": "file", "path": f"{out}/{name}"}}
        return tensorstore.open(spec, read=True).result()

    x = rvdask.generate(**JOB, out=out)
    assert opened("samples").domain.labels == ("sample", "component")
    assert_array_equal(opened("samples").read().result(), x)
    assert_array_equal(opened("target_cov").read().result(), COV)
    with pytest.raises(ValueError, match="data_type"):
        opened("component")
    assert json.loads(x.attrs["rvdask_job"])["names"] == list(x.component)
    content = bytearray((out / "samples/c/1/0").read_bytes())
    content[17] ^= 1
    (out / "samples/c/1/0").write_bytes(content)
    with pytest.raises(ValueError, match="Digest mismatch"):
        opened("samples").read().result()


def test_attributes_are_plain_enough_for_netcdf(out):
    rvdask.generate(**JOB | {"seed": 2**100}, out=out)
    stored = xr.open_zarr(out)
    for value in [*stored.attrs.values(), *stored["samples"].attrs.values()]:
        assert type(value) in (str, float) or (type(value) is int and value < 2**63)


@pytest.mark.parametrize(
    "reader",
    [
        rvdask.open,
        rvdask.moments,
        xr.open_zarr,
        zarr.open,
        lambda store: zarr.open_array(store / "samples"),
        lambda store: da.from_zarr(str(store), "samples"),
        lambda store: tensorstore.open(
            {"driver": "zarr3", "kvstore": f"file://{store}/samples/"}
        ).result(),
    ],
)
def test_nothing_opens_an_unfinished_store(out, monkeypatch, reader):
    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Writer, "publish", stop)
    with pytest.raises(KeyboardInterrupt):
        rvdask.generate(**JOB, out=out)
    before = snapshot(out)
    with pytest.raises(Exception, match="unfinished"):
        reader(out)
    assert snapshot(out) == before


def test_a_sample_that_misses_its_tolerance_is_not_published(out, monkeypatch):
    monkeypatch.setattr(
        "rvdask.kinds.normal.affine.affine",
        lambda x, s, r, y: np.add(x @ s, r[:, None] + 1e-10, out=y),
    )
    with pytest.raises(StoreError, match="past the tolerance"):
        rvdask.generate(**JOB, out=out)
    with pytest.raises(StoreError, match="unfinished"):
        rvdask.open(out)
    monkeypatch.undo()
    assert_exact(rvdask.generate(**JOB, out=out), [1, 2, 3], COV)


@pytest.mark.parametrize("kind", ["notes", "hidden", "zarr", "file"])
def test_what_is_not_our_store_is_never_touched(kind, out, tmp_path):
    if kind == "zarr":
        xr.Dataset({"samples": ("i", [1, 2])}).to_zarr(out, consolidated=False)
    elif kind == "file":
        out.write_text("mine")
    else:
        out.mkdir()
        (out / {"notes": "notes.txt", "hidden": ".git"}[kind]).write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match=r"not an rvdask store|is a file"):
        rvdask.generate(**JOB, out=out, overwrite=True)
    assert snapshot(tmp_path) == before


def test_overwrite_leaves_a_users_files_in_the_store(out):
    rvdask.generate(**JOB, out=out)
    (out / "README.txt").write_text("mine")
    rvdask.generate(50, k=2, out=out, overwrite=True)
    assert (read(out).shape, (out / "README.txt").read_text()) == ((50, 2), "mine")
    assert not (out / "samples/c/1").exists()


def test_a_real_labelled_covariance_keeps_its_names(data, cli):
    ran = cli("generate", "-n", 2000, "--cov", data / "pypfopt_cov_matrix.csv", "-o", "s.zarr")
    assert ran.code == 0
    header, *rows = (data / "pypfopt_cov_matrix.csv").read_text().splitlines()
    name, variance = header.split(",")[-1], float(rows[-1].split(",")[-1])
    column = xr.open_zarr("s.zarr")["samples"].sel(component=name).values
    assert column.var(ddof=1) == pytest.approx(variance, rel=1e-13)


@pytest.mark.parametrize("root_attributes", [{"rvdask_format": 99}, {}], ids=["stated", "dropped"])
def test_a_later_format_asks_for_an_upgrade(out, root_attributes):
    def set_attributes(path, attributes):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"attributes": attributes}))

    rvdask.generate(**JOB, out=out)
    record = json.loads((out / "_rvdask/zarr.json").read_text())["attributes"]["record"]
    record = json.dumps(json.loads(record) | {"a_later_field": 1})
    digest = hashlib.sha256(record.encode()).hexdigest()
    set_attributes(out / "_rvdask/zarr.json", {"record": record, "sha256": digest})
    set_attributes(out / "zarr.json", root_attributes)
    with pytest.raises(StoreError, match="Upgrade rvdask"):
        rvdask.open(out)


@pytest.mark.parametrize("damage", ["a lost chunk", "a run that was stopped"])
def test_a_store_of_format_1_is_mended_from_its_own_record(out, damage):
    with zipfile.ZipFile(Path(__file__).parents[2] / "releases/format-1.zip") as archive:
        archive.extractall(out.parent)
    store = out.with_name("plain.zarr")
    root, expected = json.loads((store / "zarr.json").read_text()), read(store)
    assert root["attributes"]["rvdask_format"] == 1
    if damage == "a run that was stopped":
        records = json.loads((store / "_rvdask/zarr.json").read_text())["attributes"]
        identity = json.loads(records["record"])["identity"]
        root["rvdask_unfinished"] = {"must_understand": True, "identity": identity}
        (store / "zarr.json").write_text(json.dumps(root))
    (store / "samples/c/0/0").unlink()
    assert not rvdask.verify(store).ok
    rvdask.run(store, overwrite=damage == "a lost chunk")
    assert rvdask.verify(store).ok
    np.testing.assert_allclose(read(store), expected, rtol=0, atol=1e-12)
    assert xr.open_zarr(store).attrs["rvdask_format"] == 2
