"""The arithmetic of one task: draw a block of raw rows, and transform or summarise it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.buffers import scratch
from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.groups import Arrangement, measured_units, part_of
from rvdask.core.layout import Block, Layout, Pieces, Span, Tile, Tiling
from rvdask.core.moments import MomentSummary
from rvdask.core.summary import Summary, merge_all
from rvdask.core.transform import Parameters, RowMap, Transform
from rvdask.sample.runs import LastCallCache
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Streams

if TYPE_CHECKING:
    from rvdask.model import Model


@dataclass(frozen=True, eq=False)
class LazyRows(ABC):
    """A model's rows, computed on demand. It is the part of a model that reaches the workers.

    ``parameters`` is None where each task fits those of its own batches.
    """

    layout: Layout
    is_weighted: bool
    parameters: Parameters | None

    @classmethod
    def of(cls, model: Model, parameters: Parameters | None) -> LazyRows:
        if model.groups is None:
            return DrawnRows.of(model, parameters)
        groups = [
            LazyRows.of(
                group, part_of(parameters or {}, i) or (None if is_fitted_in_tasks(group) else {})
            )
            for i, group in enumerate(model.groups.models.values())
        ]
        arrangement = model.groups.arrangement
        return GroupedRows(model.layout, model.is_weighted, parameters, groups, arrangement)

    @one_blas_thread()
    def __call__(self, span: Span, pieces: Pieces) -> NDArray[Any]:
        """Serve as the `Rows` of a lazy array, which any thread may read."""
        return self.read(span, pieces)

    def read(self, span: Span, pieces: Pieces) -> NDArray[Any]:
        """Return the result's rows in a span, shaped (batches, rows, width)."""
        out = np.empty((*span.shape, self.layout.width), self.layout.dtype)
        for _ in self.renderer(pieces).render(span, out):
            pass
        return out

    def blocks(self, tiling: Tiling, span: Span, pieces: Pieces) -> Iterator[Block]:
        """Yield the rows of a span, tile by tile, with any weights, in arrays of their own."""
        renderer = self.renderer(pieces)
        for tile in (whole & span for whole in tiling.over(span)):
            values = np.empty((*tile.shape, self.layout.width), self.layout.dtype)
            weights = np.empty(tile.shape) if self.is_weighted else None
            for part in renderer.render(tile, values):
                if weights is not None:
                    weights[part.span.within(tile)] = part.weights
            yield Block(tile, values, weights)

    @abstractmethod
    def weights(self, span: Span) -> Array:
        """Return the weights that the source gives to a span's rows, shaped (batches, rows)."""

    @abstractmethod
    def renderer(self, pieces: Pieces) -> Renderer | GroupRenderer:
        """Return what computes the rows for one task, which was given these pieces of input."""


@dataclass(frozen=True, eq=False)
class DrawnRows(LazyRows):
    """The rows of one source, under one transform."""

    raw_width: int
    source: Source
    streams: Streams
    transform: Transform[Any]

    @classmethod
    def of(cls, model: Model, parameters: Parameters | None) -> DrawnRows:
        drawing = model.raw_width, model.source, model.streams or Streams(0), model.transform
        return cls(model.layout, model.is_weighted, parameters, *drawing)

    def renderer(self, pieces: Pieces) -> Renderer:
        return Renderer(self, pieces)

    def weights(self, span: Span) -> Array:
        out = np.empty(span.shape)
        for block in self.layout.blocks.over(span):
            shared = block & span
            out[shared.within(span)] = self.source.weights(self.streams, block)[
                shared.within(block)
            ]
        return out

    def summarise(self, leaf: Tile, pieces: Pieces) -> Summary:
        """Summarise a leaf under the trial parameters: the task of a measuring pass."""
        parameters = _of_batches(self.parameters or {}, leaf.batches)
        return Renderer(self, pieces).summarise(leaf, parameters)


