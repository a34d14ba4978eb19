"""Paths are exact at every time and in every step, and are whole citizens."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from drawing import model_of
from kinds.paths.examples import COV, MEAN, TARGET, UNEVEN, worst_error
from numpy.testing import assert_allclose, assert_array_equal
from oracle import read

import rvdask
from rvdask import InputError
from rvdask.core.layout import Block


@pytest.mark.parametrize("autocorr", [None, 0.0, 0.3, 0.999])
@pytest.mark.parametrize("times", [1, 2, 3, 100, UNEVEN, np.linspace(0, 1, 14)], ids=np.size)
def test_every_time_and_every_step_is_exact(times, autocorr):
    x = rvdask.paths(200, times, autocorr=autocorr, **TARGET, seed=1)
    assert x.dims == ("sample", "time", "component")
    assert_array_equal(x.time, times if np.ndim(times) else np.arange(1, times + 1))
    assert worst_error(x, autocorr=autocorr) <= x.tolerance


def test_the_tolerance_allows_for_rounding_the_ends_of_the_shortest_step():
    x = rvdask.paths(10, [1, 100, 100.01], mean=3, sd=2, dtype="float32")
    sizes = sum(3 * t + 2 * t**0.5 for t in (100, 100.01))
    assert_allclose(x.tolerance, 1e-12 + 2 * 2.0**-23 * sizes / (2 * 0.1), rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"sampler": "sobol"},
        {"sampler": "sobol", "forced": 111, "scramble": False},
        {"sampler": "halton"},
        {"sampler": "systematic", "grid": "interior"},
        {"sampler": "circles", "per_circle": 8},
        {"antithetic": True, "autocorr": -0.8},
        {"ddof": 0},
        {"ddof": 255},
        {"dtype": "float32"},
    ],
    ids=str,
)
def test_every_way_of_drawing_is_exact(options):
    x = rvdask.paths(256, 37, **TARGET, **options, seed=1)
    error = worst_error(x, autocorr=options.get("autocorr"), ddof=options.get("ddof", 1))
    assert error <= x.tolerance < (1e-4 if "dtype" in options else 1e-11)


@pytest.mark.parametrize(
    ("times", "options", "least"),
    [(1, {}, 4), (2, {}, 7), (3, {}, 10), (500, {}, 10), (500, {"antithetic": True}, 18)],
)
def test_the_least_n_is_named_and_works(times, options, least):
    with pytest.raises(InputError, match=f"rank 3 .* The least that works is n={least}\\."):
        rvdask.paths(least - 1, times, **TARGET, **options)
    for seed in range(4):
        x = rvdask.paths(least, times, **TARGET, **options, seed=seed)
        assert worst_error(x) <= 1e-12
    assert rvdask.paths(2, times, **TARGET, **options, exact=False).shape == (2, times, 3)


@pytest.mark.parametrize(("n", "autocorr"), [(4, None), (24, 1 - 1e-6)])
def test_a_hundred_thousand_times(n, autocorr):
    x = rvdask.paths(n, 100_000, autocorr=autocorr, seed=1)
    assert worst_error(x, 0, 1, autocorr) <= x.tolerance < 2e-12


def test_times_that_all_but_coincide():
    x = rvdask.paths(10, [1e-9, 1, 1 + 1e-12, 1 + 2e-12, 1e6], cov=COV, seed=1)
    assert worst_error(x, mean=0 * MEAN) <= x.tolerance < 1e-9


def test_a_singular_target_with_a_constant_needs_only_its_rank():
    mean, cov = [1, 2, 3], np.outer([1e-6, 0, -1e6], [1e-6, 0, -1e6])
    x = rvdask.paths(4, 50, autocorr=0.5, mean=mean, cov=cov, seed=1)
    assert worst_error(x, mean, cov, 0.5) <= x.tolerance
    assert_array_equal(x[..., 1], 2)
    assert_array_equal(rvdask.paths(2, 3, mean=2, sd=0), [[[2], [4], [6]]] * 2)


def test_memory_does_not_grow_with_n_or_with_the_square_of_the_times():
    def peak(n, times):
        tracemalloc.start()
        rvdask.paths(n, times, seed=1, scheduler="synchronous")
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(64, 8000)  # This thread now has its scratch buffers.
    base = peak(64, 4000)
    assert peak(1024, 4000) < 2 * base
    assert peak(64, 8000) < 2.5 * base


@pytest.mark.filterwarnings("ignore:With 12 paths")
@pytest.mark.parametrize("size", [{"n": 700}, {"n": 12, "batches": 5}, {"n": 300, "batches": 2}])
def test_it_is_the_same_lazy_or_stored_and_verifies(size, out):
    job = {"times": UNEVEN.repeat(9).cumsum(), **size, **TARGET, "exact": True, "seed": 1}
    lazy = rvdask.paths(**job, workers=1)
    stored = rvdask.paths(**job, out=out, chunk_rows=45)
    assert_array_equal(read(out), lazy)
    error = max(map(worst_error, stored if "batches" in size else [stored]))
    verified = rvdask.verify(out)
    assert verified.ok
    assert_allclose([stored.max_error, verified.max_error], error, rtol=0, atol=2e-14)
    assert_array_equal(xr.open_zarr(out)["target_cov"], COV)


def test_the_guarantee_sees_steps_that_are_wrong_between_exact_times():
    model = model_of("paths", {"n": 50, "times": 9, **TARGET})
    guarantee, x = model.guarantee, rvdask.paths(50, 9, **TARGET, seed=1).values

    def error():
        return guarantee.error(guarantee.summarise(Block(model.layout.whole, x.reshape(1, 50, -1))))

    assert error() < 1e-13
    x[[0, 1], 4] = x[[1, 0], 4]
    assert error() > 1e-3


def test_report_and_estimate_take_a_recipe(tmp_path):
    job = {"times": UNEVEN, **TARGET, "sampler": "sobol", "ddof": 0, "seed": 1}
    recipe = tmp_path / "paths.rvd"
    rvdask.paths(256, **job, out=recipe)
    assert rvdask.report(recipe).ok
    found = rvdask.estimate(lambda x: x[:, -1, 0] - x[:, -2, 0], recipe)
    assert_allclose(found.mean.value, MEAN[0] * (UNEVEN[-1] - UNEVEN[-2]), rtol=1e-11)


def test_the_command_writes_a_table_in_long_form(cli):
    flags = ["-n", 10, "--times", "0.5,2", "--sd", "1,2", "--names", "a,b", "--seed", 1]
    assert cli("paths", *flags, "-o", "x.csv").code == 0
    table = pd.read_csv("x.csv")
    assert list(table) == ["sample", "time", "a", "b"]
    assert table.iloc[:3, :2].values.tolist() == [[0, 0.5], [0, 2], [1, 0.5]]
    x = rvdask.paths(10, [0.5, 2], sd=[1, 2], k=2, seed=1)
    assert_allclose(table[["a", "b"]], x.values.reshape(-1, 2), rtol=1e-13)


def test_a_job_file_reads_its_times_from_a_file_beside_it(tmp_path):
    (tmp_path / "times.csv").write_text("years\n0.5\n2\n10\n")
    (tmp_path / "job.toml").write_text('command = "paths"\nn = 9\ntimes = "times.csv"\nseed = 1')
    xr.testing.assert_identical(
        rvdask.run(tmp_path / "job.toml"), rvdask.paths(9, [0.5, 2, 10], seed=1)
    )


def test_check_shows_the_times_and_the_least_n(cli):
    found = cli("check", "--times", "0.5,2,3,4", "--sd", "1,0,2", "--json").json
    assert (found["valid"], found["times"], found["least_n"]) == (True, 4, 7)
    assert "Brownian motion" in cli("check", "--times", 5).out
    assert "must increase" in cli("check", "--times", "2,1").err
    assert "times is missing" in cli("check", "--autocorr", 0.5, "-k", 1).err


def test_a_count_and_its_times_are_one_job():
    jobs = (json.loads(rvdask.paths(9, t, seed=1).rvdask_job) for t in (3, "3", [1, 2, 3]))
    assert [job["times"] for job in jobs] == [3, 3, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": None}, "times is missing"),
        ({"times": 0.5}, r"a single number is a count.*\[0.5\]"),
        ({"times": [1, 3, 3]}, "must increase, but 3.0, at position 2, follows 3.0"),
        ({"times": [1, np.nan]}, "times"),
        ({"times": [-1, 1]}, "starts at time 0"),
        ({"times": [0]}, "only 0"),
        ({"times": [1e-300, 1]}, "outside the range"),
        ({"times": pd.date_range("2024", periods=3)}, "holds dates"),
        ({"times": "0:10:0.25"}, "no ranges or fractions"),
        ({"times": "1/12,2/12"}, "no ranges or fractions"),
        ({"times": 1e15}, "the limit is 1,000,000"),
        ({"times": 500_001, "k": 2}, "1,000,002 values"),
        ({"times": 420, "k": 200}, "limit is 419 times"),
        ({"times": [1, 1 + 1e-9], "dtype": "float32"}, "the step from time 1.0 to 1.000000001"),
        ({"autocorr": 1.1}, "above -1 and at most 1"),
        ({"autocorr": -0.5, "times": [1, 2.5]}, "no power 1.5"),
        ({"batches": 2}, "exact must be given"),
        ({"sampler": "direct"}, "draws only normal rows with a full covariance"),
        ({"sampler": "sobol", "forced": 6}, "independent values, which are 5"),
        ({"sampler": "sobol", "forced": 5001, "times": 6000}, "columns, which are 5,000"),
        ({"forced": 2}, "forced does not apply"),
        ({"marginals": "lognormal"}, "marginals does not apply to paths, since a sum of steps"),
        ({"tail": 0.99}, "tail does not apply to paths.*estimate"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        rvdask.paths(**{"n": 50, "times": 5} | options)


@pytest.mark.parametrize(
    ("options", "values"),
    [
        ({}, [0.7842489600874372, -50.140325806125844, 215.08181392737663]),
        ({"basis": "lapack"}, [0.47080488409948545, -53.399579293029404, 214.81888861266648]),
        ({"autocorr": 0.8}, [1.3612363149943645, -2.4709986913601636, 3.5081813927376624]),
        ({"sampler": "sobol"}, [-0.03685729291044637, -32.308951931452405, 204.40900149870725]),
    ],
)
def test_a_seed_keeps_its_values(options, values):
    x = rvdask.paths(256, 100, **TARGET, **options, seed=1)
    assert_allclose(x.values[[0, 100, 255], [0, 40, 99], [0, 1, 2]], values, rtol=1e-9)
