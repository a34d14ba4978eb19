"""Every kind of input gives the same bits, and comes back whole."""

import gc
import gzip
import os

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from cases import COV
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, read, snapshot

import rvdask
from rvdask import InputError
from rvdask.sample import spool

TARGET = {"mean": [1, 2, 3], "cov": COV}
X = np.random.default_rng(0).gamma(2, size=(500, 3))
NAMES = ["a", "b", "c"]
GAPS = [0, 29, 30, 31, 499]
pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def frame_of(x):
    return pd.DataFrame(x, columns=NAMES)


def labelled(x):
    return xr.DataArray(x, {"asset": np.array(NAMES, object)}, ("day", "asset"), "returns")


def saved(name, save):
    def make(x, folder):
        save(x, folder / name)
        return folder / name

    return make


def gzipped(x, path):
    with gzip.open(path, "wb") as file:
        np.save(file, x)


def unknown_chunks(x):
    padded = da.from_array(np.insert(x, [10] * 40, -1.0, axis=0), chunks=(25, 2))
    return padded[~(padded[:, 0] == -1)]


KINDS = {
    "list": lambda x, _: x.tolist(),
    "fortran": lambda x, _: np.asfortranarray(x),
    "objects": lambda x, _: x.astype(object),
    "masked": lambda x, _: np.ma.array(np.nan_to_num(x), mask=np.isnan(x)),
    "frame": lambda x, _: frame_of(x),
    "dask": lambda x, _: da.from_array(x, chunks=(30, 3)),
    "dask by columns": lambda x, _: da.from_array(x, chunks=(77, 1)),
    "dask unknown": lambda x, _: unknown_chunks(x),
    "dask frame": lambda x, _: dd.from_pandas(frame_of(x), npartitions=7),
    "xarray": lambda x, _: labelled(x),
    "xarray on dask": lambda x, _: labelled(x).chunk(day=30),
    "npy": saved("x.npy", lambda x, path: np.save(path, x)),
    "npy fortran": saved("x.npy", lambda x, path: np.save(path, np.asfortranarray(x, ">f8"))),
    "npy.gz": saved("x.npy.gz", gzipped),
    "csv": saved("x.csv", lambda x, path: frame_of(x).to_csv(path, index=False)),
    "parquet": saved("x.parquet", lambda x, path: frame_of(x).to_parquet(path, row_group_size=64)),
    "parquet folder": saved("x", lambda x, p: dd.from_pandas(frame_of(x), 12).to_parquet(p)),
    "zarr array": saved("x.zarr", lambda x, path: zarr.create_array(path, data=x, chunks=(30, 2))),
    "zarr group": saved("x", lambda x, path: zarr.save_group(path, anything=x)),
    "zarr 2": saved("x.zarr", lambda x, path: labelled(x).to_zarr(path, zarr_format=2)),
    "zarr columns": saved("x.zarr", lambda x, path: labelled(x).to_dataset("asset").to_zarr(path)),
    "zarr transposed": saved("x.zarr", lambda x, p: labelled(x).rename(day="sample").T.to_zarr(p)),
}


