"""How fast one core draws quasi-random normals, beside SciPy's engines followed by ``ndtri``.

    python -m benchmarks.samplers

Both sides work in the same blocks, which stay in cache. SciPy's engines are built before the
clock starts, except for small batches, where each batch needs a fresh one.
"""

import time
from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from benchmarks.harness import show, time_calls
from rvdask.core.layout import Layout
from rvdask.core.target import default_names
from rvdask.jobs.draws import resolve
from rvdask.jobs.options import parse
from rvdask.samplers.streams import Streams

VALUES = 2**22
ENGINES = {"sobol": qmc.Sobol, "halton": qmc.Halton, "systematic": qmc.LatinHypercube}


def ours(layout, **options):
    names = default_names(layout.width)
    source = resolve(parse(options), n=layout.n, names=names, rank=0, exact=False)[0]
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


def compare(title, rvdask, scipy):
    show(title, time_calls({"rvdask": rvdask, "SciPy": scipy}, clock=time.process_time))


def main():
    for sampler in ("sobol", "halton"):
        for k in (2, 16, 256):
            layout = Layout(VALUES // k, (k,))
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


if __name__ == "__main__":
    main()
