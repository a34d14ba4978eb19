"""Paths: a geometric Asian call beside other samplers, the correction's bias, and long paths.

QMCPy takes part if it can be imported. It is no dependency: install it in a folder of its own,
and put that on PYTHONPATH.
"""

import argparse
import math
import time
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy import special, stats
from threadpoolctl import threadpool_limits

import rvdask
from benchmarks.convergence.measuring import print_header, print_row
from benchmarks.convergence.problems import geometric_call
from benchmarks.harness import RVDASK, show, time_calls, time_processes
from rvdask.core.errors import RvdaskWarning

N, STEPS = 2048, 252
TIMES = np.arange(1, STEPS + 1) / STEPS
SD = np.array([0.28, 0.24, 0.38, 0.16, 0.34])
COV = np.outer(SD, SD) * (0.4 + 0.6 * np.eye(len(SD)))
#: The log prices have this drift, so that the prices have none.
MEAN = -(SD**2) / 2
DENSE_MEAN, DENSE_COV = np.kron(TIMES, MEAN), np.kron(np.minimum.outer(TIMES, TIMES), COV)
#: A bias is stated in standard errors of so many batches.
BATCHES = 16


def ours(seed, **options):
    options = {"sampler": "sobol", "ddof": 0} | options
    return rvdask.paths(N, TIMES, mean=MEAN, cov=COV, seed=seed, **options).values


def plain(seed):
    normal = np.random.default_rng(seed).standard_normal((N, STEPS, len(SD)))
    return (normal @ np.linalg.cholesky(COV / STEPS).T + MEAN / STEPS).cumsum(axis=1)


def principal_factor():
    values, vectors = np.linalg.eigh(DENSE_COV)
    return (vectors * np.sqrt(values))[:, ::-1].T.copy()


def scipy_sobol(seed, factor):
    engine = stats.qmc.MultivariateNormalQMC(DENSE_MEAN, cov_root=factor(), rng=seed)
    return engine.random(N)


def qmcpy_sobol(seed, replications=None):
    import qmcpy

    points = qmcpy.DigitalNetB2(len(DENSE_MEAN), replications=replications, seed=seed)
    return qmcpy.Gaussian(points, DENSE_MEAN, DENSE_COV, decomp_type="PCA").gen_samples(N)


def contenders():
    """Each way of drawing the paths, as a function of the seed. All include their set-up."""
    ready = principal_factor()
    ways = {
        "rvdask": ours,
        "rvdask inexact": partial(ours, exact=False),
        "rvdask random": partial(ours, sampler="random"),
        "plain NumPy": plain,
        "SciPy PCA": partial(scipy_sobol, factor=principal_factor),
        "SciPy PCA kept": partial(scipy_sobol, factor=lambda: ready),
        "SciPy Cholesky": partial(scipy_sobol, factor=lambda: np.linalg.cholesky(DENSE_COV).T),
    }
    return ways | ({"QMCPy PCA": qmcpy_sobol} if find_spec("qmcpy") else {})


def accuracy(args):
    """Price the call on the geometric mean of all the assets at all the times."""
    call = geometric_call("", DENSE_COV, np.full(len(DENSE_MEAN), 1 / len(DENSE_MEAN)))

    def prices(draw):
        # QMCPy's set-up takes seconds, so it is asked for all its runs at once.
        runs = draw(1, args.runs) if draw is qmcpy_sobol else map(draw, range(args.runs))
        return np.array([call.estimate(paths.reshape(N, -1)) for paths in runs])

    ways = contenders()
    del ways["SciPy PCA"]  # It has the values of the one whose factor is kept.
    errors = {name: prices(draw) / call.truth - 1 for name, draw in ways.items()}
    rmse = {name: np.sqrt(np.mean(found**2)) for name, found in errors.items()}
    # One large sample gives plain sampling's error far more precisely than a few runs do.
    sd = math.sqrt(DENSE_COV.mean())
    payoffs = np.expm1(DENSE_MEAN.mean() + sd * special.ndtri((np.arange(10**6) + 0.5) / 10**6))
    expected = payoffs.clip(min=0).std() / math.sqrt(N) / call.truth
    print(f"The call is worth {call.truth:.7f}. Plain sampling's RMSE is {expected:.3%}.")
    print_header("Drawn by", "RMSE", "Times less", "Mean error", "Its standard error")
    for name, found in errors.items():
        mean, se = found.mean(), found.std(ddof=1) / math.sqrt(args.runs)
        gain = expected / rmse[name]
        print_row(name, f"{rmse[name]:.4%}", f"{gain:.1f}", f"{mean:+.4%}", f"{se:.4%}")


