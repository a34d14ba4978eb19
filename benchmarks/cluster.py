"""What a cluster costs: single-thread worker processes against threads, start-up aside.

    python -m benchmarks.cluster [-n 2e7]

Each contender writes the same store, in both passes. The workers are started and warmed up
first. The aim is for two workers to take at most 1.3 times as long as two threads.
"""

import argparse
import shutil
import time

import distributed

import rvdask
from benchmarks.harness import Timing, scratch_folder, show

K, ROUNDS, AIM = 16, 5, 1.3
HOST = "127.0.0.1"


def client_with(workers):
    addresses = {"dashboard": False, "dashboard_address": f"{HOST}:0"}
    return distributed.Client(
        n_workers=workers,
        threads_per_worker=1,
        host=HOST,
        dashboard_address=None,
        scheduler_kwargs=addresses,
        set_as_default=False,
    )


def seconds_to_write(n, out, where):
    started = time.perf_counter()
    rvdask.generate(n, k=K, corr=0.3, seed=1, out=out, **where)
    seconds = time.perf_counter() - started
    shutil.rmtree(out)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("-n", type=float, default=2e7, help=f"rows, of {K} components")
    n = int(parser.parse_args().n)
    with client_with(2) as two, client_with(1) as one, scratch_folder() as folder:
        contenders = {
            "2 threads": {"scheduler": "threads", "workers": 2},
            "2 workers": {"scheduler": two},
            "1 worker": {"scheduler": one},
        }
        rounds = [
            [seconds_to_write(n, folder / "sample.zarr", where) for where in contenders.values()]
            for _ in range(1 + ROUNDS)
        ][1:]
    timings = dict(zip(contenders, map(Timing, zip(*rounds, strict=True)), strict=True))
    show(f"{n:,} x {K} into Zarr", timings, ours="2 workers")
    cost = timings["2 threads"].speedup_over(timings["2 workers"])
    print(f"2 workers take {cost:.2f}x the time of 2 threads (the aim is at most {AIM}x)")


if __name__ == "__main__":
    main()
