"""Term structures, starts, speeds of reversion, prices and t paths."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from kinds.paths.examples import ECONOMY, true_moments, worst_error, worst_process_error
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rvdask
from rvdask import InputError

JOBS = Path(__file__).parents[3] / "jobs"
TIMES = np.array([0.25, 0.3, 1, 1.7, 2, 3, 4.5, 6, 6.5, 8, 9])
VOLS = {"time": [1, 3], "a": [0.3, 0.2], "b": [0.1, 0.4]}


def draw(n=20, **options):
    return rvdask.paths(n, seed=1, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n": 10},
        {"sampler": "sobol", "ddof": 0},
        {"sampler": "halton", "antithetic": True},
        {"sampler": "systematic", "dtype": "float32"},
        {"sampler": "circles", "times": np.linspace(0, 9, 70)},
        {"times": [5]},
        {"corr": 1},
        {"corr": 1, "autocorr": [1, 1, 0.5]},
        {"autocorr": 0.7, "geometric": True, "start": 2},
        {
            "sd": {"time": [1, 2, 9], "equity": [0, 0.3, 0], "rate": [1, 0, 1], "inflation": 0},
            "autocorr": 1,
        },
        {"sd": {"time": [0.3, 1, 3, 9], "sd": [0, 0.3, 0, 0.1]}, "autocorr": 1, "corr": -0.5},
        {"geometric": False, "df": 5},
        {"geometric": False, "df": 3, "n": 400},
        {"geometric": False, "df": 4, "n": 512, "sampler": "sobol", "antithetic": True},
    ],
    ids=str,
)
def test_every_time_and_step_has_the_moments_of_the_differential_equation(options):
    job = ECONOMY | {"n": 64, "times": TIMES} | options
    x = draw(**job)
    assert worst_process_error(x, job) <= x.tolerance < (1e-4 if "dtype" in job else 3e-12)
    assert (found := rvdask.report(x)).ok, found.verdict


def test_each_batch_of_prices_is_a_martingale():
    job = ECONOMY | {"times": TIMES}
    for batch in draw(**job, batches=3, exact=True):
        assert worst_process_error(batch, job) <= 1e-12


@pytest.mark.parametrize("exact", [True, False])
def test_distant_times_have_the_right_covariance(exact):
    job = ECONOMY | {"times": TIMES, "geometric": False}
    x = draw(4096, **job, exact=exact, sampler="sobol").values
    covs = [cov for _, cov, _ in true_moments(**job, k=3)]
    for s, t in (0, 10), (2, 5), (4, 9), (6, 7):
        expected = covs[s] * np.power(job["autocorr"], TIMES[t] - TIMES[s])
        scale = np.sqrt(np.outer(np.diag(covs[s]), np.diag(covs[t])))
        assert np.abs((np.cov(x[:, s].T, x[:, t].T)[:3, 3:] - expected) / scale).max() < 0.02


@pytest.mark.parametrize("autocorr", [[0.9, 0.5], [0, 0.8], [-0.6, 0.5]])
def test_variables_without_a_start_are_stationary(autocorr):
    x = draw(times=[-3, -2, 1, 2], mean=[1, 2], sd=[2, 3], corr=0.5, autocorr=autocorr).values
    a, b = autocorr
    if a > 0:
        weakened = 2 * np.sqrt(np.log(a) * np.log(b)) / -np.log(a * b)
    else:  # An autoregression has its shocks once in each unit of time.
        weakened = np.sqrt((1 - a**2) * (1 - b**2)) / (1 - a * b)
    cov = np.array([[4, 3 * weakened], [3 * weakened, 9]])
    assert_allclose(x.mean(axis=0), [[1, 2]] * 4, rtol=1e-12)
    assert_allclose(
        np.cov(x[:, 1].T, x[:, 2].T)[:2],
        np.c_[cov, cov * np.power(autocorr, 3)],
        rtol=0,
        atol=1e-11,
    )


def test_a_start_may_name_only_some_variables(out):
    job = {"names": ["a", "b", "c"], "autocorr": {"c": 0.5, "b": 0.5}, "start": {"b": 4}}
    x = draw(times=2, **job, out=out)
    assert_allclose(x.mean("sample"), [[0, 2, 0], [0, 1, 0]], rtol=0, atol=1e-12)
    assert_allclose(x.var("sample", ddof=1), [[1, 3 / 4, 1], [2, 15 / 16, 1]], rtol=1e-12)
    assert_array_equal(rvdask.run(out, out=None), x)


def test_paths_become_brownian_as_autocorr_nears_1():
    brownian = draw(times=TIMES, sd=[1, 2], corr=0.5)
    for speed in 1e-5, 1e-12:
        autocorr = np.exp(-speed)
        sd = [1, 2 / np.sqrt(-2 * np.log(autocorr))]
        x = draw(times=TIMES, sd=sd, corr=0.5, autocorr=[1, autocorr], start=0)
        assert np.abs(x - brownian).max() < 200 * speed


def test_thousands_of_periods_lose_no_digits():
    sd = np.random.default_rng(1).uniform(0.5, 2, (5000, 2))
    x = draw(8, times=5000, sd=sd, mean=sd / 1000, corr=0.3)
    assert_allclose(
        x.var("sample", ddof=1), np.cumsum(sd.astype(np.longdouble) ** 2, 0), rtol=1e-12
    )
    assert_allclose(x.mean("sample"), np.cumsum(sd, 0) / 1000, rtol=0, atol=1e-11)


def test_the_scenario_set_passes_the_martingale_test_and_has_vasiceks_moments():
    x, t = rvdask.run(JOBS / "scenarios.toml", out=None).load(), np.arange(1, 51)
    assert x.shape == (10_000, 50, 3)
    discounts = np.exp(-np.cumsum(np.repeat([0.02, 0.028, 0.033], [2, 8, 40])))
    equity, rate = x.sel(component="equity"), x.sel(component="rate")
    assert_allclose(discounts * equity.mean("sample"), 100, rtol=1e-12)
    vols = np.repeat([0.22, 0.2, 0.18, 0.17, 0.16, 0.15], [1, 1, 3, 5, 10, 30])
    assert_allclose(np.log(equity).var("sample", ddof=1), np.cumsum(vols**2), rtol=1e-12)
    assert_allclose(rate.mean("sample"), 0.035 - 0.015 * 0.85**t, rtol=1e-12)
    assert_allclose(rate.var("sample", ddof=1), 0.015**2 * (1 - 0.85 ** (2 * t)), rtol=1e-12)


def bond_and_call(paths):
    """Return a ten-year bond and a call at 120, for the yearly paths of scenarios.toml.

    The bond's discount is its mean given the yearly rates, so the steps add no error.
    """
    speed, rates = -np.log(0.85), np.insert(paths[:, :10, 1], 0, 0.02, axis=1) - 0.035
    weight = np.tanh(speed / 2) / speed
    integral = 10 * 0.035 + weight * (rates[:, 1:] + rates[:, :-1]).sum(axis=1)
    variance = 10 * 2 * 0.015**2 * (1 - 2 * weight) / speed
    call = np.exp(-0.264) * (paths[:, 9, 0] - 120).clip(min=0)
    return {"bond": np.exp(variance / 2 - integral), "call": call}


def closed_forms():
    speed = -np.log(0.85)
    b, vol2 = (1 - 0.85**10) / speed, 2 * speed * 0.015**2
    vasicek = (0.035 - vol2 / (2 * speed**2)) * (b - 10) - vol2 * b**2 / (4 * speed) - b * 0.02
    sd = np.sqrt(0.22**2 + 0.2**2 + 3 * 0.18**2 + 5 * 0.17**2)
    d = (np.log(100 / 120) + 0.264) / sd + sd / 2
    call = 100 * stats.norm.cdf(d) - 120 * np.exp(-0.264) * stats.norm.cdf(d - sd)
    return {"bond": np.exp(vasicek), "call": call}


def test_a_bond_and_a_call_match_their_closed_forms_within_their_intervals():
    def covers(found):
        return [
            found[name].mean.low <= v <= found[name].mean.high for name, v in closed_forms().items()
        ]

    x = rvdask.run(JOBS / "scenarios.toml", out=None)
    assert all(covers(rvdask.estimate(bond_and_call, x, confidence=0.999)))
    job = json.loads(x.rvdask_job)
    stated = {name: job[name] for name in ECONOMY}
    economy = rvdask.Distribution(**stated, times=10)
    found = [rvdask.estimate(bond_and_call, economy, max_calls=2048, seed=s) for s in range(20)]
    assert np.mean([covers(each) for each in found], axis=0).min() >= 0.8
    assert all(each["call"].mean.high - each["call"].mean.low < 2 for each in found)


def test_prices_that_are_not_exact_have_the_right_drift():
    x = draw(4096, times=[1, 4], mean=0.05, sd=0.3, geometric=True, exact=False, antithetic=True)
    assert_allclose(np.log(x).mean("sample").squeeze(), [0.005, 0.02], rtol=1e-12)


def test_t_paths_are_t_at_every_time_and_share_one_scale():
    x = draw(4000, times=40, df=5)
    assert worst_error(x, 0, 1) <= x.tolerance
    assert stats.kstest(x[:, 8, 0] / 3, stats.t(5, scale=0.6**0.5).cdf).pvalue > 1e-3
    squares = (np.diff(x[..., 0], prepend=0) ** 2).mean(axis=1)
    assert stats.kstest(squares / 0.6, stats.f(40, 5).cdf).pvalue > 1e-3
    assert not rvdask.report(x.copy(data=draw(4000, times=40).values)).ok


def test_wild_t_paths_do_not_spoil_the_ranks_and_quantiles_of_the_others():
    def errors(exact):
        x = draw(512, times=3, k=2, df=3, batches=100, exact=exact).values[:, :, 0]
        ranks, levels = stats.zscore(stats.rankdata(x, axis=1), axis=1), [0.01, 0.25]
        misses = np.quantile(x, levels, axis=1).T - stats.t.ppf(levels, 3) / np.sqrt(3)
        return np.sqrt([np.mean(ranks.prod(axis=2).mean(axis=1) ** 2), *(misses**2).mean((0, 1))])

    assert (errors(True) < errors(False)).all()


@pytest.mark.parametrize(("n", "batches"), [(40, 30), (50_000, 2)])
def test_heavy_tailed_batches_are_exact_in_any_chunks(n, batches, out):
    job = {"times": 12, "df": 3, "batches": batches, "exact": True}
    x = draw(n, **job, chunk_rows=7 * n if n < 100 else 9_999, out=out)
    assert worst_error(x[-1], 0, 1) <= x.tolerance
    assert_array_equal(draw(n, **job), x)


@pytest.mark.parametrize(
    "sd",
    [
        pd.DataFrame(VOLS)[::-1],
        pd.DataFrame(VOLS).set_index("time")[["b", "a"]],
        pd.DataFrame(VOLS).set_index("time").to_xarray().to_dataarray("asset"),
        pd.DataFrame(VOLS).set_index("time").to_xarray(),
        "Time (years);b;a\n1;10%;30%\n3;40%;20%\n",
        "time,1,3\na,0.3,0.2\nb,0.1,0.4\n",
        "time,a,b\n1,0.3,0.1\n2,0.2,0.4\n3,0.2,0.4\n",
        [[0.3, 0.1], [0.2, 0.4], [0.2, 0.4]],
        {"b": [0.1, 0.4, 0.4], "a": [0.3, 0.2, 0.2]},
    ],
    ids=lambda sd: type(sd).__name__,
)
def test_a_term_structure_is_read_in_any_form(sd):
    x = draw(times=3, sd=sd, names=["a", "b"])
    assert_allclose(x.var("sample", ddof=1).T, [[0.09, 0.13, 0.17], [0.01, 0.17, 0.33]], rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"times": 3, "sd": [1, 2, 3], "k": 1},
        {"times": 3, "sd": [1, 2, 3], "start": [0]},
        {"times": 3, "sd": [[1], [2], [3]], "k": 2},
        {"sd": pd.Series([1, 2, 3], pd.Index([1, 2, 3], name="time"))},
        {"sd": "time,mean,vol\n1,0,1\n2,0,2\n3,0,3", "k": 2},
        {"times": np.arange(1, 4) * 0.1 * 10, "sd": {"time": [1, 2, 3], "x": [1, 2, 3]}},
    ],
    ids=str,
)
def test_one_column_holds_for_every_variable(options):
    x = draw(**options)
    assert_allclose(x.var("sample", ddof=1).T, [[1, 5, 14]] * options.get("k", 1), rtol=1e-12)


@pytest.mark.parametrize(
    "shown", [{"k": 3}, {"corr": 0.2}, {"corr": np.eye(3)}, {"start": [0] * 3}]
)
def test_a_vector_is_of_variables_if_anything_else_shows_them(shown):
    x = draw(times=3, sd=[1, 2, 3], **shown)
    assert_allclose(x[:, 0].std("sample", ddof=1), [1, 2, 3], rtol=1e-12)


def test_without_times_they_are_those_of_the_tables():
    assert_array_equal(draw(sd=VOLS, mean={"time": [2, 3], "mean": [0, 1]}).time, [1, 2, 3])


def test_a_files_index_may_be_its_times(tmp_path):
    table = pd.DataFrame(VOLS).set_index("time")
    table.to_parquet(tmp_path / "sd.parquet")
    table.to_xarray().to_dataarray("asset", name="sd").to_netcdf(tmp_path / "sd.nc")
    for file in "sd.parquet", "sd.nc":
        xr.testing.assert_equal(draw(sd=tmp_path / file), draw(sd=VOLS))


def test_a_distribution_keeps_its_term_structure_at_other_times():
    x = draw(like=rvdask.Distribution(times=1, sd=VOLS), times=[0.5, 2])
    assert_allclose(x.var("sample", ddof=1).T, [[0.045, 0.13], [0.005, 0.17]], rtol=1e-12)


def test_an_option_beside_a_distribution_changes_only_the_variables_that_it_names():
    economy = rvdask.Distribution(**ECONOMY, times=TIMES)
    x = draw(like=economy, start={"rate": 0.07}, autocorr=pd.Series({"inflation": 0.3}))
    stressed = ECONOMY | {"start": [100, 0.07, 0.04], "autocorr": [1, 0.85, 0.3]}
    assert worst_process_error(x, stressed) <= x.tolerance
    for name in "mean", "sd":
        with pytest.raises(InputError, match="whole term structure, but lacks 'rate', 'inflation'"):
            draw(like=economy, **{name: {"equity": 0.1}})


@pytest.mark.parametrize(
    "sd",
    [
        "time,sd\n1,0.3\n2,0.2",
        "Time (years),sd\n0.5,30%\n1,20%",
        "time,1,5\nsd,0.3,0.2",
        VOLS,
        pd.DataFrame(VOLS).set_index("time")["a"],
        pd.DataFrame(VOLS).set_index("time")[["a"]],
        pd.DataFrame(VOLS).set_index("time")["a"].to_xarray(),
    ],
    ids=lambda sd: type(sd).__name__,
)
def test_a_term_structure_is_never_read_as_a_vector_of_variables(sd):
    with pytest.raises(InputError, match=r"a term structure.*give times too"):
        rvdask.Distribution(sd=sd)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"sd": "time,age\n3,4"}, ("time", "age")),
        ({"sd": pd.DataFrame({"time": [1, 2], "age": [3, 5]}).describe()}, ("time", "age")),
        ({"sd": "time,sd\nbefore,3\nafter,4"}, ("before", "after")),
    ],
)
def test_a_distribution_may_have_a_variable_called_time(options, names):
    assert rvdask.Distribution(**options).target.names == names


def test_generate_takes_times_as_the_names_of_repeated_measures():
    x = rvdask.generate(10, sd="time,sd\n6,3\n12,4", corr=0.8, seed=1)
    assert x.component.values.tolist() == ["6", "12"]


def test_check_finds_invalid_correlations_beside_a_term_structure(cli):
    corr = "1,0.9,-0.9;0.9,1,0.9;-0.9,0.9,1"
    found = cli("check", "--times", 5, "--sd", JOBS / "volatilities.csv", "--corr", corr)
    assert "The target is not valid: 3 variables" in found.out


@pytest.mark.parametrize("spoilt", [None, "step", "constant"])
def test_a_copy_is_held_to_its_whole_guarantee(spoilt, out, tmp_path):
    draw(**ECONOMY | {"sd": ECONOMY["sd"] | {"inflation": 0}}, times=TIMES, out=out)
    copy = xr.open_zarr(out).load().drop_encoding()
    if spoilt == "step":  # Each time keeps its moments.
        copy.samples.values[:, 4] = copy.samples.values[::-1, 4]
    elif spoilt == "constant":
        copy.samples.values[3, :, 2] += 0.01
    copy.to_netcdf(tmp_path / "copy.nc")
    assert rvdask.verify(tmp_path / "copy.nc").ok == (spoilt is None)


def test_flags_and_labels_say_the_same(cli):
    pd.DataFrame(VOLS).to_excel("vols.xlsx", index=False)
    expected = draw(sd=VOLS, start=pd.Series({"b": 2, "a": 5}), geometric="b", autocorr={"a": 0.5})
    flags = ["-n", 20, "--seed", 1, "--sd", "vols.xlsx", "--start", "5,2", "--autocorr", "0.5,1"]
    assert cli("paths", *flags, "--geometric", "b", "-o", "x.zarr").code == 0
    xr.testing.assert_equal(rvdask.open("x.zarr"), expected)
    assert cli("paths", "--geometric", *flags, "-o", "all.zarr").code == 0
    assert_allclose(rvdask.open("all.zarr").mean("sample"), [[5, 2]] * 2, rtol=1e-12)


def test_a_report_flags_spoilt_scenarios():
    job = ECONOMY | {"times": TIMES}
    exact, plain = draw(2000, **job).load(), draw(2000, **job, exact=False).load()
    assert rvdask.report(plain).ok
    assert rvdask.report(exact[:, ::3, :2]).ok
    assert rvdask.report(plain, sd=ECONOMY["sd"], mean=ECONOMY["mean"]).ok
    assert not rvdask.report(plain, sd=[0.25, 0.015, 0.01]).ok
    for other in {"autocorr": [1, 0.8, 0.6]}, {"start": [105, 0.01, 0.04]}, {"corr": 0}:
        assert not rvdask.report(plain.copy(data=draw(2000, **job | other, exact=False).values)).ok
    assert rvdask.report(exact, mean=ECONOMY["mean"]).ok
    other = ECONOMY["mean"] | {"equity": 0.05}
    assert "the mean of equity at time" in rvdask.report(exact, mean=other).verdict
    exact.values[:, 4, 0] *= 1 + 1e-9
    assert "not exact" in rvdask.report(exact).verdict
    plain.values[5, 4, 0] *= -1
    assert not rvdask.report(plain).ok


def test_a_report_passes_volatile_prices_whose_logarithms_were_shifted():
    found = rvdask.report(draw(2000, times=50, sd=0.35, geometric=True))
    assert found.ok, found.verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sd": [1, 2, 3]}, r"two readings.*add k=1.*add k=3"),
        ({"mean": [1, 2, 3], "sd": [1, 2, 3]}, "two readings"),
        ({"sd": [1, 2, 3], "k": 2}, "the columns time and sd"),
        ({"sd": VOLS, "times": 4}, "ends at time 3, but the paths go on to 4"),
        ({"sd": VOLS, "names": ["a", "c"]}, "lacks 'c'"),
        ({"sd": np.ones((4, 2))}, "4 rows and 2 columns of numbers, but there are 3 times"),
        ({"sd": np.ones((4, 2)), "times": None}, "times is missing"),
        ({"sd": "month,a\n12,1\n24,1\n36,1"}, "name the column time"),
        ({"sd": "time,a\n1Y,1\n3Y,1"}, "has the time '1Y'"),
        ({"sd": "time,a\n3,1\n3,2"}, "the time 3 twice"),
        ({"sd": "time,a,b\n1,1,\n3,2,2"}, "the cell is empty"),
        ({"sd": "time,mean\n1,1\n3,2"}, "but was given as sd"),
        ({"sd": VOLS | {"a": [1, -1]}}, "cannot be negative"),
        ({"sd": VOLS | {"a": [1, 2, 3]}}, "differ in length"),
        ({"sd": pd.DataFrame(np.ones((3, 2)), [1, 5, 10])}, "labelled '1', '5', '10'"),
        ({"sd": VOLS, "geometric": "c"}, "geometric names 'c', which is no variable"),
        ({"sd": VOLS, "start": [1, 2, 3]}, "start has 3 variables"),
        ({"geometric": True, "start": 0}, "must be above 0"),
        ({"geometric": True, "sd": 30}, "such as 0.2 for 20%"),
        ({"geometric": True, "df": 5}, "exponential of a t has no mean"),
        ({"df": 2.9}, "needs a df of at least 3"),
        ({"autocorr": 0.5, "start": 1, "times": [-1, 1]}, "starts at time 0"),
        ({"autocorr": [0, 0.5], "times": [0.5, 1]}, "whole numbers apart"),
    ],
)
def test_bad_scenarios_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        draw(**{"times": 3} | options)
