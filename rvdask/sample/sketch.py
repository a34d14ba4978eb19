"""The pass that finds the distributions of a table's columns, in flat memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np

from rvdask.core.layout import Block, Pieces, Tile, Tiling
from rvdask.core.summary import merge_all
from rvdask.core.survival import Survival
from rvdask.engine.executor import Engine
from rvdask.options.execution import IN_THIS_THREAD
from rvdask.sample.select import Rows
from rvdask.sample.source import Supplied

#: A column with fewer distinct values keeps them all.
_MOST_VALUES = 2048
#: Any other keeps its quantiles at these shares, twice as many as an empirical marginal has knots.
_SHARES = np.array([math.erfc(z / math.sqrt(2)) / 2 for z in np.arange(-7, 7, 1 / 128)])
#: The number of blocks that are sorted together.
_RUN_BLOCKS = 8


@dataclass(frozen=True, eq=False)
class MeasuredColumn:
    """A column of a table that has been measured, and can be read again.

    ``is_local`` tells that only this process can read it.
    """

    rows: Rows
    is_local: bool
    place: int
    mean: float
    sd: float


@dataclass(frozen=True, eq=False)
class _Sketches:
    """The distribution of each column in some rows. There is none if those have no weight."""

    columns: list[Survival]

    @classmethod
    def of(cls, blocks: Sequence[Block], places: Sequence[int]) -> _Sketches:
        columns = np.hstack([block.values[0].T[places] for block in blocks], dtype=np.float64)
        weights = None
        if given := [block.weights[0] for block in blocks if block.weights is not None]:
            weights = np.concatenate(given)
            columns, weights = columns[:, weights > 0], weights[weights > 0]
        return cls([_thinned(Survival.of(values, weights)) for values in columns if len(values)])

    def merge(self, other: _Sketches) -> _Sketches:
        if not (self.columns and other.columns):
            return self if self.columns else other
        return _Sketches(list(map(_thinned, map(Survival.merge, self.columns, other.columns))))


def sketch(columns: Sequence[MeasuredColumn], engine: Engine) -> list[Survival]:
    """Return the distributions of some columns of one table.

    Blocks and tasks follow from its shape alone, so neither chunks nor workers change a bit.
    """
    rows, places = columns[0].rows, [column.place for column in columns]
    with Engine(IN_THIS_THREAD) as local:
        engine = local if columns[0].is_local else engine
        found = engine.reduce(
            partial(_sketch_tile, rows.source, places),
            Tiling(1, rows.count, 1, rows.count) if columns[0].is_local else rows.tiles,
            title=engine.next_pass("sort"),
            size=rows.source.layout.nbytes,
            input_graph=rows.input_graph,
            result_values=4 * _MOST_VALUES * len(places),
        )
    return found.columns


def _sketch_tile(source: Supplied, places: list[int], tile: Tile, pieces: Pieces) -> _Sketches:
    blocks = source.blocks(tile, pieces)
    runs = iter(lambda: list(islice(blocks, _RUN_BLOCKS)), [])
    return merge_all(_Sketches.of(run, places) for run in runs)


def _thinned(column: Survival) -> Survival:
    return column.thinned(_SHARES, (), _MOST_VALUES)
