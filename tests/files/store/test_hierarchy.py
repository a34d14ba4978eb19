"""A store as a group of a hierarchy, whose other groups it never harms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import rvdask
from rvdask import InputError
from rvdask.files.store.local import Folder

pytestmark = pytest.mark.filterwarnings(
    "ignore::zarr.errors.ZarrUserWarning", "ignore:Failed to open Zarr store with consolidated"
)

JOB = {"n": 40, "k": 2, "scheduler": "synchronous"}
OTHERS = xr.DataTree.from_dict(
    {
        "/": xr.Dataset(attrs={"title": "Floods"}),
        "obs": xr.Dataset({"flow": ("time", [1.0, 2.0])}),
        "runs": xr.Dataset({"cost": ("run", [3.0])}, attrs={"by": "me"}),
    }
)


def rows(seed):
    return rvdask.generate(**JOB, seed=seed).values


def samples_in(tree, consolidated=None):
    """Return the sample of each run that xarray finds, and check that the rest is as it was."""
    found = xr.open_datatree(tree, engine="zarr", consolidated=consolidated)
    for node in OTHERS.subtree:
        xr.testing.assert_identical(found[node.path].to_dataset(), node.to_dataset())
    return {name: run["samples"].values for name, run in found["runs"].children.items()}


def files_of(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", ["tree.zarr", "tree"])
def test_runs_at_once_are_all_found(name, tmp_path):
    OTHERS.to_zarr(tree := tmp_path / name)

    def run(seed):
        rvdask.generate(**JOB, seed=seed, out=tree / f"runs/{seed}")

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(run, range(3)))
    for consolidated in True, False:
        found = samples_in(tree, consolidated)
        assert_array_equal([found[str(seed)] for seed in range(3)], list(map(rows, range(3))))
    assert {path.name for path in tree.iterdir()} == {"zarr.json", "obs", "runs"}
    assert rvdask.verify(tree / "runs/1").checks == ["digests", "target"]


@pytest.mark.parametrize("consolidated", [True, None])
def test_missing_groups_are_made(consolidated, tmp_path):
    tree = f"memory://{tmp_path.name}/tree.zarr"
    if consolidated:
        OTHERS.to_zarr(tree)
    rvdask.generate(**JOB, seed=1, out=f"{tree}/new/deep/a")
    found = xr.open_datatree(tree, engine="zarr", consolidated=consolidated)
    assert_array_equal(found["new/deep/a/samples"], rows(1))


class Killed(BaseException):
    pass


@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_stopped_run_is_whole_or_absent_and_resumes(is_replaced, tmp_path, monkeypatch):
    """Each run is stopped at a later change to the root of its store, or of the tree."""
    OTHERS.to_zarr(tree := tmp_path / "tree.zarr")
    job, whole = JOB | {"out": tree / "runs/a", "overwrite": True}, [rows(1), rows(2)]
    if is_replaced:
        rvdask.generate(**job, seed=2)
    left, seen = 0, set()

    def stopping(change):
        def changed(backend, key, *content):
            nonlocal left
            change(backend, key, *content)
            if key.endswith(".json") and "/" not in key and "next" not in str(backend.root):
                left -= 1
                if not left:
                    raise Killed

        return changed

    for name in "write", "delete":
        monkeypatch.setattr(Folder, name, stopping(getattr(Folder, name)))
    for step in range(1, 20):
        left = step
        try:
            rvdask.generate(**job, seed=1)
            break
        except Killed:
            for consolidated in True, False:
                found = samples_in(tree, consolidated).get("a")
                assert found is None or any(np.array_equal(found, each) for each in whole)
                seen.add(found is None)
    assert True in seen
    assert_array_equal(samples_in(tree, consolidated=True)["a"], whole[0])
    assert rvdask.verify(job["out"])
    assert not list(tree.rglob("rvdask_unfinished.json"))


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ("tree.zarr", "not an rvdask store"),
        ("tree.zarr/runs", "not an rvdask store"),
        ("tree.zarr/obs/flow/a", "is an array"),
        ("tree.zarr/long/a", "has a dim 'sample'"),
        ("tree.zarr/named/a", "has a dim 'component'"),
        ("old.zarr/runs/a", "is Zarr 2"),
    ],
)
def test_a_place_that_would_harm_the_tree_is_refused(out, message, tmp_path):
    clashing = {
        "long": xr.Dataset({"id": ("sample", [1, 2])}),
        "named": xr.Dataset(coords={"component": np.array(["a", "b"], object)}),
    }
    xr.DataTree.from_dict(OTHERS.to_dict() | clashing).to_zarr(tmp_path / "tree.zarr")
    zarr.open_group(tmp_path / "old.zarr", mode="w", zarr_format=2)
    before = files_of(tmp_path)
    with pytest.raises(InputError, match=message):
        rvdask.generate(**JOB, out=tmp_path / out, overwrite=True)
    assert files_of(tmp_path) == before


def test_a_grid_may_share_its_parents_coordinates(tmp_path):
    values = np.random.default_rng(0).normal(size=(9, 2, 2))
    like = xr.DataArray(values, {"lat": [50.0, 52.5]}, ("member", "lat", "lon"))
    xr.Dataset(coords={"lat": like["lat"]}).to_zarr(tree := tmp_path / "tree.zarr")
    rvdask.generate(20, like=like, dim="member", out=tree / "a")
    with pytest.raises(InputError, match="has a dim 'lat'"):
        rvdask.generate(20, like=like.assign_coords(lat=[1, 2]), dim="member", out=tree / "b")
    assert xr.open_datatree(tree, engine="zarr")["a/samples"].shape == (20, 2, 2)
