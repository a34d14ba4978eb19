"""``given`` conditions a target, and ``partial`` cuts it to what few rows can reach."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from catalog import marked
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, read
from scipy import stats

import rvdask
from rvdask import InputError

MEAN = np.array([1.0, 2, 3, 4])
COV = np.array([[4, 1, 2, 0.5], [1, 3, -1, 0], [2, -1, 5, 1], [0.5, 0, 1, 2]])
TARGET = {"mean": MEAN, "cov": COV, "names": list("abcd")}
GRID = np.linspace(0, 1, 40) ** 1.5
FIELD = np.exp(-np.abs(GRID[:, None] - GRID) / 0.3)


def conditional(places, values):
    """Return the textbook's conditional mean and covariance."""
    gain = np.linalg.solve(COV[np.ix_(places, places)], COV[places]).T
    mean, cov = MEAN + gain @ (values - MEAN[places]), COV - gain @ COV[places]
    cov[places] = cov[:, places] = 0
    return mean, cov


def leading(rank):
    values, vectors = np.linalg.eigh(FIELD)
    return (vectors[:, -rank:] * values[-rank:]) @ vectors[:, -rank:].T


@pytest.mark.parametrize(
    "given",
    [{"c": -2, "a": 0.1}, "a=0.1, c=-2", {0: 0.1, 2: -2}, pd.Series({"A": 0.1, "c": -2})],
    ids=["mapping", "text", "positions", "series"],
)
def test_the_conditional_moments_are_exact(given):
    x = rvdask.generate(50, **TARGET, given=given, seed=1).values
    assert_array_equal(x[:, [0, 2]], np.tile([0.1, -2], (50, 1)))
    assert_exact(x, *conditional([0, 2], [0.1, -2]))


@pytest.mark.parametrize("target", marked([{"corr": 0.36}, {"loadings": 0.6}]))
def test_a_t_widens_with_the_given_values_and_its_tails_grow_lighter(target):
    """The oracle is the joint density, along the line on which the other two are fixed."""
    shape = np.where(np.eye(3), 1, 0.36) * (3 - 2) / 3
    line = np.linspace(-300, 300, 60_001)
    density = stats.multivariate_t(shape=shape, df=3).pdf(
        np.c_[np.full((len(line), 2), [3, -1]), line]
    )
    density /= density.sum()
    mean = density @ line
    variance = density @ (line - mean) ** 2
    job = target | {"k": 3, "df": 3, "given": {0: 3, 1: -1}}
    x = rvdask.generate(20_000, **job, seed=1).values[:, 2]
    assert_allclose([x.mean(), x.var(ddof=1)], [mean, variance], rtol=1e-5)
    assert stats.kstest(x, lambda v: np.interp(v, line + 0.005, density.cumsum())).pvalue > 0.01
    found = rvdask.estimate([0, 0, 1], rvdask.Distribution(**job), above=12.005, seed=1)
    assert found.above[12.005].low < density[line > 12.005].sum() < found.above[12.005].high


def test_a_conditioned_store_is_repaired_verified_and_reported_on(cli):
    Path("job.toml").write_text(
        'n = 300\ncorr = 0.5\nnames = "a,b"\nseed = 1\nout = "s.zarr"\n[given]\na = 2\n'
    )
    assert cli("run", "job.toml").code == 0
    assert_exact(read("s.zarr"), [2, 1], [[0, 0], [0, 0.75]])
    assert cli("run", "s.zarr", "--json").json["status"] == "unchanged"
    assert rvdask.verify("s.zarr").ok
    assert cli("report", "s.zarr").code == 0
    checked = cli("check", "--corr", 0.5, "--names", "a,b", "--given", "a=2", "--json").json
    assert_allclose(checked["mean"], [2, 1], rtol=1e-15)


def test_a_variable_that_the_given_ones_determine_is_constant():
    parts = np.array([[1, 0.3, 0], [0.2, 7, 0], [1.2, 7.3, 0], [1, 1, 1]])
    job = {"cov": parts @ parts.T, "mean": [1, 2, 3, 0]}
    for given in ({0: 2, 1: 5}, {0: 2, 1: 5, 2: 7}):
        target = rvdask.read_target(**job, given=given)
        assert_allclose(target.mean[:3], [2, 5, 7], rtol=1e-13)
        assert_allclose(target.cov, np.diag([0, 0, 0, 1]), rtol=1e-13)
    with pytest.raises(InputError, match="'x0', 'x1', 'x2' cannot hold"):
        rvdask.read_target(**job, given={0: 2, 1: 5, 2: 7.1})


def test_conditioning_does_not_depend_on_units():
    units = np.array([1e-30, 1, 1e25, 1e-8])
    job = {"mean": MEAN * units, "cov": COV * np.outer(units, units)}
    target = rvdask.read_target(**job, given={0: 1e-31, 2: -2e25})
    mean, cov = conditional([0, 2], [0.1, -2])
    assert_allclose(target.mean / units, mean, rtol=1e-13)
    assert_allclose(target.cov / np.outer(units, units), cov, rtol=1e-13)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": {"rate": 1}}, "given names 'rate'.*Did you mean 'rates'"),
        ({"given": {"rates": 1, 0: 1}}, "'rates' twice"),
        ({"given": {"rates": np.nan}}, "given 'rates' must be a finite number"),
        ({"given": [1, 2]}, "a mapping from names to values"),
        ({"given": "rates"}, "such as a=1"),
        ({"given": {"fx": 1}, "sd": [1, 0]}, "'fx' cannot hold"),
        ({"given": {"fx": 1}, "df": 2}, "df must be above 2"),
        ({"partial": True, "rank_corr": 0.5}, "partial does not apply with marginals"),
        ({"partial": True, "exact": False}, "partial does not apply with exact=False"),
        ({"partial": True, "n": 1}, "even one of the target's axes"),
        ({"n": 2}, r"n=3\. Or keep n.*partial=True"),
    ],
)
def test_what_cannot_be_done_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        rvdask.generate(**{"n": 100, "names": ["rates", "fx"]} | options)


@pytest.mark.parametrize(
    ("options", "rank"),
    [({}, 9), ({"antithetic": True}, 5), ({"batches": 3, "exact": True}, 9), ({"df": 9}, 9)],
)
def test_an_ensemble_has_the_leading_axes(options, rank, out):
    with pytest.warns(UserWarning, match=f"{rank} largest eigenvalues"):
        x = rvdask.generate(10, mean=GRID, cov=FIELD, partial=True, seed=1, out=out, **options)
    for members in x.values.reshape(-1, 10, 40):
        assert_exact(members, GRID, leading(rank))
    assert rvdask.verify(out).ok
    assert_array_equal(rvdask.run(out, out=None), x)


def test_partial_changes_nothing_where_the_rows_suffice():
    job = {"n": 41, "cov": FIELD, "seed": 1}
    assert_array_equal(rvdask.generate(**job, partial=True), rvdask.generate(**job))


def test_a_tie_among_the_axes_is_warned_of():
    with pytest.warns(UserWarning, match="40.0% of its variance.*arbitrary"):
        rvdask.generate(3, k=5, mean=7, partial=True, seed=1)
