"""The arithmetic under every pass: sums, merges and tilings."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import exact_moments

from rvdask.core.kernels import affine, centred_sums
from rvdask.core.layout import Layout
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.summary import merge_all


@pytest.mark.parametrize("k", [1, 2, 3, 7, 8, 31, 32, 33, 300])
@pytest.mark.parametrize("count", [1, 257])
def test_the_kernels_agree_with_extended_precision(k, count):
    rng = np.random.default_rng(k)
    rows, origin, matrix = rng.random((3, count, k)), rng.random((3, k)), rng.random((3, k, k))
    centred = (rows - origin[:, None]).astype(np.longdouble)
    sums, products = centred_sums(rows, origin)
    assert_allclose(sums, centred.sum(axis=1), rtol=0, atol=1e-13)
    rounding = count**0.5 * np.finfo(float).eps  # That of a sum of so many squares.
    assert_allclose(products[2], centred[2].T @ centred[2], rtol=rounding, atol=1e-14)
    assert_array_equal(centred_sums(rows, origin[2])[1][2], products[2])  # One origin for all.
    for maps in (3, 1):
        out = np.empty_like(rows)
        affine(rows, matrix[:maps], origin[:maps], out)
        expected = rows[2].astype(np.longdouble) @ matrix[maps - 1] + origin[maps - 1]
        assert_allclose(out[2], expected, rtol=1e-14)


@given(st.lists(st.integers(1, 199), unique=True, max_size=12), st.sampled_from([0, 1, 1e12]))
def test_any_split_merges_to_the_same_moments(cuts, distance):
    rows = np.random.default_rng(0).standard_normal((1, 200, 3)) + distance
    parts = [rows[:, a:b] for a, b in pairwise([0, *sorted(cuts), 200])]
    merged = merge_all(summarise(part, near=np.zeros(3)) for part in parts)
    mean, cov = exact_moments(rows[0])
    assert_allclose(merged.mean[0], mean, atol=1e-15, rtol=3e-16)
    assert_allclose(merged.cov[0], cov, atol=1e-14, rtol=0)
    assert_array_equal(MomentSummary.unpack(merged.pack(), 3, 1).cov, merged.cov)


@given(
    n=st.integers(1, 10**7),
    k=st.integers(1, 300),
    batches=st.none() | st.integers(1, 20),
    parts=st.none() | st.integers(12, 50),
)
def test_tasks_write_whole_chunks_and_each_chunk_once(n, k, batches, parts):
    layout = Layout(n, (k,), batches, chunk_rows=parts and n // parts + 1)
    owned = [chunk for task in layout.tasks for chunk in layout.chunks.over(task)]
    assert owned == list(layout.chunks)
    assert sum(chunk.size for chunk in owned) == n * (batches or 1)
    default = Layout(n, (k,), batches)
    assert (layout.blocks, layout.leaves) == (default.blocks, default.leaves)
