"""The mean and sd of every cell of a grid, which a report draws as maps."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.grid import Grid
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.summary import merge_all
from rvdask.engine.executor import Engine
from rvdask.model.reference.rows import RowBatch
from rvdask.options import Options
from rvdask.reports.input import Passes
from rvdask.sample.sample import Sample
from rvdask.sample.select import rows_as_stored


@dataclass(frozen=True, eq=False)
class Maps:
    """A sample's grid, and its figures for each variable by their titles, if it has a plane."""

    grid: Grid
    figures: dict[str, Array]

    @classmethod
    def of(cls, sample: Sample, ddof: int, options: Options, engine: Engine) -> Maps | None:
        """Measure all the cells, of which the tests may have examined only some."""
        if (grid := sample.grid) is None:
            return None
        if all(len(shape) < 2 for shape in grid.shapes):
            return cls(grid, {})
        rows = rows_as_stored(sample, options.reading, engine)
        passes = Passes(sample.source, rows, None, (), engine, None)
        found = passes.run("map", partial(_of_each_cell, ddof), merge_all)
        return cls(grid, {"mean": found.mean[:, 0], "sd": np.sqrt(found.cov[:, 0, 0].clip(min=0))})


def _of_each_cell(ddof: int, slabs: Iterable[RowBatch]) -> MomentSummary:
    """Summarise each cell as a batch of one variable, so that no covariance is formed."""

    def summary(slab: RowBatch) -> MomentSummary:
        cells = np.ascontiguousarray(slab.values.T, np.float64)
        weights = None if slab.weights is None else np.broadcast_to(slab.weights, cells.shape)
        return summarise(cells[..., None], ddof, weights)

    return merge_all(map(summary, slabs))
