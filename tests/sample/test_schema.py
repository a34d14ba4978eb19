"""A sample means the same by every route: each kind, through each format, to each consumer."""

import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rvdask
from rvdask import InputError, correct, estimate, generate, moments, paths, report

pytestmark = pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")  # The samples are small.

TARGET = {"mean": [1, 2], "sd": [1, 3], "corr": 0.4}
BATCHES = {"batches": 4, "exact": True, "ddof": 0}
TAIL = {"tail": 0.99, "loss": [1, 1]}
NUMBERED = {"1": {"mean": 1}, "2": {"mean": 5}}
ITEM = {"distribution": "integer", "lower": 1, "upper": 5, "mean": 3.4, "sd": 1.1}
TABLE = pd.DataFrame(np.random.default_rng(7).gamma(4, size=(64, 3)), columns=["x", "y", "w"])

KINDS = {
    "exact": (generate, TARGET),
    "plain": (generate, TARGET | {"exact": False}),
    "one variable": (generate, {"mean": 5, "names": ["id"]} | BATCHES),
    "pairs": (generate, TARGET | {"exact": False, "antithetic": True}),
    "sobol batches": (generate, TARGET | BATCHES | {"sampler": "sobol"}),
    "tail": (generate, TARGET | TAIL),
    "tail batches": (generate, TARGET | TAIL | BATCHES),
    "groups": (generate, {"k": 2, "groups": NUMBERED}),
    "named groups": (generate, {"k": 2, "groups": NUMBERED, "by": "arm"}),
    "grouped batches": (generate, {"k": 2, "groups": NUMBERED} | BATCHES),
    "whole numbers": (generate, {"marginals": [ITEM] * 2, "corr": 0.3}),
    "four moments": (generate, TARGET | {"skew": [1, 0]}),
    "factors": (generate, {"loadings": [[0.5], [0.6], [0.7]]}),
    "paths": (paths, {"times": [0.5, 1, 3], "k": 2, "exact": False}),
    "path batches": (paths, {"times": 2} | BATCHES),
    "paired paths": (paths, {"times": 2, "exact": False, "antithetic": True}),
    "vectors": (rvdask.probability_vectors, {"states": 3}),
    "matrices": (rvdask.transition_matrices, {"states": ["up", "down"]}),
    "weighted correction": (correct, {"corr": 0.4, "weights": "w"}),
}


def make(kind, **more):
    function, options = KINDS[kind]
    if function is correct:
        return correct(TABLE, **options, **more)
    return function(64, **options, seed=1, **more)


def model(rows):
    """Depends on the place of every entry, and has an even part, which pairs do not cancel."""
    places = 1 + np.indices(rows.shape[1:]).cumsum(axis=0).prod(axis=0)
    return ((rows + rows**2) * places).reshape(len(rows), -1).sum(axis=1) + 100 * rows.ndim


def estimated(x, **options):
    found = estimate(model, x, quantiles=[0.8], scheduler="synchronous", **options)
    return {"value": [found.mean.value, found.quantiles[0.8].value], "se": found.mean.se}


def measured(x, **options):
    found = moments(x, scheduler="synchronous", **options)
    return {"mean": found.mean, "cov": found.cov}


def imitated(x, **options):
    found = rvdask.read_target(like=x, **options)
    return {"mean": found.mean, "cov": found.cov}


def corrected(x, **options):
    found = correct(x, mean=0, sd=2, scheduler="synchronous", **options)
    found = found["samples"] if isinstance(found, xr.Dataset) else found
    return {"values": np.sort(np.asarray(found), axis=None)}


def reported(x, **options):
    found = report(x, scheduler="synchronous", **options).to_dict()
    parts = list(found["groups"].values()) if "groups" in found else [found]
    return {
        "ok": [part["ok"] for part in parts],
        "count": [part["count"] for part in parts],
        "pvalues": [test["pvalue"] for part in parts for test in part["tests"]],
    }


CONSUMERS = [estimated, measured, imitated, corrected, reported]


def answer(consumer, x, **options):
    """Return a consumer's figures, or its refusal."""
    try:
        return consumer(x, **options)
    except InputError as refusal:
        return refusal


