"""Error and bias in hundreds of dimensions, where n is not far above k."""

import numpy as np
from scipy import stats

from benchmarks.convergence.measuring import errors_of, print_header, print_row
from benchmarks.convergence.problems import asian_call, basket_call

REPEATS = 100
SIZES = (512, 4096)
PROBLEMS = (asian_call(252), basket_call(250, corr=0.01))
WAYS = {
    "random, not exact": {"exact": False},
    "random": {},
    "sobol": {"sampler": "sobol"},
    "sobol, cholesky": {"sampler": "sobol", "method": "cholesky"},
    "halton, pca": {"sampler": "halton", "method": "pca"},
    "sobol, pca": {"sampler": "sobol", "method": "pca"},
    "sobol, pca, not exact": {"sampler": "sobol", "method": "pca", "exact": False},
}


def cells(problem, n, repeats, options):
    errors = errors_of(problem, n, repeats, options | {"ddof": 0})
    bias = f"{errors.mean():+.3%} ± {stats.sem(errors):.3%}"
    return f"{np.sqrt(np.mean(errors**2)):.3%}", bias


def run(repeats):
    for problem in PROBLEMS:
        print_header(problem.name, *(f"{of} at {n:,}" for n in SIZES for of in ("Error", "Bias")))
        for way, options in WAYS.items():
            print_row(way, *(cell for n in SIZES for cell in cells(problem, n, repeats, options)))
