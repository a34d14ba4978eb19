"""The main job against what a user would write instead: whole processes, taking turns."""

import argparse
import shutil
import sys
from functools import partial

import numpy as np

from benchmarks.baselines import target
from benchmarks.harness import RVDASK, scratch_folder, show, time_processes

SHAPES = {
    (16_000_000, 16): [
        "one_worker", "dask_tuned", "dask_default", "numpy_plain", "numpy_exact", "r_mvrnorm",
        "floor", "floor_flushed",
    ],
    (80_000_000, 3): ["dask_tuned"],
    (600_000, 256): ["dask_tuned"],
}  # fmt: skip

MVRNORM = """
n <- {n}; k <- {k}; i <- 0:(k - 1); set.seed(1)
x <- MASS::mvrnorm(n, i / k, 0.6 ^ abs(outer(i, i, "-")), empirical = TRUE)
saveRDS(x, "{folder}/sample.rds", compress = FALSE)
"""


def target_flags(k, folder):
    """Save the baselines' target, and return the flags that name it."""
    for name, values in zip(("mean", "cov"), target(k), strict=True):
        np.save(folder / f"{name}.npy", values)
    return ["--mean", folder / "mean.npy", "--cov", folder / "cov.npy"]


def command(name, n, k, folder):
    if name in ("rvdask", "one_worker"):
        job = ["generate", "-n", n, *target_flags(k, folder), "--seed", 1, "--quiet"]
        workers = ["--workers", 1] if name == "one_worker" else []
        return [*RVDASK, *job, *workers, "-o", folder / "sample.zarr"]
    if name == "r_mvrnorm":
        return ["Rscript", "-e", MVRNORM.format(n=n, k=k, folder=folder)]
    return [sys.executable, "-m", "benchmarks.baselines", name, n, k, folder]


def compare(n, k, names, rounds):
    if not shutil.which("Rscript"):
        names = [name for name in names if name != "r_mvrnorm"]
    time_processes({"warm-up": partial(command, "rvdask", 2 * k, k)}, 1)  # Compiles the kernels.
    commands = {name: partial(command, name, n, k) for name in ("rvdask", *names)}
    show(f"n = {n:,}, k = {k}, {8e-9 * n * k:.2f} GB", time_processes(commands, rounds))


def start_up(rounds):
    example = ["run", "jobs/tyanev.toml", "--quiet", "--set"]
    commands = {
        "--help": lambda folder: [*RVDASK, "--help"],
        "tyanev.toml": lambda folder: [*RVDASK, *example, f"out={folder}/sample.zarr"],
    }
    print("Start-up")
    for name, timing in time_processes(commands, rounds).items():
        print(f"  {name:<16}{timing.seconds:8.3f} s{timing.peak:7.0f} MB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every n")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--against", nargs="*", help="only these baselines")
    args = parser.parse_args()
    for (n, k), names in SHAPES.items():
        chosen = [name for name in names if args.against is None or name in args.against]
        compare(int(n * args.scale), k, chosen, args.rounds)
    print("Ten times the rows, for the peak memory:")
    with scratch_folder() as folder:
        has_room = shutil.disk_usage(folder).free > 2.2e10 * args.scale
    if has_room:
        compare(int(1.6e8 * args.scale), 16, [], 1)
    else:
        print("  skipped, since the temporary folder's disk is too small")
    start_up(args.rounds)


if __name__ == "__main__":
    main()
