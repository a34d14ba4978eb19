"""What the studies share: drawing batches, and printing tables."""

import warnings

import numpy as np

import rvdask
from rvdask.core.errors import RvdaskWarning


def draw(n, batches, options):
    """Return the batches, a chunk at a time, and whether rvdask warned of them."""
    with warnings.catch_warnings(record=True, action="always", category=RvdaskWarning) as caught:
        x = rvdask.generate(n, batches=batches, **{"seed": 1, "key": n, "exact": True} | options)
    chunks = (x.data.blocks[i].compute() for i in range(x.data.numblocks[0]))
    return chunks, any(warning.category is RvdaskWarning for warning in caught)


def errors_of(problem, n, batches, options):
    """Return each batch's relative error on a problem, and whether rvdask warned of them."""
    chunks, warned = draw(n, batches, problem.target | options)
    estimates = np.concatenate([problem.estimate(chunk) for chunk in chunks])
    return estimates / problem.truth - 1, warned


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")
