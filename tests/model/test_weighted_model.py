"""A source may weigh its rows. The pipeline carries the weights to every kind of result."""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from oracle import max_error
from stores import bits, flip

import rvdask
from rvdask import kinds
from rvdask.kinds.normal import Gaussian
from rvdask.sampling.normal import Normal
from rvdask.sampling.source import Source

MEAN, COV = [1, 2], [[4, 1], [1, 3]]
TARGET = {"mean": MEAN, "cov": COV, "exact": True, "seed": 1}
SIZES = {
    "no batches": {"n": 70_000, "chunk_rows": 30_000},
    "batches in a chunk": {"n": 20, "batches": 7, "chunk_rows": 60},
    "chunks in a batch": {"n": 50, "batches": 3, "chunk_rows": 30},
}


def weight_of(batches, rows):
    return 1.0 + np.add.outer(np.asarray(batches) / 8, np.asarray(rows) % 7)


class WeightedNormal(Source):
    is_weighted = True

    def fill(self, out, streams, block):
        Normal().fill(out, streams, block)

    def weights(self, streams, block):
        return weight_of(block.batches, block.rows)


@dataclass(frozen=True, eq=False)
class Weighted(Gaussian):
    """Normal rows whose weighted mean and covariance are exact."""

    source = WeightedNormal()


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(sys.modules, "rvdask.kinds.weighted", sys.modules[__name__])
    monkeypatch.setattr(kinds, "KINDS", {"weighted": [kinds.Entry("generate", ":Weighted")]})


@pytest.fixture(params=SIZES.values(), ids=list(SIZES))
def job(request):
    return TARGET | request.param


def assert_weighted(x, job):
    weights = weight_of(range(job.get("batches", 1)), range(job["n"]))
    assert x.coords["weights"].dims == x.dims[:-1]
    assert_array_equal(x.coords["weights"], weights.reshape(x.shape[:-1]))
    for rows, w in zip(x.values.reshape(*weights.shape, 2), weights, strict=True):
        assert max_error(rows, MEAN, COV, weights=w) < 1e-12
        assert max_error(rows, MEAN, COV) > 1e-4


def test_the_weights_are_a_coordinate_of_the_lazy_result(job):
    x = rvdask.generate(**job)
    assert_weighted(x, job)
    assert_array_equal(x[..., 3:18:2, :].weights, x.weights.values[..., 3:18:2])


def test_the_weights_are_a_coordinate_of_the_store(job, out):
    assert_weighted(rvdask.generate(**job, out=out), job)
    assert_weighted(rvdask.open(out), job)
    assert_weighted(xr.open_zarr(out)["samples"], job)
    assert xr.open_zarr(out).attrs["rvdask_format"] == 2


def test_the_weights_are_a_column_of_a_csv(job, out, cli):
    x = rvdask.generate(**job, out=out)
    rvdask.generate(**job, out="direct.csv")
    assert cli("export", out, "exported.csv").code == 0
    for name in ("direct.csv", "exported.csv"):
        table = pd.read_csv(name, dtype=str).map(float)
        assert_array_equal(table["weights"], x.weights.values.ravel())
        assert_array_equal(table[["x0", "x1"]], x.values.reshape(-1, 2))


def test_verify_uses_the_weights_and_notices_their_damage(job, out):
    rvdask.generate(**job, out=out)
    intact = bits(out)
    assert rvdask.verify(out).max_error < 1e-12  # Without the weights it would be over 1e-4.
    last = max(path for path in (out / "weights/c").rglob("*") if path.is_file())
    flip(last)
    damaged = rvdask.verify(out)
    assert (damaged.ok, damaged.max_error, len(damaged.problems)) == (False, None, 1)
    assert damaged.problems[0].startswith(f"{last.relative_to(out).as_posix()} is corrupt")
    with pytest.raises(rvdask.StoreError, match="damaged"):
        rvdask.open(out).weights.compute()
    rvdask.run(out, overwrite=True)
    assert bits(out) == intact
