"""Marginals on a factor model: exact columns, true dependence, and the losses of a loan book."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from kinds.factors.examples import BOOK, has_exact_columns
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact
from scipy import special, stats
from stores import bits

import rvdask
from rvdask import InputError

CHANCES = np.linspace(0.01, 0.05, 200)
LOANS = {"loadings": 0.5, "marginals": "bernoulli", "mean": CHANCES}


def chances_given(factor, df=None, scale=1.0):
    thresholds = special.ndtri(CHANCES) if df is None else stats.t.ppf(CHANCES, df)
    return special.ndtr((thresholds * np.c_[scale] + 0.5 * np.c_[factor]) / np.sqrt(0.75))


def default_count_cdf(df):
    """Convolve the loans' defaults at each node of a quadrature over the factor and the scale."""
    z = np.linspace(-6, 6, 97)
    nodes, weights = z[::3] if df else np.zeros(1), stats.norm.pdf
    factor, spread = (grid.ravel() for grid in np.meshgrid(z, nodes))
    scale = np.sqrt(stats.chi2.ppf(special.ndtr(spread), df) / df) if df else 1.0
    shares = np.eye(1, len(CHANCES) + 1).repeat(len(factor), axis=0)
    for chance in chances_given(factor, df, scale).T[..., None]:
        shares = shares * (1 - chance) + np.roll(shares, 1, axis=1) * chance
    return np.average(shares, 0, weights(factor) * weights(spread)).cumsum()


@pytest.mark.parametrize("df", [None, 4])
def test_the_number_of_defaults_follows_the_finite_portfolios_law(df):
    cdf, n = default_count_cdf(df), 4000
    for exact in True, False:
        counts = rvdask.generate(n, **LOANS, df=df, exact=exact, seed=1).values.sum(axis=1)
        found = (counts[:, None] <= np.arange(len(cdf))).mean(axis=0)
        assert np.abs(found - cdf).max() < (1.0 if exact else 1.63) / np.sqrt(n)
    book = rvdask.Distribution(**LOANS, df=df)
    limit = np.searchsorted(cdf, 0.999)
    found = rvdask.estimate(lambda x: x.sum(axis=1), book, above=limit, max_calls=8192, seed=1)
    chance = found.above[limit]
    assert chance.low < 1 - cdf[limit] < chance.high < 1.3 * chance.low


def test_rows_that_are_aimed_at_a_tail_give_its_chance():
    cdf = default_count_cdf(None)
    limit = np.searchsorted(cdf, 0.999)
    x = rvdask.generate(4096, **LOANS, tail=0.999, loss=1, seed=1)
    is_beyond = x.values.sum(axis=1) > limit
    assert is_beyond.mean() > 0.1
    assert np.average(is_beyond, weights=x.weights) == pytest.approx(1 - cdf[limit], rel=0.1)


def test_equal_loans_share_no_rounding_and_rare_defaults_are_left_to_chance():
    job = {"loadings": 0.4, "k": 5000, "marginals": "bernoulli", "seed": 1}
    counts = rvdask.generate(100, **job, mean=0.123).values.sum(axis=0)
    assert set(counts) == {12, 13}
    assert counts.mean() == pytest.approx(12.3, abs=0.03)
    rare = rvdask.generate(100, **job, mean=0.02).values.sum(axis=0)
    assert set(rare) > set(range(6))


@pytest.mark.parametrize("how", [{}, {"df": 3, "antithetic": True}])
def test_every_column_is_exact_in_batches_of_many_blocks(how):
    job = BOOK | {"n": 20_000, "batches": 2, "exact": True, "ddof": 0, "seed": 1} | how
    for batch in rvdask.generate(**job).load():
        has_exact_columns(batch, job)


def test_thousands_of_variables_may_each_have_a_shape_of_their_own():
    sd = np.linspace(0.1, 1, 2100)
    x = rvdask.generate(100, loadings=0.5, marginals="lognormal", mean=1, sd=sd, seed=1)
    assert_allclose(x.values.mean(axis=0), 1, rtol=1e-12)
    assert_allclose(x.values.std(axis=0, ddof=1), sd, rtol=1e-12)
    sigma = np.sqrt(np.log1p(sd**2))
    scores = (np.log(x.values) + sigma**2 / 2) / sigma
    assert_allclose(np.quantile(scores, special.ndtr([-1, 0, 1])), [-1, 0, 1], rtol=0, atol=0.05)
    assert json.loads(x.rvdask_job)["marginals"] == {"distribution": "lognormal", "lower": 0}


def test_the_loadings_are_those_of_the_latent_values():
    loadings, factor_cov = np.array([[0.8, 0], [0.3, 0.5], [0, -0.6]]), [[1, 0.2], [0.2, 1]]
    job = {"factor_cov": factor_cov, "marginals": stats.lognorm(0.5)}
    latent = np.where(np.eye(3), 1, loadings @ factor_cov @ loadings.T)
    for scale in (
        {"loadings": loadings},
        {
            "loadings": 3 * loadings,
            "specific_sd": 3 * np.sqrt(1 - np.diag(loadings @ factor_cov @ loadings.T)),
        },
    ):
        cov = rvdask.read_target(**job, **scale).cov
        assert_allclose(cov, np.exp(0.25) * np.expm1(0.25 * latent), rtol=1e-8)
    x = rvdask.generate(20_000, **job, loadings=loadings, seed=1).values
    assert_allclose(np.corrcoef(np.log(x).T), latent, rtol=0, atol=0.02)


