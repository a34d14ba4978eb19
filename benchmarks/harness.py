"""Paired timing: the contenders take turns, so that a busy spell falls on all of them."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

RVDASK = [sys.executable, "-m", "rvdask"]
#: On Linux a process's peak memory starts at its parent's, so a small process starts each command.
_LAUNCHER = """
import os, subprocess, sys, time
started = time.perf_counter()
process = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(process.pid, 0)
print(os.waitstatus_to_exitcode(status), time.perf_counter() - started, usage.ru_maxrss)
"""


@dataclass(frozen=True)
class Timing:
    """The seconds of each round, and the largest peak memory in MB, where it was measured."""

    rounds: list[float]
    peak: float | None = None

    @property
    def seconds(self):
        return statistics.median(self.rounds)

    def speedup_over(self, other):
        """The median, over the rounds, of the other's time divided by this one's."""
        return statistics.median(b / a for a, b in zip(self.rounds, other.rounds, strict=True))


@contextmanager
def scratch_folder(parent=None):
    """A temporary folder for large outputs. Without a parent, TMPDIR picks the disk."""
    with tempfile.TemporaryDirectory(prefix="rvdask-benchmark-", dir=parent) as folder:
        yield Path(folder)


def run_process(command):
    """Return a whole process's wall seconds and peak resident MB."""
    # Without byte code, every run would be timed compiling its imports.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    launch = [sys.executable, "-I", "-S", "-c", _LAUNCHER, *map(str, command)]
    done = subprocess.run(launch, env=environment, stdout=subprocess.PIPE, check=True)
    status, seconds, peak = map(float, done.stdout.split())
    if status:
        raise subprocess.CalledProcessError(int(status), command)
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def time_processes(commands, rounds=5, parents=None):
    """Time whole processes in turn. ``commands`` maps a name to a function of an empty folder.

    ``parents`` maps a name to where its folder goes, if that is not the temporary folder.
    """
    measured = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            with scratch_folder((parents or {}).get(name)) as folder:
                measured[name].append(run_process(command(folder)))
            os.sync()  # One run's writing must not be charged to the next.
    return {
        name: Timing([seconds for seconds, _ in runs], max(peak for _, peak in runs))
        for name, runs in measured.items()
    }


def time_calls(calls, rounds=5, clock=time.perf_counter):
    """Time functions in turn, in this process, after one call of each to warm it up."""
    measured = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            started = clock()
            call()
            measured[name].append(clock() - started)
    return {name: Timing(seconds[1:]) for name, seconds in measured.items()}


def show(title, timings, ours="rvdask"):
    """Print each contender's median time, its memory, and how many times as fast ours is."""
    print(title)
    for name, timing in timings.items():
        peak = "" if timing.peak is None else f"{timing.peak:7.0f} MB"
        ratio = (
            "" if name == ours else f"  {ours} is {timings[ours].speedup_over(timing):.2f}x as fast"
        )
        print(f"  {name:<16}{timing.seconds:8.3f} s{peak}{ratio}", flush=True)
