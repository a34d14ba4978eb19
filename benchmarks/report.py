"""The time and the memory of a report on a large store, beside `verify`, which only reads it.

Run ``python -m benchmarks.report [GB [ROUNDS]]``. It fails if a report needs 600 MB.
"""

import sys

from benchmarks.harness import RVDASK, run_process, scratch_folder, show, time_processes

K = 16
WORKERS = ["--workers", 2, "--quiet"]
MOST_MEGABYTES = 600


def main(gigabytes=2.0, rounds=3):
    n = int(gigabytes * 1e9 / (8 * K))
    with scratch_folder() as folder:
        store = folder / "x.zarr"
        target = ["-k", K, "--corr", 0.3, "--seed", 1]
        run_process([*RVDASK, "generate", "-n", n, *target, "-o", store, *WORKERS])
        commands = {
            "rvdask": lambda _: [*RVDASK, "report", store, *WORKERS],
            "with the page": lambda run: [
                *RVDASK,
                "report",
                store,
                "--html",
                run / "x.html",
                *WORKERS,
            ],
            "verify": lambda _: [*RVDASK, "verify", store, *WORKERS],
        }
        timings = time_processes(commands, int(rounds))
    show(f"A report on {gigabytes:g} GB: n = {n:,}, k = {K}, two workers", timings)
    if (peak := max(timing.peak for timing in timings.values())) >= MOST_MEGABYTES:
        sys.exit(f"The peak of {peak:.0f} MB is not under {MOST_MEGABYTES} MB.")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
