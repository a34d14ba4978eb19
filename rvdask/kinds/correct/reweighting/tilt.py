"""Weights of the form ``earlier * exp(slopes @ terms)``, and what a pass measures under them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Block, Pieces, Span, Tile
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.summary import Summary, merge_all
from rvdask.kinds.correct.reweighting.views import Views
from rvdask.sample.source import Supplied
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams

#: A greater exponent would overflow. Only a row whose earlier weight is all but 0 can have one.
_LARGEST_EXPONENT = 700.0
#: Stands for the logarithm of 0, and can still be subtracted from itself.
_NO_WEIGHT = -1e300


@dataclass(frozen=True, eq=False)
class TiltSummary(Summary):
    """The moments of the terms under trial weights, which are kept divided by ``exp(peak)``.

    Attributes
    ----------
    top
        The greatest exponent of any row that has a weight.
    earlier
        The sum of the earlier weights.
    """

    moments: MomentSummary
    peak: Array
    top: Array
    earlier: Array

    def merge(self, other: TiltSummary) -> TiltSummary:
        peak = np.maximum(self.peak, other.peak)
        moments = self._moments_under(peak).merge(other._moments_under(peak))
        top = np.maximum(self.top, other.top)
        return TiltSummary(moments, peak, top, self.earlier + other.earlier)

    def select(self, which: int | slice) -> TiltSummary:
        return replace(super().select(which), moments=self.moments.select(which))

    def _moments_under(self, peak: Array) -> MomentSummary:
        own, factor = self.moments, np.exp(self.peak - peak)
        return replace(
            own,
            weight=own.weight * factor,
            weight_squares=own.weight_squares * factor**2,
            weight_pairs=own.weight_pairs * factor**2,
            comoment=own.comoment * factor[..., None, None],
        )


@dataclass(frozen=True, eq=False)
class Tilt:
    """Each batch's weights: ``earlier * exp(slopes @ terms - shift)``.

    Attributes
    ----------
    ends
        The values that a row must have, or else get no weight.
    """

    views: Views
    ends: Mapping[str, float]
    slopes: Array
    shifts: Array

    def weights(self, block: Block) -> Array:
        """Return a block's weights. A row's bits do not depend on the block that it is in."""
        exponents = self._exponents(block, self.views.terms(block.values))
        return _weights(self._earlier(block), exponents, self.shifts[block.span.batches])

    def summarise(self, source: Supplied, tile: Tile, pieces: Pieces) -> list[TiltSummary]:
        """Return a summary for each of a tile's batches: the task of a pass."""
        source, found = source.with_pieces(pieces), []
        with np.errstate(all="ignore"):  # A step that went too far is taken back.
            for batch in tile.batches:
                own = Span(range(batch, batch + 1), tile.rows)
                blocks = (source.cut(block & own) for block in source.layout.blocks.over(own))
                found.append(merge_all(map(self._summary, blocks)).select(0))
        return found

    def _summary(self, block: Block) -> TiltSummary:
        terms, earlier = self.views.terms(block.values), self._earlier(block)
        exponents = np.where(earlier > 0, self._exponents(block, terms), _NO_WEIGHT)
        logs = exponents if block.weights is None else exponents + np.log(earlier)
        peak = logs.max(axis=-1, initial=_NO_WEIGHT)
        moments = summarise(terms.mT, 0, _weights(earlier, exponents, peak))
        total = (np.ones(block.span.shape) if block.weights is None else block.weights).sum(axis=-1)
        return TiltSummary(moments, peak, exponents.max(axis=-1), total)

    def _exponents(self, block: Block, terms: Array) -> Array:
        exponents = np.zeros(block.span.shape)
        for i, slopes in enumerate(self.slopes[block.span.batches].T):
            exponents += slopes[:, None] * terms[:, i]
        return exponents

    def _earlier(self, block: Block) -> Array:
        weights = np.ones(block.span.shape) if block.weights is None else block.weights
        for name, value in self.ends.items():
            weights = weights * (block.values[..., self.views.places[name]] == value)
        return weights


def _weights(earlier: Array, exponents: Array, shifts: Array) -> Array:
    return np.asarray(earlier * np.exp(np.minimum(exponents - shifts[:, None], _LARGEST_EXPONENT)))


@dataclass(frozen=True, eq=False)
class Reweighted(Source):
    """A user's rows, with their new weights."""

    rows: Supplied
    tilt: Tilt

    @property
    def is_weighted(self) -> bool:
        return True

    def with_pieces(self, pieces: Pieces) -> Reweighted:
        return replace(self, rows=self.rows.with_pieces(pieces))

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        self.rows.fill(out, streams, block)

    def read(self, out: Array, streams: Streams, block: Tile) -> Block:
        read = self.rows.read(out, streams, block)
        return replace(read, weights=self.tilt.weights(read))

    def column(self, span: Span) -> Array:
        """Return a span's weights in the units of the earlier ones."""
        return self.tilt.weights(self.rows.cut(span)) / (self.rows.weight_scale or 1.0)