def speed(args):
    calls = {name: partial(draw, 1) for name, draw in contenders().items()}
    if args.cpu:
        with threadpool_limits(1):
            show("CPU time", time_calls(calls, args.rounds, time.process_time))
    else:
        show("Wall time", time_calls(calls, args.rounds))


def payoffs(steps):
    """Return payoffs of a random walk's values and steps, each with its exact expectation."""
    t = np.arange(1, steps + 1)
    average = math.sqrt(np.minimum.outer(t, t).mean())
    gain = 1 / math.sqrt(2 * math.pi)
    return {
        "Asian call": (lambda x, _: x.mean(axis=-1).clip(min=0), gain * average),
        "Lookback": (lambda x, _: x.max(axis=-1).clip(min=0), gain * (t**-0.5).sum()),  # Spitzer.
        "Barrier": (  # Sparre Andersen.
            lambda x, _: x.min(axis=-1) > 0,
            math.comb(2 * steps, steps) / 4**steps,
        ),
        "Variance call": (
            lambda _, moves: ((moves**2).sum(axis=-1) - steps).clip(min=0),
            2 * steps * stats.chi2.pdf(steps, steps),
        ),
        "Cliquet": (lambda _, moves: moves.clip(min=0).sum(axis=-1), gain * steps),
    }


def bias_row(n, steps, k, repeats, options):
    """Return each payoff's bias on the last asset, and whether rvdask warned of it."""
    with warnings.catch_warnings(record=True, action="always", category=RvdaskWarning) as caught:
        job = {"batches": repeats, "exact": True, "ddof": 0, "seed": 1, "key": n} | options
        x = rvdask.paths(n, steps, k=k, corr=0.4, **job)
    walks = (x.data.blocks[i].compute()[..., -1] for i in range(x.data.numblocks[0]))
    problems, means = payoffs(steps).values(), []
    for walk in walks:
        moves = np.diff(walk, prepend=0)
        means.append([payoff(walk, moves).mean(axis=-1) / truth for payoff, truth in problems])
    errors = np.hstack(means) - 1
    in_errors = np.abs(errors.mean(axis=1)) / errors.std(axis=1, ddof=1) * math.sqrt(BATCHES)
    cells = (f"{b:+.2%} ({z:.1f})" for b, z in zip(errors.mean(axis=1), in_errors, strict=True))
    return f"{n:,}" + " †" * any(w.category is RvdaskWarning for w in caught), *cells


def bias(args):
    print_header("Sampler", "Components", "n", *payoffs(1))
    for sampler in "random", "sobol":
        for k, sizes in (1, (16, 64, 256, 2048)), (5, (32, 256, 2048)):
            for n in sizes:
                cells = bias_row(n, 32, k, args.repeats, {"sampler": sampler})
                print_row(sampler, str(k), *cells)


def long_paths(args):
    """Write paths of 100,000 values, whose memory must not grow with n."""

    def command(n, times, k, folder):
        job = ["paths", "-n", n, "--times", times, "-k", k, "--sampler", "sobol", "--ddof", 0]
        return [*RVDASK, *job, "--quiet", "-o", folder / "paths.zarr"]

    for times, k in (100_000, 1), (20_000, 5):
        commands = {f"n={n}": partial(command, n, times, k) for n in (256, args.n)}
        show(f"{times:,} times of {k}", time_processes(commands, args.rounds), "n=256")


STUDIES = {"accuracy": accuracy, "speed": speed, "bias": bias, "long": long_paths}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=STUDIES, default="speed")
    parser.add_argument("--runs", type=int, default=16, help="Seeds, for accuracy.")
    parser.add_argument("--repeats", type=int, default=400, help="Batches, for bias.")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cpu", action="store_true", help="Use CPU time, on one BLAS thread.")
    parser.add_argument("-n", type=int, default=1024, help="The larger n, for long.")
    args = parser.parse_args()
    STUDIES[args.study](args)


if __name__ == "__main__":
    main()
