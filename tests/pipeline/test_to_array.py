"""`multivariate_normal`: the values and the checks of `generate`, as a NumPy array."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rvdask
from rvdask import InputError, multivariate_normal
from rvdask.options import METHODS

MEAN, COV = [1, 2, 3], [[7, -3, 1], [-3, 6, 0], [1, 0, 2]]


def banded(k):
    place = np.arange(k)
    return place / k, 0.6 ** np.abs(place[:, None] - place) * np.outer(place + 1, place + 1)


def assert_exact(x, mean, cov, ddof=1):
    sd = np.sqrt(np.diag(cov))
    assert np.abs((x.mean(axis=0, dtype=np.longdouble) - mean) / sd).max() < 1e-12
    assert np.abs((np.cov(x.T, ddof=ddof) - cov) / np.outer(sd, sd)).max() < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("n", "k"), [(4, 3), (1000, 3), (70_001, 3), (34, 33), (4500, 130)])
def test_it_has_the_values_of_generate(n, k, method):
    mean, cov = banded(k)
    x = multivariate_normal(mean, cov, n, seed=5, ddof=0, method=method)
    lazy = rvdask.generate(n, mean=mean, cov=cov, seed=5, ddof=0, method=method)
    assert (type(x), x.flags.c_contiguous, x.flags.writeable) == (np.ndarray, True, True)
    assert_allclose((x - lazy.values) / np.sqrt(np.diag(cov)), 0, rtol=0, atol=1e-12)
    assert_exact(x, mean, cov, ddof=0)


def test_moments_of_several_leaves_merge_as_generates_do():
    # This method magnifies their last bits a thousand times.
    mean, cov = banded(12)
    job = {"seed": 1, "method": "tyanev"}
    lazy = rvdask.generate(800_000, mean=mean, cov=cov, **job)
    assert_array_equal(multivariate_normal(mean, cov, 800_000, **job)[-99:], lazy[-99:])


@pytest.mark.parametrize("cov", [[[1, 2], [2, 4]], [[0, 0], [0, 1]], [[0, 0], [0, 0]]])
@pytest.mark.parametrize("n", [5, 70_000])
def test_a_singular_target(cov, n):
    x = multivariate_normal([1, 2], cov, n, seed=1)
    assert_array_equal(x, rvdask.generate(n, mean=[1, 2], cov=cov, seed=1))


def test_a_generator_gives_each_call_a_seed_of_its_own():
    rng = np.random.default_rng(3)
    first, second = (multivariate_normal(MEAN, COV, 10, seed=rng) for _ in range(2))
    lazy = rvdask.generate(10, mean=MEAN, cov=COV, seed=np.random.default_rng(3))
    assert_array_equal(first, lazy)
    assert not np.isin(first, second).any()
    assert not np.isin(*(multivariate_normal(MEAN, COV, 10) for _ in range(2))).any()


def test_a_call_owes_nothing_to_the_one_before():
    mean, cov = banded(3)
    for n, ddof in [(10, 1), (10, 0), (11, 0), (11, 0)]:
        assert_exact(multivariate_normal(mean, cov, n, ddof=ddof), mean, cov, ddof)
    for part in (mean, cov):
        part *= 2
        assert_exact(multivariate_normal(mean, cov, 11, ddof=0), mean, cov, 0)
    with pytest.raises(InputError, match="must be square"):
        multivariate_normal(mean, cov.ravel(), 11, ddof=0)
    for _ in range(2):
        with pytest.warns(UserWarning, match="triangles differ"):
            multivariate_normal([0, 0], [[1, 0.3], [0.3 + 1e-8, 1]], 10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((MEAN, COV, 3), "nearest that works is n=4"),
        ((MEAN, COV, (2, 5)), "size must be a whole number"),
        ((MEAN, COV, None), "size must be a whole number"),
        ((MEAN, COV, 10**15), "does not fit in memory. Use generate"),
        ((MEAN[:2], COV, 10), "mean has 2"),
        (([0, np.nan], np.eye(2), 10), "not a finite number"),
        (([0, 0], [[1, 2], [2, 1]], 10), "not positive semidefinite"),
        (([1e15, 0], np.eye(2), 10), "float64 cannot hold"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        multivariate_normal(*arguments)


@pytest.mark.slow
def test_only_what_a_job_needs_is_imported(out):
    program = f"""if True:
        import sys, rvdask
        from rvdask.cli.main import invoke

        def show():
            heavy = {{"dask", "numba", "pandas", "pyarrow", "scipy", "xarray"}}
            print(*sorted(heavy & set(sys.modules)))

        rvdask.multivariate_normal({MEAN}, {COV}, 10_000)
        job = ["-n", "1000", "--cov", "7,-3,0;-3,7,0;0,0,1", "--method", "tyanev", "--quiet"]
        assert invoke(["generate", *job, "-o", {str(out)!r}]) == 0
        show()
        rvdask.multivariate_normal({MEAN}, {COV}, 100_000)
        show()
    """
    printed = subprocess.check_output([sys.executable, "-c", program], text=True).splitlines()
    assert printed[-2] == ""
    assert set(printed[-1].split()) - {"scipy"} == {"numba"}
