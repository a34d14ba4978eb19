"""Probability vectors on one core, against NumPy's ``Generator.dirichlet``.

    python -m benchmarks.simplex [--values 4e7] [--rounds 7]

Both sides hand over their vectors in pieces of the same size, as a job too large for memory
would. The first table times the sampler alone, on blocks that stay in the cache. The second
times the whole public call, with its Dask graph and its 32 MiB chunks.
"""

import argparse
import time

import numpy as np

import rvdask
from benchmarks.harness import show, time_calls
from rvdask.core.layout import Layout
from rvdask.engine.executor import Engine
from rvdask.kinds import resolve_model
from rvdask.options.parsing import parse
from rvdask.sampling.streams import Streams

CASES = [(states, {"law": "exponential"}) for states in (3, 5, 10, 50, 1000)]
CASES += [(10, {"alpha": alpha}) for alpha in (0.05, 0.5, 5)]


def numpy_draws(tiles, states, alpha):
    """NumPy with its default generator, and with its fastest."""

    def draw(bits):
        generator = np.random.Generator(bits(1))
        for tile in tiles:
            generator.dirichlet(np.full(states, alpha), tile.size)

    return {
        "NumPy, PCG64": lambda: draw(np.random.PCG64),
        "NumPy, SFC64": lambda: draw(np.random.SFC64),
    }


def sampler(n, states, options):
    parsed = parse({"n": n, "states": states, **options})
    source = resolve_model("simplex", parsed, Engine(parsed.execution)).source
    blocks, streams = list(Layout(n, (states,)).blocks), Streams(1)
    out = np.empty((1, blocks[0].size, states))

    def draw():
        for block in blocks:
            source.fill(out[:, : block.size], streams, block)

    return {"rvdask": draw} | numpy_draws(blocks, states, options.get("alpha", 1.0))


def public_call(n, states, options):
    def draw():
        x = rvdask.probability_vectors(n, states=states, seed=1, **options).data
        x.map_blocks(lambda chunk: chunk[:1].copy(), chunks=(1, states), meta=x).compute(
            scheduler="synchronous"
        )

    chunks = list(Layout(n, (states,)).chunks)
    return {"rvdask": draw} | numpy_draws(chunks, states, options.get("alpha", 1.0))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--values", type=float, default=4e7, help="values drawn in each round")
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    for title, contenders in (("Sampler", sampler), ("probability_vectors", public_call)):
        for states, options in CASES:
            calls = contenders(int(arguments.values) // states, states, options)
            ((name, value),) = options.items()
            timings = time_calls(calls, arguments.rounds, time.process_time)
            show(f"{title}: {states} states, {name} {value}, CPU time", timings)


if __name__ == "__main__":
    main()
