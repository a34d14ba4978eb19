"""The pass that measures a sample's skewness and kurtosis, once its mean and sd are known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Pieces, Tile
from rvdask.core.moments import MomentSummary
from rvdask.core.power_sums import four_moments, power_sums
from rvdask.core.summary import merge_all
from rvdask.engine.executor import Engine
from rvdask.sample.select import Rows
from rvdask.sample.source import Supplied


@dataclass(frozen=True, eq=False)
class _Sums:
    powers: Array

    def merge(self, other: _Sums) -> _Sums:
        return _Sums(self.powers + other.powers)


def measure_shape(rows: Rows, moments: MomentSummary, engine: Engine) -> Array:
    """Return each column's skewness and kurtosis, shaped (k, 2). A constant's are NaN."""
    found = engine.reduce(
        partial(_sum_tile, rows.source, moments.mean[0], np.sqrt(np.diag(moments.cov[0]))),
        rows.tiles,
        title=engine.next_pass("measure"),
        size=rows.source.layout.nbytes,
        input_graph=rows.input_graph,
    )
    return four_moments(found.powers[0])[2]


def _sum_tile(source: Supplied, mean: Array, sd: Array, tile: Tile, pieces: Pieces) -> _Sums:
    return merge_all(
        _Sums(power_sums(np.asarray(block.values, np.float64), mean, sd, block.weights))
        for block in source.blocks(tile, pieces)
    )
