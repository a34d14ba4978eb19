"""Kill runs at random moments, try to read what they left, and resume them.

    python -m benchmarks.faults [--runs 100] [--seed 1]

Each run is a real ``rvdask generate``, ended by SIGKILL. It is aimed at one phase, and hit a
seeded random way into it, so that a phase of milliseconds gets its share. Every other run is
overwriting another job's store. After the kill, each reader must refuse the store or give a
whole sample. Where there was an old one, rvdask must open and verify the old or the new. After
the same command has run again, every file must be that of an undisturbed run. The exit code is
1 if any run fails a check.
"""

import argparse
import json
import random
import shutil
import signal
import subprocess
import sys
import time
import warnings
from collections import Counter, defaultdict
from itertools import pairwise

import dask.array as da
import numpy as np
import xarray as xr
import zarr

import rvdask
from benchmarks.harness import RVDASK, scratch_folder

#: Four tasks, of four chunks each.
JOB = "generate -n 2e6 -k 8 --corr 0.3 --chunk-rows 131072 --overwrite --json"
PHASES = "start-up", "pass 1", "laying out", "pass 2", "publishing"
READERS = {
    "rvdask.open": rvdask.open,
    "xarray": lambda store: xr.open_zarr(store, chunks=None)["samples"],
    "zarr group": lambda store: zarr.open_group(store, mode="r")["samples"][:],
    "zarr array": lambda store: zarr.open_array(store / "samples", mode="r")[:],
    "dask": lambda store: da.from_zarr(str(store / "samples")),
}


def start(store, seed=1):
    """Start the job. It logs a line as each pass begins and ends, which is between two phases."""
    command = [*RVDASK, *JOB.split(), "--seed", str(seed), "-o", store]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def run_whole(store, seed=1):
    """Return a run's JSON, and the seconds of each phase."""
    with start(store, seed) as run:
        times = [time.perf_counter()]
        for _ in PHASES[1:]:
            run.stderr.readline()
            times.append(time.perf_counter())
        while run.poll() is None and (store / "_rvdask/claim").exists():
            time.sleep(0.001)
        times.append(time.perf_counter())
        return json.loads(run.communicate()[0]), [b - a for a, b in pairwise(times)]


def kill(store, phase, seconds):
    """Kill a run some way into a phase. Return the phase that it was in, or None if it ended."""
    with start(store) as run:
        for _ in range(phase):
            run.stderr.readline()
        time.sleep(seconds)
        run.kill()
        reached = phase + len(run.stderr.readlines())
        ended = run.wait() != -signal.SIGKILL or run.stdout.read()
    released = reached == len(PHASES) - 1 and not (store / "_rvdask/claim").exists()
    return None if ended or released else PHASES[reached]


def readings(store):
    """Yield the name of each reader that opens a store, and the samples that it gives."""
    for name, reader in READERS.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                opened = reader(store)
        except (rvdask.StoreError, OSError, KeyError, TypeError, ValueError):
            continue
        yield name, np.asarray(opened)


def files(store):
    """Return a store's content. A run killed after publishing leaves its claim, unlocked."""
    paths = (path for path in store.rglob("*") if path.is_file() and path.name != "claim")
    return {path.relative_to(store): path.read_bytes() for path in paths}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    chance, table, failures = random.Random(arguments.seed), defaultdict(Counter), 0
    with scratch_folder() as folder:
        old, new, store = (folder / f"{name}.zarr" for name in ("old", "new", "killed"))
        run_whole(old, seed=2)
        trials = []
        for _ in range(3):
            shutil.rmtree(new, ignore_errors=True)
            shutil.copytree(old, new)
            trials.append(run_whole(new)[1])
        lengths = np.median(trials, axis=0)
        expected, whole = files(new), [READERS["zarr array"](path) for path in (new, old)]
        for number in range(arguments.runs):
            aim, overwriting, fell = number % len(PHASES), number % 2, None
            delay = chance.random() * lengths[aim]
            while fell is None:  # A kill that comes too late does not count.
                shutil.rmtree(store, ignore_errors=True)
                if overwriting:
                    shutil.copytree(old, store)
                fell, delay = kill(store, aim, delay), delay / 2
            seen = dict(readings(store))
            right = whole[: 1 + overwriting]
            faults = [
                f"{name} read a wrong sample"
                for name, values in seen.items()
                if not any(np.array_equal(values, sample) for sample in right)
            ]
            if overwriting and not ("rvdask.open" in seen and rvdask.verify(store).ok):
                faults.append("neither the old nor the new sample is whole")
            status = run_whole(store)[0]["status"]
            if status == "error" or files(store) != expected:
                faults.append(f"the next run ({status}) did not give the undisturbed store")
            for fault in faults:
                print(f"Run {number}, killed in {fell}: {fault}", flush=True)
            failures += bool(faults)
            left = "refused"
            if "rvdask.open" in seen:
                left = "new" if np.array_equal(seen["rvdask.open"], whole[0]) else "old"
            table[fell].update(["kills", left, status])
    report(table)
    print(f"{failures} of {arguments.runs} killed runs left a wrong store or lost a sample")
    return int(failures > 0)


def report(table):
    columns = "kills", "refused", "old", "new", "written", "resumed", "unchanged"
    print(f"{'':22}{'rvdask.open then':^30}{'the next run':^30}")
    print(f"{'killed in':<12}", *(f"{column:>9}" for column in columns))
    for phase in PHASES:
        print(f"{phase:<12}", *(f"{table[phase][column]:>9}" for column in columns))


if __name__ == "__main__":
    sys.exit(main())
