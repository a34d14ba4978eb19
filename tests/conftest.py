import gc
import json
import os
from collections import defaultdict
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
from catalog import OPTIONAL, PRESENT
from dask.system import CPU_COUNT
from hypothesis import settings
from threadpoolctl import threadpool_limits

from rvdask.cli.main import invoke

SHARED = Path(__file__).parents[2] / "shared"

# S3 clients must never look for a cloud's metadata address.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

# An idle worker would sample its own stacks, and time its event loop, a hundred times a second.
dask.config.set(
    {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
)

# Every kind has an examples.py, which `catalog` imports. Its tests go with it if it is left out.
collect_ignore_glob = ["kinds/*/examples.py"]
collect_ignore = [f"kinds/{kind}" for kind in OPTIONAL if kind not in PRESENT]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a server, a lease or a timeout."""
    return CPU_COUNT + 1


def pytest_addoption(parser):
    parser.addoption("--thin", action="store_true", help="run every fifth case of each sweep")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--thin"):
        places = defaultdict(count)
        sweeps = (item for item in items if item.get_closest_marker("sweep"))
        left_out = {item for item in sweeps if next(places[item.function]) % 5}
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


def pytest_collection_finish():
    """Spare each garbage collection the libraries and the tests, which live to the end."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000)  # Numba's compiler and matplotlib make objects by the million.


@pytest.fixture(scope="session", autouse=True)
def _no_wait_for_the_disk():
    """Only a power cut could tell. The runs in processes of their own do flush."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", os.fstat)
        yield


@pytest.fixture
def serial_blas():
    """For a test that calls LAPACK itself, whose threads spin for seconds on busy cores."""
    with threadpool_limits(1):
        yield


def shared(name):
    """Return a file or folder that is kept beside the project, and not in it."""
    if not (SHARED / name).exists():
        is_required = os.environ.get("RVDASK_TEST_SHARED") == "required"
        (pytest.fail if is_required else pytest.skip)(f"../shared/{name} is absent")
    return SHARED / name


@pytest.fixture(scope="session")
def data():
    """The folder of real inputs."""
    return shared("data")


@pytest.fixture(scope="session")
def published():
    """The papers' figures."""
    return json.loads(shared("published.json").read_text())


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder. Gives code, out, err and json."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        code = invoke([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        parsed = json.loads(out) if "--json" in arguments else None
        return SimpleNamespace(code=code, out=out, err=err, json=parsed)

    return run


@pytest.fixture
def out(tmp_path):
    return tmp_path / "sample.zarr"
