"""The time that a vast store would take on a cluster, from the costs that this machine has.

The costs for each byte and each task are measured. That they add up, and that the workers never
wait for the storage or for each other, is assumed.
"""

import argparse
import math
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


def show(n, workers, cores):
    layout, sizes = Layout(n, (K,)), {"pass-1": 8, "store": 2}
    first, both = (threads.seconds(name, K, size, 1)[0] / size for name, size in sizes.items())
    size, tasks, each = layout.nbytes / 1e9, len(layout.leaves) + len(layout.tasks), task_seconds()
    hours = size / (workers * cores) / 3600
    print(f"{n:.0e} x {K} is {size / 1e3:.0f} TB, in {math.prod(layout.chunks.grid):,} chunks.")
    print(f"| Part | Measured cost | On {workers} workers of {cores} cores |\n|---|--:|--:|")
    print(f"| Pass 1 | {first:.2f} s for each GB | {60 * first * hours:.1f} min |")
    print(f"| Pass 2 | {both - first:.2f} s for each GB | {60 * (both - first) * hours:.1f} min |")
    print(f"| {tasks:,} tasks | {1e3 * each:.1f} ms each | {tasks * each / 60:.1f} min |")
    print(f"The storage must take {workers * cores / (both - first):.0f} GB/s to keep up.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.scale", description=__doc__)
    parser.add_argument("-n", type=float, default=1e12)
    parser.add_argument("--workers", type=int, default=100)
    parser.add_argument("--cores", type=int, default=4, help="of each worker")
    args = parser.parse_args()
    show(int(args.n), args.workers, args.cores)
