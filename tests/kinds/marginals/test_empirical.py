"""`marginals="empirical"`: a twin of a table, judged against the table itself."""

import json
import re
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, read
from scipy import stats

import rvdask
from rvdask.core.errors import InputError, RvdaskWarning


def made_up(rows, seed=1):
    z = np.random.default_rng(seed).normal(size=(rows, 3)).cumsum(axis=1) / np.sqrt([1, 2, 3])
    cost = np.where(z[:, 1] > -0.5, np.exp(5 + z[:, 1]), 0.0)
    return pd.DataFrame({"income": np.exp(z[:, 0]), "cost": cost, "change": np.sinh(z[:, 2])})


TABLE = made_up(600)


def twin(n, like=TABLE, marginals="empirical", **options):
    return rvdask.generate(n, like=like, marginals=marginals, **{"seed": 1} | options)


def recorded(like, **options):
    return json.loads(twin(2, like, exact=False, **options).attrs["rvdask_job"])["marginals"]


def distance(a, b):
    return stats.ks_2samp(a, b, method="asymp").statistic


def assert_twin(x, table, most=0.02):
    x, table = np.asarray(x), np.asarray(table)
    assert_exact(x, table.mean(axis=0), np.cov(table.T))
    assert (table.min(axis=0) <= x).all()
    assert (x <= table.max(axis=0)).all()
    assert distance(x, table).max() < most


def test_a_twin_of_stock_returns_is_exact_in_range_and_near_every_column(data):
    table = pd.read_csv(data / "stock_returns.csv", index_col=0)
    x = twin(20_000, data / "stock_returns.csv")
    assert_twin(x, table)
    assert_allclose(*(stats.kurtosis(a, fisher=False) for a in (x, table.values)), rtol=0.06)
    assert rvdask.report(x).ok


