"""Two jobs, what an undisturbed run of each writes, and what readers make of a store."""

import hashlib
import json
import tempfile
import warnings
from functools import cache
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from oracle import assert_exact, read

import rvdask
from rvdask.kinds.normal.affine import Affine

MEAN, COV = [1, 2, 3], [[7, -3, 0], [-3, 7, 0], [0, 0, 1]]
_TARGET = {"mean": "1,2,3", "cov": "7,-3,0;-3,7,0;0,0,1", "seed": 1}
#: One task, of 10 chunks.
SMALL = _TARGET | {"n": 950, "chunk_rows": 100}
#: Three tasks, of 4, 4 and 1 chunks.
LARGE = _TARGET | {"n": 3_000_000, "chunk_rows": 350_000, "dtype": "float32"}


def command(job, out, **options):
    """Return the command line of a job. None leaves an option out, and True is a switch."""
    words = ["generate"]
    for name, value in (job | options | {"out": out}).items():
        flag = f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}"
        if value is not None:
            words += [flag] if value is True else [flag, str(value)]
    return words


def bits(store):
    """Return a digest of every file of a store, by name."""
    files = (path for path in Path(store).rglob("*") if path.is_file())
    return digests({path.relative_to(store).as_posix(): path.read_bytes() for path in files})


def digests(files):
    # The root also lists the libraries that its writer happened to have imported.
    root = json.loads(files["zarr.json"])
    del root["attributes"]["rvdask_versions"]
    files = files | {"zarr.json": json.dumps(root, sort_keys=True).encode()}
    return {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}


def undisturbed(job, **options):
    """Return the `bits` of a job that ran on threads from start to end."""
    return _undisturbed(json.dumps(job | options, sort_keys=True))


@cache
def _undisturbed(job):
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "sample.zarr")
        rvdask.generate(**json.loads(job), out=out, scheduler="threads")
        assert_exact(read(out), MEAN, COV)
        return bits(out)


def readings(store, **options):
    """Return the samples as each reader that agrees to open the store sees them."""
    readers = {
        "rvdask": lambda: rvdask.open(store, **options).values,
        "xarray": lambda: read(store, **options),
        "xarray, unconsolidated": lambda: (
            xr.open_zarr(store, consolidated=False, **options).samples
        ),
        "zarr group": lambda: zarr.open_group(store, mode="r", **options)["samples"][:],
        "zarr array": lambda: zarr.open_array(f"{store}/samples", mode="r", **options)[:],
        "dask": lambda: da.from_zarr(f"{store}/samples", **options).compute(),
    }
    seen = {}
    for name, reader in readers.items():
        try:
            with warnings.catch_warnings(action="ignore"):  # Of a killed run's stray files.
                seen[name] = np.asarray(reader())
        except (rvdask.StoreError, OSError, KeyError, TypeError, ValueError):
            continue
    return seen


def assert_unfinished(store, **options):
    assert not readings(store, **options)
    with pytest.raises(rvdask.StoreError, match="unfinished"):
        rvdask.open(store, **options)


def flip(path, position=5):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


def tear(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def shift_every_value(patch, by):
    """Make the map faulty, so that a run misses its target."""
    apply = Affine.apply

    def faulty(self, parameters, raw, values):
        apply(self, parameters, raw, values)
        values += by

    patch.setattr(Affine, "apply", faulty)
