"""Discrete marginals have the nearest counts, and correlations within their guarantee."""

import itertools
import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from kinds.marginals.examples import FIVE, SURVEY, assert_within_a_step
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, read
from scipy import stats

import rvdask
from rvdask.core.layout import Block, Span
from rvdask.kinds import resolve_model
from rvdask.kinds.correct import swaps
from rvdask.options.parsing import parse

MIXED = {"income": {"distribution": "lognormal", "mean": 3, "sd": 1}, **SURVEY, "z": stats.norm()}
JOB = {"marginals": MIXED, "corr": 0.3, "seed": 1}


def items(k):
    rng = np.random.default_rng(k)
    loadings = rng.uniform(0.4, 0.8, k)
    corr = np.outer(loadings, loadings).round(2)
    np.fill_diagonal(corr, 1)
    mean, sd = rng.uniform(2.5, 3.9, k).round(2), rng.uniform(0.8, 1.2, k).round(2)
    return {"marginals": FIVE, "mean": mean, "sd": sd, "corr": corr}


@pytest.mark.parametrize("n", [50, 516, 16_385, 120_000])
def test_discrete_columns_are_within_a_step_and_continuous_ones_exact(n):
    result, target = rvdask.generate(n, **JOB), rvdask.read_target(marginals=MIXED)
    x, sd = result.values, np.sqrt(np.diag(target.cov))
    whole = x[:, 1:-1]
    assert_array_equal(whole, whole.round())
    assert (whole.min(axis=0) >= [1, 1, 0, 18, 0]).all()
    assert (whole.max(axis=0)[:4] <= [5, 5, 1, 80]).all()
    assert np.abs(whole.sum(axis=0) - n * target.mean[1:-1]).max() <= 0.5 + 1e-6
    assert_exact(x[:, [0, -1]], [3, 0], [[1, 0.3], [0.3, 1]])
    assert_allclose(np.corrcoef(x.T)[[0, -1], 1:-1], 0.3, rtol=1e-11)
    errors = {
        "mean_error": (np.abs(x.mean(axis=0) - target.mean) / sd).max(),
        "sd_error": np.abs(x.std(axis=0, ddof=1) / sd - 1).max(),
        "corr_error": assert_within_a_step(whole, 0.3),
    }
    assert_allclose(
        [result.attrs[name] for name in errors], [*errors.values()], rtol=1e-6, atol=1e-10
    )


@pytest.mark.parametrize("ddof", [0, 1])
def test_no_other_counts_are_nearer(ddof):
    n = 23
    counts = np.array([c for c in itertools.product(range(n + 1), repeat=4) if sum(c) <= n])
    counts = np.c_[counts, n - counts.sum(axis=1)]
    sums, squares = counts @ np.arange(1, 6), counts @ np.arange(1, 6) ** 2
    for mean, sd in itertools.product([1.62, 2.51, 3.07, 4.3], [0.55, 0.81, 1.2]):
        x = rvdask.generate(n, mean=[mean], sd=sd, marginals=FIVE, ddof=ddof, seed=1).values
        assert x.sum() == round(n * mean)
        possible = (squares[sums == x.sum()] - x.sum() ** 2 / n) / (n - ddof)
        assert abs(x.var(ddof=ddof) - sd**2) <= np.abs(possible - sd**2).min() + 1e-12


def test_listed_values_keep_their_probabilities():
    listed = {"values": [-1.5, 0.25, 0.3, 7], "probabilities": [0.3, 0.1, 0.5, 0.1]}
    job = {"marginals": {"distribution": "discrete", **listed}, "k": 2, "corr": 0.5, "ddof": 0}
    x = rvdask.generate(200, **job, seed=1).values
    for column in x.T:
        assert_array_equal(
            np.unique(column, return_counts=True), [listed["values"], [60, 20, 100, 20]]
        )
    assert_within_a_step(x, 0.5, gaps=6.7)


@pytest.mark.parametrize("n", [200, 40_000])
def test_rank_correlations_are_those_of_the_mid_ranks(n, out):
    x = rvdask.generate(n, marginals=MIXED, rank_corr=0.35, seed=1, out=out)
    ranks = stats.rankdata(x.values[:, 1:-1], axis=0)
    gaps = np.array([np.diff(np.unique(column)).max() for column in ranks.T])
    assert assert_within_a_step(ranks, 0.35, gaps) <= x.attrs["max_error"] * (1 + 1e-6)
    with_continuous = stats.spearmanr(x.values).statistic[[0, -1], 1:-1]
    assert np.abs(with_continuous - 0.35).max() < 1 / n
    assert rvdask.verify(out).ok


