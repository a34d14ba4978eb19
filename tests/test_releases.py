"""What users stored with a release opens, verifies and is drawn again by every later one."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from catalog import kinds_in, needs
from numpy.testing import assert_allclose
from oracle import snapshot
from releases.make import estimate

import rvdask

RELEASES = Path(__file__).parent / "releases"


def job_in(store):
    return json.loads((store / "zarr.json").read_text(encoding="utf-8"))["attributes"]["rvdask_job"]


#: Each archived store, as its archive and its name.
STORES = [
    pytest.param(
        archive,
        entry.name,
        id=f"{archive.stem}/{entry.name}",
        marks=needs(*kinds_in(job_in(entry))),
    )
    for archive in sorted(RELEASES.glob("*.zip"))
    for entry in zipfile.Path(archive).iterdir()
    if entry.suffix == ".zarr"
]


@pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")  # The samples are small.
@pytest.mark.parametrize(("archive", "name"), STORES)
@pytest.mark.sweep
def test_an_archived_sample_opens_and_is_drawn_again(archive, name, tmp_path):
    store = tmp_path / name
    with zipfile.ZipFile(archive) as files:
        own = [file for file in files.namelist() if file.startswith(f"{store.stem}.")]
        files.extractall(tmp_path, own)
    before, x = snapshot(tmp_path), rvdask.open(store).compute()
    assert rvdask.verify(store).ok
    xr.testing.assert_equal(x, xr.open_zarr(store)["samples"])
    if json.loads(x.attrs["rvdask_job"])["command"] != "correct":
        rvdask.run(store)
        xr.testing.assert_allclose(rvdask.run(store, out=None), x, atol=1e-12, rtol=0)
    for recipe in tmp_path.glob("*.rvd"):
        assert rvdask.verify(recipe).ok
        xr.testing.assert_allclose(rvdask.open(recipe), x, atol=1e-12, rtol=0)
    assert snapshot(tmp_path) == before
    if json.loads(x.attrs["rvdask_job"])["command"] != "correct":
        next(file for file in (store / "samples" / "c").rglob("*") if file.is_file()).unlink()
        xr.testing.assert_allclose(rvdask.run(store, overwrite=True), x, atol=1e-12, rtol=0)


@pytest.mark.parametrize("recipe", sorted(RELEASES.glob("*.rvd")), ids=lambda path: path.stem)
def test_an_archived_recipe_opens_and_verifies(recipe):
    before = recipe.read_bytes()
    assert rvdask.verify(recipe).ok
    probes = json.loads(before)["probes"]
    first = np.reshape(probes["values"], probes["shape"])[:3]
    assert_allclose(
        rvdask.run(recipe)[..., :3, :].values.reshape(-1, first.shape[1])[:3],
        first,
        rtol=0,
        atol=1e-12,
    )
    assert recipe.read_bytes() == before


@pytest.mark.parametrize(
    "archive", sorted(RELEASES.glob("checkpoints-*.zip")), ids=lambda p: p.stem
)
def test_an_archived_checkpoint_is_resumed(archive, tmp_path):
    with zipfile.ZipFile(archive) as files:
        files.extractall(tmp_path)
    for name, job in json.loads((tmp_path / "estimates.json").read_text()).items():
        checkpoint = tmp_path / f"{name}.checkpoint"
        before = checkpoint.read_bytes()
        assert_allclose(estimate(job, checkpoint).mean.value, job["mean"], rtol=1e-9)
        # Drawn rows may differ in their last bits on another CPU, and are then run again.
        after = checkpoint.read_bytes()
        assert (after if "sample" in job else after[: len(before)]) == before
