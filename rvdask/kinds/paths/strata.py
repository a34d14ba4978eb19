"""Exact t paths with heavy tails, which are sorted by their size and corrected in strata.

A few wild paths decide the covariances of such a sample, and one correction would pass their errors
on to all the others. So the wildest few are made exact by themselves, then the next wildest, and so
on. Each stratum gets the share of the variance that it has in the distribution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices, Mask
from rvdask.core.layout import Block, Span
from rvdask.core.summary import Summary
from rvdask.core.transform import Measure, Parameters, Transform, prefixed, unprefixed
from rvdask.kinds.paths.transform import PathTransform

#: Each stratum ends this many times as far down the order as the one before it.
_GROWTH = 8
#: The most paths that are sorted. The last stratum has all the others.
_MOST_SORTED = 2**18


@dataclass(frozen=True, eq=False)
class Sizes(Summary):
    """The ``kept`` largest mean squares of the raw rows, in falling order, and the sum of all."""

    largest: Array
    total: Array
    kept: int

    def merge(self, other: Sizes) -> Sizes:
        largest = _largest(np.hstack([self.largest, other.largest]), self.kept)
        return Sizes(largest, self.total + other.total, self.kept)


@dataclass(frozen=True, eq=False)
class Strata(Transform[Any]):
    """A transform for each stratum, whose parameters have the stratum's number before their names.

    The parameter ``edges`` has the mean squares that part the strata, and ``units`` the root mean
    square of each. Its rows are divided by that, since a `PathTransform` expects standard ones.

    Attributes
    ----------
    starts
        Where each stratum starts in the order of size, and then the number of rows.
    """

    transforms: tuple[PathTransform, ...]
    starts: Indices
    exact: bool = True

    @classmethod
    def of(cls, whole: PathTransform, n: int, least: int, df: float) -> Transform[Any]:
        """Return the strata of n paths, of which ``least`` can be exact, if there are enough."""
        inner = 2 * least * _GROWTH ** np.arange(6)
        starts = np.r_[0, inner[inner <= min(n / 2, _MOST_SORTED)], n]
        if len(starts) == 2:
            return whole
        # A row's mean square has an F distribution, whose partial means are incomplete betas.
        width = len(whole.columns)
        places = special.betaincinv(df / 2, width / 2, starts / n)
        shares = np.diff(special.betainc(df / 2 - 1, width / 2 + 1, places))
        sds = np.sqrt(shares * n / np.diff(starts))
        return cls(tuple(replace(whole, root=whole.root * sd) for sd in sds), starts)

    def fit(self, measure: Measure[Any]) -> Parameters:
        sizes, inner = measure({}), self.starts[1:-1]
        sums = np.c_[sizes.largest.cumsum(axis=1)[:, inner - 1], sizes.total]
        parting = {
            "edges": (sizes.largest[:, inner - 1] + sizes.largest[:, inner]) / 2,
            "units": np.sqrt(np.diff(sums, prepend=0) / np.diff(self.starts)),
        }

        def measure_one(number: int, trial: Parameters) -> Any:
            return measure(parting | trial | {"stratum": np.array([number], float)})

        fitted = dict(parting)
        for number, transform in enumerate(self.transforms):
            own = transform.fit(partial(measure_one, number))
            fitted |= prefixed(f"{number}_", own)
        return fitted

    def summarise(self, parameters: Parameters, raw: Block) -> Summary:
        squares = _mean_squares(raw)
        if not parameters:
            kept = int(self.starts[-2]) + 1
            return Sizes(_largest(squares, kept), squares.sum(axis=1), kept)
        number = int(parameters["stratum"][0])
        rows = _rows(parameters, raw, _numbers(parameters, squares) == number, number)
        return self.transforms[number].summarise(parameters, rows)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        numbers = _numbers(parameters, _mean_squares(raw))
        for number, transform in enumerate(self.transforms):
            if (is_own := numbers == number).any():
                rows = _rows(parameters, raw, is_own, number)
                paths = np.empty((*rows.span.shape, out.shape[-1]))
                transform.apply(unprefixed(f"{number}_", parameters), rows, paths)
                out[is_own] = paths.reshape(-1, out.shape[-1])


def _mean_squares(raw: Block) -> Array:
    return np.asarray(np.einsum("bij,bij->bi", raw.values, raw.values) / raw.values.shape[-1])


def _largest(squares: Array, count: int) -> Array:
    return -np.sort(-squares)[:, :count]


def _numbers(parameters: Parameters, squares: Array) -> Indices:
    """Return the stratum of each row."""
    return np.asarray((squares[..., None] < parameters["edges"][:, None]).sum(axis=-1))


def _rows(parameters: Parameters, raw: Block, is_own: Mask, number: int) -> Block:
    """Return a stratum's rows. A block of several batches has them whole, so as many in each."""
    batches, _, width = raw.values.shape
    values = raw.values[is_own].reshape(batches, -1, width)
    values /= parameters["units"][:, number, None, None]
    return Block(Span(raw.span.batches, range(values.shape[1])), values)