@pytest.mark.parametrize(("n", "k", "steps"), [(50, 15, 1), (300, 15, 1), (300, 30, 2**1.5)])
def test_questionnaires(n, k, steps):
    assert_within_a_step(rvdask.generate(n, **items(k), seed=1).values, items(k)["corr"], 1, steps)


def test_rare_events_meet_in_a_long_sample():
    rare = {"distribution": "binary", "mean": 1e-3}
    x = rvdask.generate(100_000, marginals=rare, k=3, corr=0.2, seed=1).values
    assert_array_equal(x.sum(axis=0), 100)
    assert_within_a_step(x, 0.2)


def test_dummies_of_one_category_exclude_each_other_in_a_long_sample():
    rng = np.random.default_rng(1)
    health = rng.choice(4, 2000, p=[0.55, 0.36, 0.075, 0.015])
    visits = rng.negative_binomial(0.7, 1 / (3 + 2 * health))
    table = np.column_stack([visits, *(health == level for level in (1, 2, 3))])
    x = rvdask.generate(40_000, like=table, marginals="empirical", seed=1).values
    assert set(x[:, 0]) <= set(visits)
    gaps = np.array([np.diff(np.unique(column)).max() for column in table.T])
    assert_within_a_step(x, np.corrcoef(table.T), gaps)


def test_the_joint_distribution_is_that_of_the_copula():
    job = {"marginals": FIVE, "mean": [3.9, 2.7, 3], "sd": [0.8, 1.1, 1], "corr": 0.6}
    cells = [
        np.bincount(
            (rvdask.generate(n, **job, exact=exact, seed=n).values - 1).astype(int) @ [1, 5, 25],
            minlength=125,
        )
        for n, exact in [(5000, True), (100_000, True), (1_000_000, False)]
    ]
    for found in cells[:2]:
        common = cells[2] * found.sum() > 5e6
        table = [np.r_[c[common], c[~common].sum()] for c in (found, cells[2])]
        assert stats.chi2_contingency(table).pvalue > 0.01


@pytest.mark.parametrize(("n", "seed"), [(516, 2), (20_000, 1)])
def test_a_published_table_is_rebuilt_to_its_printed_digits(n, seed, data):
    table = data / "paper_table_handwashing.csv"
    percent, four = FIVE | {"lower": 0, "upper": 100}, FIVE | {"upper": 4}
    marginals = [percent] * 4 + [four] + [percent] * 4 + [four] * 2
    x = rvdask.generate(n, corr=table, marginals=marginals, seed=seed).values
    printed = pd.read_csv(table)
    assert_array_equal(x.mean(axis=0).round(2), printed["Mean"])
    assert_array_equal(x.std(axis=0, ddof=1).round(2), printed["SD"])
    cells = printed.iloc[:, 3:].to_numpy(str)
    corr = np.eye(11)
    for i, j in zip(*np.tril_indices(11, -1), strict=True):
        corr[i, j] = corr[j, i] = float(cells[i, j].strip("*"))
    assert_within_a_step(x, corr)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "sobol"},
        {"sampler": "systematic", "scramble": False},
        {"antithetic": True},
        {"method": "cholesky"},
        {"df": 5},
        {"dtype": "float32"},
    ],
    ids=str,
)
def test_other_options(options, out):
    x = rvdask.generate(256, **JOB, **options, out=out).values.astype(float)
    assert_within_a_step(x[:, 1:-1], 0.3)
    assert rvdask.verify(out).ok


