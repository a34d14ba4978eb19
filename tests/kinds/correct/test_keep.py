"""`correct` with ``keep``: those columns stay bit for bit, and the others meet the target."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import assert_exact, exact_moments
from scipy import linalg

import rvdask
from rvdask import InputError, RvdaskWarning

KEEP, NUMBERS = ["sex", "age", "dose"], ["score", "sex", "age", "dose", "mood"]
PAIRS = {("score", "age"): 0.5, ("mood", "sex"): -0.3}


@pytest.fixture
def people():
    rng, n = np.random.default_rng(1), 120
    return pd.DataFrame(
        {
            "score": rng.exponential(size=n),
            "sex": rng.integers(2, size=n).astype("int8"),
            "age": pd.array(rng.integers(18, 80, n), "Int64"),
            "site": rng.choice(["north", "south"], n),
            "dose": rng.random(n).astype("float32"),
            "mood": rng.normal(size=n),
        }
    )


def assert_on_target(result, given, pairs=PAIRS):
    values = given[NUMBERS].astype(float)
    corr = values.corr()
    for (a, b), value in pairs.items():
        corr.loc[a, b] = corr.loc[b, a] = value
    mean, cov = exact_moments(values)
    sd = np.sqrt(np.diag(cov))
    assert_exact(result[NUMBERS].astype(float), mean, corr.to_numpy() * np.outer(sd, sd))


@pytest.mark.parametrize("route", ["frame", "dask", "parquet", "store", "groups"])
def test_kept_columns_keep_their_bits_and_types(people, route, tmp_path, out):
    job, path = {"keep": KEEP, "corr": PAIRS}, tmp_path / "result.parquet"
    if route == "dask":
        y = rvdask.correct(dd.from_pandas(people, npartitions=3), **job).compute()
    elif route == "parquet":
        people.to_parquet(tmp_path / "people.parquet")
        rvdask.correct(tmp_path / "people.parquet", **job, out=path)
    elif route == "store":
        rvdask.correct(people, **job, out=out)
        rvdask.export(out, path)
    elif route == "groups":
        rvdask.correct(people, **job | {"keep": [*KEEP, "site"]}, by="site", out=path)
    else:
        y = rvdask.correct(people, **job)
    y = pd.read_parquet(path) if path.exists() else y
    assert list(y) == list(people)
    pd.testing.assert_frame_equal(y[KEEP], people[KEEP], check_exact=True)
    for _, given in people.groupby("site" if route == "groups" else np.zeros(len(people))):
        assert_on_target(y.loc[given.index], given)


def test_by_command_whole_numbers_stay_whole_and_the_store_is_repaired(people, cli, out):
    people.to_csv("people.csv", index=False)
    flags = ["correct", "people.csv", "--keep", "sex,age", "--mean", 0, "--corr", 0.2]
    assert cli(*flags, "-o", "result.csv").code == cli(*flags, "-o", out).code == 0
    text = pd.read_csv("result.csv", dtype=str)
    assert_array_equal(text[["sex", "age"]], people[["sex", "age"]].astype(str))
    first = rvdask.open(out).values
    (out / "samples/c/0/0").unlink()
    assert_array_equal(rvdask.run(out, overwrite=True), first)
    assert rvdask.verify(out).ok
    assert rvdask.report(out).to_dict()["cov_error"] < 1e-12
    assert cli("correct", out, "--mean", 0, "-o", "again.csv").code == 0
    assert abs(pd.read_csv("again.csv").age.mean()) < 1e-12


def test_the_others_move_least():
    x = np.random.default_rng(2).exponential(size=(200, 4))
    y = rvdask.correct(x, keep=["x0"], corr=0.4, sd=1)
    # The optimal transport of the residuals, which are all that the target leaves free.
    basis = np.column_stack([np.ones(200), x[:, 0]])
    before, after = (v[:, 1:] - basis @ np.linalg.lstsq(basis, v[:, 1:])[0] for v in (x, y))
    root = linalg.sqrtm(np.cov(before.T))
    inverse, wanted = np.linalg.inv(root), 0.6 * np.eye(3) + 0.4 - 0.16
    assert_allclose(
        after, before @ inverse @ linalg.sqrtm(root @ wanted @ root) @ inverse, rtol=0, atol=1e-11
    )
    assert_allclose(rvdask.correct(y, keep="x0", corr=0.4), y, rtol=0, atol=1e-12)


@pytest.mark.parametrize("noise", [1, 1e-5, 0])
@pytest.mark.parametrize("weighted", [False, True])
def test_kept_columns_may_be_collinear_constant_or_far_from_zero(noise, weighted):
    rng = np.random.default_rng(3)
    a, b, c, d = rng.normal(size=(4, 300))
    x = np.column_stack([1e3 + a, 2 * a + noise * b, np.full(300, -0.0), c, d + a])
    weights = rng.random(300) if weighted else None
    like = np.column_stack([x[:, :3], 3 * a - c + 5, c + d + noise * b])
    mean, cov = (part.astype(float) for part in exact_moments(like, weights=weights))
    y = rvdask.correct(x, keep="x0,x1,x2", mean=mean, cov=cov, weights=weights)
    assert y[:, :3].tobytes() == x[:, :3].tobytes()
    assert_exact(y, mean, cov, weights=weights)


def test_a_target_without_correlations_only_rescales_the_others(people):
    y = rvdask.correct(people[NUMBERS].to_numpy(float), names=NUMBERS, keep=KEEP, mean=0, sd=2)
    assert_array_equal(y[:, 1:4], people[KEEP].astype(float))
    assert_allclose(
        y[:, 0], 2 * (people.score - people.score.mean()) / people.score.std(), rtol=1e-12, atol=0
    )


def test_keeping_only_text_changes_nothing(people):
    y = rvdask.correct(people, keep="site", corr=0.2)
    pd.testing.assert_frame_equal(y, rvdask.correct(people, corr=0.2), check_exact=True)


def test_what_is_asked_of_kept_columns_is_warned_of(people):
    with pytest.warns(RvdaskWarning, match=r"The mean of 'age' is \d+\.\d+, not 30"):
        y = rvdask.correct(people, keep=KEEP, mean={"age": 30, "mood": 1})
    assert y.mood.mean() == pytest.approx(1, rel=1e-12)


def test_a_repair_leaves_the_kept_columns_and_the_given_pairs(people):
    pairs = {("score", "age"): 0.6, ("mood", "age"): 0.9}
    with pytest.raises(InputError, match=r"\('score', 'mood'\) \S+ \(not given\)"):
        rvdask.correct(people.assign(mood=people.mood - people.score), keep=KEEP, corr=pairs)
    with pytest.warns(RvdaskWarning, match="was repaired"):
        y = rvdask.correct(
            people.assign(mood=people.mood - people.score), keep=KEEP, corr=pairs, repair=True
        )
    pd.testing.assert_frame_equal(y[KEEP], people[KEEP], check_exact=True)
    assert_allclose(y[NUMBERS].corr().age[["score", "mood"]], [0.6, 0.9], rtol=1e-12)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"keep": "agee"}, "Did you mean 'age'"),
        ({"keep": NUMBERS}, "nothing could move"),
        ({"method": "pca"}, "does not apply with keep"),
        ({"partial": True}, "partial does not apply"),
        ({"skew": 0}, "skew does not apply"),
        ({"dtype": "float32"}, "float32 would round 'age'"),
    ],
)
def test_what_cannot_be_kept_is_refused(people, job, message):
    with pytest.raises(InputError, match=message):
        rvdask.correct(people, **{"keep": KEEP, "corr": 0.1} | job)
