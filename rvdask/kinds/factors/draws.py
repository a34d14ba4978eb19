"""The draws of a factor model: its factors, and its residuals a strip of columns at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.buffers import scratch
from rvdask.core.layout import BLOCK_VALUES, Block, Span, Tile, Tiling
from rvdask.core.summary import Summary, merge_all
from rvdask.core.transform import Parameters, Unchanged
from rvdask.kinds.factors.sums import STRIP
from rvdask.kinds.normal.longest_rows import LongestRows
from rvdask.sampling.antithetic import Antithetic, pairs_of
from rvdask.sampling.normal import Normal
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Purpose, Streams
from rvdask.sampling.student import scale_rows

if TYPE_CHECKING:
    from rvdask.sampling.tails.source import MixtureSource
    from rvdask.sampling.tails.tilted import Tilted

#: A move is rounded to these, so that another machine's arithmetic finds the very same one.
_DECIMALS = 4


@dataclass(frozen=True)
class Factors:
    """The m raw factors of any rows, drawn again from the seed."""

    source: Source
    streams: Streams
    blocks: Tiling
    m: int

    def read(self, span: Span) -> Block:
        """Return the factors of a span, with their weights."""
        whole = self.blocks.widened(span)
        values, weights = np.empty((*whole.shape, self.m)), np.ones(whole.shape)
        for tile in self.blocks.over(whole):
            block = self.source.read(np.empty((*tile.shape, self.m)), self.streams, tile)
            values[tile.within(whole)] = block.values
            weights[tile.within(whole)] = 1.0 if block.weights is None else block.weights
        return Block(whole, values, weights).cut(span)


@dataclass(frozen=True)
class Prewhitened(Source):
    """The factors of short batches, each whitened by the earlier ones as they are drawn.

    With few rows, raw factors can be all but collinear, and their sums of products then lack the
    digits to fit or to check anything. A whole batch is so small that each block draws it all.
    """

    source: Source
    blocks: Tiling

    @property
    def is_weighted(self) -> bool:
        return self.source.is_weighted

    def weights(self, streams: Streams, block: Tile) -> Array:
        return self.source.weights(streams, block)

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        whole = Span(block.batches, range(self.blocks.n))
        raw = Factors(self.source, streams, self.blocks, out.shape[-1]).read(whole)
        assert raw.weights is not None
        shares = raw.weights / raw.weights.sum(axis=-1, keepdims=True)
        centred = raw.values - shares[:, None] @ raw.values
        upper = np.linalg.qr(centred * np.sqrt(shares)[..., None], mode="r")
        upper *= np.sign(np.diagonal(upper, axis1=-2, axis2=-1))[..., None]
        out[...] = np.linalg.solve(upper.mT, centred[block.within(whole)].mT).mT


@dataclass(frozen=True)
class LongestMoved(Source):
    """The factors of a t with heavy tails, whose longest rows make up for their own errors.

    This belongs to the source, since the guarantee is measured against factors that follow from
    the seed alone. So each process draws a batch's factors once, to find their move.
    """

    source: Source
    blocks: Tiling
    df: float
    paired: bool

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        factors = Factors(self.source, streams, self.blocks, out.shape[-1])
        move, parameters = _longest_move(factors, block.batches, self.df, self.paired)
        move.apply(parameters, self.source.read(out, streams, block), out)


@lru_cache(maxsize=8)
@one_blas_thread()
def _longest_move(
    factors: Factors, batches: range, df: float, paired: bool
) -> tuple[LongestRows, Parameters]:
    move, n = LongestRows(Unchanged(), df, paired), factors.blocks.n
    runs = factors.blocks.lengthened(max(BLOCK_VALUES // (factors.m * factors.blocks.row_step), 1))

    def measure(trial: Parameters) -> Summary:
        spans = runs.over(Span(batches, range(n)))
        return merge_all(move.summarise(trial, factors.read(span)) for span in spans)

    return move, {name: values.round(_DECIMALS) for name, values in move.fit(measure).items()}


@dataclass(frozen=True)
class Residuals:
    """The k residuals of any block. They are mirrored and scaled in the rows that the factors are.

    Each strip has a stream of its own, so a pass over some columns draws no others. ``tilted`` is
    the factors' source, if that has the rows' scales.
    """

    streams: Streams
    blocks: Tiling
    k: int
    antithetic: bool = False
    df: float | None = None
    tilted: Tilted | MixtureSource | None = None

    def draw(self, block: Span, columns: slice) -> Array:
        """Return one strip of a block. It is valid until this thread draws the next."""
        source: Source = _Strip(columns.start // STRIP, math.ceil(self.k / STRIP))
        if self.antithetic:
            source = Antithetic(source)
        shape = (*block.shape, columns.stop - columns.start)
        out = scratch("residuals", 8 * math.prod(shape)).view(np.float64).reshape(shape)
        tile = self.blocks.holding(block.batches[0], block.rows[0])
        source.fill(out, self.streams, tile)
        if self.df is not None:
            out *= self.scales(block)[..., None]
        return out

    def scales(self, block: Span) -> Array:
        """Return the factor by which each row of a t is wider than a normal one."""
        assert self.df is not None
        tile = self.blocks.holding(block.batches[0], block.rows[0])
        if self.tilted is None:
            ones = np.ones((*block.shape, 1))
            scale_rows(ones, self.streams, tile, self.df, self.antithetic)
            return ones[..., 0]
        scales = self.tilted.scales(self.streams, pairs_of(tile) if self.antithetic else tile)
        return scales.repeat(1 + self.antithetic, axis=1)


@dataclass(frozen=True)
class _Strip(Source):
    number: int
    count: int

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        own = replace(block, index=block.index * self.count + self.number)
        Normal(Purpose.RESIDUAL).fill(out, streams, own)
