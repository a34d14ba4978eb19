"""How far threads can scale: the share of CPU time that holds the GIL, and the speed on all cores.

The share is py-spy's count of the samples that hold the GIL, on one worker, over the CPU time of
the job. Imports and the loading of kernels are left out. The times are those of a warm process.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.harness import MEMORY_FOLDER, scratch_folder

#: Each job's k, and its size in GB.
JOBS = [
    ("store", 3, 2),
    ("store", 16, 2),
    ("store", 95, 2),
    ("pass-1", 16, 16),
    ("estimate", 16, 10),
]
RATE = 500
ROUNDS = 3


def prepared(name, k, size, workers, folder):
    """Return a call that does one job on ``size`` GB of rows."""
    import rvdask

    n = int(size * 1e9 / (8 * k))
    generate = partial(rvdask.generate, n, k=k, corr=0.3, seed=1, workers=workers)
    if name == "store":
        return partial(generate, out=folder / f"{n}.zarr")
    if name == "pass-1":  # A lazy result is fitted at once, and is drawn only when it is read.
        return generate
    figures = {"quantiles": [0.99, 0.999], "shortfall": 0.99, "workers": workers}
    return partial(rvdask.estimate, [1] * k, generate(exact=False), **figures)


def clocks():
    return time.perf_counter(), os.times().user, os.times().system


def run_here(name, k, size, workers):
    """Print a job's wall, user and system seconds, after a small one has warmed the process."""
    with scratch_folder(MEMORY_FOLDER) as folder:
        prepared(name, k, 0.07, workers, folder)()
        job = prepared(name, k, size, workers, folder)
        before = clocks()
        job()
        print("seconds", *(b - a for a, b in zip(before, clocks(), strict=True)), flush=True)


def seconds(*job, under=()):
    """Return a job's wall, user and system seconds, in a process of its own."""
    code = f"from benchmarks.threads import run_here; run_here(*{job})"
    printed = subprocess.run([*under, sys.executable, "-c", code], capture_output=True, text=True)
    found = [line.split()[1:] for line in printed.stdout.splitlines() if line.startswith("seconds")]
    if not found:
        sys.exit(f"{job} failed:\n{printed.stderr}")
    return tuple(map(float, found[0]))


def gil_share(spy, *job):
    """Return the share of a job's CPU time for which it holds the GIL."""
    with scratch_folder() as folder:
        profile = folder / "profile"
        record = f"record --gil --nonblocking --full-filenames --format raw --rate {RATE}".split()
        _, *cpu = seconds(*job, 1, under=[spy, *record, "--output", profile, "--"])
        # Without blocking, py-spy now and then reads a name that has changed under it.
        stacks = re.findall(r"^(.*) (\d+)$", profile.read_text(errors="replace"), re.MULTILINE)
    held = sum(int(count) for stack, count in stacks if not is_start_up(stack))
    return held / RATE / sum(cpu)


def is_start_up(stack):
    return not stack or "importlib" in stack or "/numba/" in stack


def show(scale=1.0):
    """Print each job's share, and its speed on one worker and on all."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    spy = shutil.which("py-spy") or shutil.which("py-spy", path=Path(sys.executable).parent)
    print(f"| Job | k | Holds the GIL | One worker | {cores} workers | Speed-up |")
    print("|---|--:|--:|--:|--:|--:|")
    for name, k, size in JOBS:
        job = name, k, size * scale
        seconds(name, k, 0.1, 1)  # Compiles the kernels.
        share = f"{gil_share(spy, *job):.1%}" if spy else "needs py-spy"
        rounds = [[seconds(*job, workers)[0] for workers in (1, cores)] for _ in range(ROUNDS)]
        one, every = (size * scale / median(times) for times in zip(*rounds, strict=True))
        speeds = f"{one:.2f} GB/s | {every:.2f} GB/s | {median(a / b for a, b in rounds):.1f}x"
        print(f"| {name} | {k} | {share} | {speeds} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.threads", description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies each job's size")
    show(parser.parse_args().scale)
