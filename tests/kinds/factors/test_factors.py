"""Factor models: what is exact, what is left to chance, and what a store can prove."""

import json
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from kinds.factors.examples import assert_guaranteed, model
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, read
from scipy import stats
from scipy.spatial import distance
from stores import bits, flip

import rvdask
from rvdask import InputError
from rvdask.kinds.factors import FactorModel
from rvdask.pipeline.measure import Measurement


def residuals(x, job):
    m = len(job["factor_cov"])
    return (x - job["mean"] - x[:, :m] @ job["loadings"].T)[:, m:] / job["specific_sd"][m:]


JOBS = {
    "plain": {},
    "the least n": {"n": 5},
    "the least n in pairs": {"n": 8, "antithetic": True},
    "the least n with one stage": {"n": 36, "antithetic": True},
    "a heavy t": {"df": 3, "sampler": "sobol"},
    "t": {"df": 6, "antithetic": True, "ddof": 0},
    "sobol": {"n": 128, "sampler": "sobol", "method": "pca", "flip": "f1", "forced": 2},
    "halton": {"sampler": "halton", "method": "cholesky"},
    "circles": {"sampler": "circles", "forced": 2},
    "float32": {"dtype": "float32", "chunk_rows": 7},
    "batches": {"batches": 2, "exact": True},
    "tail": {"tail": 0.999, "loss": -1, "sampler": "sobol"},
    "the least n with a tail": {"n": 10, "tail": 0.99, "loss": lambda x: x[:, 1] - x[:, 0]},
    "a t with a tail": {"tail": 0.99, "loss": 1, "df": 500},
}
#: The residuals are drawn in strips of 4,096 variables. The other jobs differ in their factors.
IN_TWO_STRIPS = {"plain", "the least n in pairs", "t", "batches", "a t with a tail"}


@pytest.mark.parametrize("name", JOBS)
def test_the_guarantee_holds_and_the_store_tells_its_job(name, out):
    options, k = JOBS[name], 4200 if name in IN_TWO_STRIPS else 300
    job = model(k) | {"n": 72, "seed": 1} | options
    x = rvdask.generate(**job, out=out)
    for batch in read(out).reshape(-1, *x.shape[-2:]):
        assert_guaranteed(batch, job, x.coords.get("weights"))
    assert rvdask.verify(out).ok
    assert_array_equal(rvdask.run(out, out=None, chunk_rows=50, workers=1), x)
    assert not any("component2" in array.dims for array in xr.open_zarr(out).values())


@pytest.mark.parametrize("size", [{"n": 5, "batches": 400}, {"n": 1100, "batches": 2}])
def test_each_batch_is_exact_wherever_it_is_fitted(size, out):
    job = model(2 if size["n"] < 10 else 4000) | size | {"exact": True, "seed": 2}
    x = rvdask.generate(**job, out=out).values
    for batch in x[:: 1 if size["n"] < 10 else -2]:
        assert_guaranteed(batch, job)
    assert rvdask.verify(out).ok


@pytest.mark.parametrize("n", [72, 300])
def test_many_factors_are_fitted_in_several_passes_and_measured_by_mixtures(n, out):
    job = model(4200, np.eye(70)) | {"n": n, "seed": 3}
    assert_guaranteed(rvdask.generate(**job, out=out).values, job)
    assert rvdask.verify(out).max_error < 1e-12


def test_without_residuals_the_whole_covariance_is_exact():
    loadings, singular = model(4)["loadings"], [[1, 1, 0], [1, 1, 0], [0, 0, 4]]
    x = rvdask.generate(4, loadings=loadings, factor_cov=singular, specific_sd=0, mean=1e6, seed=1)
    assert_exact(x, 1e6, loadings @ singular @ loadings.T)


def test_a_perfect_hedge_is_constant():
    job = {"loadings": [[3, -1], [1, 0]], "factor_cov": [[0.1, 0.3], [0.3, 0.9]], "mean": 5}
    assert_array_equal(rvdask.generate(9, **job, specific_sd=[0, 1], seed=1)[:, 0], 5)


def test_the_residuals_correlate_as_chance_has_it():
    job, n = model(6000), 12
    left = residuals(rvdask.generate(n, **job, seed=4).values, job)
    corr = (left[:, ::2] * left[:, 1::2]).sum(axis=0) / (n - 1)
    half = (n - 1 - 3 - 1) / 2  # Each is uniform on the sphere that the mean and factors leave.
    assert stats.kstest(corr, stats.beta(half, half, -1, 2).cdf).pvalue > 0.001
    assert stats.kstest(corr, stats.beta(half + 1.5, half + 1.5, -1, 2).cdf).pvalue < 1e-4