def test_a_stressed_factor_gives_vasiceks_chances_of_default():
    stressed = rvdask.generate(500, **LOANS, given={"f0": 3}, seed=1).values
    assert np.abs(stressed.sum(axis=0) - 500 * chances_given(3.0)[0]).max() < 1


def test_a_given_variable_shifts_and_narrows_the_others():
    job = {"loadings": [0.8, 0.5], "marginals": stats.lognorm(1), "given": {0: np.e**2}}
    left = stats.lognorm(np.sqrt(1 - 0.4**2), scale=np.exp(0.8))
    x = rvdask.generate(500, **job, seed=1)
    assert (x[:, 0] == np.e**2).all()
    assert_exact(x[:, 1:], left.mean(), [[left.var()]])


def test_a_book_in_a_file_is_matched_by_name_and_written_as_whole_numbers(cli):
    Path("book.csv").write_text("Loan,Economy,PD\nACME,0.5,20%\nBOLT,0.4,30%\n")
    words = "generate", "-n", 100, "--loadings", "book.csv", "--seed", 1
    assert cli(*words, "--marginals", "bernoulli", "-o", "a.csv").code == 0
    table = pd.read_csv("a.csv", comment="#")
    assert table.sum().to_dict() == {"ACME": 20, "BOLT": 30}
    assert (table.dtypes == np.int64).all()
    marginals = {"BOLT": "bernoulli", "ACME": "exponential"}
    x = rvdask.generate(100, loadings="book.csv", marginals=marginals, seed=1).to_pandas()
    assert (x["BOLT"].sum(), x["ACME"].nunique()) == (30, 100)
    assert cli("check", "--loadings", "book.csv", "--marginals", "bernoulli").code == 0


def test_a_report_flags_wrong_counts_dependence_and_marginals():
    x = rvdask.generate(2000, **BOOK, seed=1).load()
    assert rvdask.report(x).ok
    assert rvdask.report(x.values, **BOOK).ok
    one_more, shuffled = x.copy(), x.copy()
    one_more[x.values[:, 2].argmin(), 2] = 1
    shuffled[:, 2] = np.random.default_rng(0).permutation(x.values[:, 2])
    assert not rvdask.report(one_more).ok
    assert not rvdask.report(shuffled).ok
    assert not rvdask.report(x.values, **BOOK | {"marginals": BOOK["marginals"][::-1]}).ok


def test_a_report_passes_many_heavy_tails():
    x = rvdask.generate(200, loadings=0.45, k=300, marginals=stats.lognorm(1), seed=1)
    assert rvdask.report(x).ok


def test_a_wide_store_is_its_own_job(out):
    job = {"loadings": 0.4, "marginals": "bernoulli", "mean": np.linspace(0.1, 0.5, 1100)}
    x = rvdask.generate(100, **job, seed=1, out=out)
    before = bits(out)
    assert_array_equal(rvdask.run(out, out=None), x)
    rvdask.generate(100, **job, seed=1, out=out)
    assert bits(out) == before
    with pytest.raises(InputError, match="mean differs"):
        rvdask.generate(100, **job | {"mean": job["mean"] + 1e-6}, seed=1, out=out)


@pytest.mark.filterwarnings("ignore:The marginal of .* has no finite variance")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marginals": ["gamma"] * 2}, "marginals has 2 variables, but loadings has 3"),
        ({"marginals": stats.cauchy()}, "no finite variance"),
        ({"marginals": stats.lognorm(3)}, "cannot have its exact mean and sd"),
        ({"marginals": stats.geom(1e-5)}, "more than 100,000 values"),
        ({"marginals": "bernoulli", "given": {0: 1}}, "discrete: its value leaves a range"),
        ({"df": 2}, "df must be above 2"),
        ({"loadings": [1.2, 0.1]}, "more than its whole variance"),
        ({"rank_corr": 0.3}, "loadings give the dependence already"),
    ],
)
def test_what_cannot_be_drawn_is_refused(options, message, out):
    with pytest.raises(InputError, match=message):
        rvdask.generate(50, **{"loadings": [0.5] * 3, "marginals": "uniform"} | options, out=out)
    assert not out.exists()


def test_the_terms_of_a_loan_are_no_factors():
    book = "Loan,PD,LGD,Economy,EAD\na,1%,45%,0.4,1000\nb,2%,40%,0.3,250\nc,3%,20%,0.5,70"
    target = rvdask.read_target(loadings=book, marginals="bernoulli")
    assert target.factor_names == ("Economy",)
    assert target.loadings.ravel().tolist() == [0.4, 0.3, 0.5]
