"""A report holds paths to their own process, at every step."""

import json

import numpy as np
import pytest

import rvdask

TARGET = {"mean": [0.1, 0, 3], "sd": [1, 2, 0], "corr": 0.5, "names": ["a", "b", "c"]}


@pytest.fixture
def inexact():
    return rvdask.paths(400, 300, **TARGET, exact=False, seed=1).load()


@pytest.mark.parametrize(
    "job",
    [
        {"n": 7, "times": 40},
        {"n": 300, "times": np.linspace(0, 2, 1100) ** 2, "dtype": "float32"},
        {"n": 300, "times": 200, "autocorr": -0.7, "antithetic": True},
        {"n": 512, "times": 200, "sampler": "sobol"},
    ],
    ids=["fewest", "uneven", "stationary", "sobol"],
)
def test_valid_paths_pass_lazy_or_stored(job, out):
    lazy = rvdask.paths(**job, **TARGET, seed=1)
    rvdask.paths(**job, **TARGET, seed=1, out=out)
    for found in rvdask.report(lazy), rvdask.report(out):
        figures = json.loads(json.dumps(found.to_dict(), allow_nan=False))
        assert figures["ok"], figures["verdict"]
        assert ("stationary" if "autocorr" in job else "Brownian") in figures["law"]
        assert {"step means", "step variances", "largest step", "memory"} <= set(figures["checks"])
        assert "exact at every time and in every step" in " ".join(figures["remarks"])


@pytest.mark.parametrize("seed", range(4))
def test_the_fewest_paths_of_many_components_are_not_flagged(seed):
    found = rvdask.report(rvdask.paths(61, 8, k=20, corr=0.3, seed=seed))
    assert found.ok, found.verdict
    assert found.to_dict()["names"][:2] == ["x0(1)", "x3(1)"]


def test_the_page_draws_paths_over_their_bands():
    page = rvdask.report(rvdask.paths(50, 6, sd=[1, 2], seed=1)).to_html()
    assert 'alt="Some paths over their bands"' in page
    assert "<dd>exact at each time and step</dd>" in page


def test_one_changed_value_breaks_the_guarantee():
    x = rvdask.paths(50, 300, **TARGET, seed=1).load()
    x.values[3, 20, 1] += 1e-6
    assert "not exact" in rvdask.report(x).verdict


def test_a_fault_between_the_times_that_are_examined_is_found(inexact):
    assert rvdask.report(inexact).ok
    shifted, jumped, noisy = (inexact.copy() for _ in range(3))
    shifted.values[:, 20, 0] += 0.5
    assert "the mean of a's step to time 2" in rvdask.report(shifted).verdict
    jumped.values[7, 20:, 1] += 20
    assert "path 7 jumps by" in rvdask.report(jumped).verdict
    noisy.values[:, 20, 1] += 2 * np.random.default_rng(1).normal(size=400)
    assert "the variance of b's step to time 2" in rvdask.report(noisy).verdict


def test_steps_that_remember_are_found(inexact):
    steps = np.diff(inexact.values[..., :2], axis=1, prepend=0) - [0.1, 0]
    steps[:, 1:] += 0.02 * steps[:, :-1]
    inexact.values[..., :2] = (steps + np.array([0.1, 0])).cumsum(axis=1)
    assert "successive steps correlate by 0.0" in rvdask.report(inexact).verdict


def test_a_part_is_judged_for_what_it_is():
    x = rvdask.paths(300, 100, **TARGET, seed=1)
    some = rvdask.report(x.isel(time=slice(9, None, 10), component=[1, 0]))
    assert (some.ok, some.to_dict()["law"]) == (True, "normal, Brownian motion")
    for part in x.isel(time=-1), x.sel(component="a")[:, :5]:
        found = rvdask.report(part)
        assert (found.ok, "own moments" in found.to_dict()["target"]) == (True, True)


def test_a_given_target_is_for_each_unit_of_time(inexact):
    assert rvdask.report(inexact, sd=[1, 2, 0]).ok
    assert not rvdask.report(inexact, sd=[1.2, 2, 0]).ok
    with pytest.raises(rvdask.InputError, match="paths, which are normal"):
        rvdask.report(inexact, marginals="uniform")


ECONOMY = {
    "times": 6,
    "sd": {"time": [2, 6], "fund": [0.3, 0.2], "rate": 0.01},
    "corr": 0.3,
    "start": {"fund": 100, "rate": 0.05},
    "autocorr": {"rate": 0.7},
    "geometric": ["fund"],
}


def test_paths_pass_against_their_own_distribution(out):
    x, economy = rvdask.paths(500, **ECONOMY, seed=1, out=out), rvdask.Distribution(**ECONOMY)
    assert rvdask.report(out, like=economy).ok
    assert rvdask.report(x.isel(time=[1, 4], component=[1]), like=economy).ok
    for table in x.isel(time=0), rvdask.generate(50, k=2):
        with pytest.raises(rvdask.InputError, match="must be a result of paths"):
            rvdask.report(table, like=economy)


@pytest.mark.parametrize(
    "change",
    [
        {"start": {"fund": 110, "rate": 0.05}},
        {"autocorr": {"rate": 0.5}},
        {"sd": {"time": [3, 6], "fund": [0.3, 0.2], "rate": 0.01}},
        {"corr": 0},
        {"geometric": False},
    ],
    ids=lambda change: next(iter(change)),
)
def test_paths_are_flagged_against_another_distribution(change):
    x = rvdask.paths(500, **ECONOMY, seed=1)
    assert not rvdask.report(x, like=rvdask.Distribution(**ECONOMY | change)).ok
