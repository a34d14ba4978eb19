"""The arithmetic of one task: draw a block, map it, measure it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.buffers import scratch
from rvdask.core.layout import Layout, Span, Tile
from rvdask.core.summary import Moments, concatenate, merge_all
from rvdask.core.waiting import checkpoint
from rvdask.maps.base import Map, Parameters
from rvdask.samplers.source import Source
from rvdask.samplers.streams import Streams
from rvdask.samplers.supplied import Pieces


@dataclass(frozen=True, eq=False)
class Work:
    """What every task of a pass shares. ``parameters`` is None where tasks fit their own."""

    layout: Layout
    source: Source
    streams: Streams
    map: Map
    parameters: Parameters | None = None

    def measure(self, leaf: Tile, pieces: Pieces) -> Moments:
        """Summarise a leaf's rows under the trial parameters: the task of a measuring pass."""
        renderer = Renderer(self, pieces)
        return renderer.measure(leaf, _of_batches(self.parameters or {}, leaf.batches))

    def merge(self, parts: Sequence[Moments]) -> Moments:
        return merge_all(parts)

    def gather(self, parts: Sequence[Moments]) -> Moments:
        return concatenate(parts)

    def rows(self, span: Span, pieces: Pieces) -> NDArray[Any]:
        """Return the result's rows in a span, shaped (batches, rows, width)."""
        out = np.empty((*span.shape, self.layout.width), self.layout.dtype)
        for _ in Renderer(self, pieces).render(span, out):
            pass
        return out


@dataclass(frozen=True, eq=False)
class Part:
    """Some rows of the result, as they are stored, and their weights."""

    span: Span
    values: NDArray[Any]
    weights: Array | None = None


class Renderer:
    """Computes the result's rows, always a whole block at a time, whatever is asked for."""

    def __init__(self, work: Work, pieces: Pieces) -> None:
        self._work, self._blocks = work, work.layout.blocks
        self._source = work.source.fed(pieces)
        size = 8 * self._blocks.tile(0, 0).size * work.layout.width
        self._buffers = {name: scratch(name, size).view(np.float64) for name in ("raw", "image")}
        self._drawn: Tile | None = None
        self._mapped: Tile | None = None
        self._fitted: tuple[range, Parameters] | None = None

    def render(self, span: Span, out: NDArray[Any]) -> Iterator[Part]:
        """Fill ``out`` with a span's rows, yielding each part while it is still in the cache."""
        for block in self._blocks.over(span):
            shared = block & span
            values = out[shared.within(span)]
            if shared.size == block.size and values.dtype == float and values.flags.c_contiguous:
                self._map(block, values)
            else:
                image = self._buffer("image", block)
                if self._mapped != block:
                    self._map(block, image)
                    self._mapped = block
                values[...] = image[shared.within(block)]
            weights = self._source.weights(block)
            yield Part(
                shared, values, None if weights is None else weights[shared.within(block)[1]]
            )

    def measure(self, span: Span, parameters: Parameters) -> Moments:
        """Summarise the whole blocks of a span, which lie in the same batches."""
        summarise = partial(self._work.map.summarise, parameters)
        blocks = self._blocks.over(span)
        return merge_all(summarise(self._raw(b), self._source.weights(b)) for b in blocks)

    def parameters(self, batches: range) -> Parameters:
        """Return the parameters for the batches of one block, fitting them here if need be."""
        work = self._work
        if work.parameters is not None:
            return _of_batches(work.parameters, batches)
        if self._fitted is None or self._fitted[0] != batches:
            whole = Span(batches, range(work.layout.n))
            self._fitted = batches, work.map.fit(partial(self.measure, whole))
        return self._fitted[1]

    def _map(self, block: Tile, out: Array) -> None:
        if self._work.map.is_identity:
            self._draw(block, out)
            return
        self._work.map.apply(self.parameters(block.batches), self._raw(block), out)
        self._drawn = None  # The map may have used the raw rows as scratch.

    def _raw(self, block: Tile) -> Array:
        raw = self._buffer("raw", block)
        if self._drawn != block:
            self._draw(block, raw)
            self._drawn = block
        return raw

    def _draw(self, block: Tile, out: Array) -> None:
        checkpoint()
        self._source.fill(out, self._work.streams, block)

    def _buffer(self, name: str, block: Tile) -> Array:
        shape = (*block.shape, self._work.layout.width)
        return self._buffers[name][: math.prod(shape)].reshape(shape)


def _of_batches(parameters: Parameters, batches: range) -> Parameters:
    return {
        name: values if len(values) == 1 else values[batches.start : batches.stop]
        for name, values in parameters.items()
    }
