"""A sample means the same by every route: each kind, through each format, to each consumer."""

import zipfile
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from catalog import gather
from consumers import CONSUMERS, answer, assert_same, estimated, measured, model, reported
from numpy.testing import assert_allclose

import rvdask
from rvdask import InputError, moments

pytestmark = pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")  # The samples are small.

EXAMPLES = gather("EXAMPLES")


@pytest.fixture(scope="module", params=EXAMPLES)
def stored(request, tmp_path_factory):
    """An example's name, its store, and what each consumer makes of that store."""
    store = tmp_path_factory.mktemp("kind") / "x.zarr"
    EXAMPLES[request.param].make(out=store)
    return request.param, store, {consumer: answer(consumer, store) for consumer in CONSUMERS}


def comparable(consumers, name, x):
    """Leave out those that refuse the batches of a store, and pool those of a table."""
    is_table = isinstance(x, Path) and x.suffix not in (".zarr", ".nc")
    if is_table and "batches" in EXAMPLES[name].options and "times" not in EXAMPLES[name].options:
        return [consumer for consumer in consumers if consumer in (estimated, reported)]
    return consumers


def exported(suffix):
    def route(name, store, folder):
        rvdask.export(store, folder / f"x.{suffix}")
        return folder / f"x.{suffix}"

    return route


def written(suffix):
    def route(name, store, folder):
        EXAMPLES[name].make(out=folder / f"x.{suffix}")
        return folder / f"x.{suffix}"

    return route


def data_set(name, store, folder):
    EXAMPLES[name].make(
        out=f"{folder}/x.parquet/", chunk_rows=rvdask.open(store).sizes["sample"] // 2 + 1
    )
    return folder / "x.parquet"


def copied(name, store, folder):
    xr.open_zarr(store)[["samples"]].drop_encoding().to_zarr(folder / "copy.zarr", zarr_format=2)
    return folder / "copy.zarr"


