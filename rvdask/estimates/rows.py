"""The rows that an estimate runs over, a block at a time, wherever they are."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from rvdask.core.errors import InputError
from rvdask.core.layout import LONG_RUN_VALUES, RUN_VALUES, Layout, Tiling
from rvdask.engine.executor import Engine
from rvdask.estimates.tally import ReadBlocks
from rvdask.options import Options
from rvdask.pipeline.blocks import LazyRows
from rvdask.pipeline.to_xarray import rows_behind
from rvdask.sample.runs import RowMask
from rvdask.sample.sample import Sample
from rvdask.sample.select import picked_layout, rows_as_stored
from rvdask.sample.source import Supplied

if TYPE_CHECKING:
    from rvdask.engine.graphs import InputGraph

_FUNCTION_ROWS = 2**15


def blocks_of(
    sample: Sample, options: Options, engine: Engine
) -> tuple[Layout, ReadBlocks, InputGraph | None]:
    """Return how a pass reads a sample. Rows that are drawn on demand never form chunks.

    The layout depends on the sample's shape alone.
    """
    if drawn := _drawn_rows(sample, options):
        layout = picked_layout(sample, RowMask([drawn.layout.whole.size], {}))
        return layout, partial(drawn.blocks, _runs(layout, options)), None
    rows = rows_as_stored(sample, options.reading, engine)
    if not rows.count:
        raise InputError(f"{sample.source} has no complete row.")
    layout, source = rows.source.layout, _evenly_scaled(rows.source)
    return layout, partial(source.blocks, units=_runs(layout, options)), rows.input_graph


def _runs(layout: Layout, options: Options) -> Tiling:
    """Return the most rows that a model gets at once. A function's own arrays grow with them."""
    if callable(options.model):
        return layout.runs(min(RUN_VALUES, _FUNCTION_ROWS * layout.width))
    return layout.runs(LONG_RUN_VALUES)


def _drawn_rows(sample: Sample, options: Options) -> LazyRows | None:
    """Return what draws the sample, if it is all of a lazy result or a recipe, as weighted."""
    if options.has("columns", "weights", "dim", "dropna", "na_values"):
        return None
    if sample.schema.by and sample.schema.job and not sample.schema.job.is_drawn:
        return None  # Each corrected group scales its weights in its own way.
    rows = sample.store.row_reader if sample.store else rows_behind(options.input)
    if isinstance(rows, LazyRows) and rows.is_weighted == (sample.weights is not None):
        return rows
    return None


def _evenly_scaled(source: Supplied) -> Supplied:
    """Scale weights by a power of four, which changes no bit even of their square roots."""
    if source.weight_scale is None:
        return source
    return replace(source, weight_scale=4.0 ** (math.log2(source.weight_scale) // 2))