@pytest.fixture(scope="module", params=KINDS)
def stored(request, tmp_path_factory):
    """A kind's name, its store, and what each consumer makes of that store."""
    store = tmp_path_factory.mktemp("kind") / "x.zarr"
    make(request.param, out=store)
    return request.param, store, {consumer: answer(consumer, store) for consumer in CONSUMERS}


def assert_same(found, expected, ignoring=()):
    if isinstance(expected, InputError):
        assert isinstance(found, InputError)
        return
    assert not isinstance(found, InputError), found
    for name in expected.keys() - set(ignoring):
        values = (np.array(each[name], float) for each in (found, expected))
        assert_allclose(*values, rtol=1e-6, atol=1e-9, err_msg=name)


def comparable(consumers, kind, x):
    """Leave out those that refuse the batches of a store, and pool those of a table."""
    is_table = isinstance(x, Path) and x.suffix != ".zarr"
    if is_table and "batches" in KINDS[kind][1] and "times" not in KINDS[kind][1]:
        return [consumer for consumer in consumers if consumer in (estimated, reported)]
    return consumers


def exported(suffix):
    def route(kind, store, folder):
        rvdask.export(store, folder / f"x.{suffix}")
        return folder / f"x.{suffix}"

    return route


def written(suffix):
    def route(kind, store, folder):
        make(kind, out=folder / f"x.{suffix}")
        return folder / f"x.{suffix}"

    return route


def copied(kind, store, folder):
    xr.open_zarr(store)[["samples"]].drop_encoding().to_zarr(folder / "copy.zarr", zarr_format=2)
    return folder / "copy.zarr"


