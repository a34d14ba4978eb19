"""sampler="direct" against the default's two passes, and the cost of a slice of a recipe."""

import argparse
import time
from functools import partial
from itertools import count

import numpy as np

import rvdask
from benchmarks.baselines import target
from benchmarks.generate import command
from benchmarks.harness import scratch_folder, show, time_calls, time_processes

SLICE_ROWS = 1000


def job(k, **options):
    mean, cov = target(k)
    return {"mean": mean, "cov": cov, "seed": 1, **options}


def draw_every_row(n, k, sampler):
    x = rvdask.generate(n, **job(k, sampler=sampler, scheduler="synchronous"))
    x.data.map_blocks(lambda rows: rows[:1], meta=np.empty((0, 0))).compute(scheduler="synchronous")


def compare_drawing(values, rounds):
    for k in 3, 16, 95, 256:
        calls = {
            name: partial(draw_every_row, values // k, k, name) for name in ("direct", "random")
        }
        timings = time_calls(calls, rounds, clock=time.process_time)
        show(f"Drawing {values // k:,} x {k}, CPU time on one thread", timings, ours="direct")


def compare_writing(n, k, rounds):
    def direct(folder, n=n):
        return [*command("rvdask", n, k, folder), "--sampler", "direct"]

    time_processes({"warm-up": partial(direct, n=300_000)}, 1)  # Compiles the kernels.
    commands = {"direct": direct, "random": partial(command, "rvdask", n, k)}
    commands |= {name: partial(command, name, n, k) for name in ("dask_tuned", "floor_flushed")}
    show(f"Writing {n:,} x {k}, whole processes", time_processes(commands, rounds), ours="direct")


def compare_slices(rounds):
    """Each slice is far from the one before, so that it shares next to nothing with it."""
    with scratch_folder() as folder:
        path = folder / "sample.rvd"
        x = rvdask.generate(10**15, **job(16, sampler="direct", out=path))
        starts = (i * 618_033_988_749_895 % (10**15 - SLICE_ROWS) for i in count(1))

        def read(array):
            start = next(starts)
            return array[start : start + SLICE_ROWS].values

        calls = {
            "slice": lambda: read(x),
            "open and slice": lambda: read(rvdask.open(path, chunks=None)),
            "NumPy, inexact": lambda: np.random.default_rng(1).multivariate_normal(
                *target(16), SLICE_ROWS
            ),
        }
        title = f"{SLICE_ROWS:,} rows of 1e15 x 16, from a recipe of {path.stat().st_size:,} bytes"
        show(title, time_calls(calls, 10 * rounds), ours="slice")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, and no written job")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    compare_slices(args.rounds)
    compare_drawing(2**24 if args.quick else 2**27, args.rounds)
    if not args.quick:
        compare_writing(16_000_000, 16, args.rounds)
        compare_writing(10_000_000, 95, args.rounds)


if __name__ == "__main__":
    main()
