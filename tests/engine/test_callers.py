"""Who calls: several threads at first, a user's line, or a user's function inside a job."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from catalog import can_run
from numpy.testing import assert_array_equal
from processes import DEADLINE

import rvdask
from rvdask.core.buffers import scratch

FIRST_CALLS = """
import sys, threading
from concurrent.futures import ThreadPoolExecutor
import numpy as np, rvdask

x = np.random.default_rng(1).normal(size=(100, 2))
start = threading.Barrier(len(sys.argv))

def call(text):
    start.wait()
    eval(f"rvdask.{text}")

sys.setswitchinterval(1e-4)
with ThreadPoolExecutor(len(sys.argv)) as pool:
    others = pool.map(call, sys.argv[1:])
    call("correct(x, mean=0)")
    list(others)
"""


@pytest.mark.slow
def test_first_calls_of_several_threads(out):
    rvdask.generate(100, k=2, chunk_rows=10, out=out)
    calls = [
        f"verify({str(out)!r})",
        f"open({str(out)!r}).values",
        "generate(100, k=2, marginals='lognormal', mean=1).values",
        "paths(100, 3).values",
        "moments(x)",
        "report(x)",
        "estimate([1, 1], x)",
        "Report",
    ]
    subprocess.run(
        [sys.executable, "-c", FIRST_CALLS, *filter(can_run, calls)], check=True, timeout=DEADLINE
    )


ASYMMETRIC = [[1, 0.3], [0.3 + 1e-8, 1]]


@pytest.mark.parametrize(
    "call",
    [
        lambda: rvdask.multivariate_normal([0, 0], ASYMMETRIC, 10),
        lambda: rvdask.read_target(cov=ASYMMETRIC),
        lambda: rvdask.generate({"held": 10, "back": 10}, cov=ASYMMETRIC),
        lambda: xr.DataArray(ASYMMETRIC).pipe(lambda cov: rvdask.generate(10, cov=cov.values)),
    ],
)
def test_a_warning_points_at_the_callers_line(call):
    with pytest.warns(rvdask.RvdaskWarning, match="triangles differ") as caught:
        call()
    assert {(w.filename, w.lineno) for w in caught} == {(__file__, call.__code__.co_firstlineno)}


def disturb():
    """Use rvdask as a user's function might, with values that would show in any other sample."""
    other = rvdask.generate(40_000, mean=[100, 100], seed=2, dtype="float32")
    rvdask.moments(other.compute(scheduler="synchronous"))


def after_disturbing(rows):
    disturb()
    return rows[:, 0]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_model_may_read_another_sample(dtype):
    x = rvdask.generate({"a": 50_000, "b": 70_001}, k=2, seed=1, dtype=dtype)
    assert rvdask.estimate(after_disturbing, x).mean.value == pytest.approx(0, abs=1e-7)


def test_a_loss_may_read_another_sample():
    job = {"n": 2048, "k": 2, "tail": 0.99, "seed": 1, "exact": False}
    expected = rvdask.generate(**job, loss=lambda rows: rows[:, 0])
    assert_array_equal(rvdask.generate(**job, loss=after_disturbing), expected)


def test_a_distribution_may_read_another_sample():
    class Exponential(scipy.stats.rv_continuous):
        is_disturbing = False

        def _stats(self):
            return 1, 1, 2, 6

        def _cdf(self, x):
            return -np.expm1(-x)

        def _ppf(self, q):
            if self.is_disturbing:
                disturb()
            return -np.log1p(-q)

    def draw():
        return rvdask.generate(100, marginals=[Exponential(a=0)()], seed=1, exact=False).values

    expected = draw()
    Exponential.is_disturbing = True
    assert_array_equal(draw(), expected)


def test_scratch_memory_is_reused_only_once_no_view_of_it_lives():
    views = [scratch("test", 64).view(np.float64).reshape(2, 4)[1] for _ in range(3)]
    assert len({view.ctypes.data for view in views}) == 3
    address = views.pop().base.ctypes.data
    assert scratch("test", 32).ctypes.data == address
