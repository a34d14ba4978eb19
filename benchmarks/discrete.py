"""Exact discrete columns at each size, and reordering beside probabilit's Iman-Conover.

probabilit is optional: ``pip install --target DIR probabilit``, and put DIR on PYTHONPATH.
"""

import argparse
import json
import sys
import time
from functools import partial

import numpy as np
from scipy import stats

import rvdask
from benchmarks.harness import RVDASK, run_process, scratch_folder, show, time_calls

ITEM = {"distribution": "integer", "lower": 1, "upper": 5}
SURVEY = {
    **{f"item{i}": ITEM | {"mean": 2.6 + 0.23 * i, "sd": 1.15 - 0.06 * i} for i in range(6)},
    "female": {"distribution": "binary", "mean": 0.52},
    "age": {"distribution": "integer", "lower": 18, "upper": 80, "mean": 41.3, "sd": 12.2},
}
CORR = 0.4


def largest_error(x):
    return np.abs(np.corrcoef(x.T) - CORR)[np.triu_indices(x.shape[1], 1)].max()


def survey(n, exact=True):
    return rvdask.generate(n, marginals=SURVEY, corr=CORR, exact=exact, seed=1).values


def compare_with_plain_draws(n, rounds):
    calls = {"rvdask": partial(survey, n), "exact=False": partial(survey, n, exact=False)}
    show(f"A survey of {n:,} rows, in CPU time", time_calls(calls, rounds, time.process_time))
    for name, call in calls.items():
        print(f"  {name:<16}largest error {largest_error(call()):.1e}")


def write_survey(n):
    with scratch_folder() as folder:
        job = ["generate", "-n", n, "--marginals", json.dumps(SURVEY), "--corr", CORR, "--seed", 1]
        seconds, peak = run_process([*RVDASK, *job, "--quiet", "-o", folder / "survey.zarr"])
        found = rvdask.verify(folder / "survey.zarr")
    assert found.ok
    print(
        f"  {n:>12,} rows{seconds:8.2f} s{peak:7.0f} MB  "
        f"error {found.max_error:.1e}, tolerance {found.tolerance:.1e}",
        flush=True,
    )


def compare_reordering(n, kind, rounds):
    rng = np.random.default_rng(1)
    draws = rng.lognormal(0, 0.6, n), rng.random(n), rng.gamma(2, size=n), rng.normal(size=n)
    x = np.column_stack([*draws, rng.integers(1, 6, n), rng.poisson(3, n)])
    calls = {"rvdask": partial(rvdask.correct, x, method="reorder", **{kind: CORR})}
    try:
        from probabilit.correlation import ImanConover
    except ImportError:
        print("probabilit is not installed, so it is left out.", file=sys.stderr)
    else:
        target = np.where(np.eye(x.shape[1]), 1.0, CORR)
        calls["Iman-Conover"] = partial(ImanConover().set_target(target), x)
    title = f"Reordering {n:,} rows to {kind}, in CPU time"
    show(title, time_calls(calls, rounds, time.process_time))
    for name, call in calls.items():
        y = call() if kind == "corr" else stats.rankdata(call(), axis=0)
        print(f"  {name:<16}largest error {largest_error(y):.1e}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=float, nargs="*", default=[500, 1e5], help="of the stores")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    compare_with_plain_draws(500, args.rounds)
    for kind in "corr", "rank_corr":
        for n in 1000, 100_000:
            compare_reordering(n, kind, args.rounds)
    print("The survey as a store, by the command")
    for n in args.sizes:
        write_survey(int(n))


if __name__ == "__main__":
    main()
