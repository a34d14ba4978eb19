"""Targets that name only some entries, and targets from a table with weights."""

import numpy as np
import pandas as pd
import pytest
from catalog import PRESENT
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, exact_moments

import rvdask
from rvdask import InputError, RvdaskWarning

SOME = {"corr": {("a", "b"): 0.4}, "mean": {"c": 9}, "sd": {"a": 2}}
CLASH = {("a", "b"): 0.9, ("b", "c"): 0.9}


@pytest.fixture
def table():
    rng = np.random.default_rng(1)
    return pd.DataFrame(rng.exponential(size=(80, 3)) * [1, 2, 3], columns=list("abc"))


def completed(table):
    mean, sd, corr = table.mean(), table.std(), table.corr()
    mean["c"], sd["a"], corr.loc["a", "b"], corr.loc["b", "a"] = 9, 2, 0.4, 0.4
    return mean.to_numpy(), corr.to_numpy() * np.outer(sd, sd)


def test_what_is_left_out_is_as_the_data_has_it(table):
    assert_exact(rvdask.correct(table, **SOME), *completed(table))
    assert_exact(rvdask.generate(50, like=table, **SOME), *completed(table))
    assert_exact(rvdask.correct(table**2, like=table, **SOME), *completed(table))
    by_position = {"corr": {(0, 1): 0.4}, "mean": {"x2": 9}, "sd": {"x0": 2}}
    assert_exact(rvdask.correct(table.to_numpy(), **by_position), *completed(table))


def test_a_file_of_pairs_corrects_a_table_into_a_store_that_can_be_repaired(table, tmp_path, out):
    table.to_csv(path := tmp_path / "table.csv", index=False)
    (pairs := tmp_path / "pairs.csv").write_text("first,second,r\na,b,0.4\n")
    first = rvdask.correct(path, **SOME | {"corr": pairs}, out=out).values
    assert_exact(first, *completed(table))
    pairs.unlink()
    (out / "samples/c/0/0").unlink()
    assert_array_equal(rvdask.run(out, overwrite=True), first)


def test_left_out_covariances_and_rank_correlations_follow_the_data(table):
    variances = {(name, name): 4 for name in "abc"}
    cov = rvdask.read_target(like=table, cov=variances | {("a", "b"): 1}).cov
    assert_allclose(cov[0], [4, 1, 4 * table.a.corr(table.c)], rtol=1e-12)
    ranked = rvdask.read_target(like=table, rank_corr={("a", "b"): 0.4}).cov
    assert_allclose(ranked[2], table.cov().c, rtol=1e-9)


def test_a_marginals_own_mean_outranks_one_that_was_left_out(table):
    marginals = {"b": {"distribution": "gamma", "mean": 5}}
    target = rvdask.read_target(like=table, mean={"c": 9}, marginals=marginals)
    assert_allclose(target.mean, [table.a.mean(), 5, 9], rtol=1e-12)


def test_some_means_need_data_and_names_that_it_has(table):
    with pytest.raises(InputError, match="lacks 'a', 'b'"):
        rvdask.read_target(names="a,b,c", mean={"c": 9})
    with pytest.raises(InputError, match="has 'd'"):
        rvdask.correct(table, mean={"c": 9, "d": 1})


@pytest.mark.parametrize("route", ["zeros", "like", "correct"])
def test_a_clash_is_named_and_a_repair_keeps_what_was_given(table, route):
    def make(**job):
        if route == "correct":
            return rvdask.correct(table, **job)
        return rvdask.generate(50, like=table if route == "like" else None, **job)

    others = "0" if route == "zeros" else "as the data has them"
    with pytest.raises(InputError, match=rf"\('a', 'c'\) \S+ \(not given\), .* are {others}\."):
        make(corr=CLASH)
    with pytest.warns(RvdaskWarning, match=r"at \('a', 'c'\)"):
        corr = np.corrcoef(make(corr=CLASH, repair=True), rowvar=False)
    # The least correlation that two of 0.9 allow is the cosine of twice their angle.
    assert_allclose(corr[np.triu_indices(3, 1)], [0.9, 0.62, 0.9], rtol=1e-9)


def test_given_pairs_that_contradict_each_other_are_repaired_too():
    with pytest.warns(RvdaskWarning) as caught:
        target = rvdask.read_target(corr=CLASH | {("a", "c"): -0.9}, names="a,b,c,d", repair=True)
    assert "moves them too" in str(caught[0].message)
    assert_allclose(target.cov[0], [1, 0.5, -0.5, 0], rtol=0, atol=1e-9)


def test_like_takes_weights(table, tmp_path):
    weights = np.linspace(0, 5, 80)
    expected = exact_moments(table, weights=weights)
    table.assign(w=weights).to_csv(path := tmp_path / "table.csv", index=False)
    assert_exact(rvdask.generate(50, like=table, weights=weights), *expected)
    assert_exact(rvdask.generate(50, like=path, weights="w"), *expected)
    if "paths" in PRESENT:
        assert_exact(rvdask.paths(50, 2, like=path, weights="w")[:, 0], *expected)
    assert_allclose(rvdask.read_target(like=path, weights="w").mean, expected[0], rtol=1e-14)

    odd = np.arange(80) % 2 == 1
    x = rvdask.generate(50, like=table.assign(odd=odd), by="odd", weights=weights)
    assert_exact(x[x.odd], *exact_moments(table[odd], weights=weights[odd]))


def test_weights_belong_to_the_sample_in_correct_and_need_a_table(table):
    weights = np.linspace(1, 5, 80)
    y = rvdask.correct(table**2, like=table, weights=weights)
    assert_exact(y, *exact_moments(table), weights=weights)
    with pytest.raises(InputError, match="weights does not apply without a table, like"):
        rvdask.generate(50, k=2, weights=weights)
    with pytest.raises(InputError, match="weights does not apply to a Moments"):
        rvdask.generate(50, like=rvdask.moments(table), weights=weights)


def test_an_unknown_name_is_said_to_be_lacking_from_what_gave_the_names(table):
    with pytest.raises(InputError, match="'other', which the sample lacks"):
        rvdask.correct(table, corr={(table.columns[0], "other"): 0.1})
