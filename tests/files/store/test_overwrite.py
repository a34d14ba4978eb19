"""Replacing a store: one whole sample exists at every moment, and nothing of the user's is lost."""

import errno
import os
import shutil
import threading
from pathlib import Path

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr
from catalog import needs
from fsspec.implementations.local import LocalFileSystem
from fsspec.implementations.memory import MemoryFileSystem
from oracle import read, snapshot
from stores import SMALL, bits, command, digests, readings, shift_every_value, undisturbed

import rvdask
from rvdask.core.errors import RvdaskWarning
from rvdask.files.store import local
from rvdask.files.store.backend import STAGED

OLD = {"n": 60, "k": 2, "seed": 2, "chunk_rows": 20, "marginals": "lognormal", "mean": 1, "sd": 0.1}
#: A job with arrays that the others lack, and without some that they have.
CHAINS = ("markov", "-n", 60, "--states", 3, "--seed", 2, "--chunk-rows", 20)
NEW = SMALL | {"chunk_rows": 500}
THIRD = SMALL | {"n": 50, "seed": 3}


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


class Place:
    """A store in a folder or in an object store, and every state that a run takes it through."""

    def __init__(self, kind, path):
        self.url = str(path) if kind == "folder" else f"memory://{path}"
        self.system, self.root = fsspec.url_to_fs(self.url)
        self.changes = (
            [(os, "replace"), (shutil, "rmtree")]
            if kind == "folder"
            else [(MemoryFileSystem, name) for name in ("pipe_file", "cp_file", "rm_file")]
        )

    def files(self):
        paths = (path for path in self.system.find(self.root) if "/claim" not in path)
        return {path[len(self.root) + 1 :]: self.system.cat_file(path) for path in paths}

    def restore(self, files):
        self.system.rm(self.root, recursive=True)
        for name, content in files.items():
            if self.url == self.root:
                Path(self.root, name).parent.mkdir(parents=True, exist_ok=True)
            self.system.pipe_file(f"{self.root}/{name}", content)

    def states_of(self, job):
        """Return what a kill, or a write that fails, would leave before each change."""
        states, lock = [], threading.RLock()

        def recording(change):
            def record_first(*arguments, **options):
                with lock:
                    if (state := self.files()) not in states[-1:]:
                        states.append(state)
                    return change(*arguments, **options)

            return record_first

        with pytest.MonkeyPatch.context() as patch:
            for owner, name in self.changes:
                patch.setattr(owner, name, recording(getattr(owner, name)))
            rvdask.generate(**job, out=self.url, overwrite=True)
        return states


@pytest.fixture(
    params=[pytest.param(kind, marks=needs("simplex")) for kind in ("folder", "object store")]
)
def place(request, cli, out, monkeypatch):
    # These commands run in the test's own process, where memory:// does last.
    monkeypatch.setattr("rvdask.cli.sampling.check_lasting", lambda out: None)
    place = Place(request.param, out)
    assert cli(*CHAINS, "-o", place.url).code == 0
    yield place
    place.system.rm(place.root, recursive=True)


def is_committed(state):
    return b'"staged"' in state["zarr.json"]


@pytest.mark.sweep
def test_every_step_leaves_a_whole_sample_and_the_same_command_finishes(cli, place):
    whole = [rvdask.open(place.url).values, rvdask.generate(**NEW).values]
    states, ages, last_read = place.states_of(NEW), [], None
    assert digests(place.files()) == undisturbed(NEW)
    for state in states:
        place.restore(state)
        ours = rvdask.open(place.url, chunks=None).values
        ages.append(int(np.array_equal(ours, whole[1])))
        assert np.array_equal(ours, whole[ages[-1]])
        # No other reader looks at the staged sample, so they read again when the rest changes.
        rest = {name: file for name, file in state.items() if not name.startswith(STAGED)}
        if rest != last_read:
            seen, last_read = readings(place.url), rest
            assert np.array_equal(seen["rvdask"], ours)
            assert ("xarray" in seen) != is_committed(state)
            for reader, values in seen.items():
                assert any(np.array_equal(values, sample) for sample in whole), reader
        assert rvdask.verify(place.url).ok
        again = cli(*command(NEW, place.url, overwrite=True), "--json").json
        if f"{STAGED}/_rvdask/receipts/c/0/0" in state:
            assert again["chunks_written"] == 0
        assert digests(place.files()) == undisturbed(NEW)
    assert ages == sorted(ages)
    assert min(ages.count(0), ages.count(1)) > 20


