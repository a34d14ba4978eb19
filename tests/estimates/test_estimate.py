"""An estimate's figures and errors, judged by NumPy and by closed forms."""

import base64
import json
import re

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import rvdask
from rvdask import InputError

FIGURES = {"quantiles": [0.1, 0.9], "shortfall": [0.9], "above": [1.5]}
BATCHED = {"batches": 8, "exact": True, "ddof": 0, "k": 2, "seed": 1}


def figures_of(found):
    """Return all of an estimate but what it says of its model and its inputs."""
    return found.to_dict() | {"model": None, "inputs": None}


def curved(rows):
    return np.exp(rows[:, 0] / 2) + rows[:, 1]


def first(rows):
    return rows[:, 0]


@pytest.fixture
def rows():
    return np.random.default_rng(1).standard_normal((1000, 2))


def test_independent_rows_give_the_textbook_figures(rows):
    found, y = rvdask.estimate(curved, rows, **FIGURES), curved(rows)
    assert_allclose([found.mean.value, found.mean.se], [y.mean(), stats.sem(y)], rtol=1e-12)
    ends = stats.t.interval(0.95, 999, y.mean(), stats.sem(y))
    assert_allclose([found.mean.low, found.mean.high], ends, rtol=1e-12)
    assert_allclose(found.sd.value, y.std(ddof=1), rtol=1e-12)
    assert [found.quantiles[p].value for p in (0.1, 0.9)] == np.sort(y)[[99, 899]].tolist()
    assert_allclose(found.shortfall[0.9].value, np.sort(y)[900:].mean(), rtol=1e-12)
    above = found.above[1.5]
    assert_allclose([above.value, above.se], [(y > 1.5).mean(), stats.sem(y > 1.5)], rtol=1e-12)
    assert "taken to be independent" in str(found)


def test_weights_are_honoured(rows):
    weights = np.random.default_rng(2).exponential(size=len(rows))
    found, y = rvdask.estimate(curved, rows, weights=weights, **FIGURES), curved(rows)
    mean, share = np.average(y, weights=weights), weights / weights.sum()
    se = np.linalg.norm(share * (y - mean)) * np.sqrt(1000 / 999)
    quantile = np.quantile(y, 0.9, weights=weights, method="inverted_cdf")
    shortfall = quantile + share @ (y - quantile).clip(min=0) / 0.1
    assert_allclose(
        [found.mean.value, found.mean.se, found.sd.value**2, found.above[1.5].value],
        [mean, se, np.cov(y, aweights=weights), share @ (y > 1.5)],
        rtol=1e-12,
    )
    assert found.quantiles[0.9].value == quantile
    assert_allclose(found.shortfall[0.9].value, shortfall, rtol=1e-12)


def test_batches_give_the_error_and_are_pooled_for_the_value():
    x = rvdask.generate(256, sampler="sobol", **BATCHED)
    found, y = rvdask.estimate(curved, x, **FIGURES), curved(x.values.reshape(-1, 2))
    assert_allclose(found.mean.se, stats.sem(y.reshape(8, -1).mean(axis=1)), rtol=1e-9)
    assert found.quantiles[0.9].value == np.quantile(y, 0.9, method="inverted_cdf")
    assert found.count < found.calls <= 2 * found.count


def test_antithetic_pairs_are_the_units():
    x = rvdask.generate(64 * 6, k=2, exact=False, antithetic=True, seed=1)
    pairs = curved(x.values).reshape(64, 6).mean(axis=1)  # In 64 groups of three.
    assert_allclose(rvdask.estimate(curved, x).mean.se, stats.sem(pairs), rtol=1e-10)
    assert "split its pairs" in rvdask.estimate(curved, x[1:]).remarks[0]


@pytest.mark.parametrize(
    ("options", "part", "is_measured"),
    [
        ({}, ..., True),
        ({}, slice(100), True),
        ({}, slice(50), False),
        ({"exact": False}, ..., False),
        ({"exact": False, "sampler": "sobol"}, ..., True),
        ({"exact": False, "tail": 0.9, "loss": 1}, ..., True),
        ({"exact": True, "batches": 3}, 0, True),
        ({"exact": False, "batches": 3}, slice(2), False),
    ],
)
def test_other_rows_are_run_only_where_the_samples_own_cannot_give_an_error(
    options, part, is_measured
):
    found = rvdask.estimate(curved, rvdask.generate(1000, k=2, seed=1, **options)[part])
    assert found.mean.low <= found.mean.value <= found.mean.high
    assert (found.calls > found.count) == is_measured


def test_rows_that_are_no_longer_their_jobs_are_not_compared_with_it():
    x = rvdask.generate(1000, k=2, seed=1, sampler="sobol").compute()
    x += 5
    found = rvdask.estimate(curved, x)
    assert np.isnan(found.mean.se)
    assert "batches=16" in found.remarks[0]


def test_a_corrected_sample_has_no_error(rows):
    assert np.isnan(rvdask.estimate(curved, rvdask.correct(xr.DataArray(rows), sd=1)).mean.se)


