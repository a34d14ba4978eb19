"""Runs one job in a process of its own, and measures it.

On Linux a process's peak memory starts at its parent's, so the runner imports no large library.
"""

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RVDASK = [sys.executable, "-m", "rvdask"]
#: A memory file system, where there is one, for jobs that a disk would hold back.
MEMORY_FOLDER = "/dev/shm" if Path("/dev/shm").is_dir() else None
#: The megabytes in a unit of ``ru_maxrss``.
_MB = 1e-6 if sys.platform == "darwin" else 1024e-6
#: Sets a job up, and then times it whenever a line arrives.
_WARM = """
import resource, sys, time
{setup}
for _ in sys.stdin:
    started = time.{clock}()
    for call in range({calls}):
        {statement}
    seconds = (time.{clock}() - started) / {calls}
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, flush=True)
"""


def checkout(path):
    """Return the folder of a checkout that holds its package."""
    for folder in Path(path), Path(path, "src"):
        if (folder / "rvdask/__init__.py").exists():
            return folder.resolve()
    raise argparse.ArgumentTypeError(f"{path} holds neither rvdask/ nor src/rvdask/")


@contextmanager
def scratch_folder(parent=None):
    """A temporary folder for large outputs. Without a ``parent``, TMPDIR picks the disk."""
    with tempfile.TemporaryDirectory(prefix="rvdask-benchmark-", dir=parent) as folder:
        yield Path(folder)


def python(code):
    """Return the command that runs some code, after importing the modules that it uses."""
    imports = [f"import {name}" for name in ("numpy", "rvdask") if f"{name}." in code]
    imports += [
        f"from benchmarks import {name}" for name in ("inputs", "peers") if f"{name}." in code
    ]
    return [sys.executable, "-c", "\n".join([*imports, code])]


def run_process(job, place):
    """Return the seconds and the peak memory of a command line of rvdask, or of Python code."""
    command = [*RVDASK, *shlex.split(job)[1:]] if job.startswith("rvdask ") else python(job)
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, **place) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), job)
    return time.perf_counter() - started, usage.ru_maxrss


def run_again(job, process):
    """Return the seconds and the peak memory of one more call in a warm process."""
    process.stdin.write(b"\n")
    if not (answer := process.stdout.readline()):
        raise subprocess.CalledProcessError(process.wait(), job)
    return map(float, answer.split())


@contextmanager
def workplace(source, inputs, settings):
    """Make a folder with a case's inputs, and yield the `Popen` options that run a job there."""
    path = os.pathsep.join(filter(None, [str(source), os.environ.get("PYTHONPATH")]))
    # Without byte code, every run would be timed compiling its imports.
    environment = os.environ | {"PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": ""}
    with scratch_folder() as folder:
        for name in "benchmarks", "jobs":
            (folder / name).symlink_to(ROOT / name)
        place = {"cwd": folder, "env": environment}
        if inputs:
            run_process(inputs.format(**settings), place)
        yield place


@contextmanager
def timer(job, settings, place, timed, calls):
    """Yield a function that runs a job once, and returns its seconds and its peak MB."""
    job, out = job.format(**settings, folder=place["cwd"]), place["cwd"] / "out"

    def measure(run):
        out.mkdir()
        os.sync()  # One run's writing must not be charged to the next.
        seconds, peak = run()
        shutil.rmtree(out)
        return seconds, peak * _MB

    if timed == "process":
        yield partial(measure, partial(run_process, job, place))
        return
    setup, _, statement = job.rpartition("\n")
    clock = "process_time" if timed == "warm CPU" else "perf_counter"
    code = _WARM.format(setup=setup, statement=statement, clock=clock, calls=calls)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen(python(code), **pipes, **place) as process:
        yield partial(measure, partial(run_again, job, process))
