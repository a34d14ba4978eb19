"""How the sampling options are resolved, refused and warned of."""

import subprocess
import sys

import pytest
from drawing import resolved

import rvdask
from rvdask.core.errors import InputError, RvdaskWarning


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"sampler": "random"}),
        ({"flip": "1"}, {"sampler": "random", "flip": ["x1"]}),
        ({"sampler": "sobol"}, {"scramble": True, "forced": 2}),
        ({"sampler": "halton", "scramble": False, "forced": 1}, {}),
        ({"sampler": "systematic"}, {"scramble": True, "forced": 2, "edition": "second"}),
        ({"sampler": "circles"}, {"scramble": True, "forced": 2, "per_circle": 4}),
    ],
)
def test_the_job_holds_just_the_options_that_apply(options, expected):
    always = {"ddof": 1, "exact": False, "method": "symmetric", "antithetic": False}
    assert resolved(100, 2, **options)[1] == options | expected | always


@pytest.mark.parametrize(
    ("n", "k", "options", "message"),
    [
        (100, 2, {"scramble": True}, "scramble does not apply to sampler='random'"),
        (100, 2, {"forced": 1}, "forced does not apply to sampler='random'"),
        (100, 2, {"sampler": "sobol", "grid": "interior"}, "grid .* only to 'systematic'"),
        (100, 2, {"per_circle": 4}, "per_circle .* only to 'circles'"),
        (100, 2, {"sampler": "halton", "forced": 3}, "forced=3 is more than .* 2"),
        (100, 3, {"sampler": "circles"}, "exactly 2 variables, not 3. Give forced=2"),
        (100, 1, {"sampler": "circles"}, "exactly 2 variables, not 1. Use sampler"),
        (90, 2, {"sampler": "circles", "per_circle": 3, "antithetic": True}, "per_circle=4"),
        (100, 2, {"flip": "x11"}, "position from 0 to 1. Did you mean 'x1'"),
        (100, 2, {"flip": [2]}, "flip holds '2', which is neither"),
        (100, 2, {"flip": [-1]}, "flip holds '-1', which is neither"),
        (100, 2, {"flip": "x1,1"}, "flip holds 'x1' twice"),
        (101, 2, {"antithetic": True}, "come in pairs. Use n=100 or n=102"),
        (1, 2, {"antithetic": True}, r"Use n=2\."),
        (103, 2, {"sampler": "circles"}, "per_circle=4 points. Use n=104 or n=100"),
        (7, 2, {"sampler": "circles", "per_circle": 10}, r"Use n=10\."),
        (5, 5, {"exact": True}, "centring .* is n=6"),
        (6, 5, {"exact": True, "antithetic": True}, "mirrored pair .* is n=10"),
        (11, 5, {"exact": True, "antithetic": True}, "Use n=10 or n=12"),
        (3, 2, {"exact": True, "sampler": "sobol", "scramble": False}, "collinear.* is n=4"),
        (200, 100, {"exact": True, "sampler": "halton", "scramble": False}, r"is n=5\d\d"),
        (12, 2, {"exact": True, "sampler": "systematic", "batches": 10**5}, "order.* is n=15"),
    ],
)
def test_what_cannot_hold_is_refused_with_the_fix(n, k, options, message):
    with pytest.raises(InputError, match=message):
        resolved(n, k, **options)


@pytest.mark.parametrize(("n", "options"), [(3, {}), (4, {"antithetic": True})])
def test_a_singular_target_needs_rows_only_for_its_rank(n, options):
    job = resolved(n, 5, exact=True, rank=2, **options)[1]
    assert job["sampler"] == "random"


def test_a_name_that_is_a_number_is_read_as_a_name():
    source, job = resolved(9, 2, names=("1", "2"), flip=[1])
    assert (source.columns, job["flip"]) == ((0,), ["1"])


@pytest.mark.parametrize(("safe", "k"), [(100, 3), (500, 5), (1000, 10), (7135, 20)])
def test_unscrambled_halton_warns_only_outside_its_safe_range(safe, k):
    with pytest.warns(RvdaskWarning, match=f"safe range.* n={safe} or more"):
        resolved(safe - 1, k, sampler="halton", scramble=False)
    # Any warning from here on is an error.
    resolved(safe, k, sampler="halton", scramble=False)
    resolved(safe, 100, sampler="halton", scramble=False, forced=k)
    resolved(safe - 1, k, sampler="halton")


def test_batches_that_understate_the_error_warn():
    with pytest.warns(RvdaskWarning, match="standard error"):
        resolved(100, 3, batches=10, sampler="sobol", scramble=False, forced=2)


def test_a_sampler_loads_only_what_it_needs():
    script = """
import sys
from rvdask.kinds.normal.sampling import Sampling
from rvdask.options.parsing import parse

Sampling.of(parse({}), 9, ("a",), 1)
assert "rvdask.sampling.points" not in sys.modules
Sampling.of(parse({"sampler": "sobol", "scramble": False}), 9, ("a",), 1)
assert not {"scipy.stats", "rvdask.sampling.halton"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_key_that_can_change_nothing_is_pointed_out():
    with pytest.warns(UserWarning, match="every key gives the same"):
        rvdask.generate(64, k=2, sampler="sobol", scramble=False, seed=1, key="a")
