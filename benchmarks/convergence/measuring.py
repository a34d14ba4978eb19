"""What the studies share: drawing batches, and printing tables."""

import numpy as np

import rvdask


def draw(n, batches, options):
    """Return the batches, a chunk at a time."""
    x = rvdask.generate(n, batches=batches, **{"seed": 1, "key": n, "exact": True} | options)
    return (x.data.blocks[i].compute() for i in range(x.data.numblocks[0]))


def errors_of(problem, n, batches, options):
    """Return each batch's relative error on a problem."""
    chunks = draw(n, batches, problem.target | options)
    return np.concatenate([problem.estimate(chunk) for chunk in chunks]) / problem.truth - 1


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")