@pytest.mark.parametrize("ddof", [0, 1])
def test_an_exact_sample_gives_a_weighted_sum_its_own_mean_and_sd(ddof):
    x = rvdask.generate(50, mean=[1, 2], cov=[[4, 1], [1, 3]], **BATCHED | {"ddof": ddof})
    found = rvdask.estimate([1, -2], x)
    assert_allclose([found.mean.value, found.sd.value], [-3, 12**0.5], rtol=1e-12)


def test_the_interval_allows_for_a_bias_that_the_batches_share():
    x = rvdask.generate(8, **BATCHED | {"batches": 1000, "ddof": 1})
    mean = rvdask.estimate(lambda rows: np.abs(rows[:, 0]), x).mean
    assert mean.value + 5 * mean.se < np.sqrt(2 / np.pi) < mean.high < 0.81


def test_a_tail_that_few_rows_reach_has_no_error(rows):
    found = rvdask.estimate(first, rows, quantiles=0.999, shortfall=0.999, above=9)
    assert np.isnan([found.quantiles[0.999].se, found.shortfall[0.999].se]).all()
    assert_allclose(found.above[9].high, stats.beta.ppf(0.975, 1, 1000), rtol=1e-9)
    assert "Fewer than 5 rows" in str(found)
    assert "No row is above 9" in str(found)


def test_a_greatest_value_that_is_barely_common_enough_is_no_certain_quantile():
    found = rvdask.estimate(first, 1.0 * (np.arange(1000) < 13), quantiles=0.99, shortfall=0.99)
    assert (found.quantiles[0.99].low, found.quantiles[0.99].high) == (0, 1)
    assert np.isnan(found.shortfall[0.99].se)


def test_only_rows_that_count_bound_a_chance():
    y = np.append(np.arange(10.0), np.full(990, 500.0))
    omitted = rvdask.estimate(lambda x: np.where(x < 99, x, np.nan), y, above=99, nan_policy="omit")
    assert_allclose(omitted.above[99].high, stats.beta.ppf(0.975, 1, 10), rtol=1e-9)
    assert "No row is above 99" in str(rvdask.estimate(first, y, above=99, weights=1.0 * (y < 99)))


def test_a_shortfall_at_a_low_level_rests_on_the_rows_above_it(rows):
    found = rvdask.estimate(first, rows, shortfall=0.001)
    assert_allclose(found.shortfall[0.001].se, found.mean.se, rtol=0.02)


def test_intervals_cover_the_truth_from_small_batches():
    x = rvdask.generate(64, sampler="sobol", **BATCHED | {"batches": 8 * 60}).compute()
    z = stats.norm.ppf(0.9)
    covered = []
    for start in range(0, len(x), 8):
        found = rvdask.estimate(first, x[start : start + 8], quantiles=0.9, shortfall=0.9, above=z)
        truths = zip(
            found.to_frame()[2:].itertuples(), [z, stats.norm.pdf(z) / 0.1, 0.1], strict=True
        )
        covered.append([figure.low <= truth <= figure.high for figure, truth in truths])
    assert (np.sum(covered, axis=0) >= 52).all()  # A true 95% falls short once in 400 times.


