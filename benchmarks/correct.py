"""Correcting a 2 GB Zarr array, against the same job written by hand in Dask."""

import argparse
import os
import sys
from functools import partial

from benchmarks.generate import command, target_flags
from benchmarks.harness import RVDASK, run_process, scratch_folder, show, time_processes

K = 16
#: Written by another process, whose memory would otherwise count as its children's.
MAKE_INPUT = """
import sys, dask.array as da
rows = da.random.default_rng(1).exponential(size=({n}, {k}), chunks=(2**22 // {k}, -1))
rows.to_zarr(sys.argv[1], compressors={compressors!r})
"""


def ours(source, folder):
    job = ["correct", source, *target_flags(K, folder), "--quiet"]
    return [*RVDASK, *job, "-o", folder / "sample.zarr"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-n", type=float, default=1.6e7)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    n = int(args.n)
    for title, compressors in {"uncompressed": None, "Zarr's default, zstd": "auto"}.items():
        with scratch_folder() as inputs:
            source = os.environ["BASELINE_INPUT"] = str(inputs / "input.zarr")
            script = MAKE_INPUT.format(n=n, k=K, compressors=compressors)
            run_process([sys.executable, "-c", script, source])
            commands = {
                "rvdask": partial(ours, source),
                "dask_correct": partial(command, "dask_correct", n, K),
            }
            show(f"{8e-9 * n * K:.2f} GB of input, {title}", time_processes(commands, args.rounds))


if __name__ == "__main__":
    main()
