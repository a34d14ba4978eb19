"""Raw rows straight from a sampler, without the pipeline."""

import numpy as np

from rvdask.core.layout import Layout, Tile
from rvdask.core.target import default_names
from rvdask.jobs.options import parse
from rvdask.jobs.recipes.draws import resolve
from rvdask.samplers.streams import Streams


def resolved(n, k, exact=False, **options):
    return resolve(parse(options), n=n, names=default_names(k), rank=k, exact=exact)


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
