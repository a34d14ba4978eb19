"""Every kind of input means the same to every reader."""

import shutil
import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from catalog import needs
from numpy.testing import assert_allclose, assert_array_equal
from oracle import snapshot
from sample.test_inputs import KINDS, NAMES, X, frame_of, labelled

import rvdask
from rvdask import InputError
from rvdask.core.errors import RvdaskWarning
from rvdask.core.layout import Pieces
from rvdask.engine.executor import Engine
from rvdask.options.parsing import parse
from rvdask.sample.opening import open_sample
from rvdask.sample.select import rows_as_stored

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

ALL_KINDS = KINDS | {
    "dict": lambda x, _: frame_of(x).to_dict("list"),
    "components first": lambda x, _: xr.DataArray(x.T, dims=("component", "sample")),
    "dataset": lambda x, _: labelled(x).to_dataset("asset"),
}
OURS = {
    "path": lambda out: out,
    "path of samples": lambda out: out / "samples",
    "dataset": xr.open_zarr,
    "lazy": rvdask.open,
}


def corrected(sample, **options):
    y = rvdask.correct(sample, sd=1, **options)
    y = y.to_dataarray("component") if isinstance(y, xr.Dataset) else y
    y = np.asarray(list(y.values()) if isinstance(y, dict) else y)
    return y if len(y) > 3 else y.T


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.sweep
def test_every_kind_through_every_reader(kind, tmp_path):
    x = X.copy()
    x[30, 1] = np.nan
    sample, kept = ALL_KINDS[kind](x, tmp_path), np.delete(X, 30, axis=0)
    mean, cov = kept.mean(axis=0), np.cov(kept.T)

    def like(sample, **options):
        return rvdask.read_target(like=sample, **options)

    for reader in (like, rvdask.moments, corrected, rvdask.report):
        with pytest.raises(InputError, match=r"index 30\), column '(b|x?1)'.*dropna"):
            reader(sample)
    for found in (like(sample, dropna=True), rvdask.moments(sample, dropna=True)):
        assert_allclose(found.mean, mean, rtol=1e-13)
        assert_allclose(found.cov, cov, rtol=1e-12)
    standard = (kept - mean) / kept.std(axis=0, ddof=1) + mean
    assert_allclose(corrected(sample, dropna=True), standard, rtol=1e-12)
    report = rvdask.report(sample, mean=mean, cov=cov, dropna=True).to_dict()
    assert report["count"] == len(kept)
    assert max(report["mean_norm"], report["cov_error"]) < 1e-12


def test_a_vector_is_one_component():
    for found in (rvdask.read_target(like=X[:, 0]), rvdask.moments(X[:, 0])):
        assert_allclose(found.cov, [[X[:, 0].var(ddof=1)]], rtol=1e-13)


@pytest.mark.parametrize("weights", ["w", np.arange(500.0)], ids=["column", "array"])
@pytest.mark.parametrize("route", OURS)
def test_our_result_keeps_its_target_and_its_weights(route, weights, out):
    frame = frame_of(X).assign(w=np.arange(500.0))
    rvdask.correct(frame, columns=NAMES, mean=[1, 2, 3], corr=0, sd=2, weights=weights, out=out)
    sample = OURS[route](out)
    for found in (rvdask.read_target(like=sample), rvdask.moments(sample)):
        assert_allclose(found.mean, [1, 2, 3], rtol=1e-12)
        assert_allclose(found.cov, 4 * np.eye(3), rtol=0, atol=1e-12)
    report = rvdask.report(sample).to_dict()
    assert report["cov_error"] < 1e-12
    assert "since none was given" not in report["target"]
    again = rvdask.correct(sample, corr=0.5)
    values = np.asarray(again["samples"] if isinstance(again, xr.Dataset) else again)
    assert_allclose(np.cov(values.T, aweights=np.arange(500.0)), 2 + 2 * np.eye(3), rtol=1e-10)