def test_interpolation_does_not_thin_the_tails():
    x = twin(2**17, corr=0, exact=False, sampler="sobol").values
    assert_allclose(x.std(axis=0), TABLE.std(), rtol=1e-3)
    assert_allclose(stats.skew(x), stats.skew(TABLE), rtol=0.01)
    assert_allclose(stats.kurtosis(x), stats.kurtosis(TABLE), rtol=0.01)
    worst = [np.sort(a, axis=0)[-len(a) // 50 :].mean(axis=0) for a in (x, TABLE.values)]
    assert_allclose(*worst, rtol=0.02)


def test_a_common_value_stays_as_common_and_no_other_repeats():
    x = twin(20_000)
    income, cost, _ = x.values.T
    assert (cost == 0).mean() == pytest.approx((TABLE.cost == 0).mean(), abs=0.015)
    assert len(np.unique(income)) == len(income)
    assert rvdask.report(x).ok


@pytest.mark.parametrize(
    "options",
    [{"df": 5}, {"dtype": "float32"}, {"sampler": "sobol"}, {"antithetic": True}],
    ids=str,
)
def test_it_works_with_other_options(options):
    x = twin(4096, **options)
    assert_twin(x, TABLE, most=0.035)
    assert rvdask.report(x).ok


def test_every_batch_is_a_twin():
    for x in twin(600, batches=6, exact=True).values:
        assert_twin(x, TABLE, most=0.07)


def test_some_columns_may_be_empirical_in_any_order():
    x = twin(5000, marginals={"change": "empirical", "income": "gamma", "cost": "Empirical"})
    table = TABLE[x.component.values]
    assert_exact(x, table.mean(), table.cov())
    assert (distance(x.values, table.values) < 0.025).tolist() == [True, False, True]


def test_another_mean_and_sd_shift_and_stretch_it():
    x = twin(5000, columns=["income"], mean=10, sd=3).values[:, 0]
    assert_exact(x[:, None], [10], [[9]])
    assert distance(x, 10 + 3 * stats.zscore(TABLE.income, ddof=1)) < 0.025


def test_few_values_are_kept_and_whole_ones_stay_whole():
    rng = np.random.default_rng(1)
    columns = rng.poisson(2, 9000), rng.choice([0.1, 0.25, 7.5], 9000), rng.geometric(1e-4, 9000)
    table = np.column_stack([*columns, np.full(9000, 0.3)])
    x = twin(20_000, table, exact=False).values
    assert all(np.isin(x[:, j], table[:, j]).all() for j in (0, 1, 3))
    assert_array_equal(x[:, 2], x[:, 2].round())
    assert distance(x, table).max() < 0.012
    target = rvdask.read_target(like=table, marginals="empirical")
    assert_allclose(target.mean, table.mean(axis=0), rtol=1e-4)
    assert_allclose(np.diag(target.cov)[:3], table.var(axis=0, ddof=1)[:3], rtol=1e-9)


@pytest.mark.parametrize("ddof", [0, 1])
def test_columns_of_few_values_have_the_sds_of_the_table(ddof, data):
    iris = pd.read_csv(data / "iris.csv")
    x = twin(5000, iris, by="species", ddof=ddof)
    for species, rows in iris.groupby("species"):
        ours, table = x.values[x.species.values == species], rows.iloc[:, :4].to_numpy()
        assert_allclose(ours.mean(axis=0), table.mean(axis=0), rtol=0, atol=1e-4)
        assert_allclose(ours.std(axis=0, ddof=ddof), table.std(axis=0, ddof=ddof), rtol=2e-4)
        assert all(np.isin(a, b).all() for a, b in zip(ours.T, table.T, strict=True))
        assert distance(ours, table).max() < 0.01


@pytest.mark.parametrize(
    ("derived", "untouched"),
    [
        (lambda t: t.index % 2, ["derived"]),
        (lambda t: t.children > 0, ["children", "derived"]),
        (lambda t: t.children + t.rating, ["children", "rating", "derived"]),
    ],
    ids=["binary", "flag", "total"],
)
def test_columns_that_have_no_room_keep_their_shares(derived, untouched, caplog):
    rng = np.random.default_rng(1)
    columns = rng.poisson(1.3, 200), rng.integers(1, 6, 200), rng.integers(18, 80, 200)
    table = pd.DataFrame(dict(zip(["children", "rating", "age"], columns, strict=True)))
    table["derived"] = derived(table).astype(int)
    with caplog.at_level("INFO", "rvdask"):
        target = rvdask.read_target(like=table, marginals="empirical")
    sd = [table[name].std(ddof=int(name not in untouched)) for name in table]
    assert_allclose(target.cov, table.corr() * np.outer(sd, sd), rtol=1e-9)
    (told,) = [text for text in caplog.messages if "divisor n" in text]
    assert [name for name in table if repr(name) in told] == untouched


def test_a_count_and_a_flag_of_it_keep_their_correlation():
    children = np.random.default_rng(1).poisson(1.3, 200)
    table = np.column_stack([children, children > 0])
    x = twin(5000, table).values
    assert_allclose(np.corrcoef(x.T), np.corrcoef(table.T), rtol=0, atol=4e-4)


def test_each_group_has_its_own_distributions(out, tmp_path):
    groups = {"low": TABLE, "high": 5 - made_up(400, seed=2)}
    table = pd.concat([rows.assign(kind=label) for label, rows in groups.items()])
    x = twin(5000, table.sample(frac=1, random_state=1), by="kind", out=out)
    for label, rows in groups.items():
        assert_twin(x.values[x.kind.values == label], rows, most=0.03)
    assert_array_equal(rvdask.run(out, out=tmp_path / "again.zarr"), x)
    assert rvdask.report(out).ok


def test_a_gross_outlier_that_the_sd_would_show_is_refused():
    with pytest.raises(InputError, match=r"would show its real values.*gross outlier"):
        twin(100, np.append(TABLE.change, 1e6), exact=False)


def numbers_in(text):
    return np.array(re.findall(r"\d+\.?\d*(?:e[-+]?\d+)?", text), float)


@pytest.mark.parametrize("decimals", [0, 2])
@pytest.mark.parametrize("paid", [1000, 60])
def test_no_record_holds_a_real_salary(decimals, paid, tmp_path):
    salaries = np.random.default_rng(1).lognormal(11, 0.5, 1000).round(decimals)
    salaries[paid:] = 0
    real, (store, recipe, file) = (
        salaries[:paid],
        (tmp_path / f"t.{s}" for s in ("zarr", "rvd", "parquet")),
    )
    for out in store, recipe, file:
        x = twin(5000, salaries, out=out)
    jobs = x.attrs["rvdask_job"], json.dumps(json.loads(recipe.read_text())["job"])
    for text in *jobs, (store / "zarr.json").read_text(), str(pq.read_schema(file).metadata):
        assert not np.isin(real, numbers_in(text)).any()
    cells = x.values[:, 0]
    assert np.isin(cells, real).mean() < 0.03  # A whole number may be a real one by chance.
    assert salaries.min() <= cells.min() < cells.max() < salaries.max()
    assert (cells == cells.round()).all() == (decimals == 0)
    assert distance(cells, salaries) < 0.02
    moments = [[each.mean(), each.std(ddof=1)] for each in (cells, salaries)]
    assert_allclose(*moments, rtol=1e-12 if decimals else 1e-3)  # Whole counts limit the sd.
    assert rvdask.report(store).ok


def test_a_heavy_row_is_not_taken_for_a_shared_value():
    weights = np.append(50.0, np.ones(599))
    (found,) = recorded(TABLE.income, weights=weights)
    assert not np.isin(TABLE.income, found["knots"]).any()


def test_a_long_table_is_sketched_closely_and_alike_in_any_chunks(tmp_path):
    table = made_up(800_000).values
    found = recorded(table)
    assert found == recorded(da.from_array(table, chunks=(170_001, 2)))
    x = rvdask.generate(2**16, marginals=found, exact=False, sampler="sobol", seed=1).values
    assert distance(x, table[:200_000]).max() < 0.01
    for marginal, column in zip(found, table.T, strict=True):
        assert column.min() <= marginal["knots"][0] < marginal["knots"][-1] < column.max()
    stores = [tmp_path / "a.zarr", tmp_path / "b.zarr"]
    for store, rows in zip(stores, (50_000, 333_333), strict=True):
        rvdask.generate(600_000, k=2, seed=1, chunk_rows=rows, out=store)
    assert recorded(stores[0], workers=1) == recorded(stores[1], workers=2)


def test_memory_does_not_grow_with_the_table(tmp_path):
    path = tmp_path / "long.rvd"
    rvdask.generate(2**22, k=1, exact=False, seed=1, chunk_rows=2**17, out=path)
    table, peaks = rvdask.open(path, chunks=None), []
    for rows in 2**21, 2**22:
        tracemalloc.start()
        recorded(table[:rows], workers=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_a_store_is_repaired_without_its_table(cli, tmp_path, out):
    TABLE.to_csv(path := tmp_path / "table.csv", index=False)
    target = "--like", path, "--marginals", "empirical"
    assert cli("check", *target).code == 0
    assert cli("generate", "-n", 3000, *target, "--chunk-rows", 1000, "-o", out).code == 0
    path.unlink()
    values = read(out)
    next(file for file in (out / "samples" / "c").rglob("*") if file.is_file()).unlink()
    assert not rvdask.verify(out).ok
    rvdask.run(out, overwrite=True)
    assert_array_equal(read(out), values)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).ok


def test_a_report_judges_any_sample_by_a_table():
    target = {"like": TABLE, "marginals": "empirical"}
    assert rvdask.report(twin(3000).values, **target).ok
    assert not rvdask.report(rvdask.generate(3000, like=TABLE, seed=1).values, **target).ok


def test_correlations_out_of_reach_are_named_and_can_be_repaired():
    a, b, c = np.random.default_rng(1).lognormal(size=(3, 500))
    table = pd.DataFrame({"a": a, "b": b, "other": c, "rest": 100 - a - b})
    with pytest.raises(InputError, match=r"above all for 'a', 'b', 'rest'\. .*repair=True"):
        twin(5000, table)
    with pytest.warns(RvdaskWarning, match="correlation"):
        x = twin(5000, table, repair=True)
    assert distance(x.values, table.values).max() < 0.03
    assert_allclose(x.values.std(axis=0, ddof=1), table.std(), rtol=1e-11)
    change = np.abs(np.corrcoef(x.values.T) - table.corr().values)
    assert change[2].max() < 0.001 < change[3].max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"like": None, "k": 2}, "needs rows of data"),
        ({"like": rvdask.moments(TABLE)}, "needs rows of data"),
        ({"like": TABLE.round(), "mean": 3}, "keeps to the column's own values"),
        ({"marginals": {"distribution": "empirical", "lower": 0}}, "no parameter 'lower'"),
        ({"marginals": {"distribution": "empirical", "p90": 2}}, "cannot take p90"),
        ({"marginals": {"distribution": "empirical", "knots": [3, 2, 1]}}, "no job recorded"),
    ],
)
def test_what_cannot_be_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        twin(100, **options)


def test_a_seed_keeps_its_values():
    assert_allclose(twin(500)[7], [0.15393241, 0.0, -0.27325232], rtol=1e-5)