@pytest.mark.parametrize(("n", "batches"), [(100, 7), (20_000, 2)])
def test_each_batch_meets_the_guarantee_whatever_the_chunks(n, batches, out):
    job = {"batches": batches, "exact": True, **JOB}
    x = rvdask.generate(n, **job).values
    for batch in x:
        assert_within_a_step(batch[:, 1:-1], 0.3)
        assert_allclose(np.corrcoef(batch.T)[0, 1:], 0.3, rtol=1e-11)
    assert (x[0] != x[1]).any()
    rvdask.generate(n, **job, chunk_rows=n // 3, workers=1, out=out)
    assert_array_equal(read(out), x)


def batches_of(n, batches, *marginals, **options):
    job = {"marginals": marginals, "batches": batches, "exact": True, "seed": 1}
    return rvdask.generate(n, **job, **options).values


@pytest.mark.parametrize(
    ("n", "marginal"),
    [
        (128, stats.bernoulli(0.01)),
        (40, stats.bernoulli(0.01)),
        (256, stats.poisson(0.5)),
        (30, stats.poisson(0.5)),
        (51, stats.binom(4, 0.8)),
    ],
)
def test_batches_share_no_rounding(n, marginal):
    x = batches_of(n, 1000, marginal, ddof=0)
    values = np.arange(5)
    # A count that is rounded by chance has an sd of about 0.5, so these averages have one of 0.016.
    assert_allclose(
        (x > values).sum(axis=1).mean(axis=0), n * marginal.sf(values), rtol=0, atol=0.06
    )


def test_batches_have_a_rare_jackpot_as_often_as_they_should():
    listed = {"values": [0, 1, 1000], "probabilities": [0.9, 0.099, 0.001]}
    x = batches_of(100, 1000, {"distribution": "discrete", **listed})
    assert stats.binomtest(int((x == 1000).sum()), 1000, 0.1).pvalue > 0.01


@pytest.mark.parametrize("corr", [0, 0.3])
def test_rare_events_meet_as_often_as_they_should_over_batches(corr):
    x = batches_of(128, 1000, *[stats.bernoulli(0.03)] * 2, corr=corr)
    both = 128 * (0.03**2 + corr * 0.03 * 0.97)
    assert x.prod(axis=-1).sum(axis=-1).mean() == pytest.approx(both, abs=0.05)


def test_a_batch_of_common_values_keeps_its_mean_and_sd():
    x = batches_of(100, 200, FIVE | {"mean": 3.137, "sd": 1.1})[..., 0]
    assert set(x.sum(axis=1)) == {313, 314}
    assert np.abs(x.std(axis=1, ddof=1) - 1.1).max() < 0.02


def test_the_first_edition_rounds_every_batch_alike():
    assert (batches_of(128, 20, stats.bernoulli(0.01), edition="first").sum(axis=1) == 1).all()


def test_batches_that_may_be_constant_are_refused_beside_a_continuous_column():
    with pytest.raises(rvdask.InputError, match="at least n=100"):
        batches_of(64, 4, stats.bernoulli(0.01), stats.expon())


def test_a_batch_is_held_to_its_slack_and_its_correlations():
    job = {"marginals": [stats.poisson(2)] * 2, "corr": 0.5, "batches": 2, "exact": True, "seed": 1}
    guarantee = resolve_model("generate", parse({"n": 400, **job}), None).guarantee

    def is_met(rows):
        summary = guarantee.summarise(Block(Span(range(1), range(400)), rows[None]))
        return guarantee.met_by(guarantee.error(summary).item())

    x = rvdask.generate(400, **job).values[1]
    assert is_met(x)
    assert not is_met(x + np.array([3 / 400, 0]))
    assert not is_met(2 + (x - 2) * 1.5)
    assert not is_met(np.column_stack([x[:, 0], x[::-1, 1]]))


def test_a_repair_leaves_what_swaps_can_reach_though_no_copula_has_it():
    job = {"k": 4, "corr": -0.25, "marginals": "binary", "seed": 1}
    with pytest.raises(rvdask.InputError, match="not positive semidefinite"):
        rvdask.generate(400, **job, exact=False)
    assert_array_equal(rvdask.generate(400, **job, repair=True), rvdask.generate(400, **job))


def test_a_report_holds_an_array_to_its_guarantee():
    x = rvdask.generate(400, **JOB).compute()
    assert rvdask.report(x).ok
    x[:, 1] = x[::-1, 1].values
    assert "not exact" in str(rvdask.report(x))


def test_each_pair_is_held_to_its_own_allowance():
    guarantee = resolve_model("generate", parse({"n": 400, **JOB}), None).guarantee

    def is_met(rows):
        summary = guarantee.summarise(Block(Span(range(1), range(400)), rows[None]))
        return guarantee.met_by(guarantee.error(summary).item())

    x = rvdask.generate(400, **JOB).values
    assert is_met(x)
    x[0, 0] += 1e-6  # This is far within the tolerance, which is a discrete pair's.
    assert not is_met(x)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_tables_get_whole_numbers(suffix, out, tmp_path):
    direct, exported = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    x = rvdask.generate(50, **JOB, out=direct)
    rvdask.generate(50, **JOB, out=out)
    rvdask.export(out, exported)
    for path in direct, exported:
        frame = getattr(pd, f"read_{suffix.replace('xlsx', 'excel')}")(path)
        assert "".join(dtype.kind for dtype in frame.dtypes) == "fiiiiif"
        assert_allclose(frame, x, rtol=1e-13)


def test_inexact_tables_get_whole_numbers_too(tmp_path):
    rvdask.generate(50, **JOB, exact=False, out=tmp_path / "a.csv")
    assert "".join(dtype.kind for dtype in pd.read_csv(tmp_path / "a.csv").dtypes) == "fiiiiif"


def test_each_group_of_a_twin_keeps_to_whole_numbers_in_its_range(out, tmp_path):
    table = pd.DataFrame(rvdask.generate(600, **JOB).values, columns=list(MIXED))
    table["spent"], table["arm"] = (table["income"] * table["age"] * 10).round(), ["a", "b"] * 300
    table = table.drop(columns="income")
    x = rvdask.generate(1000, like=table, by="arm", marginals="empirical", seed=1, out=out)
    rvdask.export(out, tmp_path / "twin.csv")
    twin = pd.read_csv(tmp_path / "twin.csv")
    assert "".join(dtype.kind for dtype in twin.dtypes[1:]) == "iiiiifi"
    for arm, rows in twin.groupby("arm"):
        own = table[table["arm"] == arm]
        assert rows["spent"].between(own["spent"].min(), own["spent"].max()).all()
        errors = (rows.corr(numeric_only=True) - own.corr(numeric_only=True)).abs().max().max()
        assert errors <= x.attrs["corr_error"] + 1e-12 < 2e-3
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok


def test_memory_does_not_grow_with_n():
    def peak(n):
        tracemalloc.start()
        rvdask.generate(n, **items(4), seed=1, scheduler="synchronous")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(40_000)
    assert peak(500_000) < 1.5 * peak(100_000) < 32e6


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"marginals": [stats.bernoulli(0.2)] * 2, "corr": -0.5}, "range is -0.25 to 1"),
        ({"marginals": FIVE, "mean": [3.5], "sd": 0.4}, "range is 0.5 to 1.93649"),
        ({"marginals": [stats.bernoulli(0.001)]}, "would be 0.*at least n=100"),
        ({"marginals": "binary", "k": 101, "n": 200}, "limit of an exact sample is 100"),
        ({"marginals": [stats.randint(0, 10**6)]}, "more than 100,000 values"),
        ({"marginals": "binary", "k": 2, "tail": 0.99, "loss": [1, 1]}, "tail does not apply"),
        # Three coins cannot all disagree, though this matrix is valid.
        ({"marginals": "binary", "k": 3, "corr": -0.49}, "beside the other pairs.*reached"),
    ],
)
def test_refusals(job, message, out, monkeypatch):
    monkeypatch.setattr(
        "rvdask.kinds.marginals.discrete.columns.THOROUGH", swaps.THOROUGH._replace(work=10**7)
    )
    with pytest.raises(rvdask.InputError, match=message):
        rvdask.generate(**{"n": 100} | job, seed=1, out=out)
    assert not (out / "samples").exists()


@pytest.mark.parametrize(
    ("n", "rows"),
    [
        (50, [5, 3, 1, 47, 6, 4686, 3283, 313, 49422, 2231]),
        (40_000, [4, 2, 1, 50, 8, 3116098176, 2167485830, 254870998, 33067368024, 1596345629]),
    ],
)
def test_a_seed_keeps_its_values(n, rows):
    x = rvdask.generate(n, marginals=SURVEY, corr=0.3, seed=1).values
    assert [*x[0], *(np.arange(n) @ x)] == rows


def test_the_summary_gives_a_correlation_no_unit(cli):
    job = "-n", 101, "-k", 2, "--corr", 0.3, "--seed", 1, "--marginals", json.dumps(FIVE)
    printed = cli("generate", *job, "-o", "x.csv").out
    lines = {name: rest for name, *rest in map(str.split, printed.splitlines())}
    (error,) = lines["corr_error"]
    found = abs(pd.read_csv("x.csv").corr().iloc[0, 1] - 0.3)
    assert float(error) == pytest.approx(found, rel=0.01)
    assert lines["sd_error"][1] == "sd"