RESULTS = {
    "batches": lambda **o: rvdask.generate(50, k=2, batches=7, exact=False, chunk_rows=100, **o),
    "long batches": lambda **o: rvdask.generate(50, k=2, batches=3, exact=True, chunk_rows=16, **o),
    "matrices": lambda **o: rvdask.transition_matrices(20, states=3, **o),
    "wide": lambda **o: rvdask.probability_vectors(3, states=10_000, **o),
}


@pytest.mark.parametrize(
    "result",
    [
        "batches",
        "long batches",
        *(pytest.param(name, marks=needs("simplex")) for name in ("matrices", "wide")),
    ],
)
def test_any_shape_is_read_block_by_block(result, out):
    x = RESULTS[result](seed=1, out=out)
    for route in (out, xr.open_zarr(out), x):
        options = parse({"input": route})
        with Engine(options.execution) as engine:
            sample = open_sample(options.input, options.reading, engine)
            rows = rows_as_stored(sample, options.reading, engine)

            def task(tile, pieces, source=rows.source):
                return list(source.blocks(tile, pieces))

            tasks = list(
                engine.stream(task, rows.tiles, title="", size=0, input_graph=rows.input_graph)
            )
        assert sample.shape == rows.source.layout.shape == x.shape
        assert sample.schema.job["seed"] == 1
        assert sample.schema.tolerance == x.attrs.get("tolerance")
        values = np.full((sample.batches or 1, sample.n, len(sample.picked)), np.nan)
        for block in (block for blocks in tasks for block in blocks):
            values[block.span.within(rows.source.layout.whole)] = block.values
        assert_array_equal(values.reshape(x.shape), x)


def test_a_very_wide_array_is_read_in_small_blocks():
    options = parse({"input": (x := np.arange(4e5).reshape(4, 100_000))})
    with Engine(options.execution) as engine:
        rows = rows_as_stored(open_sample(options.input, options.reading, engine), options, engine)
    blocks = [block for tile in rows.tiles for block in rows.source.blocks(tile, Pieces())]
    assert_array_equal([block.values[0, 0] for block in blocks], x)


def test_a_like_job_of_the_first_release_is_unchanged(tmp_path):
    """The first release summed the table in another order, so its moments have other bits."""
    shutil.unpack_archive(Path(__file__).parent / "like-0.1.0.zip", tmp_path)
    table = np.random.default_rng(0).normal(3, 1, (20_000, 40))
    before = snapshot(tmp_path)
    rvdask.generate(41, like=table, seed=1, out=tmp_path / "like.zarr")
    assert snapshot(tmp_path) == before


def test_lazy_batches_of_many_tasks_are_pooled(monkeypatch):
    monkeypatch.setattr("rvdask.core.layout.CHUNK_BYTES", 2**20)
    x = np.random.default_rng(0).standard_normal((3, 70_000, 1))
    lazy = da.from_array(x, chunks=(1, 30_000, 1))
    found = rvdask.report(lazy, mean=x.mean(), sd=x.std(ddof=1)).to_dict()
    assert found["count"] == x.size
    assert max(found["mean_norm"], found["cov_error"]) < 1e-12


def test_export_takes_the_path_of_the_samples(cli):
    x = rvdask.generate(9, k=2, out="s.zarr")
    assert cli("export", "s.zarr/samples", "s.npy").code == 0
    assert_array_equal(np.load("s.npy"), x)


def test_too_many_columns_are_counted_rightly():
    for reader in (rvdask.moments, rvdask.report, lambda x: rvdask.read_target(like=x)):
        with pytest.raises(InputError, match="6,000 variables"):
            reader(np.ones((5, 6000)))


def test_a_ddof_without_effect_is_pointed_out():
    with pytest.warns(RvdaskWarning, match="ddof has no effect"):
        rvdask.read_target(cov=np.eye(2), ddof=0)


def test_small_inputs_need_no_dask(tmp_path):
    frame_of(X).to_csv(tmp_path / "x.csv")
    program = (
        "import sys, rvdask; rvdask.moments([1, 2, 4], weights=[1, 2, 1]);"
        "rvdask.read_target(like='x.csv'); rvdask.moments('x.csv', dropna=True);"
        "sys.exit('dask' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