@pytest.mark.sweep
def test_any_job_deals_with_a_replacement_that_was_stopped(cli, place):
    old = place.files()
    states = place.states_of(NEW)
    committed = [state for state in states if is_committed(state)]
    staged = states[states.index(committed[0]) - 1]
    for state in (staged, committed[0], committed[len(committed) // 2], committed[-1]):
        place.restore(state)
        assert cli(*command(THIRD, place.url)).code == 2
        assert place.files() == state
        assert cli(*command(NEW, place.url)).code == (2 if state is staged else 0)
        assert state is staged or digests(place.files()) == undisturbed(NEW)

        place.restore(state)
        status = cli("run", place.url, "--json").json["status"]
        assert status == ("unchanged" if state is staged else "resumed")
        place.restore(state)
        assert cli(*command(THIRD, place.url, overwrite=True)).code == 0
        assert digests(place.files()) == undisturbed(THIRD)
        place.restore(state)
        assert cli(*CHAINS, "-o", place.url, "--overwrite").code == 0
        assert digests(place.files()) == digests(old)


@pytest.mark.parametrize("name", ["sample.zarr", "sample.csv", "sample.parquet", "sample.npy"])
def test_a_job_that_misses_its_tolerance_leaves_the_old_result(cli, tmp_path, monkeypatch, name):
    rvdask.generate(**THIRD, out=name)
    before = snapshot(tmp_path)
    shift_every_value(monkeypatch, 1e-9)
    failed = cli(*command(NEW, name, overwrite=True))
    assert failed.code != 0
    assert snapshot(tmp_path) == before
    if name.endswith(".zarr"):
        assert (failed.code, "resume" in failed.err) == (2, False)


def test_a_disk_that_fills_leaves_the_old_sample_and_the_seed_resumes(cli, out, monkeypatch):
    old, write = rvdask.generate(**OLD, out=out).values, local._write_flushed

    def filling(path, content):
        if Path(path).match("samples/c/1/*"):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    words = command(NEW, out, seed=None, overwrite=True)
    with monkeypatch.context() as patch:
        patch.setattr(local, "_write_flushed", filling)
        assert cli(*words).code == 3
    seen = readings(out)
    assert len(seen) == 6
    assert all(np.array_equal(values, old) for values in seen.values())
    again = cli(*words, "--json").json
    assert again["status"] == "resumed"
    assert bits(out) == undisturbed(NEW, seed=again["seed"])


def test_a_broken_upload_leaves_the_old_file(tmp_path, monkeypatch):
    def broken(self, source, target, **_):
        Path(target).write_text("half")
        raise OSError("Connection lost")

    url = f"local://{tmp_path}/sample.csv"
    rvdask.generate(**THIRD, out=url)
    before = snapshot(tmp_path)
    monkeypatch.setattr(LocalFileSystem, "put_file", broken)
    with pytest.raises(rvdask.StoreError, match="Connection lost"):
        rvdask.generate(**NEW, out=url, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.fixture
def tight_disk(out, monkeypatch):
    """Puts a sample of 480 kB at out, on a disk with no room for a second."""
    rvdask.generate(20_000, k=3, seed=1, out=out)
    monkeypatch.setattr(local, "free_bytes", lambda _: 20_000)


@pytest.mark.usefixtures("tight_disk")
def test_a_disk_that_cannot_hold_both_is_refused_before_anything_is_touched(cli, out):
    before = snapshot(out)
    refused = cli(*command(NEW, out, overwrite=True))
    assert (refused.code, "too little to hold both" in refused.err) == (2, True)
    assert "to hold both" in cli(*command(NEW, out, overwrite=True, dry_run=True)).err
    assert snapshot(out) == before
    assert cli("run", out, "--overwrite").code == 0  # A repair needs no second sample.


def test_samples_that_are_linked_to_another_disk_are_copied(out, monkeypatch):
    rvdask.generate(**OLD, out=out)
    (out / "samples/notes.txt").write_text("mine")
    replace = os.replace

    def across_disks(source, target):
        if out / "samples/c" in (source, target):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        replace(source, target)

    monkeypatch.setattr(os, "replace", across_disks)
    rvdask.generate(**NEW, out=out, overwrite=True)
    found = bits(out)
    assert found.pop("samples/notes.txt")
    assert found == undisturbed(NEW)


def test_a_reader_of_the_old_sample_is_told_that_it_was_replaced(out):
    old = rvdask.generate(**OLD, out=out)
    rvdask.generate(**NEW, out=out, overwrite=True)
    with pytest.raises(rvdask.StoreError, match="was replaced"):
        old.compute()


def hidden_reader(out, shape):
    """Return a lazy array whose graph does not show the path that it reads."""
    name = bytes(out)
    return da.from_delayed(dask.delayed(lambda: read(name.decode()))(), shape, float)


def test_an_input_that_cannot_be_traced_to_out_is_corrected(out):
    x = rvdask.generate(50, k=2, seed=1, out=out).values
    rvdask.correct(hidden_reader(out, x.shape), corr=0.5, out=out, overwrite=True)
    np.testing.assert_allclose(read(out), rvdask.correct(x, corr=0.5), rtol=0, atol=1e-13)


def append(out, name="payoff", **options):
    """Add a variable and an attribute as a user would, and return the variable's values."""
    payoff = xr.open_zarr(out)["samples"].sum("component").compute()
    xr.Dataset({name: payoff}, attrs={"desk": "rates"}).to_zarr(out, mode="a", **options)
    return payoff.values


def assert_kept(out, payoff):
    assert rvdask.verify(out).ok
    dataset = xr.open_zarr(out)
    assert np.array_equal(rvdask.open(out), dataset["samples"])
    assert np.array_equal(dataset["payoff"], payoff)
    assert dataset.attrs["desk"] == "rates"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("how", ["one variable", "the whole dataset", "a bare array"])
def test_a_users_variable_stays_through_a_repair(cli, out, how):
    rvdask.generate(**NEW, out=out)
    if how == "a bare array":
        xr.DataArray([1.0], dims="year", name="rate").to_zarr(out, mode="a")
        assert rvdask.verify(out).ok
    payoff = append(out)
    if how == "the whole dataset":
        dataset = xr.open_zarr(out).load()
        dataset.assign(twice=2 * dataset["samples"]).to_zarr(out, mode="a")
    zarr.open_array(out / "samples").attrs["units"] = "m"
    assert_kept(out, payoff)
    assert cli(*command(NEW, out), "--json").json["status"] == "unchanged"
    (out / "samples/c/1/0").unlink()
    assert cli("run", out, "--set", "overwrite=true", "--json").json["chunks_written"] == 1
    assert_kept(out, payoff)
    assert xr.open_zarr(out)["samples"].attrs["units"] == "m"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_the_rows_that_a_users_variable_describes_are_not_replaced(out):
    rvdask.generate(**NEW, out=out)
    payoff = append(out)
    for job in (NEW | {"seed": 5}, THIRD):
        with pytest.raises(rvdask.InputError, match=r"'payoff'.*Move or remove"):
            rvdask.generate(**job, out=out, overwrite=True)
    assert_kept(out, payoff)
    shutil.rmtree(out / "payoff")
    rvdask.generate(**THIRD, out=out, overwrite=True)
    assert xr.open_zarr(out).attrs["desk"] == "rates"


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_users_other_variables_outlive_the_sample(out):
    rvdask.generate(**NEW, out=out)
    xr.DataArray([5.0, 6.0, 7.0], dims="component", name="price").to_zarr(out, mode="a")
    with pytest.warns(RvdaskWarning, match="'price'.*stays"):
        rvdask.generate(**THIRD, out=out, overwrite=True)
    assert list(xr.open_zarr(out)["price"]) == [5, 6, 7]
    with pytest.warns(RvdaskWarning, match="'price'.*does not fit"):
        rvdask.generate(50, k=2, out=out, overwrite=True)
    assert read(out).shape == (50, 2)
    assert list(zarr.open_array(out / "price")[:]) == [5, 6, 7]


@needs("simplex")
def test_a_job_may_not_take_the_name_of_a_users_variable(cli, out):
    assert cli("simplex", "-n", 50, "--states", 3, "-o", out).code == 0
    zarr.create_array(out / "offset", data=np.ones(2))
    before = snapshot(out)
    with pytest.raises(rvdask.InputError, match="'offset', which rvdask did not write"):
        rvdask.generate(**NEW, out=out, overwrite=True)
    assert snapshot(out) == before
