"""The first pass: what the rows hold, and so which views they can meet one at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.labels import Labels
from rvdask.core.layout import Block, Pieces, Tile
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.summary import merge_all
from rvdask.core.target import LARGEST_SD, SMALLEST_SD
from rvdask.engine.executor import Engine
from rvdask.kinds.correct.reweighting.views import View, Views, values_of, variables_of
from rvdask.sample.select import Rows
from rvdask.sample.source import Supplied, block_digest


@dataclass(frozen=True, eq=False)
class Reach:
    """What some rows hold of the variables that have views. Rows without weight take no part.

    Attributes
    ----------
    below, above
        The values that are nearest to a mean that is given, on each side of it.
    whole
        For every variable, the size of its largest value if all are whole numbers, or else NaN.
    """

    digests: bytes
    moments: MomentSummary
    least: Array
    greatest: Array
    below: Array
    above: Array
    whole: Array

    @classmethod
    def of(cls, rows: Rows, views: Sequence[View], names: Labels, engine: Engine) -> Reach:
        means, variables = values_of(views, "mean"), variables_of(views)
        given = np.array([means.get(name, 0.0) for name in variables])
        return engine.reduce(
            partial(_of_tile, rows.source, list(map(names.index, variables)), given),
            rows.tiles,
            title=engine.next_pass("measure"),
            size=rows.source.layout.nbytes,
            input_graph=rows.input_graph,
            result_values=len(variables) ** 2,
        )

    @np.errstate(all="ignore")
    def merge(self, other: Reach) -> Reach:
        return Reach(
            self.digests + other.digests,
            self.moments.merge(other.moments),
            np.minimum(self.least, other.least),
            np.maximum(self.greatest, other.greatest),
            np.maximum(self.below, other.below),
            np.minimum(self.above, other.above),
            np.maximum(self.whole, other.whole),
        )

    def ends(self, views: Sequence[View]) -> dict[str, float]:
        """Return the means that are a variable's least or greatest value, as a chance of 1 is."""
        means = values_of(views, "mean")
        ranges = zip(variables_of(views), self.least, self.greatest, strict=True)
        return {name: means[name] for name, *ends in ranges if means.get(name) in ends}

    def measured(self, views: Sequence[View], names: Labels, ddof: int) -> Views:
        """Return the views in units that suit these rows, or refuse one that is out of range."""
        weight, squares = self.moments.weight.item(), self.moments.weight_squares.item()
        divisor = 1 - ddof * squares / weight**2 if weight else 0.0
        if not weight or (divisor <= 0 and any(view.statistic in ("sd", "cov") for view in views)):
            raise InputError(
                f"The weights are all zero, or rest on too few rows for an sd with ddof={ddof}. "
                "Spread them over more rows."
            )
        variables, means, sds = (
            variables_of(views),
            values_of(views, "mean"),
            values_of(views, "sd"),
        )
        for view in views:
            self._check(view, list(map(variables.index, view.variables)), means, divisor)
        centre, scale = {}, {}
        for j, name in enumerate(variables):
            width = self.greatest[j] - self.least[j]
            if width and not SMALLEST_SD < width < LARGEST_SD:
                raise InputError(f"{name!r} is too large or small to be squared. Change its units.")
            mean, variance = self.moments.mean[0, j], self.moments.comoment[0, j, j] / weight
            centre[name] = means.get(name, float(mean))
            spread = math.sqrt(max(variance, 0.0) + (centre[name] - mean) ** 2)
            scale[name] = sds.get(name) or spread or 1.0
        return Views(views, centre, scale, {name: names.index(name) for name in variables})

    def _check(self, view: View, at: list[int], means: dict[str, float], divisor: float) -> None:
        j, name = at[0], view.variables[0]
        low, high, beside = self.least[j], self.greatest[j], ""
        if view.statistic == "sd" and name in means:  # The bounds of Bhatia and Davis.
            ends = (self.below[j], self.above[j]), (low, high)
            low, high = (np.sqrt((means[name] - a) * (b - means[name]) / divisor) for a, b in ends)
            beside = f" beside a mean of {means[name]:g}"
        elif view.statistic == "sd":
            low, high = 0.0, (high - low) / 2 / np.sqrt(divisor)
        elif view.statistic != "mean":
            is_constant = self.least[at] == self.greatest[at]
            if is_constant.any() and view.statistic != "cov":
                raise InputError(
                    f"{view.variables[is_constant.argmax()]!r} is constant, so no weights set "
                    f"{view.subject}. Leave that view out."
                )
            return
        margin = 0.0 if view.statistic == "mean" else 1e-13 * high
        if not low - margin <= view.value <= high + margin:
            raise InputError(
                f"No weights make {view.subject} {view.value:g}{beside}: with these rows, the "
                f"attainable range is {low:.6g} to {high:.6g}. Choose a value within it, or give "
                "rows that reach further."
            )


def _of_tile(
    source: Supplied, places: list[int], means: Array, tile: Tile, pieces: Pieces
) -> Reach:
    return merge_all(_of_block(block, places, means) for block in source.blocks(tile, pieces))


@np.errstate(all="ignore")  # What is too large is refused by name, later.
def _of_block(block: Block, places: list[int], means: Array) -> Reach:
    values = np.ascontiguousarray(block.values, np.float64)
    rows, weights = values.reshape(block.span.size, -1), block.weights
    columns = rows.T[places]
    flat = np.ones(len(rows)) if weights is None else weights.ravel()
    moments = summarise(columns.T[None], 0, flat[None])
    columns = columns if flat.all() else columns[:, flat > 0]
    whole = np.full(rows.shape[1], np.nan)
    for j in np.flatnonzero(np.rint(rows[0]) == rows[0]):
        if (np.rint(rows[:, j]) == rows[:, j]).all():
            whole[j] = np.abs(rows[:, j]).max()
    return Reach(
        block_digest(Block(block.span, values, weights)),
        moments,
        columns.min(axis=1, initial=np.inf),
        columns.max(axis=1, initial=-np.inf),
        np.where(columns <= means[:, None], columns, -np.inf).max(axis=1, initial=-np.inf),
        np.where(columns >= means[:, None], columns, np.inf).min(axis=1, initial=np.inf),
        whole,
    )
