"""An exact factor model against inexact NumPy by hand, and its memory at k = 100,000."""

import argparse
import sys
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness import RVDASK, scratch_folder, show, time_processes

#: The rows that the baseline draws at once: as many as fill about 32 MB.
BLOCK_VALUES = 2**22


def saved_loadings(k, m, folder):
    """Save loadings that explain about a third of each variance, and return their path."""
    path = folder / f"loadings-{k}-{m}.npy"
    np.save(path, np.random.default_rng(0).uniform(0, m**-0.5, (k, m)))
    return path


def by_hand(n, loadings, out):
    """What a careful user writes: blocks of plain draws, appended to a file and never flushed."""
    rng, loadings = np.random.default_rng(1), np.load(loadings)
    k, m = loadings.shape
    specific_sd, step = np.sqrt(1 - (loadings**2).sum(axis=1)), max(BLOCK_VALUES // k, 1)
    with out.open("wb") as file:
        for start in range(0, n, step):
            x = rng.standard_normal((min(step, n - start), k))
            x *= specific_sd
            x += rng.standard_normal((len(x), m)) @ loadings.T
            x.tofile(file)


def ours(n, loadings, flags, folder):
    job = ["generate", "-n", n, "--loadings", loadings, "--seed", 1, "--quiet", *flags]
    return [*RVDASK, *job, "-o", folder / "sample.zarr"]


def baseline(n, loadings, folder):
    return [sys.executable, "-m", "benchmarks.factors", "--by-hand", n, loadings, folder / "x.bin"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the rows, and one round")
    parser.add_argument("--by-hand", nargs=3, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.by_hand:
        by_hand(int(args.by_hand[0]), *map(Path, args.by_hand[1:]))
        return
    n, rounds = (2000, 1) if args.quick else (20_000, 5)
    with scratch_folder() as inputs:
        loadings = saved_loadings(20_000, 10, inputs)
        time_processes({"warm-up": partial(ours, 100, loadings, [])}, 1)  # Compiles the kernels.
        commands = {
            "rvdask": partial(ours, n, loadings, []),
            "rvdask, inexact": partial(ours, n, loadings, ["--no-exact"]),
            "numpy, inexact": partial(baseline, n, loadings),
        }
        show(f"n = {n:,}, k = 20,000, 10 factors", time_processes(commands, rounds))
        loadings = saved_loadings(100_000, 100, inputs)
        for rows in (n // 4,) if args.quick else (102, 1000, 10_000):
            timings = time_processes({"rvdask": partial(ours, rows, loadings, [])}, 1)
            show(f"n = {rows:,}, k = 100,000, 100 factors", timings)


if __name__ == "__main__":
    main()
