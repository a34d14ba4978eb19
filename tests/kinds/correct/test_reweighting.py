"""``correct(method="reweight")``: the values stay, and the rows get weights that meet views."""

import ast

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from catalog import needs
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import rvdask
from rvdask import InputError, estimate

RNG = np.random.default_rng(3)
NAMES = ["a", "b", "c"]
ROWS = pd.DataFrame(RNG.normal(size=(400, 3)), columns=NAMES)
EARLIER = RNG.gamma(4, size=400)


def reweight(x, **options):
    return rvdask.correct(x, method="reweight", **options)


@np.errstate(invalid="ignore", divide="ignore")  # A variable without a view may have no spread.
def misses(rows, weights, views, ddof=1):
    """Return how far NumPy finds some weighted rows from each view."""
    x, w = rows.to_numpy(float), np.asarray(weights) / np.asarray(weights).sum()
    d = x - w @ x
    cov, variance = np.atleast_2d(np.cov(x.T, aweights=w, ddof=ddof)), w @ d**2
    sd = np.sqrt(np.diag(cov))
    found = {"mean": w @ x, "sd": sd, "cov": cov, "corr": cov / np.outer(sd, sd)}
    found |= {"skew": w @ d**3 / variance**1.5, "kurtosis": w @ d**4 / variance**2 - 3}
    return np.array(
        [
            found[statistic][tuple(map(rows.columns.get_loc, np.atleast_1d(key)))] - value
            for statistic, own in views.items()
            for key, value in own.items()
        ]
    )


def assert_met(rows, weights, views, ddof=1):
    assert np.abs(misses(rows, weights, views, ddof)).max() <= 1e-12


VIEWS = [
    {"mean": {"a": 0.5, "c": -0.2}},
    {"sd": {"b": 0.7}},
    {"corr": {("a", "b"): 0.4}},
    {"mean": {"a": 0.3}, "sd": {"a": 1.1, "c": 0.8}, "cov": {("a", "b"): 0.2}},
    {"skew": {"a": 0.4}, "kurtosis": {"b": 0.3}},
]


