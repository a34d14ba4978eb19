"""What NumPy does for a small sample, and a kernel for a large one, gives the same values."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rvdask
from rvdask.core.jit import SMALL


@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize(("seed", "key"), [(0, None), (2**128 - 1, "é")])
def test_a_small_sample_begins_a_large_one(k, seed, key):
    job = {"mean": np.arange(k), "cov": 0.3 + np.eye(k), "seed": seed, "key": key, "exact": False}
    small = rvdask.generate(SMALL // k, **job).values
    assert_array_equal(small, rvdask.generate(SMALL // k + 1, **job).values[:-1])
    few, many = (rvdask.generate(100, batches=count, **job).values for count in (3, 1000))
    assert_array_equal(few, many[:3])
