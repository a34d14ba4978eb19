"""What `correct` and `moments` compute. tests/test_correct_inputs.py has the kinds of input."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import COV
from catalog import marked
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, exact_moments, read, snapshot
from scipy.stats import ortho_group

import rvdask
from rvdask import InputError
from rvdask.options import METHODS

MEAN = np.array([1.0, 2, 3])


@pytest.fixture
def x():
    return np.random.default_rng(0).gamma(2, size=(400, 3)) @ [[1, 0.5, 0], [0, 2, 1], [0, 0, 3]]


def rms_move(x, y, sd, weights=None):
    return np.sqrt(np.average((((y - x) / sd) ** 2).mean(axis=1), weights=weights))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ddof", [0, 1])
def test_every_method_is_exact_and_leaves_the_input_alone(x, method, ddof):
    before = x.copy()
    assert_exact(rvdask.correct(x, mean=MEAN, cov=COV, method=method, ddof=ddof), MEAN, COV, ddof)
    assert_array_equal(x, before)


def test_the_papers_uncorrected_matrix_maps_to_its_target(published, out):
    (entry,) = [e for e in published["reproduced"] if e["quantity"] == "corrected_covariance"]
    raw_cov, target = (np.array(entry["parameters"][name]) for name in "KC")
    raw = rvdask.generate(1000, cov=raw_cov, seed=1).values
    rvdask.correct(raw, cov=target, method="tyanev", out=out)
    assert_allclose(np.cov(read(out).T), entry["published"], atol=entry["tolerance"], rtol=0)
    s = xr.open_zarr(out)["transform"].values
    assert_allclose(s.T @ raw_cov @ s, target, atol=1e-13, rtol=0)


def test_corr_alone_keeps_the_means_and_sd(x):
    y = rvdask.correct(x, corr=0.8)
    sd = x.std(axis=0, ddof=1)
    assert_exact(y, x.mean(axis=0), (0.8 + 0.2 * np.eye(3)) * np.outer(sd, sd))


def test_mean_alone_only_shifts(x):
    y = rvdask.correct(x, mean=MEAN)
    assert_allclose(y, x + (MEAN - x.mean(axis=0)), atol=1e-13, rtol=0)


def test_sd_alone_only_stretches_even_a_singular_sample(x):
    x = np.column_stack([x, x[:, 0] - x[:, 1]])
    y = rvdask.correct(x, sd=2)
    assert_allclose(y, x.mean(0) + (x - x.mean(0)) * 2 / x.std(0, ddof=1), atol=1e-13, rtol=0)


def test_a_sample_on_target_stays_put(x):
    y = rvdask.correct(xr.DataArray(x), mean=x.mean(axis=0), cov=np.cov(x.T))
    assert_allclose(y, x, atol=1e-13, rtol=0)
    assert y.attrs["moved"] < 1e-13


def test_nearest_moves_least_and_says_how_far(x):
    sd, results = np.sqrt(np.diag(COV)), {}
    for method in METHODS:
        y = rvdask.correct(xr.DataArray(x), mean=MEAN, cov=COV, method=method)
        results[method] = rms_move(x, y.values, sd)
        assert y.attrs["moved"] == pytest.approx(results[method], rel=1e-12)
    assert min(results, key=results.get) == "nearest"
    # Any other exact sample is a rotation of this one in whitened coordinates.
    y, root = rvdask.correct(x, mean=MEAN, cov=COV), np.linalg.cholesky(COV).T
    for turn in ortho_group.rvs(3, 50, random_state=1):
        other = MEAN + (y - MEAN) @ np.linalg.solve(root, turn @ root)
        assert rms_move(x, other, sd) >= results["nearest"]


@pytest.mark.parametrize("condition", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("method", METHODS)
def test_collinear_samples_end_within_tolerance(condition, method):
    turn = ortho_group.rvs(6, random_state=2)
    x = np.random.default_rng(3).standard_normal((3000, 6)) * np.geomspace(1, condition**-0.5, 6)
    cov = 0.3 + 0.7 * np.eye(6)
    assert_exact(rvdask.correct(x @ turn + 5, mean=0, cov=cov, method=method), 0, cov)


@pytest.mark.parametrize("target", [{"cov": COV}, {"sd": [1, 2, 3]}, {}])
def test_a_sample_far_from_zero_loses_no_digits(x, target):
    far = x + 1e10
    y = rvdask.correct(far, mean=0, **target)
    near = far - 1e10  # Exact in floating point.
    assert_allclose(y, rvdask.correct(near, mean=0, **target), atol=1e-12, rtol=0)


def test_moments_do_not_cancel():
    import dask.array as da

    found = rvdask.moments(da.from_array(1e9 + np.arange(4.0)[:, None], chunks=2))
    assert (found.count, found.mean[0], found.cov[0, 0]) == (4, 1e9 + 1.5, 5 / 3)


def test_a_singular_sample_is_exact_where_its_rank_allows(x):
    x[:, 2] = x[:, 0] + x[:, 1]
    flat = np.array([[1.0, 0, 1], [0, 1, -1], [1, -1, 2]])
    assert_exact(rvdask.correct(x, mean=0, cov=flat), 0, flat)
    with pytest.raises(InputError, match=r"rank 2 .* rank 3.*partial"):
        rvdask.correct(x, cov=COV)


@pytest.mark.parametrize("option", marked([{"skew": 0.5}, {"match": 4}, {"keep": ["x0"]}]))
def test_partial_is_not_advised_where_it_is_refused(x, option):
    x[:, 2] = x[:, 0] + x[:, 1]
    with pytest.raises(InputError, match=r"a target of lower rank\.$"):
        rvdask.correct(x, corr=0.3, **option)


def test_an_unused_key_is_refused_without_advising_a_seed(x):
    with pytest.raises(InputError, match=r"no path has it\. Put it into one, or leave key out"):
        rvdask.correct(x, corr=0.3, key="monday")


def test_a_constant_column_cannot_be_given_a_variance(x):
    x[:, 1] = 0.1
    with pytest.raises(InputError, match=r"rank 2 \('x1' is constant\) .* rank 3"):
        rvdask.correct(x, sd=1)
    assert_array_equal(rvdask.correct(x, corr=0.5)[:, 1], 0.1)


@pytest.mark.parametrize("method", METHODS)
def test_partial_reaches_the_largest_eigenvalues(x, out, method):
    with pytest.warns(UserWarning, match="2 largest eigenvalues, and 93.3%"):
        y = rvdask.correct(x[:3], mean=0, cov=COV, partial=True, method=method, out=out)
    reached = COV * [1, 1, 0]
    assert_allclose(np.cov(y.T), reached, atol=1e-13, rtol=0)
    assert_allclose(xr.open_zarr(out)["target_cov"], reached, atol=1e-13, rtol=0)
    assert rvdask.open(out).attrs["shortfall"] == pytest.approx(1)
    assert rvdask.verify(out).ok


@pytest.mark.parametrize("ddof", [0, 1])
@pytest.mark.parametrize("scale", [1, 1e-300, 1e300])
def test_weights_are_numpys_aweights_at_any_scale(x, out, ddof, scale):
    weights = np.random.default_rng(1).exponential(size=len(x)) * (np.arange(len(x)) % 7 > 0)
    found = rvdask.moments(x, ddof, weights * scale)
    assert_allclose(found.cov, np.cov(x.T, aweights=weights, ddof=ddof), rtol=1e-13)
    y = rvdask.correct(x, mean=MEAN, cov=COV, weights=weights * scale, ddof=ddof, out=out)
    assert_exact(y, MEAN, COV, ddof, weights)
    assert_array_equal(xr.open_zarr(out)["weights"], weights * scale)
    moved = rms_move(x, y, np.sqrt(np.diag(COV)), weights)
    assert rvdask.open(out).attrs["moved"] == pytest.approx(moved, rel=1e-12)
    assert rvdask.verify(out).ok


def test_weights_with_an_index_align_by_label(x):
    frame = pd.DataFrame(x, index=[f"s{i}" for i in range(len(x))])
    weights = pd.Series(np.arange(len(x)) + 1.0, frame.index)
    assert_allclose(
        rvdask.moments(frame, weights=weights[::-1]).cov, np.cov(x.T, aweights=weights), rtol=1e-12
    )
    with pytest.raises(InputError, match="index"):
        rvdask.moments(frame, weights=weights.rename(lambda label: label + "x"))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2, 1, 1], r"index 1\) is -2"),
        ([1, 1, np.nan, 1], r"index 2\), column 'weights'"),
        ([0, 0, 0, 0], "all zero"),
        ([0, 0, 5, 0], "too few rows"),
        ([1, 1], r"shape \(2,\), but .* 4 rows"),
        ("x00", "no column .* Did you mean 'x0'"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(InputError, match=message):
        rvdask.moments(np.arange(8.0).reshape(4, 2), weights=weights)


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        (np.ones((2, 3, 4)), r"shape \(2, 3, 4\)"),
        (np.ones((0, 3)), r"shape \(0, 3\)"),
        (np.ones((1, 3)), "1 complete row,"),
        (np.ones((4, 2), complex), "complex"),
        ([[1, 2], [3]], "equal length"),
        ([[1, 2], [3, "four"], [5, 6]], r"index 1\), column 'x1'"),
        ([[1, 2], [3, 4], [np.inf, np.nan]], r"index 2\), column 'x0', holds inf"),
        (np.ma.masked_equal([[1, 2], [3, 4], [5, -99]], -99), r"index 2\), column 'x1'"),
        (np.array([[1e200, 1], [-1e200, 2], [0, 3]]), "'x0' is too large"),
        (np.ones((2, 6000)), "limit of 5,000"),
        ("absent.csv", "no file"),
        ("absent.zarr", "no (file|store)"),
    ],
)
def test_what_is_no_sample_is_refused(sample, message, out):
    with pytest.raises(InputError, match=message):
        rvdask.correct(sample, mean=0, out=out)
    assert not out.exists()


def test_the_first_gap_is_named_among_many_blocks():
    x = np.random.default_rng(0).random((300_000, 2))
    x[[299_000, 170_001, 170_002], [0, 1, 0]] = np.nan
    with pytest.raises(InputError, match=r"index 170001\), column 'x1'"):
        rvdask.moments(x)


def test_stressed_returns_keep_their_dates_means_and_volatilities(data, cli):
    source = data / "stock_returns.csv"
    ran = cli("correct", source, "--corr", 0.8, "-o", "stressed.csv", "--json")
    before, after = (pd.read_csv(f, dtype=str) for f in (source, "stressed.csv"))
    assert list(after) == list(before)
    assert_array_equal(after["date"], before["date"])
    x, y = (frame.iloc[:, 1:].to_numpy(float) for frame in (before, after))
    sd = x.std(axis=0, ddof=1)
    assert_exact(y, x.mean(axis=0), (0.8 + 0.2 * np.eye(20)) * np.outer(sd, sd))
    assert ran.json["moved"] == pytest.approx(rms_move(x, y, sd))


def test_each_iris_species_gets_an_exact_sample(data):
    for _, flowers in pd.read_csv(data / "iris.csv").groupby("species"):
        x = flowers.iloc[:, :4].to_numpy()
        assert_exact(rvdask.generate(500, like=flowers, seed=1), x.mean(axis=0), np.cov(x.T))


def test_a_changed_input_is_noticed_and_a_moved_one_is_not(x, cli, tmp_path):
    frame = pd.DataFrame(x, columns=list("abc")).assign(tag="old")
    frame.to_csv("in.csv", index=False)
    command = ["--corr", 0.5, "-o", "out.zarr", "--json"]
    assert cli("correct", "in.csv", *command).json["status"] == "written"
    before = snapshot(tmp_path / "out.zarr")
    frame.to_csv("moved.csv", index=False)
    assert cli("correct", "moved.csv", *command).json["status"] == "unchanged"
    for changed in (frame[::-1], frame.assign(tag="new"), frame.assign(a=frame.a.round(12))):
        changed.to_csv("in.csv", index=False)
        refused = cli("correct", "in.csv", *command)
        assert refused.code == 2
        assert "the input has changed" in refused.err
    assert snapshot(tmp_path / "out.zarr") == before


@pytest.mark.parametrize(
    "options",
    [
        {"mean": 1},
        {"sd": "1,2,3", "names": "a,b,c"},
        {"cov": COV[:2, :2], "weights": "x1", "dropna": True},
        {"corr": 0.5, "columns": "x2,x0", "dtype": "float32"},
        {"cov": pd.DataFrame(COV, list("abc"), list("abc"))},
    ],
    ids=str,
)
def test_a_store_mends_itself_from_its_input(x, out, tmp_path, options):
    np.save(tmp_path / "in.npy", x)
    expected = rvdask.correct(tmp_path / "in.npy", **options, out=out, chunk_rows=100).load()
    intact = snapshot(out / "samples/c/0")
    (out / "samples/c/2/0").unlink()
    assert not rvdask.verify(out).ok
    xr.testing.assert_identical(rvdask.run(out, overwrite=True), expected)
    assert snapshot(out / "samples/c/0") == intact


@pytest.mark.parametrize("out", ["in.zarr", "./in.zarr/", "in.zarr/inner.zarr", "link.zarr"])
def test_out_may_not_be_the_input(cli, tmp_path, out):
    rvdask.generate(50, k=2, out="in.zarr")
    (tmp_path / "link.zarr").symlink_to("in.zarr")
    before = snapshot(tmp_path)
    refused = cli("correct", "in.zarr", "--corr", 0.5, "-o", out, "--overwrite")
    assert (refused.code, snapshot(tmp_path)) == (2, before)
    assert "out is the input" in refused.err


def test_an_input_that_changes_between_the_passes_is_not_published(out):
    import dask.array as da

    fickle = da.zeros((50, 2)).map_blocks(lambda b: np.random.default_rng().random(b.shape))
    with pytest.raises(rvdask.StoreError, match="not published"):
        rvdask.correct(fickle, corr=0.5, out=out)


@settings(max_examples=30)
@given(st.integers(1, 8), st.integers(1, 300), st.integers(0, 2**32), st.sampled_from(METHODS))
def test_any_sample_reaches_any_target_of_its_rank(k, spare, seed, method):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-8, 9, (2, k))
    x = (rng.standard_t(3, (k + spare, k)) + rng.normal(0, 100, k)) * units[0]
    root = rng.standard_normal((rng.integers(1, k + 1), k)) * units[1]
    mean, weights = rng.standard_normal(k) * units[1], rng.uniform(0.1, 1, len(x))
    y = rvdask.correct(x, mean=mean, cov=root.T @ root, weights=weights, method=method)
    assert_exact(y, mean, root.T @ root, 1, weights)
    true_cov = exact_moments(x, 1, weights)[1].astype(float)
    sd = np.sqrt(np.diag(true_cov))
    found = rvdask.moments(x, weights=weights).cov
    assert_allclose(found / np.outer(sd, sd), true_cov / np.outer(sd, sd), atol=1e-14, rtol=0)
