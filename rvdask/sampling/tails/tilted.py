"""Importance sampling along one direction: half the rows go to a tail, and weights undo that.

A row's coordinate along the direction, its *axis*, is drawn from a mixture of normal
distributions, and its weight is the density of N(0, 1) over the mixture's. Half the mixture is
N(0, 1) itself, so no weight passes 2, and a poor direction costs no more than half the rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rvdask.core.arrays import EPS, Array
from rvdask.core.layout import Block, Tile
from rvdask.core.target import MAX_COMPONENTS
from rvdask.sampling.normal import Normal
from rvdask.sampling.points import PointSet
from rvdask.sampling.sobol import Sobol
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams

#: The mixture's parts are N(0, 1), the tail, and the opposite side. Without the last, the few
#: rows there would decide the sample's variance, and exact moments pass that error to the tail.
_SHARES = np.array([1 / 2, 7 / 16, 1 / 16])
#: Every part has an sd of 1. With a narrower one the weights rise again far out, where a few rows
#: then decide a shortfall, and its interval is too narrow.
_OPPOSITE = -2.5
#: A sequence is the same whatever the number of rows.
_SOBOL = Sobol(n=1, forced=1)


@dataclass(frozen=True, eq=False)
class Tail:
    """The tail that is sampled: that beyond the quantile ``level`` of ``raw @ direction``.

    ``direction`` has any length but zero, and may cover only the first columns of a raw row.
    """

    level: float
    direction: Array

    #: It needs no mixture but the one that `Tilted` has along the direction.
    mixture = None

    def source(self, points: PointSet | None, df: float | None, paired: bool = False) -> Tilted:
        return Tilted(self, points, df, paired)

    @property
    def axis(self) -> Array:
        """The direction as a unit vector."""
        scaled = self.direction / np.abs(self.direction).max()
        return np.asarray(scaled / math.sqrt(math.fsum(scaled**2)))


@dataclass(frozen=True, eq=False)
class Tilted(Source):
    """Weighted rows of N(0, I), or of the multivariate t with unit covariance.

    The axis is always evenly spread, as is a t's scale: by the first columns of ``points`` or,
    among plain draws, by Sobol's. So the weights cost one column, however wide a row is.
    If each row is to be ``paired`` with its negative, its weight is the harmonic mean of theirs.
    """

    tail: Tail
    points: PointSet | None = None
    df: float | None = None
    paired: bool = False

    @property
    def is_weighted(self) -> bool:
        return True

    def weights(self, streams: Streams, block: Tile) -> Array:
        return self._weights(self._axis(self._even(1, streams, block)[..., 0]))

    def scales(self, streams: Streams, block: Tile) -> Array:
        """Return the factor by which each row of a t is wider than a normal one, off its axis."""
        assert self.df is not None
        even = self._even(2, streams, block)
        t = student_quantile(self._axis(even[..., 0]), self.df)
        return student_scales(t, even[..., 1], self.df)

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        self.read(out, streams, block)

    def read(self, out: Array, streams: Streams, block: Tile) -> Block:
        even = self._even(1 if self.df is None else 2, streams, block)
        axis = self._axis(even[..., 0])
        if self.df is None:
            (self.points or Normal()).fill(out, streams, block)
            out[..., 0] = axis
        else:
            self._fill_student(out, streams, block, axis, even[..., 1])
        turn(out, self.tail.axis)
        return Block(block, out, self._weights(axis))

    def _even(self, columns: int, streams: Streams, block: Tile) -> Array:
        """Return the first columns of the points, as normal values."""
        out = np.empty((*block.shape, columns))
        replace(self.points or _SOBOL, forced=columns).fill(out, streams, block)
        return out

    @property
    def _means(self) -> Array:
        return np.array([0.0, special.ndtri(self.tail.level), _OPPOSITE])

    def _axis(self, normal: Array) -> Array:
        """Give each part of the mixture its share of the ranks, and spread those over the part."""
        ranks, starts = special.ndtr(normal), np.cumsum(_SHARES) - _SHARES
        part = np.searchsorted(starts, ranks, "right") - 1
        within = ((ranks - starts[part]) / _SHARES[part]).clip(EPS, 1 - EPS)
        return np.asarray(self._means[part] + special.ndtri(within))

    def _weights(self, axis: Array) -> Array:
        ratio = self._ratio(axis)
        return 2 / (ratio + self._ratio(-axis)) if self.paired else 1 / ratio

    def _ratio(self, axis: Array) -> Array:
        """Return the mixture's density over that of N(0, 1)."""
        ratios = (
            share * np.exp(mean * (axis - mean / 2))
            for share, mean in zip(_SHARES[1:], self._means[1:], strict=True)
        )
        return np.asarray(_SHARES[0] + sum(ratios))

    def _fill_student(
        self, out: Array, streams: Streams, block: Tile, axis: Array, scale: Array
    ) -> None:
        """Give the axis its t distribution, and draw the row's scale given that.

        A t's far values come mostly from a large scale, which is thereby tilted too.
        """
        df, points = self.df, self.points
        assert df is not None
        wider = np.empty((*block.shape, out.shape[-1] + 1))  # Column 1 went to the scale.
        if points:
            points = replace(points, forced=min(points.forced + 1, MAX_COMPONENTS))
        (points or Normal()).fill(wider, streams, block)
        t = student_quantile(axis, df)
        out[..., 0] = t
        out[..., 1:] = wider[..., 2:] * student_scales(t, scale, df)[..., None]


def student_scales(t: Array, normal: Array, df: float) -> Array:
    """Return the scales, given the axis ``t``, that have the ranks of some normal values."""
    gamma = special.gammaincinv((df + 1) / 2, np.minimum(special.ndtr(normal), 1 - EPS))
    return np.asarray(np.sqrt((df - 2 + t**2) / (2 * gamma)))


def student_quantile(normal: Array, df: float) -> Array:
    """Return the values of the t with unit variance that have the ranks of some normal values."""
    lower = special.stdtrit(df, special.ndtr(-np.abs(normal)))
    return np.asarray(np.copysign(lower * math.sqrt((df - 2) / df), normal))


def turn(rows: Array, axis: Array) -> None:
    """Reflect rows so that their first column comes to lie along a unit vector (Householder)."""
    mirror, sign = axis.copy(), math.copysign(1.0, axis[0])
    mirror[0] += sign  # With this sign nothing cancels, and the reflection gives -sign * axis.
    turned = rows[..., : len(axis)]
    turned[..., 0] *= -sign
    turned -= (turned @ mirror / abs(mirror[0]))[..., None] * mirror