def test_no_two_blocks_or_strips_share_a_stream():
    x = rvdask.generate(64, loadings=0, k=8192, exact=False, seed=1).values
    assert len(np.unique(x)) == x.size
    assert stats.kstest(x[::8].ravel(), "norm").pvalue > 0.001


@pytest.mark.parametrize("exact", [True, False])
def test_with_df_factors_and_residuals_share_their_radius(exact):
    job = model(5, np.eye(3))
    x = rvdask.generate(20_000, **job, df=7, exact=exact, seed=5).values
    squares = (np.c_[x[:, :3], residuals(x, job)] ** 2).sum(axis=1)
    assert stats.kstest(squares * 7 / 5 / 8, stats.f(8, 7).cdf).pvalue > 0.001


def test_sobol_points_go_to_the_factors_and_with_pca_first_to_the_largest():
    loadings = np.vstack([np.eye(2), np.tile([0, 3], (5, 1))])
    job = {"loadings": loadings, "specific_sd": [0, 0, 1, 1, 1, 1, 1], "exact": False, "seed": 1}

    def is_stratified(**options):
        x = rvdask.generate(64, **job, sampler="sobol", **options).values
        return [len(set(cells)) == 64 for cells in (stats.norm.cdf(x[:, :2].T) * 64).astype(int)]

    assert is_stratified() == [True, True]
    assert is_stratified(forced=1) == [True, False]
    assert is_stratified(forced=1, method="pca") == [False, True]


@pytest.mark.parametrize("df", [None, 6])
def test_a_weighted_sample_has_the_tail_of_its_distribution(df):
    job = {"loadings": [[0.5, -0.9], [0.7, -0.8]], "factor_cov": [[1, 0.2], [0.2, 1]]}
    sd = rvdask.read_target(**job).cov.sum() ** 0.5
    x = rvdask.generate(4096, **job, batches=16, exact=False, tail=0.999, loss=1, df=df, seed=1)
    found = rvdask.estimate(1, x, quantiles=[0.999]).quantiles[0.999]
    unit = stats.norm() if df is None else stats.t(df, scale=(1 - 2 / df) ** 0.5)
    assert abs(found.value - sd * unit.ppf(0.999)) < 3 * found.se < 0.015 * found.value


def test_the_far_rows_of_an_aimed_t_have_its_wide_residuals():
    job = {"loadings": [1, 0], "tail": 0.999, "loss": [1, 0], "df": 6, "exact": False, "seed": 1}
    factor, residual = rvdask.generate(4000, **job).values.T
    # Given the factor, a residual is a t with one more degree of freedom, and this scale.
    scaled = residual / np.sqrt((4 + factor**2) / 7)
    assert stats.kstest(scaled[factor > 3], stats.t(7).cdf).pvalue > 0.001


def test_the_one_factor_credit_model_has_vasiceks_quantile():
    k, rho, threshold = 2000, 0.2, stats.norm.ppf(0.01)

    def chance(factor):
        return stats.norm.cdf((threshold + rho**0.5 * factor) / (1 - rho) ** 0.5)

    def defaults(assets):
        return (assets < threshold).sum(axis=1)

    factor, counts = np.linspace(-8, 8, 801), np.arange(280, 310)
    cdf = stats.binom.cdf(counts[:, None], k, chance(factor)) @ stats.norm.pdf(factor) * 0.02
    finite = counts[np.searchsorted(cdf, 0.999)]
    assert 0 < finite - k * chance(stats.norm.ppf(0.999)) < 3
    job = {"loadings": rho**0.5, "k": k, "tail": 0.999, "loss": defaults, "batches": 16, "seed": 1}
    x = rvdask.generate(1024, **job, exact=False)
    found = rvdask.estimate(defaults, x, quantiles=[0.999]).quantiles[0.999]
    assert abs(found.value - finite) < 3 * found.se < 3


def test_the_pilot_aims_20000_variables_whatever_the_seed():
    loadings = np.random.default_rng(0).uniform(0, 0.4, (20_000, 4)) * [1, 0.1, -0.5, 0.7]
    job = {"loadings": loadings, "tail": 0.999, "loss": lambda x: (x < -2.3).sum(axis=1)}
    first, second = (
        json.loads(rvdask.generate(64, **job, seed=seed).rvdask_job)["direction"] for seed in (1, 2)
    )
    assert first == second
    assert distance.cosine(first, -loadings.mean(axis=0)) < 0.01


def test_a_seed_keeps_its_values():
    x = rvdask.generate(100, loadings=0.6, k=5000, seed=1).values
    pinned = [-1.2341007642310593, -0.9405054721055263, -0.36083215977931793]
    assert_allclose(x[[0, 40, 99], [0, 4096, 4999]], pinned, rtol=1e-11)


