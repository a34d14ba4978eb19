"""How fast one core draws quasi-random normals, beside SciPy's engines followed by ``ndtri``.

    python -m benchmarks.samplers [--values 4e6] [--batches 1e5]

Both sides work in the same blocks, which stay in cache. SciPy's engines are built before the
clock starts, except for small batches, where each batch needs a fresh one.
Last, whole jobs on one core: many exact batches of 100 rows, beside four of as many rows in all.
"""

import argparse
import shutil
import time
import warnings
from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import rvdask
from benchmarks.harness import scratch_folder, show, time_calls
from rvdask.core.layout import Layout
from rvdask.core.target import default_names
from rvdask.kinds.normal.sampling import Sampling
from rvdask.options.parsing import parse
from rvdask.sampling.registry import SAMPLERS
from rvdask.sampling.streams import Streams

ENGINES = {"sobol": qmc.Sobol, "halton": qmc.Halton, "systematic": qmc.LatinHypercube}


def ours(layout, **options):
    names = default_names(layout.width)
    source = Sampling.of(parse(options | {"exact": False}), layout.n, names, 0).source
    streams = Streams(1)

    def draw():
        for block in layout.blocks:
            source.fill(np.empty((*block.shape, layout.width)), streams, block)

    return draw


def in_blocks(engine, layout):
    engine.reset()
    for block in layout.blocks:
        ndtri(engine.random(len(block.rows)))


def in_batches(engine_class, layout):
    for seed in range(layout.batches):
        ndtri(engine_class(layout.width, seed=seed).random(layout.n))


def compare(title, ours, scipy):
    show(title, time_calls({"rvdask": ours, "SciPy": scipy}, clock=time.process_time))


def compare_engines(values):
    warnings.filterwarnings("ignore", "Unscrambled Halton|The balance properties")
    for sampler in ("sobol", "halton"):
        for k in (2, 16, 256):
            layout = Layout(values // k, (k,))
            for scramble in (True, False):
                compare(
                    f"{sampler}, {layout.n:,} x {k}, scramble={scramble}",
                    ours(layout, sampler=sampler, scramble=scramble),
                    partial(in_blocks, ENGINES[sampler](k, scramble=scramble, seed=1), layout),
                )
    layout = Layout(128, (16,), batches=500)
    for sampler, engine_class in ENGINES.items():
        compare(
            f"{sampler}, {layout.batches} batches of {layout.n} x {layout.width}",
            ours(layout, sampler=sampler),
            partial(in_batches, engine_class, layout),
        )


def run_job(n, out, **job):
    x = rvdask.generate(n, corr=0.3, exact=True, seed=1, scheduler="synchronous", out=out, **job)
    if out:
        shutil.rmtree(out)
    else:
        x.data.max().compute(scheduler="synchronous")


def compare_batches(batches, folder):
    for k, sampler in [(2, name) for name in SAMPLERS] + [(16, "random"), (16, "sobol")]:
        for result, out in ("lazy", None), ("written", folder / "sample.zarr"):
            job = partial(run_job, out=out, k=k, sampler=sampler)
            calls = {
                f"{batches:,} batches": partial(job, 100, batches=batches),
                "4 batches": partial(job, batches * 25, batches=4),
            }
            timings = time_calls(calls, rounds=3, clock=time.process_time)
            show(f"{sampler}, {batches * 100:,} x {k} in all, {result}", timings, "4 batches")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--values", type=float, default=2**22, help="values in each timed draw")
    parser.add_argument("--batches", type=float, default=1e5, help="how many small batches")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rvdask.RvdaskWarning)  # Bias is no matter for a timing.
    compare_engines(int(arguments.values))
    with scratch_folder() as folder:
        compare_batches(-(-int(arguments.batches) // 4) * 4, folder)  # Circles hold four rows.


if __name__ == "__main__":
    main()
