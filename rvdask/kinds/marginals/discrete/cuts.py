"""Finding, in a few passes, the cuts that leave given numbers of rows below them in each column."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.summary import Summary

#: A pass tries about so many edges in all, and for each cut a number within these limits.
_EDGES, _FEWEST, _MOST = 2**16, 8, 1024
_MAX_PASSES = 40
#: No latent value lies further out.
_FAR = 1e6


@dataclass(frozen=True, eq=False)
class Totals(Summary):
    """Any sums over the rows."""

    sums: Array

    def merge(self, other: Totals) -> Totals:
        return Totals(self.sums + other.sums)


def count_below(columns: Array, edges: Sequence[Array]) -> Array:
    """Return how many values of each of some columns lie below each of its edges."""
    found = [np.searchsorted(np.sort(c), e) for c, e in zip(columns, edges, strict=True)]
    return np.concatenate(found).astype(np.float64)


def find_cuts(below: Array, n: int, count: Callable[[Array], Array]) -> Array:
    """Return the cuts of each batch, shaped (batches, cuts), for about standard normal values.

    ``count`` takes edges, shaped (batches or 1, cuts, edges), to the rows that are below each.
    """
    along = np.linspace(0, 1, int(np.clip(_EDGES // len(below), _FEWEST, _MOST)) + 2)[1:-1]
    wanted = below[:, None]
    likely = wanted + 5 * (2 * along - 1) * np.sqrt(wanted * (1 - wanted / n) + 1)
    edges = special.ndtri(likely.clip(1e-3, n - 1e-3) / n)[None]
    low, high = np.array(-_FAR), np.array(_FAR)
    for _ in range(_MAX_PASSES):
        found = count(edges)
        low = np.maximum(low, np.where(found <= wanted, edges, -_FAR).max(axis=-1))
        high = np.minimum(high, np.where(found >= wanted, edges, _FAR).min(axis=-1))
        if (high <= low).all():  # Both have the right count, and so has all between them.
            return np.asarray((low + high) / 2)
        edges = low[..., None] + (high - low)[..., None] * along
    raise InputError(
        "The raw rows have tied values, so the counts of a discrete marginal cannot be fixed. "
        "Use another sampler, or exact=False (--no-exact)."
    )