@pytest.mark.parametrize("m", [3, 70], ids=["every covariance", "mixtures"])
def test_one_wrong_covariance_with_a_factor_is_never_published_or_verified(m, out, monkeypatch):
    """The wrong variable keeps its mean and its variance, so only the factors can show it."""
    fair = FactorModel.transform.func

    def turned(self):
        exposures = fair(self).exposures.copy()
        exposures[:2, -1] = np.array([[1, 1e-9], [-1e-9, 1]]) @ exposures[:2, -1]
        return replace(fair(self), exposures=exposures)

    monkeypatch.setattr(FactorModel, "transform", property(turned))
    job = model(4200, np.eye(m)) | {"n": 80, "seed": 1, "out": out}
    with pytest.raises(InputError, match=r"measured error is .*e-1[01], past"):
        rvdask.generate(**job)
    monkeypatch.setattr(Measurement, "judge", lambda *_: 0.0)
    rvdask.generate(**job)
    assert "miss the target" in rvdask.verify(out).problems[0]


def test_a_damaged_store_is_repaired_from_itself(out):
    rvdask.generate(100, **model(500), seed=1, chunk_rows=30, out=out)
    intact = bits(out)
    flip(out / "samples/c/1/0")
    flip(out / "exposures/c/0/0")
    assert len(rvdask.verify(out).problems) == 2
    rvdask.run(out, overwrite=True)
    assert bits(out) == intact


def test_nothing_is_quadratic_in_k(out):
    k = 20_000
    names = [f"name {i}" for i in range(k)]
    loadings = pd.DataFrame(np.full((k, 2), 0.5), names)
    mean = pd.Series(np.arange(k) / k, names)[::-1]
    rvdask.generate(4, loadings=0.5, k=2, out=out.with_name("small.zarr"))
    tracemalloc.start()
    x = rvdask.generate(8, loadings=loadings, mean=mean, seed=1, out=out)
    assert rvdask.verify(out).ok
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < k * k / 10  # Even booleans would take ten times as much.
    assert_allclose(x.sel(component="name 200").values.mean(), 0.01, rtol=1e-12)


def test_loadings_are_read_and_aligned_by_their_labels(cli):
    Path("b.csv").write_text("Ticker;Market;Size;SD\nA;0,6;0,1;1\nB;1,2;-0,5;2\nC;0,3;0;3\n")
    Path("f.csv").write_text(",Size,Market\nSize,0.25\nMarket,0.1,1\n")
    target = rvdask.read_target(
        loadings="b.csv", factor_cov="f.csv", mean={"C": 3, "A": 1, "B": 2}, columns="B,A"
    )
    assert (target.names, target.factor_names, target.rank) == (("B", "A"), ("Market", "Size"), 2)
    assert_array_equal(target.mean, [2, 1])
    assert_allclose(target.cov, [[4, 0.6895], [0.6895, 1]], rtol=1e-14)
    checked = cli("check", "--loadings", "b.csv", "--factor-cov", "f.csv")
    assert "valid: 3 variables on 2 factors, rank 3" in checked.out
    invalid = cli("check", "--loadings", "b.csv", "--sd", 1, "--json")
    assert (invalid.code, invalid.json["valid"]) == (1, False)


@pytest.mark.parametrize(
    "loadings", [[0.6, 0.8], "0.6,0.8", "0.6;0.8", {"a": 0.6, "b": 0.8}, pd.Series([0.6, 0.8])]
)
def test_a_vector_is_one_factor(loadings):
    assert_allclose(rvdask.read_target(loadings=loadings).specific_sd, [0.8, 0.6], rtol=1e-14)


@pytest.mark.parametrize("given", [{"x4": 2.0, "x6": -1.0}, {"x0": -3.0, "x5": 0.0}])
def test_given_agrees_with_the_dense_model(given):
    job = model(5)
    dense = rvdask.read_target(mean=job["mean"], cov=rvdask.read_target(**job).cov, given=given)
    target = rvdask.read_target(**job, given=given)
    assert_allclose(target.mean, dense.mean, rtol=1e-12, atol=1e-14)
    assert_allclose(target.cov, dense.cov, rtol=1e-12, atol=1e-14)


def test_a_factor_may_be_given(out):
    x = rvdask.generate(50, loadings=[0.6, 0.8], given={"f0": -3}, seed=1, out=out).values
    assert_allclose(x.mean(axis=0), [-1.8, -2.4], rtol=1e-12)
    assert_allclose(x.std(axis=0, ddof=1), [0.8, 0.6], rtol=1e-12)
    assert rvdask.verify(out).ok


