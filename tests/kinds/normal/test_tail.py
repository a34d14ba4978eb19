"""Rows that are aimed at a tail: their weights, their distribution, and what they gain."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import max_error
from scipy import stats
from stores import bits, flip

import rvdask
from rvdask import InputError

MEAN, COV = np.array([1.0, 2, 3]), np.array([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]])
LOSS = np.array([1.0, -2, 0.5])
CENTRE, SD = MEAN @ LOSS, np.sqrt(LOSS @ COV @ LOSS)
JOB = {"mean": MEAN, "cov": COV, "tail": 0.999, "loss": LOSS, "seed": 1}
KINDS = {
    "normal": {},
    "sobol, pca": {"sampler": "sobol", "method": "pca"},
    "halton, cholesky": {"sampler": "halton", "method": "cholesky", "forced": 2},
    "t": {"df": 6},
    "t, sobol": {"df": 6, "sampler": "sobol"},
    "marginals": {"marginals": ["normal", "gamma", "lognormal"], "sampler": "sobol"},
}


def direction(x):
    found = np.array(json.loads(x.rvdask_job)["direction"])
    return found / np.linalg.norm(found)


@pytest.mark.parametrize("ddof", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_the_weighted_moments_are_exact(kind, ddof):
    x = rvdask.generate(2048, batches=2, exact=True, ddof=ddof, **JOB, **KINDS[kind])
    for rows, weights in zip(x.values, x.weights.values, strict=True):
        assert max_error(rows, MEAN, COV, ddof=ddof, weights=weights) < 1e-12
        assert 0 < weights.min() < weights.max() <= 2


@pytest.mark.parametrize("df", [None, 5])
@pytest.mark.parametrize("loss", [[1, 0], lambda rows: rows.max(axis=1)], ids=["linear", "bent"])
def test_antithetic_rows_weigh_both_tails_truly(df, loss):
    job = {"k": 2, "df": df, "tail": 0.999, "loss": loss, "exact": False, "seed": 1}
    x = rvdask.generate(2**14, **job, antithetic=True, sampler="sobol")
    assert_array_equal(x[::2], -x[1::2])
    assert_array_equal(x.weights[::2], x.weights[1::2])
    far = stats.norm.isf(0.001) if df is None else stats.t.isf(0.001, df) * np.sqrt(1 - 2 / df)
    is_beyond = x.values[:, 0] < -far
    assert is_beyond.mean() > 0.02
    assert np.average(is_beyond, weights=x.weights) == pytest.approx(0.001, rel=0.05)


@pytest.mark.parametrize("df", [None, 5])
def test_the_weighted_rows_have_the_targets_distribution_in_every_direction(df):
    x = rvdask.generate(2**15, exact=False, df=df, sampler="sobol", **JOB)
    centred, weights = x.values - MEAN, x.weights.values
    standard = stats.norm() if df is None else stats.t(df, scale=np.sqrt((df - 2) / df))
    levels = np.array([0.01, 0.2, 0.5, 0.8, 0.99])
    for along in (*np.eye(3), LOSS):
        scores = centred @ along / np.sqrt(along @ COV @ along)
        found = weights @ (scores[:, None] < standard.ppf(levels)) / len(weights)
        assert (np.abs(found - levels) < 2 * np.sqrt(levels * (1 - levels) / len(weights))).all()
    squares = np.einsum("ij,jk,ik->i", centred, np.linalg.inv(COV), centred)
    radius = stats.chi2(3) if df is None else stats.f(3, df, scale=3 * (df - 2) / df)
    found = weights @ (squares[:, None] < radius.ppf(levels)) / len(weights)
    assert (np.abs(found - levels) < 2 * np.sqrt(levels * (1 - levels) / len(weights))).all()
    assert 0.2 < (scores > standard.ppf(0.999)).mean() < 0.25


@pytest.mark.parametrize("df", [None, 5])
def test_value_at_risk_errs_twenty_times_less_than_by_plain_sampling(df):
    x = rvdask.generate(1024, batches=30, exact=True, ddof=0, df=df, **JOB | {"mean": 0})
    standard = stats.norm() if df is None else stats.t(df, scale=np.sqrt((df - 2) / df))
    truth, scores = standard.ppf(0.999), x.values @ LOSS / SD
    found = np.quantile(scores, 0.999, axis=1, weights=x.weights.values, method="inverted_cdf")
    plain = np.sqrt(0.999 * 0.001 / x.sizes["sample"]) / standard.pdf(truth)
    assert np.sqrt(np.mean((found - truth) ** 2)) < plain / 20


@pytest.mark.parametrize(
    ("shape", "cosine"),
    [(lambda y: y, 1 - 1e-12), (np.exp, 0.999), (lambda y: y > CENTRE + 3.1 * SD, 0.98)],
    ids=["linear", "steep", "a step"],
)
def test_a_pilot_run_finds_a_functions_direction(shape, cosine):
    x = rvdask.generate(64, **JOB | {"loss": lambda rows: shape(rows @ LOSS)})
    assert direction(x) @ direction(rvdask.generate(64, **JOB)) > cosine


def test_a_pilot_run_finds_the_direction_among_many_variables():
    loss = np.random.default_rng(1).standard_normal(300)
    x = rvdask.generate(8, k=300, exact=False, tail=0.99, loss=lambda rows: rows @ loss)
    assert_allclose(direction(x), loss / np.linalg.norm(loss), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    "loss", [lambda r: np.abs(r[:, 0]), lambda r: r.max(axis=1)], ids=["two sides", "the larger"]
)
def test_a_loss_of_two_directions_gets_rows_in_both(loss, out):
    job = {"batches": 16, "exact": False, "k": 2, "tail": 0.99999, "loss": loss, "seed": 1}
    x = rvdask.generate(1024, **job, out=out)
    found = rvdask.estimate(loss, x, above=4.4).above[4.4]
    assert abs(found.value - 2 * stats.norm.sf(4.4)) < 4 * found.se < 0.02 * found.value
    intact = bits(out)
    rvdask.run(out, overwrite=True)  # The job records the mixture, and needs no function.
    assert bits(out) == intact


def test_a_store_is_rerun_and_repaired_without_the_function(out, cli):
    job = JOB | {"loss": lambda rows: np.exp(rows @ LOSS / 9), "seed": None, "chunk_rows": 300}
    x = rvdask.generate(1000, **job, out=out)
    intact = bits(out)
    rvdask.generate(1000, **job, out=out)
    assert cli("run", out, "--json").json["status"] == "unchanged"
    flip(next(path for path in (out / "samples/c").rglob("*") if path.is_file()))
    assert not rvdask.verify(out).ok
    rvdask.run(out, overwrite=True)
    assert bits(out) == intact
    assert rvdask.verify(out).max_error < 1e-12
    assert rvdask.report(out).ok
    assert cli("export", out, "x.csv").code == 0
    assert_array_equal(pd.read_csv("x.csv", dtype=str).weights.map(float), x.weights)


def test_a_sample_without_its_weights_is_refused():
    with pytest.raises(InputError, match="lost its weights"):
        rvdask.estimate(LOSS, rvdask.generate(64, **JOB).drop_vars("weights"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": None}, "loss is missing"),
        ({"tail": None}, "loss does not apply without tail"),
        ({"tail": 0.01}, "negate the loss"),
        ({"tail": 1 - 1e-13}, "from 0.5 to 1 - 1e-12"),
        ({"loss": 0}, "loss does not vary"),
        ({"loss": lambda rows: np.ones(len(rows))}, "loss does not vary"),
        ({"loss": lambda rows: rows[:, 3]}, "loss failed on the pilot run's rows"),
        ({"direction": [1, 0, 0]}, "loss does not apply with direction"),
        ({"loss": None, "direction": [1, 0]}, "direction must have 3 values"),
        ({"sampler": "systematic"}, "tail does not apply"),
        ({"sampler": "direct"}, "does not apply to sampler=.direct"),
        ({"sampler": "sobol", "scramble": False}, "scramble=False does not apply"),
        ({"n": 9}, "Use n=10 or more"),
    ],
)
def test_what_cannot_be_aimed_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        rvdask.generate(**{"n": 64} | JOB | change)


@pytest.mark.parametrize("df", [None, 3])
def test_the_highest_level_is_reached(df):
    level = 1 - 1e-12
    x = rvdask.generate(1024, batches=8, exact=False, df=df, **JOB | {"tail": level})
    standard = stats.norm() if df is None else stats.t(df, scale=np.sqrt((df - 2) / df))
    limit = CENTRE + SD * standard.isf(1e-12)
    assert_allclose(rvdask.estimate(LOSS, x, above=limit).above[limit].value, 1e-12, rtol=0.02)


def test_the_weights_are_those_of_the_manual_and_never_rise_again_in_the_tail():
    x = rvdask.generate(4096, k=1, tail=0.999, loss=[1], exact=False, seed=1)
    z, weights = x.values[:, 0], x.weights.values
    means = [0, stats.norm.ppf(0.999), -2.5]
    mixture = stats.norm.pdf(z[:, None], means) @ [1 / 2, 7 / 16, 1 / 16]
    assert_allclose(weights, stats.norm.pdf(z) / mixture, rtol=1e-10, atol=0)
    rising = np.argsort(z)
    assert (np.diff(weights[rising][z[rising] > 1]) < 0).all()


@pytest.mark.parametrize(
    ("df", "row"),
    [
        (None, [7.60141317487, 4.13102192685, 3.78904846971, 1.87122733613]),
        (5, [0.290324225137, 0.0375094486661, 1.14772595856, 1.87122733613]),
    ],
)
def test_a_seed_keeps_its_values(df, row):
    x = rvdask.generate(64, exact=False, df=df, **JOB)[1]
    assert_allclose([*x.values, x.weights.values], row, rtol=1e-10)


def test_every_reader_notices_that_the_weights_are_lost():
    x = rvdask.generate(200, **JOB).drop_vars("weights")
    for read in (rvdask.moments, rvdask.report, lambda x: rvdask.read_target(like=x)):
        with pytest.raises(InputError, match="lost its weights"):
            read(x)
    with pytest.raises(InputError, match="lost its weights"):
        rvdask.correct(x, mean=0)
    assert_allclose(rvdask.moments(x.values).mean, x.values.mean(axis=0), rtol=1e-12)
