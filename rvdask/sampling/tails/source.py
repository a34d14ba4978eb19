"""Evenly spread rows from a mixture, as the raw rows of any model, with their weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Block, Tile
from rvdask.core.target import MAX_COMPONENTS
from rvdask.sampling.points import PointSet
from rvdask.sampling.sobol import Sobol
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams
from rvdask.sampling.tails.mixture import Mixture
from rvdask.sampling.tails.modes import unit
from rvdask.sampling.tails.tilted import student_quantile, student_scales, turn

#: The columns that are always evenly spread: the pick of a component, and its first two axes.
_EVEN_COLUMNS = 3


@dataclass(frozen=True, eq=False)
class StudentAxis:
    """Makes rows of a t with unit covariance from normal rows that have one more column.

    The first column becomes the t's coordinate along ``axis``, and the second the row's scale
    given that. So a loss that is linear along the axis depends on the first column alone.
    """

    df: float
    axis: Array

    def apply(self, normal: Array) -> tuple[Array, Array]:
        """Return the rows, and the factor by which each is wider than a normal one off the axis."""
        t = student_quantile(normal[:, 0], self.df)
        scales = student_scales(t, normal[:, 1], self.df)
        rows = normal[:, 1:] * scales[:, None]
        rows[:, 0] = t
        turn(rows, self.axis)
        return rows, scales


class Drawn(NamedTuple):
    """Raw rows with any weights, and for a t the scale of each."""

    values: Array
    weights: Array | None
    scales: Array | None


@dataclass(frozen=True, eq=False)
class MixtureSource(Source):
    """Rows of N(0, I), or of a t, whose first columns are drawn from a mixture and weighted.

    If each row is to be ``paired`` with its negative, its weight is the harmonic mean of theirs.
    """

    width: int
    mixture: Mixture | None
    student: StudentAxis | None = None
    points: PointSet | None = None
    paired: bool = False

    @property
    def is_weighted(self) -> bool:
        return self.mixture is not None

    def draw(self, streams: Streams, block: Tile) -> Drawn:
        """Return a block's rows, with its batches one after the other."""
        has_pick = self.mixture is not None and len(self.mixture.components) > 1
        spare = has_pick + (self.student is not None)
        normal = np.empty((block.size, self.width + spare))
        self._points(spare).fill(normal.reshape(*block.shape, -1), streams, block)
        picks, rows, weights = normal[:, 0], normal[:, has_pick:], None
        if self.mixture is not None:
            aimed = self.mixture.draw(picks, rows[:, : self.mixture.width])
            rows[:, : self.mixture.width] = aimed
            logs = self.mixture.log_ratios(aimed)
            if self.paired:
                mirrored = -aimed
                if self.student is not None:  # A t's second column is the scale, which both share.
                    mirrored[:, 1] = aimed[:, 1]
                logs = np.logaddexp(logs, self.mixture.log_ratios(mirrored)) - np.log(2)
            weights = np.exp(-logs)
        if self.student is None:
            return Drawn(rows, weights, None)
        values, scales = self.student.apply(rows)
        return Drawn(values, weights, scales)

    def read(self, out: Array, streams: Streams, block: Tile) -> Block:
        drawn = self.draw(streams, block)
        out[...] = drawn.values.reshape(out.shape)
        return Block(
            block, out, None if drawn.weights is None else drawn.weights.reshape(block.shape)
        )

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        self.read(out, streams, block)

    def weights(self, streams: Streams, block: Tile) -> Array:
        weights = self.draw(streams, block).weights
        return np.ones(block.shape) if weights is None else weights.reshape(block.shape)

    def scales(self, streams: Streams, block: Tile) -> Array:
        scales = self.draw(streams, block).scales
        return np.ones(block.shape) if scales is None else scales.reshape(block.shape)

    def _points(self, spare: int) -> PointSet:
        if self.points is None:
            return Sobol(n=1, forced=min(_EVEN_COLUMNS, self.width + spare))
        return replace(self.points, forced=min(self.points.forced + spare, MAX_COMPONENTS))


@dataclass(frozen=True, eq=False)
class MixedTail:
    """A tail that no one direction serves. For a t, ``direction`` is that of its `StudentAxis`."""

    level: float
    mixture: Mixture
    width: int
    direction: Array | None = None
    #: An exact map has no one axis to leave unmixed.
    axis = None

    def source(
        self, points: PointSet | None, df: float | None, paired: bool = False
    ) -> MixtureSource:
        if df is None or self.direction is None:
            return MixtureSource(self.width, self.mixture, None, points, paired)
        student = StudentAxis(df, unit(self.direction))
        return MixtureSource(self.width, self.mixture, student, points, paired)
