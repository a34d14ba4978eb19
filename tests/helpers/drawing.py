"""Resolved models, and raw rows straight from a sampler, without the pipeline."""

import numpy as np

from rvdask.core.layout import Layout, Tile
from rvdask.core.target import default_names
from rvdask.engine.executor import Engine
from rvdask.kinds import resolve_model
from rvdask.kinds.normal.sampling import Sampling
from rvdask.options.parsing import parse
from rvdask.sampling.streams import Streams


def model_of(command, given):
    options = parse(given)
    with Engine(options.execution) as engine:
        return resolve_model(command, options, engine)


def job_of(command, given):
    """Return the resolved options of a job, as they would be given again."""
    job = model_of(command, {"seed": 1} | given).job
    return {name: value for name, value in job.items() if name != "command"}


def resolved(n, k, exact=False, rank=None, names=None, **options):
    """Return the source of some sampling options, and the settings that it adds to the job."""
    sampling = Sampling.of(
        parse(options | {"exact": exact}), n, names or default_names(k), rank or k
    )
    return sampling.source, {name: v for name, v in sampling.settings.items() if v is not None}


def block_of(source, k, block, seed=1):
    out = np.full((*block.shape, k), np.nan)
    source.fill(out, Streams(seed), block)
    return out


def rows_at(start, count, n, k, seed=1, **options):
    """Return some rows of a sample of n, as if they were a block."""
    block = Tile(range(1), range(start, start + count), 0, start // count)
    return block_of(resolved(n, k, **options)[0], k, block, seed)[0]


def draw(n, k, seed=1, **options):
    """Return a whole sample, block by block as the pipeline draws it."""
    source, layout = resolved(n, k, **options)[0], Layout(n, (k,), options.get("batches"))
    sample = np.empty((*layout.whole.shape, k))
    for block in layout.blocks:
        sample[block.within(layout.whole)] = block_of(source, k, block, seed)
    return sample.reshape(layout.shape)