class Renderer:
    """Computes the result's rows, always a whole block at a time, whatever is asked for."""

    def __init__(self, rows: DrawnRows, pieces: Pieces) -> None:
        self._rows, self._blocks = rows, rows.layout.blocks
        self._source, self._transform = rows.source.with_pieces(pieces), rows.transform
        takes_runs = isinstance(rows.transform, RowMap)
        self._run = rows.layout.run_length(rows.source.run_values) if takes_runs else 1
        self._buffers: dict[str, Array] = {}
        self._drawn: Block | None = None
        self._image: Block | None = None
        self._fitted: tuple[range, Parameters] | None = None

    def render(self, span: Span, out: NDArray[Any]) -> Iterator[Block]:
        """Fill ``out`` with a span's rows, yielding each part while it is still in the cache."""
        for block in self._blocks.joined_over(span, self._run):
            shared = block & span
            values = out[shared.within(span)]
            if shared.size == block.size and values.dtype == float and values.flags.c_contiguous:
                yield self._compute(block, values)
                continue
            if self._image is None or self._image.span != block:
                buffer = self._buffer("image", block, self._rows.layout.width)
                self._image = self._compute(block, buffer)
            part = self._image.cut(shared)
            values[...] = part.values
            yield Block(shared, values, part.weights)

    def summarise(self, span: Span, parameters: Parameters) -> Summary:
        """Summarise the whole blocks of a span, which lie in the same batches."""
        if isinstance(self._transform, RowMap) and not parameters and self._is_run(span):
            rows = self._rows
            if sums := self._source.sums(rows.streams, span, self._blocks, rows.raw_width):
                return MomentSummary.about_zero(len(span.rows), *sums, self._transform.ddof)
        raw = map(self._raw, self._blocks.joined_over(span, self._run))
        summary: Summary = merge_all(self._transform.summarise(parameters, block) for block in raw)
        return summary

    def parameters(self, batches: range) -> Parameters:
        """Return the parameters for the batches of one block, fitting them here if need be."""
        if self._rows.parameters is not None:
            return _of_batches(self._rows.parameters, batches)
        if self._fitted is None or self._fitted[0] != batches:
            whole = Span(batches, range(self._rows.layout.n))
            self._fitted = None  # Two batches' parameters need not be held at once.
            self._fitted = batches, self._transform.fit(partial(self.summarise, whole))
        return self._fitted[1]

    def _compute(self, block: Tile, out: Array) -> Block:
        if self._transform.is_identity:
            return self._draw(block, out)
        parameters, raw = self.parameters(block.batches), self._raw(block)
        if self._is_run(block):
            # As a stack, each block gets the very bits that it would get alone.
            stack = raw.values.reshape(-1, self._blocks.row_step, self._rows.raw_width)
            self._transform.apply(
                parameters, Block(block, stack), out.reshape(*stack.shape[:2], -1)
            )
        else:
            self._transform.apply(parameters, raw, out)
        self._drawn = None  # The transform may have used the raw rows as scratch.
        return Block(block, out, raw.weights)

    def _raw(self, block: Tile) -> Block:
        if self._drawn is None or self._drawn.span != block:
            self._drawn = self._draw(block, self._buffer("raw", block, self._rows.raw_width))
        return self._drawn

    def _draw(self, block: Tile, out: Array) -> Block:
        stop_if_cancelled()
        if self._is_run(block):
            return self._source.read_blocks(out, self._rows.streams, block, self._blocks)
        return self._source.read(out, self._rows.streams, block)

    def _is_run(self, span: Span) -> bool:
        return len(span.rows) > self._blocks.row_step

    def _buffer(self, name: str, block: Tile, width: int) -> Array:
        size = block.size * width
        if len(self._buffers.get(name, ())) < size:
            self._buffers[name] = scratch(name, 8 * size).view(np.float64)
        return self._buffers[name][:size].reshape(*block.shape, width)


@dataclass(frozen=True, eq=False)
class GroupedRows(LazyRows):
    """The rows of several models, each in its own places."""

    groups: Sequence[LazyRows]
    arrangement: Arrangement

    def weights(self, span: Span) -> Array:
        out = np.empty(span.shape)
        for group, rows, where in self.arrangement.places(span.rows):
            out[:, where] = self.groups[group].weights(Span(span.batches, rows))
        return out

    def renderer(self, pieces: Pieces) -> GroupRenderer:
        return GroupRenderer(self)


class GroupRenderer:
    """Has each group compute its own rows, in its own blocks."""

    def __init__(self, rows: GroupedRows) -> None:
        self._rows = rows
        # Each renderer holds whole blocks, so only the last one is kept.
        self._renderer_of = LastCallCache(lambda group: rows.groups[group].renderer(Pieces()))

    def render(self, span: Span, out: NDArray[Any]) -> Iterator[Block]:
        """Fill ``out`` with a span's rows, and yield them in the parts that are measured."""
        whole = Block(span, out, np.empty(span.shape) if self._rows.is_weighted else None)
        for group, rows, where in self._rows.arrangement.places(span.rows):
            own = Span(span.batches, rows)
            values, weights = out[:, where], np.empty(own.shape)
            for block in self._renderer_of(group).render(own, values):
                if block.weights is not None:
                    weights[block.span.within(own)] = block.weights
            if not isinstance(where, slice):  # Then the values are a copy.
                out[:, where] = values
            if whole.weights is not None:
                whole.weights[:, where] = weights
        yield from (whole.cut(unit & span) for unit in measured_units(self._rows.layout).over(span))


def is_fitted_in_tasks(model: Model) -> bool:
    """Tell whether each batch is fitted where it is drawn, so that the client fits nothing."""
    return model.groups is None and model.transform.exact and model.layout.fitted_in_task


def _of_batches(parameters: Parameters, batches: range) -> Parameters:
    return {
        name: values if len(values) == 1 else values[batches.start : batches.stop]
        for name, values in parameters.items()
    }
