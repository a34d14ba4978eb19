"""Calls that make a sample in memory. Each is timed in a process of its own, which may be another
environment's, once it is warm. The process prints the median wall and CPU seconds of a call.

python -m benchmarks.calls NAME N K CALLS
"""

import itertools
import statistics
import sys
import time

import numpy as np

from benchmarks.baselines import target


def multivariate_normal(n, mean, cov, method="symmetric"):
    import rvdask

    return lambda: rvdask.multivariate_normal(mean, cov, n, seed=1, method=method)


def cholesky(n, mean, cov):
    return multivariate_normal(n, mean, cov, "cholesky")


def new_targets(n, mean, cov):
    """No call has the target of the one before, so each checks and decomposes its own."""
    import rvdask

    matrices = itertools.cycle([cov, 2 * cov])
    return lambda: rvdask.multivariate_normal(mean, next(matrices), n, seed=1)


def generate_lazy(n, mean, cov):
    import rvdask

    return lambda: rvdask.generate(n, mean=mean, cov=cov, seed=1)


def generate(n, mean, cov):
    lazy = generate_lazy(n, mean, cov)
    return lambda: lazy().values


def numpy_default(n, mean, cov, method="svd"):
    """Not exact."""
    rng = np.random.default_rng(1)
    return lambda: rng.multivariate_normal(mean, cov, n, method=method)


def numpy_cholesky(n, mean, cov):
    return numpy_default(n, mean, cov, "cholesky")


def mkl(n, mean, cov):
    """Not exact. This generator and method are the fastest of those that were tried."""
    import mkl_random

    rng = mkl_random.MKLRandomState(1, brng="SFMT19937")
    return lambda: rng.multinormal_cholesky(mean, np.linalg.cholesky(cov), n, method="ICDF")


def seconds_of(call):
    wall, cpu = time.perf_counter(), time.process_time()
    call()
    return time.perf_counter() - wall, time.process_time() - cpu


if __name__ == "__main__":
    n, k, calls = map(int, sys.argv[2:])
    call = globals()[sys.argv[1]](n, *target(k))
    call()
    print(*map(statistics.median, zip(*(seconds_of(call) for _ in range(calls)), strict=True)))
