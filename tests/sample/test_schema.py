"""What a sample is, apart from its values, survives what users do to it, or is missed."""

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from catalog import gather, needs
from consumers import assert_same, estimated, measured, reported
from numpy.testing import assert_allclose

from rvdask import InputError, correct, estimate, generate, moments, report

pytestmark = pytest.mark.filterwarnings("ignore::rvdask.RvdaskWarning")  # The samples are small.


EXAMPLES = gather("EXAMPLES")
TABLE = EXAMPLES["weighted correction"].options["x"]


def make(name, **more):
    return EXAMPLES[name].make(**more)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_moments_of_a_table_of_batches_are_those_of_all_its_rows(suffix, tmp_path):
    x = make("tail batches", out=(path := tmp_path / f"x.{suffix}"))
    expected = np.cov(x.values.reshape(-1, 2).T, aweights=x["weights"].values.ravel())
    assert_allclose(moments(path).cov, expected, rtol=1e-10)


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


@needs("paths")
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
