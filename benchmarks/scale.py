"""The time that a vast store would take on a cluster, from the costs that this machine has.

The costs for each byte and each task are measured. That they add up, and that the workers never
wait for the storage or for each other, is assumed.
"""

import argparse
import math
import statistics
import time

from benchmarks import inputs, threads
from rvdask.core.layout import Layout, Tiling
from rvdask.engine.executor import Engine
from rvdask.options.execution import Execution

K = 16
_TIMED_TASKS = 2000


def nothing(*_):
    return 0


def task_seconds():
    """Return the time for each task of a reduction that computes nothing, on a local cluster."""
    with Engine(Execution(inputs.cluster(2), progress=False)) as engine:
        for tiles in Tiling(1, 16, 1, 1), Tiling(1, _TIMED_TASKS, 1, 1):
            started = time.perf_counter()
            engine.reduce_with(nothing, nothing, tiles, None, 0, (sum, sum))
    return (time.perf_counter() - started) / _TIMED_TASKS


def costs(job, size):
    """Return the user and the system seconds for each GB of a job, on one worker."""
    runs = [threads.seconds(job, K, size, 1)[1:] for _ in range(threads.ROUNDS)]
    return [statistics.median(seconds) / size for seconds in zip(*runs, strict=True)]


def show(n, workers, cores):
    layout, (first, _), (both, system) = Layout(n, (K,)), costs("pass-1", 8), costs("store", 2)
    size, tasks, each = layout.nbytes / 1e9, len(layout.leaves) + len(layout.tasks), task_seconds()
    hours = size / (workers * cores) / 3600
    print(f"{n:.0e} x {K} is {size / 1e3:.0f} TB, in {math.prod(layout.chunks.grid):,} chunks.")
    print(f"| Part | Measured cost | On {workers} workers of {cores} cores |\n|---|--:|--:|")
    for part, cost in {"Pass 1": first, "Pass 2": both - first, "The file system": system}.items():
        print(f"| {part} | {cost:.2f} s for each GB | {60 * cost * hours:.1f} min |")
    print(f"| {tasks:,} tasks | {1e3 * each:.1f} ms each | {tasks * each / 60:.1f} min |")
    print(f"The storage must take {workers * cores / (both - first + system):.0f} GB/s to keep up.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.scale", description=__doc__)
    parser.add_argument("-n", type=float, default=1e12)
    parser.add_argument("--workers", type=int, default=100)
    parser.add_argument("--cores", type=int, default=4, help="of each worker")
    args = parser.parse_args()
    show(int(args.n), args.workers, args.cores)
