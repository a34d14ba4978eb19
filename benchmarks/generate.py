"""The main job against what a user would write instead, at every size, taking turns."""

import argparse
import shutil
import statistics
import subprocess
import sys
from functools import partial

import numpy as np

from benchmarks.baselines import target
from benchmarks.harness import RVDASK, Timing, scratch_folder, show, time_processes

SHAPES = {
    (16_000_000, 16): [
        "direct", "one_worker", "dask_tuned", "dask_default", "numpy_plain", "numpy_exact",
        "r_mvrnorm", "floor", "floor_flushed",
    ],
    (80_000_000, 3): ["dask_tuned"],
    (600_000, 256): ["dask_tuned"],
}  # fmt: skip
#: The flags of each way to run rvdask.
OURS = {"rvdask": [], "direct": ["--sampler", "direct"], "one_worker": ["--workers", 1]}
PAPER = "[[7, -3, 0], [-3, 7, 0], [0, 0, 1]]"
FIRST_CALLS = {
    "generate": f"import rvdask; rvdask.generate(1000, cov={PAPER}, seed=1).values",
    "array": f"import rvdask; rvdask.multivariate_normal([0, 0, 0], {PAPER}, 1000, seed=1)",
    "imports": "import numpy, scipy.linalg",
}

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
    if name in OURS:
        job = ["generate", "-n", n, *target_flags(k, folder), "--seed", 1, "--quiet"]
        return [*RVDASK, *job, *OURS[name], "-o", folder / "sample.zarr"]
    if name == "r_mvrnorm":
        return ["Rscript", "-e", MVRNORM.format(n=n, k=k, folder=folder)]
    return [sys.executable, "-m", "benchmarks.baselines", name, n, k, folder]


def with_source(source, command, folder):
    """Run a command on another checkout of rvdask."""
    return ["env", f"PYTHONPATH={source}", *command(folder)]


