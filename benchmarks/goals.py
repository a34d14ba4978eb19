"""Print the ratios that docs/reference/performance.md leads with. `make benchmark` runs this.

Outputs go to a memory file system where there is one, so that no disk decides a ratio.
"""

import argparse
import statistics
import tempfile

from benchmarks import threads
from benchmarks.cases import CASES, SIZES
from benchmarks.harness import MEMORY_FOLDER, checkout
from benchmarks.rounds import measure, ratios

#: The work, its case and settings, the peer, and the most time that rvdask should take beside it.
GOALS = [
    ("16e6 x 16 to a store", "store", {}, "dask-tuned", 1 / 3.2),
    ("6e5 x 256 to a store", "store", {"k": 256}, "dask-tuned", 1 / 1.8),
    ("10,000 x 2,000 to a store", "wide", {}, "numpy-exact", 1.5),
    ("10,001 x 5,000 to a store", "widest", {}, "before", 0.5),
    ("`multivariate_normal`, k = 3", "array", {"k": 3}, "mkl", 1),
    ("`multivariate_normal`, k = 16", "array", {"k": 16}, "mkl", 1),
    ("`multivariate_normal`, k = 256", "array", {"k": 256}, "mkl", 1),
    ("1e6 x 16 to CSV", "csv", {}, "polars", 2.5),
    ("`moments` of Parquet", "moments-parquet", {}, "polars", 1.5),
    ("`moments` of CSV", "moments-csv", {}, "polars", 1.5),
    ("256 rows at a time from a recipe", "minibatches", {}, "numpy", 5),
]
#: The values of a job whose k is changed, as a share of those that its case has.
SHARES = {"store": 0.6, "array": 1.0}


def settings_of(name, changed, size):
    case = CASES[name]
    n = case.n[SIZES.index(size)]
    if "k" in changed:
        n *= SHARES[name] * case.settings["k"] / changed["k"]
    return case.settings | changed | {"n": int(n)}


def show(args):
    print("| Work | rvdask | Peak memory | Beside | Its time | Ratio of times | Goal |")
    print("|---|--:|--:|---|--:|--:|--:|")
    for work, name, changed, peer, goal in GOALS:
        before = args.before if peer == "before" else None
        settings = settings_of(name, changed, args.size)
        rounds = 1 if name == "widest" else args.rounds
        runs = measure(CASES[name], settings, args.size, rounds, [peer], before)
        seconds = {who: statistics.median(t for t, _ in each) for who, each in runs.items()}
        peak = max(peak for _, peak in runs["rvdask"])
        theirs = f"{seconds[peer]:.3g} s | {ratios(runs)[peer]:.2f}" if peer in runs else "absent |"
        ours = f"{seconds['rvdask']:.3g} s | {peak:.0f} MB"
        print(f"| {work} | {ours} | {peer} | {theirs} | {goal:.2g} |", flush=True)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.goals", description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="full")
    parser.add_argument("--rounds", type=int, help="default: 5, 3 or 1, by the size")
    parser.add_argument("--before", type=checkout, metavar="PATH", help="a checkout of 0.2.0")
    args = parser.parse_args()
    tempfile.tempdir = MEMORY_FOLDER
    show(args)
    print()
    threads.show({"full": 1.0, "medium": 0.5, "quick": 0.02}[args.size])


if __name__ == "__main__":
    main()
