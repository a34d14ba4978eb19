"""What a release gave its users is kept for good: its interface, its jobs and its files."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from oracle import snapshot
from releases.interface import describe

import rvdask

RELEASES = Path(__file__).parent / "releases"
#: Each archived store, as its archive and its name.
STORES = [
    pytest.param(archive, entry.name, id=f"{archive.stem}/{entry.name}")
    for archive in sorted(RELEASES.glob("*.zip"))
    for entry in zipfile.Path(archive).iterdir()
    if entry.suffix == ".zarr"
]


@pytest.fixture(scope="module")
def current():
    return describe()


@pytest.fixture(params=sorted(RELEASES.glob("interface-*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_public_name_is_kept(released, current):
    assert set(released["names"]) <= set(current["names"])


@pytest.mark.parametrize("part", ["signatures", "attributes", "flags", "json"])
def test_nothing_is_taken_away(released, current, part):
    lost = {name: set(had) - set(current[part][name]) for name, had in released[part].items()}
    assert {name: missing for name, missing in lost.items() if missing} == {}


@pytest.mark.parametrize("part", ["jobs", "files"])
def test_a_command_gives_the_same_job_and_the_same_files(released, current, part):
    assert {name: current[part][name] for name in released[part]} == released[part]


@pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")  # The samples are small.
@pytest.mark.parametrize(("archive", "name"), STORES)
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


@pytest.mark.parametrize("recipe", sorted(RELEASES.glob("*.rvd")), ids=lambda path: path.stem)
def test_an_archived_recipe_opens_and_verifies(recipe):
    before = recipe.read_bytes()
    assert rvdask.verify(recipe).ok
    probes = json.loads(before)["probes"]
    first = np.reshape(probes["values"], probes["shape"])[:3]
    assert_allclose(rvdask.run(recipe)[:3], first, rtol=0, atol=1e-12)
    assert recipe.read_bytes() == before