@pytest.fixture(scope="module")
def expected():
    y = rvdask.correct(X, **TARGET)
    assert_exact(y, [1, 2, 3], COV)
    return y


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_same_bits_lazy_or_written(kind, expected, tmp_path, out):
    sample = KINDS[kind](X, tmp_path)
    assert_array_equal(np.asarray(rvdask.correct(sample, **TARGET)), expected)
    result = rvdask.correct(sample, **TARGET, out=out, chunk_rows=100)
    assert_array_equal(read(out), expected)
    assert_array_equal(np.asarray(result), expected)
    wanted = {"list": np.ndarray, "masked": np.ndarray}.get(kind, type(sample))
    assert type(result) is (xr.DataArray if isinstance(sample, os.PathLike) else wanted)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_names_its_first_gap_or_drops_it(kind, tmp_path):
    x, weights = X.copy(), np.arange(500.0)
    x[GAPS, 1] = np.nan
    sample = KINDS[kind](x, tmp_path)
    with pytest.raises(InputError, match=r"index 0\), column '(b|x1)'.*dropna"):
        rvdask.correct(sample, **TARGET)
    y = rvdask.correct(sample, **TARGET, weights=weights, dropna=True)
    kept = np.delete(np.arange(500), GAPS)
    assert_array_equal(np.asarray(y), rvdask.correct(X[kept], **TARGET, weights=weights[kept]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep
def test_every_kind_keeps_the_columns_outside_columns(kind, tmp_path, out):
    x = X.copy()
    x[GAPS, 2] = np.nan
    sample, kept = KINDS[kind](x, tmp_path), np.delete(X, GAPS, axis=0)
    is_named = any(word in kind for word in ("frame", "xarray", "csv", "parquet", "zarr "))
    a, b, c = NAMES if is_named and kind[5:] not in ("array", "group") else ["x0", "x1", "x2"]
    y = rvdask.correct(sample, columns=[c, a], sd=[1, 2], dropna=True, out=out, chunk_rows=64)
    moved = rvdask.correct(kept[:, [2, 0]], sd=[1, 2])
    assert_array_equal(read(out), moved)
    assert_array_equal(xr.open_zarr(out)[b].astype(float), kept[:, 1])
    if not isinstance(sample, os.PathLike):
        assert_array_equal(np.asarray(y), np.column_stack([moved[:, 1], kept[:, 1], moved[:, 0]]))


def test_many_blocks_out_of_line_with_the_inputs_chunks(out):
    x = np.random.default_rng(1).random((40_000, 130))
    expected = rvdask.correct(x, corr=0.3, scheduler="synchronous")
    rvdask.correct(da.from_array(x, chunks=(3001, 130)), corr=0.3, out=out, chunk_rows=7777)
    assert_array_equal(read(out), expected)


def test_a_dask_result_is_lazy(expected):
    calls = []
    counted = da.from_array(X, chunks=(100, 3)).map_blocks(
        lambda block: calls.append(len(block)) or block, meta=np.empty((0, 0))
    )
    y = rvdask.correct(counted, **TARGET)
    assert sum(calls) == len(X)
    assert_array_equal(y[490:], expected[490:])


@pytest.fixture
def rich():
    frame = frame_of(X).assign(
        label=["=1+1", "é\n,", None, ""] * 125,
        when=pd.date_range("2020-01-01", periods=500, tz="Europe/Sofia"),
        flag=np.arange(500) % 3 == 0,
        w=np.arange(500) + 1,
        offset=pd.Categorical(["u", "v"] * 250),
    )
    frame.index = pd.date_range("2001-01-01", periods=500, name="date")[::-1]
    return frame[["label", "c", "when", "a", "flag", "w", "b", "offset"]]


@pytest.mark.parametrize("lazy", [False, True])
def test_a_frame_keeps_its_index_and_its_other_columns(rich, lazy, out):
    sample = dd.from_pandas(rich, npartitions=3, sort=False) if lazy else rich
    before = dask.compute(sample)[0].copy()
    target = {"mean": {"a": 1, "b": 2, "c": 3}, "cov": pd.DataFrame(COV, NAMES, NAMES)}
    (y,) = dask.compute(rvdask.correct(sample, **target, weights="w", out=out, chunk_rows=99))
    assert list(y) == list(rich)
    pd.testing.assert_frame_equal(y.drop(columns=NAMES), before.drop(columns=NAMES))
    pd.testing.assert_frame_equal(dask.compute(sample)[0], before)
    assert_exact(y[NAMES], [1, 2, 3], COV, weights=rich.w)
    for stored in (xr.open_zarr(out)["samples"], rvdask.open(out)):
        assert_array_equal(stored["date"], rich.index)
        assert_array_equal(stored["label"], rich.label.replace("", "\0").fillna(""))
        assert_array_equal(stored["flag"], rich.flag)
        assert stored["when"].values[0] == "2020-01-01 00:00:00+02:00"
    assert rvdask.verify(out).ok


def test_a_series_and_a_vector_stay_one_dimensional():
    series = pd.Series(X[:, 0], np.arange(500) * 2, name="loss")
    y = rvdask.correct(series, mean=1, sd=2)
    assert (y.name, list(y.index)) == ("loss", list(series.index))
    assert_array_equal(y, rvdask.correct(X[:, 0], mean=1, sd=2))
    assert_exact(y.to_frame(), 1, [[4]])


def test_xarray_keeps_its_dims_coordinates_and_attributes(expected):
    array = labelled(X).assign_coords(day=np.arange(500) + 7, desk=("asset", [1, 2, 2]))
    array = array.rename(day="sample").T.assign_attrs(units="%", seed=1)
    y = rvdask.correct(array, **TARGET)
    xr.testing.assert_equal(y, array.copy(data=expected.T))
    assert (y.name, y.attrs["units"], "seed" in y.attrs) == ("returns", "%", False)


@pytest.mark.parametrize("by_column", [False, True])
def test_a_dataset_stays_one(expected, by_column):
    def dataset(x):
        array = labelled(x)
        return array.to_dataset("asset" if by_column else None).assign(tag=("day", ["t"] * 500))

    xr.testing.assert_equal(rvdask.correct(dataset(X), **TARGET), dataset(expected))


def test_our_own_store_is_read_with_its_columns_and_its_checks(rich, tmp_path, out):
    first = tmp_path / "first.zarr"
    rvdask.correct(rich, columns=NAMES, mean=0, out=first, chunk_rows=100)
    y = rvdask.correct(first, **TARGET, weights="w", out=out)
    assert_exact(y, [1, 2, 3], COV, weights=rich.w)
    assert_array_equal(y["date"], rich.index)
    (first / "samples/c/1/0").unlink()
    with pytest.raises(rvdask.StoreError, match="samples/c/1/0 is lost"):
        rvdask.moments(first)


def test_like_takes_a_store(out):
    rvdask.generate(100, **TARGET, names=NAMES, out=out)
    x = rvdask.generate(50, like=out, columns="b,a")
    assert list(x["component"].values) == ["b", "a"]
    assert_exact(x, [2, 1], COV[:2, :2])


def test_a_store_of_several_matrices_is_refused_and_one_of_them_is_read(tmp_path):
    zarr.save_group(tmp_path / "two.zarr", first=X, second=X * 2)
    with pytest.raises(InputError, match=r"two\.zarr/first"):
        rvdask.moments(tmp_path / "two.zarr")
    assert_array_equal(rvdask.moments(tmp_path / "two.zarr/first").cov, rvdask.moments(X).cov)
    with pytest.raises(InputError, match="cannot be read as Zarr"):
        rvdask.moments(tmp_path)


def test_a_long_table_goes_through_a_folder_that_is_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "MEMORY_CELLS", 100)
    monkeypatch.setattr("rvdask.files.formats.common.PIECE_CELLS", 100)
    x = np.random.default_rng(2).random((3500, 3))
    code = ["7"] * 2500 + ["pending"] + ["8"] * 999
    frame = frame_of(x).assign(year=2016, code=code, rate=[1] * 3499 + [0.5])
    frame.to_csv(tmp_path / "in.csv", index=False)
    stale = tmp_path / f"{spool._PREFIX}killed"
    stale.mkdir()
    os.utime(stale, (0, 0))

    y = rvdask.correct(tmp_path / "in.csv", columns=NAMES, **TARGET, out=tmp_path / "out.csv")
    assert len(list(tmp_path.glob(".rvdask-spool-*"))) == 1
    assert not stale.exists()
    assert_array_equal(y, rvdask.correct(x, **TARGET))
    written = pd.read_csv(tmp_path / "out.csv", dtype=str)
    assert list(written) == list(frame)
    assert (set(written.year), list(written.code)) == ({"2016"}, code)
    assert_array_equal(written.rate.astype(float), frame.rate)
    del y
    gc.collect()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out.csv"]


@pytest.mark.parametrize("route", ["shuffled", "grouped", "parquet"])
def test_a_dask_frames_rows_stay_together(route, tmp_path, out):
    frame = frame_of(X).assign(w=np.arange(500) + 1.0, s=[f"s{i}" for i in range(500)])
    lazy = dd.from_pandas(frame, npartitions=6)
    if route == "parquet":
        lazy.to_parquet(tmp_path / "parts")
        lazy = dd.read_parquet(tmp_path / "parts")
    elif route == "grouped":
        lazy = lazy.groupby("s").mean(split_out=3).reset_index()
    else:
        lazy = lazy.shuffle("a")
    expected = rvdask.correct(frame, corr=0.5, weights="w").set_index("s")[NAMES]
    y = rvdask.correct(lazy, corr=0.5, weights="w", out=out).compute()
    assert_allclose(y[NAMES], expected.loc[list(y.s)], rtol=0, atol=1e-12)
    assert_allclose(read(out), expected.loc[rvdask.open(out)["s"].values], rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "opener",
    [rvdask.open, xr.open_zarr, lambda store: 2 * da.from_zarr(str(store), "samples")[1:]],
)
def test_a_store_is_not_overwritten_by_its_own_lazy_correction(opener, out):
    rvdask.generate(50, k=2, out=out)
    before = snapshot(out)
    with pytest.raises(InputError, match="out is the input"):
        rvdask.correct(opener(out), corr=0.5, out=out, overwrite=True)
    assert snapshot(out) == before
    rvdask.correct(opener(out), corr=0.5, out=out.with_name("other.zarr"), overwrite=True)


def test_the_path_of_one_variable_is_unpacked_and_labelled(tmp_path, out):
    x = X.round(3)
    x[7, 1] = np.nan
    packing = {"dtype": "int32", "scale_factor": 0.001, "_FillValue": -9999}
    dataset = labelled(x).to_dataset().assign(other=labelled(X))
    dataset.to_zarr(tmp_path / "p.zarr", encoding={"returns": packing})
    found = rvdask.moments(tmp_path / "p.zarr/returns", dropna=True, columns="c,b")
    assert_allclose(found.mean, np.delete(x, 7, axis=0).mean(axis=0)[[2, 1]], rtol=1e-12)
    rvdask.generate(50, names=NAMES, out=out)
    y = rvdask.correct(out / "samples", mean={"c": 3, "a": 1, "b": 2})
    assert_allclose(y.mean("sample"), [1, 2, 3], rtol=1e-12)


@pytest.mark.parametrize("kind", ["dask", "csv", "xarray"])
@pytest.mark.parametrize("form", ["series", "xarray", "file"])
def test_labelled_weights_align_with_any_labelled_sample(kind, form, tmp_path):
    frame = frame_of(X).set_index(pd.date_range("2001-01-01", periods=500, name="date"))
    weights = pd.Series(np.arange(500) + 1.0, frame.index, name="weight")
    frame.to_csv(tmp_path / "x.csv")
    weights[::-1].to_csv(tmp_path / "w.csv")
    samples = {"dask": dd.from_pandas(frame, 3), "csv": tmp_path / "x.csv"}
    forms = {"series": weights[::-1], "xarray": weights[::-1].to_xarray()}
    sample = samples.get(kind, xr.DataArray(frame))
    found = rvdask.moments(sample, weights=forms.get(form, tmp_path / "w.csv"))
    assert_allclose(found.cov, np.cov(X.T, aweights=weights), rtol=1e-12)
    with pytest.raises(InputError, match="index of weights"):
        rvdask.moments(sample, weights=weights.shift(1, freq="D"))


def test_a_column_that_starts_empty_is_still_a_component(tmp_path, monkeypatch):
    monkeypatch.setattr("rvdask.files.formats.common.PIECE_CELLS", 100)
    frame = frame_of(np.random.default_rng(0).random((3000, 3)))
    frame.loc[:2500, "c"] = np.nan
    frame.to_csv(tmp_path / "x.csv", index=False)
    frame.to_parquet(tmp_path / "x.parquet")
    for sample in (dd.from_pandas(frame, 3), tmp_path / "x.csv", tmp_path / "x.parquet"):
        assert_allclose(rvdask.moments(sample, dropna=True).cov, frame.dropna().cov(), rtol=1e-12)
    for table in (frame, tmp_path / "x.csv"):
        assert_allclose(
            rvdask.read_target(like=table, dropna=True).cov, frame.dropna().cov(), rtol=1e-12
        )


def test_a_datasets_ids_are_kept_and_our_own_old_target_is_not(out):
    y = rvdask.correct(frame_of(X).assign(id=range(500)).to_xarray(), corr=0.5)
    assert_array_equal(y["id"], range(500))
    rvdask.generate(50, k=2, out=out)
    again = rvdask.correct(xr.open_zarr(out), corr=0.5)
    assert (list(again), again.attrs) == (["samples"], {})


def test_a_lazy_result_notices_that_its_input_has_changed(tmp_path):
    np.save(tmp_path / "x.npy", X)
    y = rvdask.correct(tmp_path / "x.npy", corr=0.5)
    np.save(tmp_path / "x.npy", X[::-1] + 1)
    with pytest.raises(InputError, match="input has changed"):
        y.compute()
