"""An estimate over a `Distribution`: its design, its tolerance, and its rare events."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from catalog import needs
from scipy import stats

import rvdask
from rvdask import Distribution, InputError, RvdaskWarning

sf = stats.norm.sf
SKEWED = stats.lognorm(1.5)


class Counted:
    """A model that counts the rows which it sees."""

    def __init__(self, model):
        self.model, self.rows = model, []

    def __call__(self, x):
        self.rows.append(len(x))
        return self.model(x)


def holds(figure, truth, rtol):
    """Tell whether a figure is within 4 standard errors of the truth, and those are small."""
    return abs(figure.value - truth) < 4 * figure.se < 4 * rtol * abs(truth)


@pytest.mark.parametrize(
    ("inputs", "marginal"),
    [
        ({"mean": [3, 0], "sd": 2, "corr": 0.5}, stats.norm(3, 2)),
        ({"k": 2, "df": 2.5}, stats.t(2.5, scale=0.2**0.5)),
        ({"marginals": [SKEWED] * 2, "corr": 0.3}, SKEWED),
        ({"marginals": [SKEWED] * 2, "rank_corr": 0.3, "df": 4}, SKEWED),
        pytest.param({"k": 2, "loadings": 0.6}, stats.norm(), marks=needs("factors")),
        pytest.param({"times": [4.0, 5.0], "sd": 1}, stats.norm(0, 2), marks=needs("paths")),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_both_far_tails_of_each_kind_are_found(inputs, marginal):
    levels = [1e-3, 0.999]
    found = rvdask.estimate(
        lambda x: x.reshape(len(x), -1)[:, 0], Distribution(**inputs), quantiles=levels, seed=1
    )
    assert all(holds(found.quantiles[p], marginal.ppf(p), 0.003) for p in levels)


def test_whole_numbers_have_their_rare_values():
    counts = Distribution(marginals=[stats.poisson(0.5), stats.bernoulli(0.01)], corr=0.1)
    found = rvdask.estimate([1, 0], counts, above=3, seed=1)
    assert holds(found.above[3], stats.poisson(0.5).sf(3), 0.01)


@needs("four_moments")
def test_four_moments_are_the_distributions():
    found = rvdask.estimate(lambda x: x[:, 0] ** 3, Distribution(k=2, skew=1, kurtosis=3), seed=1)
    assert holds(found.mean, 1.0, 0.01)


FAILURES = {
    "two modes": (2, lambda x: np.maximum(x[:, 0] - 4.3, 3 * (x[:, 1] - 4.3)), 2 * sf(4.3)),
    "the worst of ten": (10, lambda x: x.max(axis=1) - 4.3, 10 * sf(4.3)),
    "a capped loss": (10, lambda x: x.max(axis=1).clip(max=6) - 4.3, 10 * sf(4.3)),
    "a corner": (
        2,
        lambda x: -np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, x @ [-16, 1] + 32),
        4.1486e-5,
    ),
    "a needle": (2, lambda x: x[:, 1] - 2 - 256 * x[:, 0] ** 4, 3.2267e-3),
    "four corners": (2, lambda x: abs(x[:, 0] * x[:, 1]) - 12.5, 8.0351e-7),
    "0 or 1": (5, lambda x: x.sum(axis=1) > 4.5 * 5**0.5, sf(4.5)),
    "a hinge": (3, lambda x: (x[:, 0] - 4).clip(min=0), sf(4)),
    "both sides of 200": (200, lambda x: abs(x.sum(axis=1)) - 4.5 * 200**0.5, 2 * sf(4.5)),
}


@pytest.mark.parametrize("name", FAILURES)
def test_a_rare_failure_needs_no_hint(name):
    k, excess, chance = FAILURES[name]
    model = Counted(excess)
    found = rvdask.estimate(model, Distribution(k=k), above=0, max_calls=30_000, seed=1)
    assert holds(found.above[0], chance, 0.02)
    assert sum(model.rows) == found.calls <= 30_000


def test_the_mean_of_a_rare_loss_is_aimed_at_too():
    found = rvdask.estimate(lambda x: x[:, 0] > 5, Distribution(k=3), seed=1)
    assert holds(found.mean, sf(5), 0.02)


def test_a_failure_that_is_never_found_gets_a_bound():
    found = rvdask.estimate(lambda x: abs(x[:, 0] - 1) < 1e-9, Distribution(k=3), above=0, seed=1)
    chance = found.above[0]
    assert chance.value == 0 < chance.high < 1e-3
    assert np.isnan([chance.se, found.mean.se, found.sd.se]).all()
    assert "only bounded" in str(found).replace("\n", " ")


def test_a_model_may_fail_far_beyond_where_rows_count():
    def model(x):
        return np.where(x[:, 0] < -9, np.nan, x[:, 1])

    assert holds(rvdask.estimate(model, Distribution(k=2), above=4, seed=1).above[4], sf(4), 0.01)
    with pytest.raises(InputError, match="gave nan for row"):
        rvdask.estimate(lambda x: np.where(x[:, 0] < -2, np.nan, 1), Distribution(k=2), seed=1)


@needs("paths")
def test_an_asian_call_reaches_four_digits_in_few_calls():
    times = np.arange(1, 65) / 64
    mu, sigma = -0.045 * times.mean(), 0.3 * np.minimum.outer(times, times).mean() ** 0.5
    price = np.exp(mu + sigma**2 / 2) * sf(-mu / sigma - sigma) - sf(-mu / sigma)
    paths = Distribution(times=times, mean=-0.045, sd=0.3)
    for seed in range(4):
        found = rvdask.estimate(
            lambda x: np.expm1(x.mean(axis=(1, 2))).clip(min=0), paths, rtol=1e-4, seed=seed
        )
        assert found.converged
        assert found.calls < 40_000
        assert found.mean.high - found.mean.low <= 2e-4 * found.mean.value
        assert found.mean.value == pytest.approx(price, rel=1e-4)


def test_a_tolerance_that_is_not_met_is_said_to_be(cli):
    asked = {"quantiles": 0.5, "atol": 1e-9, "max_calls": 5000, "seed": 1}
    with pytest.warns(RvdaskWarning, match="tolerance was not met"):
        found = rvdask.estimate([1, 1], Distribution(k=2), **asked)
    assert (found.converged, found.calls <= 5000) == (False, True)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in asked.items()]
    ran = cli("estimate", "--model", "1,1", "-k", "2", *flags, "--json")
    assert ran.code == 1
    assert found.to_dict().items() <= ran.json.items()


def test_a_job_file_without_n_is_the_same_call(cli):
    Path("job.toml").write_text('command = "estimate"\nmodel = [1, 2]\nsd = [1, 3]\nabove = [20]')
    found = rvdask.run("job.toml")
    again = rvdask.estimate([1, 2], Distribution(sd=[1, 3]), above=20, seed=found.seed)
    assert found.to_dict() == again.to_dict()
    assert holds(found.above[20], sf(20 / 37**0.5), 0.01)
    with pytest.raises(InputError, match="sampler does not apply without n"):
        rvdask.run("job.toml", sampler="sobol")


def test_keys_give_independent_answers_and_workers_the_same_bits():
    def answer(**options):
        inputs = Distribution(k=40, corr=0.2)
        asked = {"shortfall": 0.99, "seed": 1} | options
        return rvdask.estimate(lambda x: np.exp(x).sum(axis=1), inputs, **asked).to_dict()

    alone = answer(scheduler="synchronous")
    assert alone == answer(workers=2)
    assert alone["mean"] != answer(key="tuesday")["mean"]


def test_the_outputs_of_many_calls_are_not_held():
    tracemalloc.start()
    rvdask.estimate([1, 1], Distribution(k=2), max_calls=2**24, seed=1, scheduler="synchronous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24 * 4  # An output and its weight take 16 bytes.


def test_batches_do_not_shrink_the_table_that_they_are_like():
    table = np.random.default_rng(0).standard_normal((20, 2))
    x = rvdask.generate(64, like=table, batches=2, exact=True, ddof=0, seed=1)
    assert np.allclose(x.values[0].std(axis=0), table.std(axis=0, ddof=1), rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        (Distribution(k=2), {"max_calls": 8}, "at least 16"),
        (Distribution(k=2), {"columns": ["x0"]}, "Give it to the Distribution"),
        (np.eye(2), {"rtol": 0.1}, "rows are fixed"),
        (np.eye(2), {"max_calls": 1}, "more than max_calls"),
    ],
)
def test_what_does_not_apply_is_refused(over, options, message):
    with pytest.raises(InputError, match=message):
        rvdask.estimate([1, 1], over, **options)
