"""Skewness and kurtosis: exact in drawn and corrected samples, and refused where they cannot be."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from kinds.four_moments.examples import COV, JOB, assert_shape
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, exact_moments, exact_shape, read
from scipy import stats

import rvdask
from rvdask import InputError
from rvdask.copula.least_move import LeastMove, kept_rows
from rvdask.core.errors import RvdaskWarning, UnattainableError
from rvdask.engine.executor import Engine
from rvdask.kinds.four_moments.layered import Layered

PAPER = """Variable,M,SD,Skewness,Kurtosis,1,2,3
1. Stress,3.1,0.8,0.45,-0.3,-,,
2. Sleep,6.9,1.2,-0.8,1.4,-.35**,-,
3. Visits,2.0,2.5,2.1,6.5,.28**,-.12,-
"""


def assert_job(x, weights=None, ddof=1):
    assert_exact(x, JOB["mean"], COV, ddof, weights)
    assert_shape(x, JOB["skew"], JOB["kurtosis"], weights)


@pytest.fixture
def returns(data):
    return pd.read_csv(data / "stock_returns.csv", index_col=0)


@pytest.fixture
def heavy():
    return np.random.default_rng(5).standard_t(5, (600, 3)) + np.array([1e3, 0, 5])


@pytest.mark.parametrize("n", [200, 2000, 20_000])
def test_a_twin_of_stock_returns_is_exact_and_has_likely_extremes(data, returns, n):
    job = {"like": data / "stock_returns.csv", "match": 4, "seed": 1}
    x = rvdask.generate(n, **job).values
    assert_exact(x, *exact_moments(returns))
    assert_shape(x, *exact_shape(returns))
    plain = rvdask.generate(2**18, **job, exact=False).values
    expected_beyond = n * (np.abs(plain) >= np.abs(x).max(axis=0)).mean(axis=0)
    assert np.median(expected_beyond) > 0.05


@pytest.mark.parametrize(
    ("skew", "kurtosis", "n", "batches"),
    [(2, 10, 256, 150), (2, 10, 5000, 24), (0, -1.2, 256, 150)],
)
def test_quantiles_ranks_and_a_payoff_err_less_than_a_plain_samples(skew, kurtosis, n, batches):
    def figures(n, batches, exact):
        job = {"k": 2, "corr": 0.5, "skew": skew, "kurtosis": kurtosis, "seed": n}
        x = rvdask.generate(n, **job, batches=batches, exact=exact).values
        quantiles = np.quantile(x, [0.01, 0.05, 0.25, 0.5, 0.75, 0.95], axis=1).mean(axis=-1)
        spearman = stats.zscore(stats.rankdata(x, axis=1), axis=1).prod(axis=-1).mean(axis=1)
        return np.column_stack([*quantiles, spearman, x.sum(axis=-1).clip(0).mean(axis=1)])

    truth = figures(2**19, 1, exact=False)
    exact, plain = (np.linalg.norm(figures(n, batches, e) - truth, axis=0) for e in (True, False))
    assert (exact <= 1.2 * plain).all()


def test_batches_that_need_the_search_are_exact_and_a_recipe_keeps_them(monkeypatch, tmp_path):
    job = {"k": 2, "corr": 0.3, "skew": 2, "kurtosis": 2.2, "exact": True, "seed": 4}
    x = rvdask.generate(20, batches=2, **job, out=tmp_path / "x.rvd").values
    for batch in x:
        assert_exact(batch, 0, [[1, 0.3], [0.3, 1]])
        assert_shape(batch, 2, 2.2)
    monkeypatch.delattr(Layered, "fit")
    assert_array_equal(rvdask.open(tmp_path / "x.rvd").values, x)


def test_a_long_twin_takes_few_passes(returns, monkeypatch):
    titles, reduce = [], Engine.reduce

    def counted(self, *arguments, **options):
        titles.append(options["title"])
        return reduce(self, *arguments, **options)

    shape = dict(zip(("skew", "kurtosis"), np.array(exact_shape(returns), float), strict=True))
    monkeypatch.setattr(Engine, "reduce", counted)
    rvdask.generate(100_000, cov=returns.cov(), **shape, seed=1)
    assert 3 <= len(titles) <= 5


def test_many_rows_and_moments_settle_without_the_search(monkeypatch):
    monkeypatch.delattr(Layered, "fit")
    monkeypatch.setattr(kept_rows, "_STAND_INS", 256)  # As few for each moment as a vast job has.
    x = rvdask.generate(50_000, k=20, corr=0.3, skew=1, kurtosis=5, seed=1).values
    assert_exact(x, 0, 0.3 + 0.7 * np.eye(20))
    assert_shape(x, 1, 5)


@settings(max_examples=25)
@given(
    st.floats(-4, 4), st.floats(-1.8, 1.3), st.sampled_from([300, 1000, 3000]), st.integers(0, 99)
)
def test_the_feasible_region_is_covered(skew, log_room, n, seed):
    kurtosis = min(skew**2 - 2 + (1 + skew**2) * 10**log_room, n / 4)
    shape = {"skew": [skew, 0.5], "kurtosis": [kurtosis, 1]}
    x = rvdask.generate(n, corr=0.3, **shape, seed=seed).values
    assert_exact(x, 0, [[1, 0.3], [0.3, 1]])
    assert_shape(x, **shape)


@pytest.mark.parametrize(
    ("shape", "like"),
    [
        ((0, 0), stats.norm()),
        ((0, -1.2), stats.uniform()),
        (stats.lognorm(0.5).stats("sk"), stats.lognorm(0.5)),
        (stats.johnsonsu(0.5, 1.5).stats("sk"), stats.johnsonsu(0.5, 1.5)),
        (stats.beta(2, 5).stats("sk"), stats.beta(2, 5)),
    ],
)
def test_a_sample_is_near_the_familiar_distribution_with_its_moments(shape, like):
    moments = {"mean": like.mean(), "sd": like.std(), "skew": shape[0], "kurtosis": shape[1]}
    x = rvdask.generate(40_000, k=1, **moments, seed=2).values.ravel()
    assert stats.kstest(x, like.cdf).statistic < 0.02


def test_a_column_keeps_the_order_of_its_draws_with_no_pile_up():
    # A cubic with these moments folds back, and piles its values up where it turns.
    x = rvdask.generate(20_000, k=1, skew=2, kurtosis=6, seed=3).values.ravel()
    normal = rvdask.generate(20_000, k=1, seed=3).values.ravel()
    assert stats.spearmanr(x, normal).statistic > 0.9999
    # They are an exponential's moments, and no density of that is above 1 / sd.
    assert np.histogram(x, 400, density=True)[0].max() < 1


@pytest.mark.parametrize(
    "options",
    [
        {"n": 30},
        {"sampler": "sobol", "n": 512},
        {"sampler": "halton", "method": "pca"},
        {"sampler": "systematic"},
        {"antithetic": True},
        {"method": "cholesky", "ddof": 0},
    ],
    ids=str,
)
def test_samplers_and_methods_are_exact(options):
    assert_job(rvdask.generate(**{"n": 500} | JOB | options).values, ddof=options.get("ddof", 1))


def test_each_batch_is_exact_and_depends_on_no_other():
    x = rvdask.generate(40, batches=60, exact=True, **JOB).values
    for batch in x:
        assert_job(batch)
    assert_array_equal(rvdask.generate(40, batches=7, exact=True, **JOB).values, x[:7])


@pytest.mark.parametrize(
    ("edition", "row"),
    [
        ("first", [-0.09648869621, -3.23639536135, 0.30128282937]),
        ("second", [-0.31879693993, -3.23068004442, 0.31575211436]),
    ],
)
def test_a_seeds_values_stay(edition, row):
    assert_allclose(rvdask.generate(1000, **JOB, edition=edition).values[0], row, rtol=1e-9)


def test_the_weighted_moments_of_a_tail_are_exact():
    x = rvdask.generate(2000, **JOB, tail=0.99, loss=[1, 1, 0])
    assert_job(x.values, x.weights.values)


@pytest.mark.parametrize(
    "shape",
    [
        {"skew": 2},
        {"kurtosis": [8, -1.5, 0]},
        {"skew": [1, None, np.nan], "kurtosis": [None, 3, None]},
    ],
    ids=str,
)
def test_what_is_not_given_is_left_free(shape, out):
    x = rvdask.generate(1000, cov=COV, **shape, seed=1, out=out)
    assert_exact(x.values, 0, COV)
    assert_shape(x.values, **shape)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok
    assert_array_equal(rvdask.run(out).values, x.values)


def test_shapes_align_by_name_and_match_fills_in_the_rest(heavy):
    table = pd.DataFrame(heavy, columns=["a", "b", "c"])
    x = rvdask.generate(900, like=table, match=4, skew={"c": 0.7, "a": 0}, seed=1)
    skew, kurtosis = exact_shape(heavy)
    assert_shape(x.values, [0, skew[1], 0.7], kurtosis)


def test_a_constant_has_no_shape():
    x = rvdask.generate(100, mean=3, sd=[1, 0, 2], skew=1, kurtosis=2, seed=1).values
    assert_exact(x, 3, np.diag([1, 0, 4]))
    assert (x[:, 1] == 3).all()
    assert_shape(x[:, ::2], 1, 2)


def test_an_inexact_sample_has_the_moments_in_its_distribution():
    shape = {"skew": [0.8, 0, -0.5], "kurtosis": [1, -1, 1]}
    x = rvdask.generate(2**17, **JOB | shape, sampler="sobol", exact=False).values
    assert_allclose(np.cov(x.T), COV, rtol=3e-3)
    assert_shape(x, **shape, bound=0.05)
    assert abs(stats.kurtosis(x)[0] - 1) > 1e-6


def test_exact_samples_reach_correlations_that_no_gaussian_copula_has():
    job = {"corr": 0.9, "skew": 0, "kurtosis": [-1.2, 20], "seed": 1}
    with pytest.raises(InputError, match=r"can have a correlation from .* leave exact on"):
        rvdask.generate(2000, **job, exact=False)
    x = rvdask.generate(2000, **job).values
    assert_exact(x, 0, [[1, 0.9], [0.9, 1]])
    assert_shape(x, 0, job["kurtosis"])


def test_a_store_states_its_shapes(out):
    rvdask.generate(70_000, **JOB, out=out, chunk_rows=20_000, dtype="float32")
    assert_shape(read(out), JOB["skew"], JOB["kurtosis"], bound=1e-5)
    with xr.open_zarr(out, chunks=None) as dataset:
        assert_array_equal(dataset["target_kurtosis"], JOB["kurtosis"])
        assert_allclose(dataset["sample_skew"], exact_shape(read(out))[0].astype(float), rtol=1e-3)


def test_a_sample_that_misses_only_its_kurtosis_is_not_published(out, monkeypatch):
    fit = LeastMove.fit

    def astray(self, *arguments):
        target = replace(self.target, kurtosis=np.array([6, -1, 1 + 3e-10]))
        return fit(replace(self, target=target), *arguments)

    monkeypatch.setattr(LeastMove, "fit", astray)
    with pytest.raises(UnattainableError, match="past the tolerance"):
        rvdask.generate(500, **JOB, out=out)


def test_a_report_flags_rows_that_have_only_two_of_the_moments():
    x = rvdask.generate(500, **JOB).compute()
    assert rvdask.report(x).ok
    assert rvdask.report(x[:200]).ok
    normal = rvdask.generate(500, mean=JOB["mean"], cov=COV, seed=1).values
    assert "moments are not exact" in rvdask.report(x.copy(data=normal)).verdict


def test_a_papers_table_gives_its_shapes_only_with_match(cli):
    Path("paper.csv").write_text(PAPER)
    x = rvdask.generate(250, corr="paper.csv", match=4, seed=1).values
    assert_shape(x, [0.45, -0.8, 2.1], [-0.3, 1.4, 6.5])
    assert_allclose(x.mean(axis=0), [3.1, 6.9, 2.0], rtol=1e-12)
    with pytest.warns(RvdaskWarning, match=r"left out its skew and kurtosis.*match=4"):
        assert rvdask.read_target(corr="paper.csv").skew is None
    columns = rvdask.read_target(corr=0, skew="paper.csv", kurtosis="paper.csv")
    assert_array_equal(columns.kurtosis, [-0.3, 1.4, 6.5])

    checked = cli("check", "--corr", "paper.csv", "--match", 4, "--json").json
    assert (checked["skew"], checked["valid"]) == ([0.45, -0.8, 2.1], True)
    refused = cli("check", "--corr", "paper.csv", "--match", 4, "--skew", 3)
    assert refused.code == 1
    assert "never below skew^2 - 2" in refused.out

    Path("paper.csv").write_text(PAPER.replace("1.4", ""))
    with pytest.raises(InputError, match=r"Kurtosis.*the cell is empty"):
        rvdask.read_target(corr="paper.csv", match=4)
    with pytest.warns(RvdaskWarning, match="match=4"):
        rvdask.read_target(corr="paper.csv")


@pytest.mark.parametrize("weighted", [False, True])
def test_correct_keeps_a_samples_own_shape(heavy, weighted):
    weights = np.random.default_rng(1).uniform(0.2, 2, len(heavy)) if weighted else None
    y = rvdask.correct(heavy, cov=COV, match=4, weights=weights)
    assert_exact(y, exact_moments(heavy, 1, weights)[0], COV, 1, weights)
    assert_shape(y, *exact_shape(heavy, weights), weights)


def test_correct_gives_a_shape_and_says_how_far_the_points_moved(heavy, out):
    job = {name: value for name, value in JOB.items() if name != "seed"}
    np.save(out.with_name("x.npy"), heavy - [1e3, 0, 0])
    y = rvdask.correct(out.with_name("x.npy"), **job, out=out)
    assert_job(y.values)
    moves = (y.values - heavy + [1e3, 0, 0]) / np.sqrt(np.diag(COV))
    assert_allclose(y.attrs["moved"], np.sqrt(np.mean(moves**2)), rtol=1e-9)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok
    assert_array_equal(rvdask.run(out).values, y.values)


def test_correct_makes_very_skewed_values_normal_in_their_order():
    x = np.random.default_rng(1).lognormal(0, 2, (2000, 1)) + 1e9
    y = rvdask.correct(x, mean=0, sd=1, skew=0, kurtosis=0)
    assert_shape(y, 0, 0)
    assert (np.diff(y[x.ravel().argsort(), 0]) >= 0).all()


def test_correct_only_rescales_where_that_is_enough(heavy):
    x = np.column_stack([heavy, heavy[:, 1] > 0, heavy.sum(axis=1)])
    assert_array_equal(rvdask.correct(x, sd=2, match=4), rvdask.correct(x, sd=2))
    with pytest.raises(InputError, match="only a variable of two values"):
        rvdask.correct(x[:, :4], corr=0.3, match=4)


def test_moments_reports_shapes_on_request(heavy):
    weights, x = np.linspace(0, 3, len(heavy)), np.column_stack([heavy + 1e8, np.ones(len(heavy))])
    found = rvdask.moments(x, weights=weights, match=4)
    assert_shape(x[:, :3], found.skew[:3], found.kurtosis[:3], weights, bound=1e-12)
    assert np.isnan(found.skew[3])
    assert rvdask.moments(x).skew is None
    assert_allclose(rvdask.moments(heavy, match=4).kurtosis, stats.kurtosis(heavy), rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skew": 2, "kurtosis": 1}, r"kurtosis above 2, or a skewness within ±1.73205"),
        ({"kurtosis": -2.5}, "Give a kurtosis above -2. It"),
        ({"skew": 1, "kurtosis": -1}, "only a variable of two values"),
        ({"skew": 10}, r"within ±9.84937.*103 at the very least"),
        ({"kurtosis": 96}, r"keep it below 95.0101"),
        ({"skew": 0, "kurtosis": 47}, r"keep it below 47\. .*101 at the very least"),
        ({"skew": 0.1, "n": 4}, "5 at the very least"),
        ({"skew": 1e200}, "past the limit"),
        ({"skew": 1, "corr": 1}, "rank 1 for 2 variables"),
        ({"skew": [3, -3], "kurtosis": 15, "corr": 0.95}, "No 100 rows were found.*at best"),
        ({"skew": [1, 2, 3]}, "k is 2, but skew has 3"),
        ({"skew": "1,high"}, "'high' is not a number"),
        ({"skew": [1, np.inf]}, "not a finite number"),
        ({"match": 4}, "finds no skew and no kurtosis"),
        ({"match": 3}, "match must be 4"),
        ({"match": 4, "skew": 0, "kurtosis": 0}, "match does not apply"),
        ({"skew": 1, "df": 5}, "df does not apply.*since df fixes"),
        ({"skew": 1, "marginals": "uniform"}, "marginals does not apply.*fixes its own"),
        ({"skew": 1, "given": {"x0": 1}}, "given does not apply.*conditional"),
        ({"skew": 1, "partial": True}, "partial does not apply"),
        ({"skew": 1, "sampler": "direct"}, "does not apply"),
        ({"skew": 1, "loadings": [[0.5], [0.5]]}, "does not apply"),
    ],
    ids=lambda value: json.dumps(value) if isinstance(value, dict) else "",
)
def test_what_cannot_be_is_refused_before_anything_is_written(options, message, out):
    with pytest.raises(InputError, match=message):
        rvdask.generate(**{"n": 100, "k": 2, "seed": 1} | options, out=out)
    assert not out.exists()


def test_a_job_file_and_a_command_take_the_shapes(cli):
    Path("job.toml").write_text(
        'n = 99\nseed = 1\nout = "a.zarr"\nskew = {a = -1, b = 0.5}\nkurtosis = 2'
    )
    assert cli("run", "job.toml").code == 0
    flags = ["--skew", "-1,0.5", "--kurtosis", 2, "--seed", 1, "-o", "b.zarr"]
    assert cli("generate", "-n", 99, *flags).code == 0
    assert_array_equal(read("a.zarr"), read("b.zarr"))
    assert_shape(read("a.zarr"), [-1, 0.5], 2)


def test_the_bounds_of_n_rows_are_nearly_reached():
    assert_shape(rvdask.generate(100, k=1, skew=9.8, seed=1).values, skew=9.8)
    assert_shape(rvdask.generate(100, k=1, kurtosis=94, seed=1).values, kurtosis=94)
    assert_shape(rvdask.generate(100, k=1, skew=0, kurtosis=46, seed=1).values, 0, 46)


def test_each_group_has_its_own_shape(heavy, out):
    table = pd.DataFrame(heavy, columns=["a", "b", "c"]).assign(kind=["p", "q"] * 300)
    x = rvdask.generate(300, like=table, by="kind", match=4, seed=1, out=out)
    y = rvdask.correct(table, by="kind", corr=0.4, match=4)
    for kind, rows in (("p", heavy[::2]), ("q", heavy[1::2])):
        assert_shape(x.values[x.kind.values == kind], *exact_shape(rows))
        assert_shape(y[y.kind == kind][["a", "b", "c"]], *exact_shape(rows))
    assert rvdask.verify(out).ok
    assert_array_equal(rvdask.run(out).values, x.values)


def test_groups_may_differ_in_whether_they_have_a_shape(out):
    groups = {"plain": {}, "skewed": {"skew": 1.5, "kurtosis": 4}}
    x = rvdask.generate(200, k=2, groups=groups, seed=1, out=out)
    assert_exact(x.values[:200], 0, np.eye(2))
    assert_shape(x.values[200:], 1.5, 4)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok


def test_a_repair_is_refused_with_one_that_leaves_room_for_shapes():
    invalid, job = (
        [[1, 0.9, 0.7], [0.9, 1, 0.2], [0.7, 0.2, 1]],
        {"skew": 1, "kurtosis": 3, "seed": 1},
    )
    with pytest.warns(RvdaskWarning), pytest.raises(InputError, match="and a min_eigenvalue"):
        rvdask.generate(500, corr=invalid, repair=True, **job)
    corr = rvdask.nearest_correlation(invalid, min_eigenvalue=0.05)
    x = rvdask.generate(500, corr=corr, **job).values
    assert_exact(x, 0, corr)
    assert_shape(x, 1, 3)
