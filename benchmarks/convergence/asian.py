"""The error of a geometric Asian call on 5 assets, from `paths` and from other samplers.

QMCPy takes part if it can be imported. It is no dependency.
"""

import math
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy import special, stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row
from benchmarks.convergence.problems import geometric_call

REPEATS = 32
N, STEPS = 2048, 252
TIMES = np.arange(1, STEPS + 1) / STEPS
SD = np.array([0.28, 0.24, 0.38, 0.16, 0.34])
COV = np.outer(SD, SD) * (0.4 + 0.6 * np.eye(len(SD)))
#: The log prices have this drift, so that the prices have none.
MEAN = -(SD**2) / 2
DENSE_MEAN, DENSE_COV = np.kron(TIMES, MEAN), np.kron(np.minimum.outer(TIMES, TIMES), COV)


def ours(seed, n=N, **options):
    options = {"sampler": "sobol", "ddof": 0} | options
    return rvdask.paths(n, TIMES, mean=MEAN, cov=COV, seed=seed, **options).values


def principal_factor():
    values, vectors = np.linalg.eigh(DENSE_COV)
    return (vectors * np.sqrt(values))[:, ::-1].T.copy()


def scipy_sobol(seed, factor, n=N):
    return stats.qmc.MultivariateNormalQMC(DENSE_MEAN, cov_root=factor, rng=seed).random(n)


def qmcpy_sobol(seed, replications=None, n=N):
    import qmcpy

    points = qmcpy.DigitalNetB2(len(DENSE_MEAN), replications=replications, seed=seed)
    return qmcpy.Gaussian(points, DENSE_MEAN, DENSE_COV, decomp_type="PCA").gen_samples(n)


def run(repeats):
    ways = {
        "rvdask": ours,
        "rvdask inexact": partial(ours, exact=False),
        "rvdask random": partial(ours, sampler="random"),
        "SciPy PCA": partial(scipy_sobol, factor=principal_factor()),
        "SciPy Cholesky": partial(scipy_sobol, factor=np.linalg.cholesky(DENSE_COV).T),
    }
    samples = {name: map(draw, range(repeats)) for name, draw in ways.items()}
    if find_spec("qmcpy"):  # Its set-up takes seconds, so it is asked for all its runs at once.
        samples["QMCPy PCA"] = qmcpy_sobol(1, repeats)
    call = geometric_call("", DENSE_COV, np.full(len(DENSE_MEAN), 1 / len(DENSE_MEAN)))
    # One large sample gives plain sampling's error far more precisely than a few runs do.
    normal = special.ndtri((np.arange(10**6) + 0.5) / 10**6)
    payoffs = np.expm1(DENSE_MEAN.mean() + math.sqrt(DENSE_COV.mean()) * normal).clip(min=0)
    plain = payoffs.std() / math.sqrt(N) / call.truth
    print(f"The call is worth {call.truth:.7f}. Plain sampling's RMSE is {plain:.3%}.")
    print_header("Drawn by", "RMSE", "Times less than plain", "Mean error")
    for name, runs in samples.items():
        errors = np.array([call.estimate(paths.reshape(N, -1)) for paths in runs]) / call.truth - 1
        rmse, bias = np.sqrt(np.mean(errors**2)), f"{errors.mean():+.3%} ± {stats.sem(errors):.3%}"
        print_row(name, f"{rmse:.3%}", f"{plain / rmse:.1f}", bias)