def writers(n, k, names, args):
    """Return the commands that write a sample, with the kernels of ours compiled."""

    def commands(rows):
        found = {name: partial(command, name, rows, k) for name in names}
        if args.before:
            found["before"] = partial(with_source, args.before, found["rvdask"])
        return found

    warm = commands(2**22 // k)
    time_processes({name: warm[name] for name in warm.keys() & {"rvdask", "direct", "before"}}, 1)
    return commands(n)


def size_of(n, k):
    return f"n = {n:,}, k = {k}, {8e-9 * n * k:.2f} GB"


def stores(args):
    """Whole processes that write to the disk."""
    for (n, k), names in SHAPES.items():
        chosen = [name for name in names if args.against is None or name in args.against]
        chosen = [name for name in chosen if name != "r_mvrnorm" or shutil.which("Rscript")]
        n = int(n * args.scale)
        show(size_of(n, k), time_processes(writers(n, k, ["rvdask", *chosen], args), args.rounds))


def peak(args):
    """Ten times the rows, for the peak memory."""
    n = int(1.6e8 * args.scale)
    with scratch_folder() as folder:
        if shutil.disk_usage(folder).free < 1.1 * 8 * 16 * n:
            print("The peak memory is skipped, since the temporary folder's disk is too small.")
            return
    show(size_of(n, 16), time_processes(writers(n, 16, ["rvdask", "direct"], args), 1))


def overlap(args):
    """How near a job comes to the longer of its two halves: the computing, and the writing."""
    n, k, ours = int(1e7 * args.scale), 95, ["direct", "rvdask"]
    commands = writers(n, k, [*ours, "floor_flushed"], args)
    in_memory = {f"{name}, memory": commands[name] for name in ours}
    parents = dict.fromkeys(in_memory, args.memory)
    timings = time_processes(commands | in_memory, args.rounds, parents)
    show(size_of(n, k), timings, "direct")
    for name in ours:
        runs = (timings[each].rounds for each in (name, f"{name}, memory", "floor_flushed"))
        ratio = statistics.median(job / max(halves) for job, *halves in zip(*runs, strict=True))
        print(f"  {name} takes {ratio:.2f}x the longer of floor_flushed and its time in memory")


def memory(args):
    """Whole processes on a memory file system, where flushing costs nothing."""
    n, k = int(1.6e7 * args.scale), 16
    commands = writers(n, k, ["direct", "rvdask", "dask_tuned"], args)
    timings = time_processes(commands, args.rounds, dict.fromkeys(commands, args.memory))
    show(f"{size_of(n, k)}, in {args.memory}", timings, "direct")


def compare_calls(n, k, calls, ours, peer, args):
    """Show the time of functions in `benchmarks.calls`, and their speed beside a peer's."""
    runs = {name: [args.mkl if name == "mkl" else sys.executable, name] for name in [*ours, peer]}
    for name in ours if args.before else ():
        if name.startswith("generate"):
            runs[f"{name}, before"] = ["env", f"PYTHONPATH={args.before}", *runs[name]]
    measured = {name: [] for name in runs}
    for _ in range(args.rounds):
        for name, (*python, function) in runs.items():
            line = [*python, "-m", "benchmarks.calls", function, *map(str, (n, k, calls))]
            measured[name].append(tuple(map(float, subprocess.check_output(line).split())))
    wall, cpu = (
        {name: Timing([run[clock] for run in runs]) for name, runs in measured.items()}
        for clock in range(2)
    )
    print(f"n = {n:,}, k = {k}, in memory. Speeds are beside {peer}")
    for name in runs:
        speed, by_cpu = (clock[name].speedup_over(clock[peer]) for clock in (wall, cpu))
        time = f"{1e3 * wall[name].seconds:10.2f} ms"
        print(f"  {name:<22}{time}{speed:8.3f}x, and {by_cpu:.3f}x by CPU time", flush=True)


def arrays(args):
    """Large arrays in memory, against MKL if it is given, and otherwise NumPy."""
    peer = "mkl" if args.mkl else "numpy_cholesky"
    for k in (3, 16, 256):
        compare_calls(int(3e7 * args.scale) // k, k, 3, ["multivariate_normal"], peer, args)


def wide(args):
    ours = ["multivariate_normal", "cholesky", "generate"]
    compare_calls(max(int(20_000 * args.scale), 2000), 1000, 1, ours, "numpy_cholesky", args)


def loop(args):
    ours = ["multivariate_normal", "new_targets", "generate_lazy", "generate"]
    compare_calls(1000, 3, 100, ours, "numpy_default", args)


def start_up(args):
    """A first small sample in a new process. A cold one finds no compiled kernels."""
    example = [*RVDASK, "run", "jobs/tyanev.toml", "--quiet", "--set"]
    commands = {
        "--help": lambda folder: [*RVDASK, "--help"],
        "tyanev.toml": lambda folder: [*example, f"out={folder}/sample.zarr"],
        "cold": lambda folder: [
            "env",
            f"NUMBA_CACHE_DIR={folder}",
            *commands["tyanev.toml"](folder),
        ],
    }
    for name, program in FIRST_CALLS.items():
        commands[name] = lambda folder, program=program: [sys.executable, "-c", program]
    for name in ("tyanev.toml", "cold", "generate") if args.before else ():
        commands[f"{name}, before"] = partial(with_source, args.before, commands[name])
    print("Start-up")
    for name, timing in time_processes(commands, args.rounds).items():
        print(f"  {name:<22}{timing.seconds:8.3f} s{timing.peak:7.0f} MB")


CASES = {
    case.__name__.replace("_", "-"): case
    for case in (stores, peak, overlap, memory, arrays, wide, loop, start_up)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every large n")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--against", nargs="*", help="only these baselines, for stores")
    parser.add_argument("--memory", default="/dev/shm", help="a folder on a memory file system")
    parser.add_argument("--mkl", metavar="PYTHON", help="an interpreter that has mkl_random")
    parser.add_argument("--before", metavar="SRC", help="another checkout's src, to time as well")
    parser.add_argument("--quick", action="store_true", help="one round, at a fiftieth of the size")
    args = parser.parse_args()
    if args.quick:
        args.scale, args.rounds = args.scale / 50, 1
    for name in args.cases:
        CASES[name](args)


if __name__ == "__main__":
    main()
