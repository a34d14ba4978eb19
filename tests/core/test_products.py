"""Tiled products, and the threads that share them."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

from rvdask.core.cores import run_on_idle_cores
from rvdask.core.products import TILE, add_outer, gram, product
from rvdask.engine.executor import Engine
from rvdask.options.execution import Execution

K = 2 * TILE + 3


def whole_numbers(*shape):
    """Their products have no rounding, so the order of a sum cannot matter."""
    return np.random.default_rng(shape).integers(-3, 4, shape).astype(float)


@pytest.mark.parametrize("left", [np.copy, np.triu, np.tril, np.zeros_like])
@pytest.mark.parametrize("right", [np.copy, np.triu, np.tril])
def test_tiles_of_zeros_are_skipped_and_no_others(left, right):
    a, b = left(whole_numbers(2, K, K)), right(whole_numbers(1, K, K + 1))
    assert_array_equal(product(a, b, np.full((2, K, K + 1), np.nan)), a @ b)


@pytest.mark.parametrize("count", [0, 1, K])
def test_sums_of_products(count):
    rows, vectors, weights = whole_numbers(2, count, K), whole_numbers(2, K), whole_numbers(2, 1)
    found = gram(rows)
    add_outer(found, vectors, weights)
    assert_array_equal(found, rows.mT @ rows + np.einsum("bi,bj->bij", vectors * weights, vectors))


def test_idle_cores_help_and_their_errors_are_raised():
    both, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def fail_in_the_helper(_):
        both.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with threadpool_limits(2), pytest.raises(MemoryError):
        run_on_idle_cores(fail_in_the_helper, range(2))


@pytest.mark.parametrize(
    ("blas", "execution"),
    [(1, Execution()), (4, Execution(workers=1)), (4, Execution("synchronous"))],
)
def test_a_limit_of_one_thread_is_kept(blas, execution):
    threads, matrix = set(), whole_numbers(TILE, TILE)

    def note_thread(_):
        threads.add(threading.current_thread())
        np.matmul(matrix, matrix)

    with threadpool_limits(blas), Engine(execution):
        run_on_idle_cores(note_thread, range(40))
    assert threads == {threading.current_thread()}