ROUTES = {
    "open": lambda kind, store, folder: rvdask.open(store),
    "xarray's array": lambda kind, store, folder: xr.open_zarr(store)["samples"],
    "xarray's dataset": lambda kind, store, folder: xr.open_zarr(store),
    "xarray's copy": copied,
    "transposed": lambda kind, store, folder: rvdask.open(store).load().T,
    "renamed": lambda kind, store, folder: rvdask.open(store).load().rename(sample="path").T,
    "parquet": exported("parquet"),
    "xlsx": exported("xlsx"),
    "parquet as out": written("parquet"),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_format_that_keeps_the_schema_gives_the_stores_answers(stored, route, tmp_path):
    kind, store, expected = stored
    x = ROUTES[route](kind, store, tmp_path)
    for consumer in comparable(CONSUMERS, kind, x):
        assert_same(answer(consumer, x), expected[consumer])


def test_a_lazy_result_and_a_recipe_give_the_stores_answers(stored, tmp_path):
    kind, _, expected = stored
    if KINDS[kind][0] is correct:
        routes = [correct(xr.Dataset(TABLE).to_dataarray("component").T, **KINDS[kind][1])]
    else:
        routes = [make(kind), written("rvd")(kind, None, tmp_path)]
    for x in routes:
        for consumer in CONSUMERS[:3]:
            assert_same(answer(consumer, x), expected[consumer])


#: What settles a CSV file whose first column has two readings.
SETTLED = {
    "tail": {"weights": "weights"},
    "groups": {"columns": ["x0", "x1"]},
}


def test_a_csv_file_gives_the_stores_answers_or_asks(stored, tmp_path):
    kind, store, expected = stored
    path, options = exported("csv")(kind, store, tmp_path), SETTLED.get(kind, {})
    if options:
        with pytest.raises(InputError, match=f"starts with the column .* {next(iter(options))}"):
            moments(path)
    if kind == "weighted correction":  # It has the columns of its input, and is read as that is.
        options = {"weights": "w"}
    # Without a job, rows that have no standard error are taken as independent.
    ignoring = ["se"] if np.isnan(expected[estimated]["se"]) else []
    for consumer in comparable(CONSUMERS[:4], kind, path):
        assert_same(answer(consumer, path, **options), expected[consumer], ignoring)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_moments_of_a_table_of_batches_are_those_of_all_its_rows(suffix, tmp_path):
    x = make("tail batches", out=(path := tmp_path / f"x.{suffix}"))
    expected = np.cov(x.values.reshape(-1, 2).T, aweights=x["weights"].values.ravel())
    assert_allclose(moments(path).cov, expected, rtol=1e-10)


def test_an_npy_file_gives_the_stores_values_or_is_refused(stored, tmp_path):
    kind, store, expected = stored
    options = KINDS[kind][1]
    if options.keys() & {"tail", "groups", "antithetic", "weights"}:
        with pytest.raises(InputError, match=r"cannot hold (the weights|the labels|its antith)"):
            rvdask.export(store, tmp_path / "x.npy")
        assert not list(tmp_path.iterdir())
    elif np.load(path := exported("npy")(kind, store, tmp_path)).ndim > 2:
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


@pytest.mark.parametrize("suffix", ["parquet", "xlsx"])
def test_a_file_of_version_0_2_is_read_by_the_job_that_it_records(stored, suffix, tmp_path):
    kind, _, _ = stored
    with zipfile.ZipFile(OLD_FILES) as archive:
        archive.extractall(tmp_path, [name for name in archive.namelist() if name.startswith(kind)])
    for consumer in comparable([estimated, measured, reported], kind, Path(f"x.{suffix}")):
        expected = answer(consumer, tmp_path / f"{kind}.zarr")
        assert_same(answer(consumer, tmp_path / f"{kind}.{suffix}"), expected)


def test_one_variable_of_batches_keeps_them():
    x = generate(64, batches=16, exact=False, mean=[5, 0], seed=1)
    found = estimate(1, x.sel(component="x0")).mean
    means = x.values[..., 0].mean(axis=1)
    assert_allclose([found.value, found.se], [means.mean(), means.std(ddof=1) / 4], rtol=1e-10)


def test_renamed_and_stacked_dims_are_known():
    x = make("sobol batches")
    expected = estimated(x)
    assert_same(estimated(x.rename(batch="run", sample="row", component="asset").T), expected)
    assert_same(estimated(x.stack(row=("batch", "sample"))), expected, ["se"])


def test_unknown_dims_need_dim():
    values = np.random.default_rng(1).normal(size=(30, 4, 5))
    x = xr.DataArray(values, dims=("member", "lat", "lon")).transpose("lat", "member", "lon")
    for consumer in estimated, reported:
        with pytest.raises(InputError, match="dim='member'"):
            consumer(x)
    found = estimate(lambda rows: rows[:, 3, 4], x, dim="member").mean
    cell = values[:, 3, 4]
    assert_allclose(
        [found.value, found.se], [cell.mean(), cell.std(ddof=1) / np.sqrt(30)], rtol=1e-10
    )
    assert_allclose(moments(x[0].T, dim="member").mean, values[:, 0].mean(axis=0), rtol=1e-10)
    with pytest.raises(InputError, match="lacks"):
        moments(x, dim="members")
    with pytest.raises(InputError, match="dim does not apply"):
        moments(values[0], dim="member")


def test_given_weights_multiply_a_samples_own_once():
    x = make("tail").load()
    values, own, mask = x.values[:, 0], x["weights"].values, np.arange(64) % 3
    for given, right in (np.ones(64), own), (mask, own * mask), (x["weights"], own):
        found = estimate([1, 0], x, weights=given).mean.value
        assert_allclose(found, np.average(values, weights=right), rtol=1e-10)
    found = moments(x, weights=x["weights"] * (mask > 0)).mean[0]
    assert_allclose(found, np.average(values, weights=own * (mask > 0)), rtol=1e-10)


def test_weights_are_known_without_attributes_and_are_missed_when_lost():
    x = make("tail")
    assert_same(measured(x.drop_attrs()), measured(x))
    with pytest.raises(InputError, match="lost its weights"):
        moments(x.drop_vars("weights"))
    with pytest.raises(InputError, match="would not follow"):
        correct(x, corr=0, method="reorder")


def test_a_correction_keeps_the_weights_and_is_exact_by_them():
    y = correct(x := make("tail"), mean=0, sd=2)
    assert np.array_equal(y["weights"], x["weights"])
    assert_allclose(np.cov(y.values.T, aweights=y["weights"].values).diagonal(), 4, rtol=1e-10)


def test_a_correction_drops_the_figures_of_its_input():
    x = make("whole numbers").assign_attrs(units="points")
    reordered = correct(TABLE.round(), corr=0.3, method="reorder")
    for z in x, x.to_dataset(promote_attrs=True), reordered:
        assert "corr_error" in z.attrs
        assert not {"mean_error", "sd_error", "corr_error"} & correct(z, corr=0.5).attrs.keys()
    assert correct(x, corr=0.5).attrs["units"] == "points"


def test_codes_are_found_in_a_lazy_result():
    x = make("whole numbers")
    kept = x.values[(x.values != 5).all(axis=1), 0]
    assert_allclose(
        estimate([1, 0], x, na_values=[5], dropna=True).mean.value, kept.mean(), rtol=1e-10
    )


def test_the_variables_of_a_zarr_group_have_one_order(tmp_path):
    names = ["x10", "b", "x2", "a"]
    data = xr.Dataset({name: ("row", np.arange(9.0) ** j / 3) for j, name in enumerate(names, 1)})
    data.to_zarr(tmp_path / "x.zarr", consolidated=False)
    assert {moments(tmp_path / "x.zarr").names for _ in range(5)} == {("a", "b", "x2", "x10")}


@pytest.mark.parametrize("change", [lambda t: t.slice(1), lambda t: t.sort_by("x0")])
def test_a_long_table_that_was_cut_or_sorted_is_not_misread(change, tmp_path):
    for kind in "paths", "sobol batches":
        make(kind, out=(path := tmp_path / f"{kind}.parquet"))
        pq.write_table(table := change(pq.read_table(path)), path)
    with pytest.raises(InputError, match="removed or moved"):
        estimated(tmp_path / "paths.parquet")
    found = estimate([1, 0], path).mean
    assert_allclose([found.value, found.se], [table["x0"].to_numpy().mean(), np.nan], rtol=1e-10)


def test_a_table_that_only_shares_our_column_names_is_read_line_by_line():
    values = np.random.default_rng(1).normal(size=(40, 2))
    days = pd.date_range("2024-01-01", periods=40)
    timed = pd.DataFrame({"time": days, "a": values[:, 0], "b": values[:, 1]})
    ragged = timed.drop(columns="time").assign(batch=np.arange(40) // 15, sample=np.arange(40) % 15)
    for table in timed.set_axis(2 * np.arange(40)), ragged[["batch", "sample", "a", "b"]]:
        assert_allclose(moments(table).cov, np.cov(values.T), rtol=1e-10)


@pytest.mark.parametrize("k", [33, 95])
def test_a_report_holds_a_wide_sample_to_its_target_by_every_route(k, tmp_path):
    x = generate(400, k=k, corr=0.3, seed=1, out=(path := tmp_path / "x.parquet")).load()
    assert report(path).ok
    table = pq.read_table(path)
    pq.write_table(table.set_column(0, "x0", [10 * table["x0"].to_numpy()]), path)
    x[:, 0] *= 10
    assert not report(path).ok
    assert not report(x).ok


def test_a_report_refuses_an_array_whose_target_is_too_large_to_travel():
    x = generate(400, k=260, corr=0.3, seed=1).load()
    with pytest.raises(InputError, match="give the target as options"):
        report(x)


def test_a_workbook_records_a_job_of_any_length(tmp_path):
    means = np.random.default_rng(1).normal(size=(20, 10))

    def write():
        groups = {f"g{i}": {"mean": m, "sd": 1 + m**2, "corr": 0.1} for i, m in enumerate(means)}
        generate(12, groups=groups, seed=1, out=tmp_path / "x.xlsx")

    write()
    write()
    sheet = openpyxl.load_workbook(tmp_path / "x.xlsx")["rvdask job"]
    assert sum(len(cell or "") for cell in list(sheet.values)[-1]) > 32_767
    means[-1, -1] += 0.5
    with pytest.raises(InputError, match="different job"):
        write()