ROUTES = {
    "open": lambda name, store, folder: rvdask.open(store),
    "xarray's array": lambda name, store, folder: xr.open_zarr(store)["samples"],
    "xarray's dataset": lambda name, store, folder: xr.open_zarr(store),
    "xarray's copy": copied,
    "transposed": lambda name, store, folder: rvdask.open(store).load().T,
    "renamed": lambda name, store, folder: rvdask.open(store).load().rename(sample="path").T,
    "parquet": exported("parquet"),
    "xlsx": exported("xlsx"),
    "netcdf as out": written("nc"),
    "parquet as out": written("parquet"),
    "data set": data_set,
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.sweep
def test_a_format_that_keeps_the_schema_gives_the_stores_answers(stored, route, tmp_path):
    name, store, expected = stored
    x = ROUTES[route](name, store, tmp_path)
    # An estimate depends on every trait of a schema. The other consumers take turns.
    others = [each for each in comparable(CONSUMERS, name, x) if each is not estimated]
    turn = list(EXAMPLES).index(name) + list(ROUTES).index(route)
    for consumer in estimated, others[turn % len(others)]:
        assert_same(answer(consumer, x), expected[consumer])


@pytest.fixture(scope="module")
def on_grid(tmp_path_factory):
    """A job on a grid with a masked cell, its store, and what is measured of that store."""
    values = np.random.default_rng(0).normal(size=(9, 2, 3))
    values[:, 0, 1] = np.nan
    coords = {"lat": [50.0, 52.5], "lon": [0, 2, 4]}
    like = xr.DataArray(values, coords, ("member", "lat", "lon"), "tas", {"units": "K"})
    job = {"n": 40, "like": like, "dim": "member", "seed": 1}
    rvdask.generate(**job, out=(store := tmp_path_factory.mktemp("grid") / "x.zarr"))
    return job, store, moments(store)


@pytest.mark.parametrize("route", [route for route in ROUTES if route != "renamed"])
def test_a_format_that_keeps_the_schema_keeps_the_grid(on_grid, route, tmp_path, monkeypatch):
    job, store, expected = on_grid
    monkeypatch.setitem(EXAMPLES, "grid", SimpleNamespace(make=partial(rvdask.generate, **job)))
    x = ROUTES[route]("grid", store, tmp_path)
    found = moments(x)
    assert_allclose(found.cov, expected.cov, atol=1e-12, rtol=0)
    mean = found.to_xarray().sel(statistic="mean", drop=True)
    xr.testing.assert_allclose(mean, job["like"].mean("member"), rtol=1e-10, atol=0)
    assert (mean.name, mean.attrs["units"]) == ("tas", "K")
    cell = rvdask.estimate(lambda rows: rows[:, 1, 2], x, max_calls=40, scheduler="synchronous")
    assert cell.mean.value == pytest.approx(float(mean[1, 2]))


def test_a_copy_passes_verify_until_a_value_changes(stored):
    copy = xr.load_dataset(stored[1], engine="zarr")
    assert rvdask.verify(copy).ok
    copy["samples"].values[(0,) * copy["samples"].ndim] += 0.5
    changed = rvdask.verify(copy)
    assert not changed.ok or "a changed value would pass" in str(changed)


def test_a_lazy_result_and_a_recipe_give_the_stores_answers(stored, tmp_path):
    name, _, expected = stored
    if not EXAMPLES[name].is_drawn:
        table = EXAMPLES[name].options["x"]
        routes = [EXAMPLES[name].make(x=xr.Dataset(table).to_dataarray("component").T)]
    else:
        routes = [EXAMPLES[name].make(), written("rvd")(name, None, tmp_path)]
    for x in routes:
        for consumer in CONSUMERS[:3]:
            assert_same(answer(consumer, x), expected[consumer])


#: What settles a CSV file whose first column has two readings.
SETTLED = {
    "tail": {"weights": "weights"},
    "reweighting": {"weights": "weights"},
    "groups": {"columns": ["x0", "x1"]},
}


def test_a_csv_file_gives_the_stores_answers_or_asks(stored, tmp_path):
    name, store, expected = stored
    path, options = exported("csv")(name, store, tmp_path), SETTLED.get(name, {})
    if options:
        with pytest.raises(InputError, match=f"starts with the column .* {next(iter(options))}"):
            moments(path)
    if name == "weighted correction":  # It has the columns of its input, and is read as that is.
        options = {"weights": "w"}
    # Without a job, the rows are taken as independent, which only plain ones are.
    drawn = EXAMPLES[name].options
    is_plain = drawn.get("exact") is False and not drawn.keys() & {"tail", "sampler", "groups"}
    ignoring = [] if is_plain or drawn.keys() & {"batches", "antithetic"} else ["se"]
    for consumer in comparable(CONSUMERS[:4], name, path):
        assert_same(answer(consumer, path, **options), expected[consumer], ignoring)


def test_an_npy_file_gives_the_stores_values_or_is_refused(stored, tmp_path):
    name, store, expected = stored
    options = EXAMPLES[name].options
    if options.keys() & {"tail", "groups", "antithetic", "weights"} or name == "reweighting":
        with pytest.raises(InputError, match=r"cannot hold (the weights|the labels|its antith)"):
            rvdask.export(store, tmp_path / "x.npy")
        assert not list(tmp_path.iterdir())
    elif np.load(path := exported("npy")(name, store, tmp_path)).ndim > 2:
        with pytest.raises(InputError, match="does not say which are batches"):
            estimated(path)
    else:
        assert_same(estimated(path), expected[estimated], ["se"])
        assert_same(measured(path), expected[measured])


def test_the_stores_own_answers_are_numpys(stored):
    _, store, expected = stored
    x = xr.open_zarr(store)["samples"]
    rows = x.values.reshape(-1, *x.shape[x.dims.index("sample") + 1 :])
    weights = next((x[name].values.ravel() for name in ("weights", "w") if name in x.coords), None)
    assert_allclose(
        expected[estimated]["value"][0], np.average(model(rows), weights=weights), rtol=1e-10
    )
    if x.ndim == 2:
        assert_allclose(expected[measured]["cov"], np.cov(rows.T, aweights=weights), rtol=1e-10)


OLD_FILES = Path(__file__).parents[1] / "releases" / "files-0.2.0.zip"
OLD_NAMES = [entry.name for entry in zipfile.Path(OLD_FILES).iterdir()]


@pytest.mark.parametrize("name", [name for name in EXAMPLES if f"{name}.xlsx" in OLD_NAMES])
@pytest.mark.sweep
def test_a_file_of_version_0_2_is_read_by_the_job_that_it_records(name, tmp_path):
    with zipfile.ZipFile(OLD_FILES) as archive:
        archive.extractall(tmp_path, [file for file in archive.namelist() if file.startswith(name)])
    for consumer in comparable([estimated, measured, reported], name, Path("x.xlsx")):
        expected = answer(consumer, tmp_path / f"{name}.zarr")
        for suffix in "parquet", "xlsx":
            assert_same(answer(consumer, tmp_path / f"{name}.{suffix}"), expected)
