"""`df` with `marginals`: a t copula, judged against one that is simulated with SciPy alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_exact
from scipy import special, stats

import rvdask
from rvdask.core.errors import InputError, RvdaskWarning
from rvdask.univariate.student import ScoreTable

MARGINALS = [stats.lognorm(0.5), stats.expon(), stats.uniform()]
MEAN, SD = np.array([(each.mean(), each.std()) for each in MARGINALS]).T
LATENT = np.array([[1.0, 0.5, 0.0], [0.5, 1.0, -0.3], [0.0, -0.3, 1.0]])
COV = (0.3 + 0.7 * np.eye(3)) * np.outer(SD, SD)
JOB = {"marginals": MARGINALS, "corr": 0.3, "df": 4, "seed": 1}


@pytest.fixture(scope="module")
def ranks():
    """The probabilities of rows from the t copula of `LATENT` with df = 4."""
    t = stats.multivariate_t(shape=LATENT, df=4, seed=5).rvs(400_000)
    return special.stdtr(4, t)


def probabilities(x):
    return np.column_stack([each.cdf(column) for each, column in zip(MARGINALS, x.T, strict=True)])


def corner_counts(u, level):
    """Count the rows in each corner of each pair, and in the highest corner of all three."""
    tails = np.concatenate([u < level, u > 1 - level], axis=1).astype(float)
    return np.append((tails.T @ tails)[np.triu_indices(6, 1)], tails[:, 3:].prod(axis=1).sum())


@pytest.mark.parametrize(("given", "exact"), [("corr", True), ("rank_corr", True), ("corr", False)])
def test_joint_tail_frequencies_agree_with_an_independent_simulation(given, exact, ranks):
    values = [each.ppf(column) for each, column in zip(MARGINALS, ranks.T, strict=True)]
    corr = np.corrcoef(values if given == "corr" else ranks.T)
    job = {"marginals": MARGINALS, given: corr, "exact": exact, "seed": 1}
    u = probabilities(rvdask.generate(len(ranks), df=4, **job).values)
    for level in 0.05, 0.01, 0.002:
        ours, theirs = corner_counts(u, level), corner_counts(ranks, level)
        assert (np.abs(ours - theirs) <= 4 * np.sqrt(ours + theirs)).all()
    normal = probabilities(rvdask.generate(len(ranks), **job | {"exact": False}).values)
    assert corner_counts(normal, 0.002)[-1] < corner_counts(u, 0.002)[-1] / 5


@pytest.mark.parametrize(
    "options",
    [
        {"n": 40},
        {"n": 20_000},
        {"n": 20_000, "df": 2.1},
        {"n": 2000, "df": 1e6},
        {"n": 2048, "sampler": "sobol", "method": "cholesky"},
        {"n": 2000, "antithetic": True},
        {"n": 2000, "dtype": "float32"},
    ],
    ids=str,
)
def test_it_is_exact_and_keeps_its_marginals(options):
    x = rvdask.generate(**JOB | options).values
    assert_exact(x, MEAN, COV)
    for column in probabilities(x).T:
        assert stats.kstest(column, "uniform").pvalue > 0.01


def test_every_batch_is_exact():
    for x in rvdask.generate(200, batches=20, exact=True, **JOB).values:
        assert_exact(x, MEAN, COV)


@pytest.mark.parametrize("df", [4, 8, 40])
def test_the_marginals_of_a_multivariate_t_give_that_distribution(df):
    job = {"k": 3, "corr": 0.6, "df": df, "exact": False, "seed": 1}
    x = rvdask.generate(500, marginals={"distribution": "t", "df": df}, **job)
    assert_allclose(x, rvdask.generate(500, **job), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("df", [2.01, 4, 30, 1e9])
def test_the_table_of_scores_is_accurate_out_to_eight_sd(df):
    z = np.linspace(-8, 8, 4001)
    t = np.copysign(stats.t.isf(stats.norm.sf(np.abs(z)), df), z) * np.sqrt(1 - 2 / df)
    ScoreTable.of(df).apply(t)
    assert_allclose(t, z, rtol=0, atol=1e-7)


def test_two_events_coincide_as_often_as_their_correlation_says():
    coins = [stats.bernoulli(0.05), stats.bernoulli(0.1)]
    x = rvdask.generate(200_000, marginals=coins, corr=0.1, df=3, exact=False, seed=1)
    assert np.corrcoef(x.values.T)[0, 1] == pytest.approx(0.1, abs=0.012)
    assert rvdask.report(x).ok


def test_a_report_tells_the_copulas_apart(out):
    x = rvdask.generate(4000, **JOB, out=out)
    stated = {"marginals": MARGINALS, "corr": 0.3}
    assert "t copula with df = 4" in str(rvdask.report(out))
    assert rvdask.report(out).ok
    assert rvdask.report(x, df=4).ok
    assert rvdask.report(x, marginals=MARGINALS).ok
    assert rvdask.report(x.values, df=4, **stated).ok
    assert not rvdask.report(x, df=30).ok
    assert not rvdask.report(x.values, **stated).ok
    assert not rvdask.report(rvdask.generate(4000, seed=1, **stated), df=4).ok


def test_a_tail_is_aimed_at_and_weighted(ranks):
    values = [each.ppf(column) for each, column in zip(MARGINALS, ranks.T, strict=True)]
    job = {"marginals": MARGINALS, "rank_corr": np.corrcoef(ranks.T), "df": 4}
    aim = {"tail": 0.99, "loss": [1, 1, 1], "sampler": "sobol", "seed": 1}
    x = rvdask.generate(2048, batches=8, exact=True, ddof=0, **job, **aim)
    target = rvdask.read_target(**job)
    for j in range(3):
        assert_exact(x[0, :, [j]], target.mean[j], target.cov[[j]][:, [j]], 0, x.weights[0])
    found = rvdask.estimate([1, 1, 1], x, quantiles=[0.99]).quantiles[0.99]
    assert found.value == pytest.approx(np.quantile(np.sum(values, axis=0), 0.99), rel=0.01)
    assert found.se < 0.003 * found.value


def test_correlations_out_of_reach_are_refused_or_repaired(cli):
    job = {"marginals": MARGINALS, "corr": -0.49, "df": 4}
    with pytest.raises(InputError, match=r"No t copula with df = 4 .* 'x0', 'x1', 'x2'.* repair"):
        rvdask.read_target(**job)
    with pytest.warns(RvdaskWarning):
        target, x = (
            rvdask.read_target(repair=True, **job),
            rvdask.generate(5000, repair=True, seed=1, **job),
        )
    assert_exact(x, target.mean, target.cov)
    flags = "check", "--marginals", "exponential", "--mean", "1,1,1", "--corr", -0.33
    assert (cli(*flags).code, cli(*flags, "--df", 3).code) == (0, 1)
    assert cli("check", "-k", 2, "--df", 3).code == 0


def test_a_seed_keeps_its_values():
    row = [0.510228854, 0.089999037, 0.568250369]
    assert_allclose(rvdask.generate(100, **JOB)[7], row, rtol=1e-7)
