"""open(chunks=None) and xarray's engine index a store or a recipe as NumPy would its values."""

import multiprocessing
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from processes import DEADLINE
from stores import flip

import rvdask
from rvdask.pipeline.blocks import LazyRows

SHAPE = (5, 23, 3)


@pytest.fixture(scope="module", params=["sample.zarr", "sample.rvd"])
def path(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("indexed") / request.param
    rvdask.generate(23, batches=5, exact=True, k=3, seed=1, chunk_rows=7, out=path)
    return path


@pytest.fixture(scope="module")
def pair(path):
    return rvdask.open(path, chunks=None), rvdask.open(path).load()


def keys(size):
    position = st.integers(-size, size - 1)
    ends = st.none() | st.integers(0, size - 1)
    backwards = st.builds(slice, ends, st.none(), st.integers(-9, -1))
    forwards = st.builds(slice, ends, ends, st.integers(1, 9))
    return position | forwards | backwards | st.lists(position, min_size=1, max_size=6)


@settings(max_examples=60)
@given(key=st.tuples(*map(keys, SHAPE)))
def test_any_selection_has_the_values_of_the_whole(pair, key):
    lazy, loaded = pair
    xr.testing.assert_identical(lazy[key].load(), loaded[key])


def test_points_transposes_and_copies_work(pair):
    lazy, loaded = pair
    points = {
        "batch": xr.DataArray([4, 0, 4], dims="p"),
        "sample": xr.DataArray([9, 1, 0], dims="p"),
    }
    assert_array_equal(lazy.isel(points), loaded.isel(points))
    assert_array_equal(lazy.T, loaded.T)
    assert_array_equal(pickle.loads(pickle.dumps(lazy)), loaded)
    with pytest.raises(IndexError):
        lazy[0, [23]].load()


def test_xarray_opens_it_with_or_without_dask(path, pair):
    xr.testing.assert_identical(xr.open_dataarray(path, engine="rvdask"), pair[1])
    chunked = xr.open_dataset(path, engine="rvdask", chunks={})["samples"]
    assert chunked.chunks == rvdask.open(path).chunks
    assert_array_equal(chunked, pair[1])


def test_a_store_reads_and_checks_only_the_chunks_of_a_selection(out):
    values = rvdask.generate(100, k=2, seed=1, chunk_rows=10, out=out).values
    flip(out / "samples/c/5/0")
    x = rvdask.open(out, chunks=None)
    assert_array_equal(x[[49, 60, 99]], values[[49, 60, 99]])
    with pytest.raises(rvdask.StoreError, match="damaged"):
        x[55].load()


@pytest.mark.parametrize("job", [{"n": 20_000}, {"n": 256, "batches": 70, "exact": True}])
def test_small_slices_share_a_block_and_are_safe_to_change(job, tmp_path, monkeypatch):
    whole = rvdask.generate(**job, k=16, seed=1).values
    x = rvdask.generate(**job, k=16, seed=1, out=tmp_path / "s.rvd")
    keys = range(70) if "batches" in job else [slice(i, i + 300) for i in range(0, 20_000, 300)]
    read, spans = LazyRows.read, []
    monkeypatch.setattr(LazyRows, "read", lambda *given: spans.append(given[1]) or read(*given))
    for key in keys:
        x[key].values[...] = 0
    assert len(spans) == 3
    with ThreadPoolExecutor(3) as pool:
        for key, values in zip(keys, pool.map(lambda key: x[key].values, keys), strict=True):
            assert_array_equal(values, whole[key])
    assert len(pickle.dumps(x)) < 100_000


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_uses_the_kept_blocks_and_reads_others(tmp_path, monkeypatch):
    """The fork comes while another thread is reading a block, as it may in a data loader."""
    whole = rvdask.generate(20_000, k=16, seed=1).values
    x = rvdask.generate(20_000, k=16, seed=1, out=tmp_path / "s.rvd")
    kept, pending = slice(300), slice(19_000, 19_300)
    assert_array_equal(x[kept].values, whole[kept])
    read, spans, is_reading, has_forked = LazyRows.read, [], threading.Event(), threading.Event()

    def read_after_the_fork(*given):
        spans.append(given[1])
        if not is_reading.is_set():
            is_reading.set()
            has_forked.wait(DEADLINE)
        return read(*given)

    def in_child():
        spans.clear()
        for key in kept, pending:
            assert_array_equal(x[key].values, whole[key])
        assert len(spans) == 1

    monkeypatch.setattr(LazyRows, "read", read_after_the_fork)
    child = multiprocessing.get_context("fork").Process(target=in_child, daemon=True)
    with ThreadPoolExecutor(1) as pool:
        in_parent = pool.submit(lambda: x[pending].values)
        assert is_reading.wait(DEADLINE)
        child.start()
        has_forked.set()
        assert_array_equal(in_parent.result(), whole[pending])
    child.join(DEADLINE)
    assert child.exitcode == 0


def test_other_columns_are_indexed_too(out):
    frame = pd.DataFrame(np.random.default_rng(1).random((30, 2)), columns=["a", "b"])
    frame = frame.assign(tag=list("xyz") * 10, day=pd.date_range("2030-01-01", periods=30))
    rvdask.correct(frame, corr=0.5, chunk_rows=8, out=out)
    xr.testing.assert_identical(
        rvdask.open(out, chunks=None)[5::7].load(), rvdask.open(out)[5::7].load()
    )


def test_other_chunks_are_refused(path):
    with pytest.raises(rvdask.InputError, match=r"call \.chunk\(\)"):
        rvdask.open(path, chunks={"sample": 5})
