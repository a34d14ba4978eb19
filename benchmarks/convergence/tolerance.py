"""The calls and the time that an Asian call takes to a tolerance, here and in QMCPy.

It is a geometric call on 64 prices over a year. QMCPy takes part if it can be imported.
"""

import time
from importlib.util import find_spec

import numpy as np
from scipy import stats

import rvdask
from benchmarks.convergence.measuring import print_header, print_row

REPEATS = 100
STEPS, RATE, VOLATILITY, RTOL = 64, 0.05, 0.3, 1e-4
TIMES = np.arange(1, STEPS + 1) / STEPS
DRIFT = RATE - VOLATILITY**2 / 2


def payoff(log_returns):
    return np.exp(-RATE) * 100 * np.expm1(log_returns.mean(axis=-1)).clip(min=0)


def price():
    mu, sigma = DRIFT * TIMES.mean(), VOLATILITY * np.minimum.outer(TIMES, TIMES).mean() ** 0.5
    gain = np.exp(mu + sigma**2 / 2) * stats.norm.cdf(mu / sigma + sigma)
    return np.exp(-RATE) * 100 * (gain - stats.norm.cdf(mu / sigma))


def ours(seed):
    paths = rvdask.Distribution(times=TIMES, mean=DRIFT, sd=VOLATILITY)
    found = rvdask.estimate(lambda x: payoff(x[..., 0]), paths, rtol=RTOL, seed=seed)
    return found.mean.value, found.calls


def theirs(seed, replications):
    import qmcpy

    points = qmcpy.DigitalNetB2(STEPS, replications=replications, seed=seed)
    paths = qmcpy.BrownianMotion(points, drift=DRIFT, diffusion=VOLATILITY**2)
    rule = qmcpy.CubQMCRepStudentT if replications else qmcpy.CubQMCNetG
    level = {"alpha": 0.05} if replications else {}
    solver = rule(qmcpy.CustomFun(paths, payoff), abs_tol=0, rel_tol=RTOL, **level)
    value, found = solver.integrate()
    return float(value), found.n_total


def run(repeats):
    ways = {"rvdask": ours}
    if find_spec("qmcpy"):
        ways["QMCPy, 16 replicated nets"] = lambda seed: theirs(seed, 16)
        ways["QMCPy, one net"] = lambda seed: theirs(seed, None)
    runs = {name: [] for name in ways}
    for seed in range(repeats + 1):  # The ways take turns, and the first turn warms them up.
        for name, way in ways.items():
            start = time.perf_counter()
            runs[name].append((*way(seed), time.perf_counter() - start))
    print_header(f"To rtol={RTOL:g}", "Median calls", "Most calls", "Within it", "Time")
    own = np.array(runs["rvdask"])[1:, 2]
    for name, found in runs.items():
        values, calls, seconds = np.array(found[1:]).T
        within = np.mean(abs(values / price() - 1) <= RTOL)
        cells = f"{np.median(calls):,.0f}", f"{calls.max():,.0f}", f"{within:.0%}"
        print_row(name, *cells, f"{np.median(seconds / own):.2f}x")