SHAPES = {
    "normal": lambda y: y,
    "heavy, sorted": lambda y: np.sort(np.exp(5 * y)),
    "piled at a bound": lambda y: 1e3 - stats.norm.sf(y) ** 2,
    "mostly zero": lambda y: (y - 1).clip(min=0),
    "whole numbers": lambda y: np.round(20 * y),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_past_a_million_rows_the_figures_err_by_little_of_their_errors(shape):
    y = SHAPES[shape](np.random.default_rng(1).standard_normal(1_200_000))
    levels, ordered = [0.001, 0.5, 0.9, 0.9999], np.sort(y)
    found = rvdask.estimate(first, y, quantiles=levels, shortfall=levels, above=ordered[-999])
    for p in levels:
        quantile, shortfall, i = found.quantiles[p], found.shortfall[p], round(p * len(y))
        assert abs(quantile.value - ordered[i - 1]) <= 0.05 * quantile.se
        assert abs(shortfall.value - ordered[i:].mean()) <= 0.001 * shortfall.se + 1e-12
    assert_allclose(found.above[ordered[-999]].value, (y > ordered[-999]).mean(), rtol=1e-9)
    assert_allclose(found.mean.se, stats.sem(y), rtol=1e-3)


@pytest.mark.parametrize(
    "job",
    [
        {"n": 1_100_000, "k": 4, "exact": False},
        {"n": 300, "tail": 0.9, "loss": [1, 1], "dtype": "float32"} | BATCHED,
    ],
    ids=["thinned", "weighted"],
)
def test_the_result_is_the_same_for_any_source_chunks_or_workers(job, out):
    job = job | {"seed": 1}
    x, step = rvdask.generate(**job), job["n"] // 3 + 1
    rvdask.generate(**job, out=out, chunk_rows=step)
    rvdask.generate(**job, out=out.with_suffix(".rvd"))
    expected = figures_of(rvdask.estimate(curved, x, **FIGURES, scheduler="synchronous"))
    for same in (out, out.with_suffix(".rvd"), x.chunk(sample=step), x.compute()):
        assert figures_of(rvdask.estimate(curved, same, **FIGURES, workers=2)) == expected


def test_a_lazy_result_that_was_changed_is_read_as_it_is_now():
    x = rvdask.generate(100, k=2, seed=1)
    x[:, 0] = 5.0
    assert rvdask.estimate(first, x).mean.value == 5


def test_a_model_gets_rows_of_their_own_shape_and_cannot_change_them():
    paths = np.random.default_rng(1).standard_normal((200, 5, 2))
    x, before = xr.DataArray(paths, dims=("sample", "time", "component")), paths.copy()
    found = rvdask.estimate(lambda rows: np.negative(rows, out=rows)[:, :, 1].max(axis=1), x)
    assert_allclose(found.mean.value, (-before[:, :, 1]).max(axis=1).mean(), rtol=1e-12)
    assert (paths == before).all()
    weights = np.arange(10.0).reshape(5, 2)
    assert_allclose(
        rvdask.estimate(weights, x).mean.value, (paths * weights).sum() / 200, rtol=1e-12
    )


def test_a_vector_goes_by_its_labels(rows):
    table = pd.DataFrame(rows, columns=["a", "b"])
    assert_allclose(rvdask.estimate({"b": 2}, table).mean.value, 2 * table.b.mean(), rtol=1e-12)
    with pytest.raises(InputError, match="model names 'c', which the sample lacks"):
        rvdask.estimate({"c": 2}, table)
    with pytest.raises(InputError, match="model has 3 variables, but the sample has 2"):
        rvdask.estimate([1, 2, 3], da.from_array(rows))


def test_a_mapping_of_outputs_gives_a_mapping_of_estimates(rows):
    found = rvdask.estimate(lambda r: {"y": curved(r), "up": r[:, 0] > 0}, rows)
    assert figures_of(found["y"]) == figures_of(rvdask.estimate(curved, rows))
    assert_allclose(found["up"].mean.value, (rows[:, 0] > 0).mean(), rtol=1e-12)


MARKED = rvdask.generate(10, **BATCHED).values[2, 3, 0]


def broken(rows):
    raise KeyError("no such curve")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (broken, r"(?s)row 0 of batch 0 to row 6 of batch 0.*in broken.*no such curve"),
        (lambda r: np.where(r[:, 0] == MARKED, np.nan, 0), "gave nan for row 3 of batch 2\\."),
        (lambda r: r.T, r"shape \(2, 7\) for row 0 of batch 0"),
        (lambda r: r @ r.T, "changes its shape"),
        (lambda r: None, "gave None"),
        (lambda r: {"a": ["text"] * len(r)}, "The output 'a' of model gave"),
        (None, "model is missing"),
    ],
)
def test_a_faulty_model_is_named_with_its_rows(model, message):
    with pytest.raises(InputError, match=message):
        rvdask.estimate(model, rvdask.generate(10, **BATCHED))


@pytest.mark.parametrize("bad", [{"quantiles": [99]}, {"shortfall": 1}, {"confidence": 95}])
def test_a_level_is_a_probability(bad, rows):
    with pytest.raises(InputError, match="between 0 and 1"):
        rvdask.estimate(first, rows, **bad)


def test_an_estimate_reads_as_a_table_a_frame_json_and_a_page(rows, tmp_path):
    found = rvdask.estimate(lambda r: {"<b>": 1e4 * r[:, 0]}, rows, **FIGURES)["<b>"]
    mean = found.mean
    cells = [f"{round(x, -1):,.0f}" for x in (mean.value, mean.se, mean.low, mean.high)]
    assert str(found).splitlines()[2].split() == ["mean", *cells]
    assert found.to_frame().loc["shortfall 0.9", "se"] == found.shortfall[0.9].se
    plain = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    edges, shares = plain["histogram"].values()
    assert_allclose(shares, np.histogram(1e4 * rows[:, 0], edges)[0] / 1000, rtol=1e-12)
    page = found.to_html(tmp_path / "page.html")
    assert page == (tmp_path / "page.html").read_text()
    assert ("&lt;b&gt;" in page, "<b>" in page, "image/svg" in page) == (True, False, True)


def test_the_page_labels_its_log_scale_in_plain_numbers():
    page = rvdask.estimate([1, 1], rvdask.generate(500, k=2, exact=False, seed=1)).to_html()
    logarithmic = base64.b64decode(re.findall(r'base64,([^"]+)', page)[1]).decode()
    assert ">0.01<" in logarithmic
    assert "$" not in logarithmic


@pytest.mark.parametrize(
    "own", [{"sampler": "systematic", "grid": "midpoint"}, {"sampler": "circles"}]
)
def test_the_interval_allows_for_an_error_that_batches_on_one_grid_share(own):
    x = rvdask.generate(64, k=2, batches=8, exact=False, **own, seed=1)
    mean = rvdask.estimate(lambda rows: np.exp(rows[:, 0]), x).mean
    assert mean.low < np.exp(0.5) < mean.high