@pytest.mark.parametrize(
    "options", [{}, {"df": 3}, {"n": 40}, {"exact": False}, {"tail": 0.99, "loss": 1}], ids=str
)
def test_a_report_passes_a_valid_sample(options, out):
    x = rvdask.generate(**model(300) | {"n": 1500, "seed": 1} | options, out=out)
    for sample in (out, x):
        assert "Flagged" not in str(rvdask.report(sample))


def test_a_report_judges_any_sample_by_given_loadings():
    x = rvdask.generate(400, loadings=0.6, k=5100, seed=1).values
    labelled = {f"name {i}": 0.6 for i in range(5100)}
    assert "Flagged" not in str(rvdask.report(x, loadings=labelled))
    with pytest.raises(InputError, match="labels of loadings do not match"):
        rvdask.report(x[:, :300], loadings=labelled)
    assert "Flagged" in str(rvdask.report(x, loadings=0.8, k=5100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loadings": [0.5, 1.1, 2]}, "'x1' explain a variance of 1.21,.* So do those of 1 more"),
        ({"sd": [1, 0.1, 1]}, "'x1' explain.*multiply standardised ones by sd"),
        ({"sd": 1, "specific_sd": 1}, "sd does not apply with specific_sd"),
        ({"specific_sd": [1, -1, 1]}, "specific_sd of 'x1' is -1"),
        ({"mean": [1, 2]}, "mean has 2 variables, but loadings has 3"),
        ({"loadings": {"a": 0.1, "b": 0.2}, "mean": {"a": 1, "c": 2}}, "lacks 'b', and has 'c'"),
        ({"factor_cov": np.eye(3)}, "factor_cov has 3 variables, but a row of loadings has 2"),
        ({"factor_cov": [[1, 2], [2, 1]]}, "factor_cov: The matrix is not positive semidefinite"),
        ({"loadings": [[0.1, np.nan]] * 3}, "not a finite number"),
        ({"loadings": [1e200, 1], "specific_sd": 1}, "common sd of 'x0' is inf"),
        ({"loadings": 0.5}, "Give k"),
        ({"loadings": 0.5, "k": 10**12}, "limit of 1,048,576"),
        ({"loadings": np.zeros((2, 6000))}, "transposed"),
        ({"loadings": None, "specific_sd": 1}, "loadings is missing"),
        ({"n": 3}, "The least that works is n=4"),
        ({"n": 4, "antithetic": True}, "The least that works is n=6"),
        ({"sampler": "sobol", "forced": 3}, "more than the number of factors"),
        ({"sampler": "direct"}, "draws only normal rows with a full covariance"),
        ({"method": "tyanev"}, "does not apply to a factor model"),
        ({"cov": np.eye(3)}, "cov does not apply to a factor model"),
        ({"tail": 0.99, "loss": [1, -1, 0]}, "loss does not vary"),
        ({"tail": 0.99, "loss": 1, "n": 7}, "Use n=8"),
        ({"partial": True}, "partial does not apply to a factor model"),
        ({"given": {"y": 1}}, "given names 'y'"),
        ({"df": 2.9}, "needs a df of at least 3"),
        ({"loadings": None, "k": 5001}, "as loadings.*with paths"),
    ],
)
def test_bad_input_is_refused_before_any_work(options, message, out):
    with pytest.raises(InputError, match=message):
        rvdask.generate(**{"n": 100, "loadings": [[0.5, 0.1]] * 3} | options, out=out)
    assert not out.exists()


def test_a_copy_is_held_to_its_given_values(out, tmp_path):
    rvdask.generate(50, loadings=[0.5, 0.4, 0.3], given={"x0": 1}, seed=1, out=out)
    copy = xr.open_zarr(out).load().drop_encoding()
    copy.samples.values[3, 0] = 2
    copy.to_netcdf(tmp_path / "copy.nc")
    assert not rvdask.verify(tmp_path / "copy.nc").ok


@pytest.mark.parametrize("df", [3, 6])
def test_an_exact_t_keeps_the_ranks_and_quartiles_of_a_plain_one(df):
    job = {"loadings": [0.6, 0.6, 0], "df": df, "batches": 200, "seed": 1}

    def spreads(exact):
        x = rvdask.generate(2048, **job, exact=exact).values
        ranks = stats.zscore(stats.rankdata(x, axis=1), axis=1)
        misses = np.quantile(x, 0.75, axis=1) - stats.t.ppf(0.75, df) * np.sqrt(1 - 2 / df)
        return np.sqrt(
            [np.mean(np.mean(ranks[..., 0] * ranks[..., 2], 1) ** 2), np.mean(misses**2)]
        )

    assert (spreads(True) < 1.15 * spreads(False)).all()
