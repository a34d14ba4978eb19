"""What the pipeline asks of anything that turns raw rows into results."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import ClassVar, Generic, NoReturn

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary
from rvdask.core.summary import SummaryType

#: What a fit finds. The first axis of each array runs over the batches, or has length 1 to
#: serve them all. Stores keep these arrays, so that a resumed run applies the very same map.
Parameters = dict[str, Array]
#: Runs one pass over the raw rows, and returns the merged `Transform.summarise` of every block.
Measure = Callable[[Parameters], SummaryType]


class Transform(ABC, Generic[SummaryType]):
    """A family of maps, from which a fit picks the one that meets the target.

    The same `fit` runs on the client, where each ``measure`` is a pass over all the rows, and
    inside a task, for batches that are small.
    """

    #: Whether `fit` calls ``measure``. If not, it runs once, on the client, for all batches.
    exact: bool
    #: Whether `fit` may refuse one batch of a job after it has fitted another.
    fallible: ClassVar[bool] = False
    #: Whether `apply` only copies, so that rows may be drawn straight into the result.
    is_identity: ClassVar[bool] = False

    @abstractmethod
    def fit(self, measure: Measure[SummaryType]) -> Parameters:
        """Find the parameters, in as many passes as it takes.

        Raises `InputError` if the target cannot be met.
        """

    @abstractmethod
    def summarise(self, parameters: Parameters, raw: Block) -> SummaryType:
        """Return what `fit` needs to know of one block under trial parameters.

        Empty parameters ask for the summary of the raw rows themselves, which stores keep for
        the report. ``raw`` must not be changed.
        """

    @abstractmethod
    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        """Write the image of a block into ``out``. Both are C-contiguous; ``raw`` is scratch."""

    def is_erratic(self, parameters: Parameters) -> bool:
        """Tell whether another machine's rounding could have led a `fallible` fit elsewhere."""
        return False

    def plain_parameters(self) -> Parameters:
        """Return the parameters of a map that is not `exact`, and so needs no rows."""
        return self.fit(_never)

    def slopes(self, parameters: Parameters) -> Array | None:
        """Return how much each raw column adds to each entry of a row, if that is a constant."""
        affine = self.as_affine(parameters)
        return affine[0] if affine else None

    def as_affine(self, parameters: Parameters) -> tuple[Array, Array] | None:
        """Return S and r of ``y = S.T @ x + r`` for the first batch, if the map is affine."""
        return None


class RowMap(Transform[MomentSummary]):
    """A map of each row by itself, wherever it lies, that is fitted to the raw rows' moments.

    Such a map takes a run of a batch's blocks in one step: `summarise` as one block, and `apply`
    as a stack of them. With empty parameters, `summarise` gives the moments with this ``ddof``.
    """

    ddof: int


def prefixed(prefix: str, parameters: Parameters) -> Parameters:
    """Return the parameters of one stage of a fit, named apart from those of the others."""
    return {prefix + name: values for name, values in parameters.items()}


def unprefixed(prefix: str, parameters: Parameters) -> Parameters:
    """Return the parameters that were `prefixed` so, under their own names."""
    return {n.removeprefix(prefix): v for n, v in parameters.items() if n.startswith(prefix)}


def stacked(runs: Iterable[Parameters]) -> Parameters:
    """Join the parameters of consecutive runs of batches. Zeros fill what any lacks."""

    def joined(arrays: list[Array]) -> Array:
        shape = np.max([array.shape for array in arrays], axis=0)
        lacking = ([(0, 0), *((0, more) for more in (shape - a.shape)[1:])] for a in arrays)
        return np.concatenate(list(map(np.pad, arrays, lacking)))

    every = list(runs)
    counts = [max(map(len, run.values())) for run in every]
    return {
        name: joined(
            [
                run.get(name, np.zeros((count, *like.shape[1:])))
                for run, count in zip(every, counts, strict=True)
            ]
        )
        for name, like in ChainMap(*every).items()
    }


def _never(_: object) -> NoReturn:
    raise AssertionError("An inexact map measures nothing.")


@dataclass(frozen=True)
class Unchanged(Transform[MomentSummary]):
    """The raw rows are the result."""

    exact: bool = False
    is_identity = True

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        return {}

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        return MomentSummary.of_means(len(raw.span.rows), raw.values.mean(axis=1))

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        np.copyto(out, raw.values)