@pytest.mark.usefixtures("serial_blas")
@pytest.mark.parametrize("views", VIEWS, ids=lambda views: " ".join(views))
def test_the_weights_are_those_of_a_general_solver(views):
    rows, earlier = ROWS[:40], EARLIER[:40] / EARLIER[:40].sum()
    found = reweight(rows, weights=earlier, ddof=0, **views)
    constraints = {"type": "eq", "fun": lambda w: [w.sum() - 1, *misses(rows, w, views, 0)]}
    solved = optimize.minimize(
        lambda w: w @ np.log(w / earlier),
        earlier,
        jac=lambda w: np.log(w / earlier) + 1,
        bounds=[(1e-12, 1)] * 40,
        constraints=constraints,
        method="SLSQP",
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert_allclose(found["weights"], solved.x, rtol=0, atol=1e-6)
    assert_allclose(found.attrs["relative_entropy"], solved.fun, rtol=1e-9)
    assert_allclose(found.attrs["effective_rows"], 1 / np.sum(solved.x**2), rtol=1e-5)
    assert_met(rows, found["weights"], views, ddof=0)


@pytest.mark.parametrize("views", VIEWS, ids=lambda views: " ".join(views))
def test_views_are_met_as_numpy_measures_them(views):
    found = reweight(ROWS, **views)
    pd.testing.assert_frame_equal(found[NAMES], ROWS, check_exact=True)
    assert_met(ROWS, found["weights"], views)
    assert_allclose(found["weights"].mean(), 1, rtol=1e-14)


def test_a_whole_target_is_a_view_of_every_entry():
    other = ROWS[:30]
    found = rvdask.moments(reweight(ROWS, like=other, mean={"a": 0.4}))
    assert_allclose(found.mean, [0.4, *other.mean()[1:]], rtol=0, atol=1e-12)
    assert_allclose(found.cov, other.cov(), rtol=0, atol=1e-12)


HARD = pd.DataFrame(
    {
        "loss": RNG.lognormal(0, 1.5, 5000),
        "rare": np.arange(5000) == 7,
        "up": (kind := RNG.integers(0, 3, 5000)) == 0,
        "down": kind == 1,
        "flat": kind == 2,
        "level": RNG.normal(size=5000),
    }
)


@pytest.mark.parametrize(
    "views",
    [
        {"mean": {"loss": 20}},
        {"mean": {"loss": 0.02}},
        {"sd": {"level": 0.02}},
        {"mean": {"rare": 0.6}},
        {"mean": {"up": 0.2, "down": 0.5, "flat": 0.3}},
        {"mean": {"up": 0.5, "down": 0.5}},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:Only .* rows count")
def test_far_and_redundant_views_are_met(views):
    assert_met(HARD, reweight(HARD, **views)["weights"], views)


def test_a_chance_scales_the_rows_on_each_side_and_a_certainty_drops_the_others():
    share = HARD["up"].mean()
    expected = np.where(HARD["up"], 0.9 / share, 0.1 / (1 - share))
    assert_allclose(reweight(HARD, mean={"up": 0.9})["weights"], expected, rtol=1e-11)
    assert_allclose(reweight(HARD, mean={"up": 1})["weights"], HARD["up"] / share, rtol=1e-14)


def test_neither_units_nor_the_size_of_earlier_weights_matter():
    expected = reweight(ROWS, weights=EARLIER, mean={"a": 1.0})["weights"]
    far = reweight(ROWS * 1e60, weights=EARLIER * 1e250, mean={"a": 1e60})["weights"]
    assert_allclose(far / 1e250, expected, rtol=1e-11)


@pytest.mark.parametrize(
    ("views", "message"),
    [
        ({"mean": {"level": 9}}, f"range is {HARD.level.min():.6g} to {HARD.level.max():.6g}"),
        ({"mean": {"level": 2}, "weights": HARD.level < 1}, r"range is .* to 0\.99"),
        ({"sd": {"up": 0.6}, "ddof": 0}, "range is 0 to 0.5"),
        ({"mean": {"up": 0.1}, "sd": {"up": 0.2}, "ddof": 0}, "range is 0.3 to 0.3"),
        (
            {"mean": {"up": 0.6, "down": 0.5, "level": 0.1}},
            r"together: [^;]*'up'[^;]*; [^;]*'down'[^;]*$",
        ),
        ({"mean": {"up": 0.2, "down": 0.5, "flat": 0.4}}, "contradict each other"),
        ({"mean": {"up": 1, "down": 1}}, "leaves only the rows with that value"),
        ({"corr": {("up", "down"): 0.5}}, "No weights were found for this view"),
        ({"corr": -0.9, "columns": ["loss", "up", "level"]}, "cannot all hold"),
        ({"mean": {"los": 1}}, "Did you mean 'loss'"),
        ({"mean": {"loss": 1}, "dtype": "float32"}, "float32 would round"),
    ],
)
def test_views_out_of_reach_are_refused_with_the_cause(views, message):
    with pytest.raises(InputError, match=message):
        reweight(HARD, **views)


@pytest.mark.parametrize(
    ("convert", "kind"),
    [
        (pl.from_pandas, pl.DataFrame),
        (pa.Table.from_pandas, pa.Table),
        (lambda rows: dd.from_pandas(rows, npartitions=3), dd.DataFrame),
        (lambda rows: rows["a"], pd.DataFrame),
        (lambda rows: rows.to_dict("list"), dict),
        (xr.Dataset.from_dataframe, xr.Dataset),
        (lambda rows: xr.DataArray(rows, dims=("draw", "asset")), xr.DataArray),
        (lambda rows: rows.to_numpy(), xr.DataArray),
        (lambda rows: da.from_array(rows.to_numpy(), (70, 2)), xr.DataArray),
    ],
)
def test_each_kind_of_input_comes_back_with_the_same_weights(convert, kind):
    x = convert(ROWS)
    found = reweight(x, mean={"a": 0.5}, names=NAMES if hasattr(x, "flatten") else None)
    assert isinstance(found, kind)
    assert_array_equal(found["weights"], reweight(ROWS, mean={"a": 0.5})["weights"])
    is_bare = kind in (pl.DataFrame, pa.Table, dd.DataFrame, dict)
    measured = rvdask.moments(found, weights="weights" if is_bare else None)
    assert_allclose(measured.mean[0], 0.5, rtol=0, atol=1e-12)


def test_a_table_keeps_its_columns_and_its_weights_are_replaced(tmp_path):
    table = ROWS.assign(w=EARLIER, count=np.arange(400), note="x").set_axis(range(7, 407))
    table.loc[9, "b"] = np.nan
    job = {"mean": {"a": 0.5}, "weights": "w", "dropna": True}
    found, kept = reweight(table, **job), table.dropna()
    pd.testing.assert_frame_equal(found.drop(columns="w"), kept.drop(columns="w"), check_exact=True)
    assert_allclose(found["w"].sum(), kept["w"].sum(), rtol=1e-14)
    reweight(table, **job, out=tmp_path / "x.parquet")
    written = pd.read_parquet(tmp_path / "x.parquet").set_index("sample").rename_axis(None)
    pd.testing.assert_frame_equal(written, found, check_exact=True, check_dtype=False)
    assert written["count"].dtype == np.int64


def test_a_second_reweighting_starts_from_the_first():
    first = reweight(ROWS, mean={"a": 0.5})
    second = reweight(first, mean={"b": 0.3})
    assert list(second) == ["weights", *NAMES]
    assert_allclose(
        np.corrcoef(np.log(second.weights / first.weights), ROWS.b)[0, 1], 1, rtol=1e-12
    )
    assert list(reweight(first, mean={"b": 0.3}, weights=EARLIER)) == list(second)


def test_a_frame_keeps_its_weights_through_another_correction():
    moved = rvdask.correct(reweight(ROWS.set_axis(range(5, 405)), mean={"a": 0.5}), mean=1)
    assert_allclose(rvdask.moments(moved).mean, [1, 1, 1], rtol=1e-12)


def test_lazy_groups_are_pooled_by_their_weights(tmp_path):
    table = ROWS.assign(site=np.resize(["u", "v"], 400), w=np.resize([1, 1000], 400))
    table.to_parquet(tmp_path / "x.parquet")
    x = reweight(tmp_path / "x.parquet", by="site", weights="w", mean={"a": 0.2})
    expected = np.average(ROWS["b"], weights=x["w"].values)
    assert_allclose(estimate([0, 1, 0], x).mean.value, expected, rtol=1e-12)


def test_each_group_meets_its_own_views_and_keeps_its_weight(out):
    table = ROWS.assign(site=np.resize(["u", "v", "v"], 400), w=EARLIER)
    table.to_parquet(path := out.with_name("x.parquet"))
    groups = {"u": {"mean": {"a": 0.5}}, "v": {}}
    x = reweight(path, by="site", groups=groups, weights="w", out=out, chunk_rows=150)
    is_u = table["site"] == "u"
    assert_met(ROWS[is_u], x["w"].values[is_u], groups["u"])
    assert_allclose(x["w"].values[is_u].sum(), EARLIER[is_u].sum(), rtol=1e-14)
    assert_allclose(x["w"].values[~is_u], EARLIER[~is_u], rtol=1e-14)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok
    assert_array_equal(rvdask.run(out, overwrite=True)["w"], x["w"])
    alone = estimate([0, 1, 0], reweight(ROWS[is_u], weights=EARLIER[is_u], **groups["u"]))
    assert_allclose(estimate([0, 1, 0], x[is_u.values]).mean.se, alone.mean.se, rtol=1e-9)


def test_a_large_input_gives_the_same_bits_in_any_chunks(out):
    x = np.random.default_rng(0).normal(size=(70_000, 16))
    views = {"mean": {"x0": 0.5}, "corr": {("x1", "x2"): 0.3}}
    first = reweight(da.from_array(x, (9000, 16)), **views, workers=2)
    second = reweight(x, **views, out=out, chunk_rows=25_000, scheduler="synchronous")
    assert_array_equal(first["weights"], second["weights"])
    assert_array_equal(first, x)
    assert_met(first.to_pandas(), first["weights"], views)


def test_each_batch_of_a_tail_sample_meets_the_views(out):
    job = {"k": 2, "tail": 0.99, "loss": [1, 1], "batches": 8, "exact": False, "seed": 1}
    x = rvdask.generate(1024, **job)
    found = reweight(x, mean={"x0": 0.3}, out=out)
    for batch in found.load():
        assert_met(batch.to_pandas(), batch["weights"], {"mean": {"x0": 0.3}})
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok
    chance = estimate([1, 1], out, above=[4]).above[4]
    assert chance.low < stats.norm(0.3, 2**0.5).sf(4) < chance.high < 1.5 * chance.low


@needs("paths")
def test_a_view_of_paths_names_a_time_and_a_variable(out):
    job = {"times": [0.5, 1, 2], "sd": [0.2, 0.1], "names": ["equity", "rate"], "seed": 1}
    x = rvdask.paths(500, **job, out=out)
    views = {"mean": {(2, "equity"): -0.1}, "sd": {"0.5, rate": 0.08}}
    for given, name in (x, "y.zarr"), (out, "z.zarr"), (out, "y.parquet"):
        found = reweight(given, **views, out=(path := out.with_name(name)))
        xr.testing.assert_equal(found.drop_vars("weights"), x)
        assert rvdask.report(path).verdict == "Passed: the moments are exact."
        answer = estimate(lambda rows: rows[:, -1, 0], path).mean
        assert_allclose([answer.value, answer.se], [-0.1, 0], rtol=0, atol=1e-12)
    rate = found.sel(time=0.5, component="rate")
    assert_allclose(np.cov(rate, aweights=found["weights"]), 0.08**2, rtol=1e-12)
    assert rvdask.run(out.with_name("z.zarr"), overwrite=True).shape == x.shape


def test_a_grid_keeps_its_dims(out):
    coords = {"lat": [50.0, 52.5], "lon": [0, 2, 4]}
    values = np.random.default_rng(0).normal(size=(300, 2, 3))
    field = xr.DataArray(values, coords, ("member", "lat", "lon"), "tas", {"units": "K"})
    view = xr.full_like(field[0], 0.1)
    found = reweight(field, mean=view, dim="member", out=out)
    xr.testing.assert_equal(found.drop_vars("weights"), field)
    for x in found, rvdask.open(out):
        assert_allclose(x.weighted(x["weights"].compute()).mean("member"), view, rtol=1e-11)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok


def test_spoilt_weights_or_values_are_flagged(out):
    found = reweight(ROWS, **VIEWS[3])
    assert rvdask.report(found).ok
    for column in "weights", "a":
        spoilt = found.copy()
        spoilt.loc[5, column] += 1e-3
        assert "not exact" in rvdask.report(spoilt).verdict
    ROWS.to_parquet(path := out.with_name("x.parquet"))
    x = reweight(path, **VIEWS[3], out=out).load()
    assert "target" in rvdask.verify(x).checks
    assert rvdask.verify(x).ok
    assert not rvdask.verify(x.assign_coords(weights=x["weights"] + 1e-6)).ok


def test_the_command_states_the_effective_rows(cli, tmp_path):
    ROWS.to_csv(path := tmp_path / "x.csv", index=False)
    (job := tmp_path / "job.toml").write_text(
        'command = "correct"\ninput = "x.csv"\nout = "y.csv"\nmethod = "reweight"\n'
        "mean = {a = 0.5}\ncorr = {a = {b = 0.4}}\n"
    )
    figures, found = cli("run", job, "--json").json, pd.read_csv(tmp_path / "y.csv")
    assert_met(ROWS, found["weights"], {"mean": {"a": 0.5}, "corr": {("a", "b"): 0.4}})
    effective = found["weights"].sum() ** 2 / (found["weights"] ** 2).sum()
    assert_allclose(figures["effective_rows"], effective, rtol=1e-12)
    flags = "--method", "reweight", "--mean", "a=0.5", "--corr", "a,b,0.4"
    said = cli("correct", path, *flags, "-o", tmp_path / "z.csv").out
    assert f" {effective:.0f}\n" in said.partition("effective_rows")[2]


def test_the_error_is_that_of_refitting_with_each_row_a_little_heavier():
    rows, views = ROWS[:80], {"sd": {"a": 0.7}, "ddof": 0}  # The mean of a is free.

    def mean_of_a(earlier):
        return np.average(rows["a"], weights=reweight(rows, weights=earlier, **views)["weights"])

    slopes = (np.array([*map(mean_of_a, 1 + 1e-5 * np.eye(80))]) - mean_of_a(None)) / 1e-5
    found = estimate([1, 0, 0], reweight(rows, **views)).mean
    assert_allclose(found.se, np.linalg.norm(slopes), rtol=0.01)


def test_a_view_has_no_error_and_a_change_of_the_rows_leaves_none_to_state():
    found = reweight(ROWS, mean={"a": 0.5}, sd={"a": 0.9})
    answer = estimate([1, 0, 0], found)
    assert_allclose([answer.mean.value, answer.sd.value], [0.5, 0.9], rtol=1e-12)
    assert answer.mean.se == answer.sd.se == 0
    for changed in found[:300], found.assign(a=found["a"] + 1):
        answer = estimate([1, 0, 0], changed)
        assert np.isnan(answer.mean.se)
        assert "not exactly the rows that were reweighted" in " ".join(str(answer).split())


def test_errors_over_many_runs_of_rows_are_those_of_the_residuals():
    x = np.random.default_rng(0).normal(size=(300_000, 2))
    found = reweight(x, mean={"x0": 0.5})
    w, y = found["weights"].values, x @ [1, 0.3]
    answer = estimate([1, 0.3], found, quantiles=[0.9], shortfall=[0.9], above=[2])
    excess = (y - answer.quantiles[0.9].value).clip(min=0) / 0.1
    for figure, term in (answer.mean, y), (answer.above[2], y > 2), (answer.shortfall[0.9], excess):
        residuals = term - np.polyval(np.polyfit(x[:, 0], term, 1, w=np.sqrt(w)), x[:, 0])
        assert_allclose(figure.se, np.linalg.norm(w * residuals) / w.sum(), rtol=2e-3)


def test_few_effective_rows_are_warned_of():
    with pytest.warns(rvdask.RvdaskWarning, match=r"Only \d+ of the 400 rows") as caught:
        w = reweight(ROWS, mean={"a": 2})["weights"]
    assert f"Only {w.sum() ** 2 / (w**2).sum():.0f} of" in str(caught[0].message)


@pytest.mark.parametrize("labels", [["N", "S"], [1, 2]])
def test_shares_of_categories_are_shown_the_way(labels):
    table = ROWS.assign(region=labels * 200)
    with pytest.raises(InputError, match=r"get_dummies\(table, columns=\['region'\]\)") as refusal:
        reweight(table, mean={"region": dict(zip(labels, [0.3, 0.7], strict=True))})
    means = ast.literal_eval(str(refusal.value).partition("mean=")[2].rstrip("."))
    w = reweight(pd.get_dummies(table, columns=["region"]), mean=means)["weights"]
    assert_allclose(np.average(table["region"] == labels[0], weights=w), 0.3, rtol=1e-12)
