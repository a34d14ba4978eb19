"""xarray's arrays of any dims: their grids reach results, stores, recipes, estimates and pages."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import rvdask
from rvdask import InputError


def ensemble(members=8, lat=4, lon=5):
    """Members on a grid, with a masked cell and a constant one."""
    values = 280 + np.random.default_rng(0).normal(size=(members, lat, lon)).cumsum(axis=2)
    values[:, 0, 1], values[:, 1, 0] = np.nan, 271.35
    coords = {
        "lat": ("lat", np.linspace(40, 60, lat), {"units": "degrees_north"}),
        "lon": np.arange(lon) * 2,
        "area": (("lat", "lon"), np.arange(lat * lon, dtype=float).reshape(lat, lon)),
    }
    return xr.DataArray(values, coords, ("member", "lat", "lon"), "tas", {"units": "K"})


def flow():
    values = np.random.default_rng(1).gamma(3, size=(40, 3))
    coords = {
        "time": ("time", pd.date_range("2020-01-01", periods=40), {"long_name": "Day"}),
        "station": [101, 205, 307],
        "river": ("station", np.array(["Elbe", "Oder", "Spree"], object)),
    }
    return xr.DataArray(values, coords, ("time", "station"), "flow", {"units": "m3/s"})


def cov_of(array, dim):
    rows = array.transpose(dim, ...).values.reshape(array.sizes[dim], -1)
    return np.cov(rows, rowvar=False)


def assert_like(drawn, members):
    assert drawn.dims == ("sample", *members.dims[1:])
    assert drawn.attrs["units"] == members.attrs["units"]
    for name in set(members.coords) - {"member"}:
        xr.testing.assert_identical(drawn[name], members[name])
    assert_allclose(drawn.values.mean(axis=0), members.values.mean(axis=0), rtol=1e-13)
    assert_allclose(cov_of(drawn, "sample"), cov_of(members, "member"), atol=1e-11, rtol=0)


def test_a_corrected_store_keeps_dims_coordinates_and_units(tmp_path):
    given, source, out = flow(), tmp_path / "in.zarr", tmp_path / "out.zarr"
    moved = rvdask.correct(given, mean=5, sd=2, out=out)
    given.to_dataset().to_zarr(source, consolidated=False)
    from_path = rvdask.correct(source, mean=5, sd=2)
    plain = xr.open_zarr(out)["samples"]
    assert plain.attrs["long_name"] == "flow"
    for found in moved, from_path, rvdask.open(out), rvdask.open(out, chunks=None), plain:
        assert found.dims == given.dims
        assert found.name == ("samples" if found is plain else "flow")
        assert found.attrs["units"] == "m3/s"
        assert found.time.attrs["long_name"] == "Day"
        for name in given.coords:
            assert (found[name].values == given[name].values).all()
        assert_allclose(found.mean("time"), 5, rtol=1e-10)
        assert_allclose(found.std("time", ddof=1), 2, rtol=1e-10)
    assert rvdask.verify(out).ok


@pytest.mark.parametrize("out", [None, "x.zarr", "x.rvd"])
def test_more_members_like_an_ensemble(out, tmp_path):
    members, out = ensemble(), out and tmp_path / out
    job = {"like": members, "dim": "member", "seed": 1, "out": out, "chunk_rows": 16}
    drawn = rvdask.generate(40, **job)
    assert drawn.name == "tas"
    assert_like(drawn, members)
    assert_allclose(
        rvdask.moments(drawn).cov, rvdask.moments(members, dim="member").cov, atol=1e-11, rtol=0
    )
    if out:
        xr.testing.assert_identical(rvdask.open(out), drawn)
        xr.testing.assert_identical(rvdask.generate(40, **job), drawn)
        assert rvdask.verify(out).ok
        with pytest.raises(InputError, match="coordinates or attributes differ"):
            rvdask.generate(40, **job | {"like": members.assign_attrs(units="degC")})


def test_a_store_is_a_grid_to_xarray_and_is_repaired_from_its_record(tmp_path):
    members, out = ensemble(), tmp_path / "x.zarr"
    rvdask.generate(40, like=members, dim="member", seed=1, out=out)
    (out / "samples/c/0/0/0").unlink()
    assert not rvdask.verify(out).ok
    rvdask.run(out, overwrite=True)
    assert_like(xr.open_zarr(out)["samples"], members)


def test_a_wide_ensemble_needs_no_covariance_matrix():
    members = ensemble(6, 60, 100)
    measured = rvdask.moments(members, dim="member")
    assert_allclose(
        measured.to_xarray().sel(statistic="sd"), members.values.std(0, ddof=1), atol=1e-12, rtol=0
    )
    for like in measured, rvdask.Distribution(like=members, dim="member"):
        drawn = rvdask.generate(12, like=like, seed=1)
        assert_like(drawn[:, ::12, :20], members[:, ::12, :20])
    with pytest.raises(InputError, match="5,999 cells"):
        rvdask.correct(members, dim="member", mean=0)


def test_weighted_members():
    members, weights = ensemble(), np.arange(8.0)
    drawn = rvdask.generate(30, like=members, dim="member", weights=weights, seed=1)
    wanted = np.cov(members.values.reshape(8, -1), rowvar=False, aweights=weights)
    assert_allclose(cov_of(drawn, "sample"), wanted, atol=1e-11, rtol=0)


@pytest.mark.parametrize("count", [8, 30])
def test_mean_and_sd_go_by_their_labels(count):
    members = ensemble(count)
    mean, sd = members.mean("member") + 2, 3 * members.std("member", ddof=1).round(9)
    target = {"mean": mean.T[::-1], "sd": sd[::-1]}
    drawn = rvdask.generate(40, like=members, dim="member", seed=1, **target)
    moved = rvdask.correct(members.transpose("lat", "member", "lon"), dim="member", **target)
    alone = rvdask.generate(40, mean=mean, sd=target["sd"], seed=1)
    assert moved.dims == ("lat", "member", "lon")
    for found, dim in (drawn, "sample"), (moved, "member"), (alone, "sample"):
        assert_allclose(found.mean(dim), mean, rtol=1e-10)
        assert_allclose(found.compute().std(dim, ddof=1), sd, atol=1e-10, rtol=0)
    with pytest.raises(InputError, match="mean has no number for 5 of the grid's cells"):
        rvdask.generate(40, like=members, dim="member", mean=mean[:3])


def test_a_dataset_of_several_fields(tmp_path):
    tas = ensemble()
    given = xr.Dataset(
        {
            "tas": tas,
            "pr": (tas[:, 2] ** 2 / 1e4).drop_vars(["lat", "area"]).assign_attrs(units="mm"),
        },
        attrs={"title": "Run 1"},
    ).assign(height=tas.area)
    drawn = rvdask.generate(30, like=given, dim="member", seed=1, out=tmp_path / "x.zarr")
    assert (list(drawn), drawn.attrs) == (["tas", "pr"], given.attrs)
    assert_like(drawn.tas, given.tas)
    assert_like(drawn.pr, given.pr)
    across = xr.cov(drawn.tas[:, 3, 3], drawn.pr[:, 1], "sample")
    assert_allclose(across, xr.cov(tas[:, 3, 3], given.pr[:, 1], "member"), rtol=1e-10)
    moved = rvdask.correct(given, dim="member", mean=given[["tas", "pr"]].mean("member") + 1)
    xr.testing.assert_allclose(moved[["tas", "pr"]], given[["tas", "pr"]] + 1, rtol=1e-10, atol=0)
    found = rvdask.estimate(lambda x: x["pr"][:, 0], drawn)
    assert found.mean.value == pytest.approx(float(given.pr[:, 0].mean()))


@pytest.mark.parametrize(
    "dims", [("member", "lat", "lon"), ("station", "time"), ("time", "member"), ("lat", "lon")]
)
def test_a_doubtful_dim_is_asked_for(dims):
    given = xr.DataArray(np.random.default_rng(0).normal(size=(4,) * len(dims)), dims=dims)
    with pytest.raises(InputError, match="dim='member'"):
        rvdask.moments(given)


def test_a_cell_that_is_missing_in_some_rows_is_not_masked():
    members = ensemble()
    members[0, 2, 2] = np.nan
    with pytest.raises(InputError, match="dropna"):
        rvdask.generate(30, like=members, dim="member")
    assert_like(rvdask.generate(30, like=members, dim="member", dropna=True), members[1:])


def test_a_model_gets_the_grid_and_its_outputs_get_the_labels():
    members = ensemble()
    wanted, weights = members.mean("member"), members.area.T
    for over, more in [
        (members, {"dim": "member"}),
        (rvdask.Distribution(like=members, dim="member"), {"seed": 1, "max_calls": 2048}),
    ]:
        found = rvdask.estimate(lambda x: {"map": x - 273, "cell": x[:, 2, 3]}, over, **more)
        xr.testing.assert_allclose(found["map"].mean.value, wanted - 273, atol=0.02, rtol=0)
        assert found["map"].to_dict()["mean"]["value"][0][1] is None
        assert found["cell"].mean.value == pytest.approx(float(wanted[2, 3]), abs=0.02)
        total = rvdask.estimate(weights, over, **more).mean.value
        assert total == pytest.approx(float((wanted * weights).sum()), rel=1e-4)


def test_a_report_shows_the_grid_and_its_maps():
    members = ensemble()
    found = rvdask.report(rvdask.generate(200, like=members, dim="member", seed=1))
    page = found.to_html()
    assert found.ok
    assert "tas [K] on lat (4), lon (5); 1 cell masked" in page
    assert page.count("A figure of each cell") == 2
    sd = members.values.std(axis=0, ddof=1)
    assert_allclose(found._judged.maps.figures["sd"], sd[~np.isnan(sd)], atol=1e-11, rtol=0)


def test_groups_of_rows_keep_the_grid(tmp_path):
    given, out = flow().assign_coords(season=("time", list("ab") * 20)), tmp_path / "x.zarr"
    rvdask.correct(given, by="season", mean=0, out=out)
    moved = rvdask.open(out)
    assert (moved.name, moved.dims) == (given.name, given.dims)
    assert_allclose(moved.compute().groupby("season").mean(), 0, atol=1e-12, rtol=0)
    assert list(rvdask.report(out).to_dict()["groups"]) == ["a", "b"]


def test_netcdf_files_and_a_transposed_target(tmp_path):
    members, mean = ensemble(30), ensemble().mean("member").T[::-1]
    members.to_netcdf(like := tmp_path / "like.nc")
    mean.to_netcdf(path := tmp_path / "mean.nc")
    drawn = rvdask.generate(40, like=like, dim="member", mean=path, seed=1)
    assert_allclose(drawn.mean("sample"), ensemble().mean("member"), rtol=1e-10)
    assert rvdask.generate(40, mean=path, seed=1).dims == ("sample", "lon", "lat")
    moved = rvdask.correct(2 * members, dim="member", like=members.transpose(..., "lat"))
    assert_allclose(cov_of(moved, "member"), cov_of(members, "member"), atol=1e-11, rtol=0)
