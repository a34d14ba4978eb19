"""Pseudo-random normal values: NumPy's ``standard_normal`` stream, several times as fast."""

import math
from dataclasses import dataclass
from importlib.resources import files
from typing import final

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.buffers import scratch
from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.jit import SMALL, inline, kernel
from rvdask.core.kernels import NARROW_SUMS, narrow_sums
from rvdask.core.layout import LONG_RUN_VALUES, Block, Span, Tile, Tiling
from rvdask.core.products import column_sums, gram
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Purpose, State, Streams, Words, load, next_bits, next_uniform

#: The streams that NumPy can seed in the time that it takes to draw a small sample.
_FEW_STREAMS = 16

#: The most blocks in one call of a kernel, which cannot be interrupted.
_SUMMED_BLOCKS = 64

_TAIL = 3.6541528853610088
_INVERSE_TAIL = 0.27366123732975828

_LAYERS = np.loadtxt((files(__package__) / "ziggurat.txt").read_text().splitlines())
# Nine bits pick a layer and a sign at once, which avoids a branch.
_INNER = np.tile(_LAYERS[:, 0].astype(np.int64), 2)
_WIDTH = np.concatenate([_LAYERS[:, 1], -_LAYERS[:, 1]])
_HEIGHT = _LAYERS[:, 2].copy()


@final
@dataclass(frozen=True)
class Normal(Source):
    """Independent N(0, 1) values, filled row by row from each block's own stream."""

    purpose: Purpose = Purpose.NORMAL

    run_values = LONG_RUN_VALUES

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        # Only a first block can be the whole of a small sample. Both ways give the same bits.
        if block.group == block.index == 0 and out.size <= SMALL and len(out) <= _FEW_STREAMS:
            for batch, values in zip(block.batches, out, strict=True):
                streams.generator(self.purpose, batch).standard_normal(out=values)
            return
        states = streams.states(self.purpose, block.batches, block.index)
        _fill(out.reshape(len(out), -1), states)

    def read_blocks(self, out: Array, streams: Streams, run: Tile, blocks: Tiling) -> Block:
        count = len(run.rows) // blocks.row_step
        _fill(out.reshape(count, -1), streams.states(self.purpose, run.batches, run.index, count))
        return Block(run, out)

    def sums(self, streams: Streams, span: Span, blocks: Tiling, width: int) -> tuple[Array, Array]:
        sums, products = np.zeros((1, width)), np.zeros((1, width, width))
        step, is_narrow = blocks.row_step, width <= NARROW_SUMS
        most = _SUMMED_BLOCKS if is_narrow else max(LONG_RUN_VALUES // (step * width), 1)
        buffer = scratch("summed", 8 * step * width * (1 if is_narrow else most)).view(np.float64)
        for start in range(span.rows.start, span.rows.stop, most * step):
            stop_if_cancelled()
            count = min(most * step, span.rows.stop - start)
            states = streams.states(self.purpose, span.batches, start // step, -(-count // step))
            if is_narrow:
                _add_sums(states, count, buffer.reshape(1, step, width), sums, products)
            else:
                _fill(buffer[: len(states) * step * width].reshape(len(states), -1), states)
                rows = buffer[: count * width].reshape(count, width)
                sums += column_sums(rows)
                products += gram(rows)
        return sums, products


@inline
def next_normal(state: State) -> tuple[float, State]:
    """Return a normal value by the 256-layer ziggurat, and the next state."""
    while True:
        bits, state = next_bits(state)
        value, accepted = _candidate(bits)
        if not accepted:
            value, accepted, state = _at_edge(bits, value, state)
        if accepted:
            return value, state


@inline
def _candidate(bits: np.uint64) -> tuple[float, bool]:
    """Return the point that some bits pick, and whether it is surely under the curve (99%)."""
    layer = bits & np.uint64(0x1FF)
    position = np.int64((bits >> np.uint64(9)) & np.uint64(2**52 - 1))
    return position * _WIDTH[layer], position < _INNER[layer]


@inline
def _at_edge(bits: np.uint64, value: float, state: State) -> tuple[float, bool, State]:
    """Judge a point that the curve may cut off. One of the lowest layer goes to the tail."""
    layer, accepted = bits & np.uint64(0xFF), True
    if layer == 0:
        value, state = _next_in_tail(state)
        value = -value if bits & np.uint64(1 << 17) else value
    else:
        share, state = next_uniform(state)
        floor, ceiling = _HEIGHT[layer], _HEIGHT[layer - np.uint64(1)]
        accepted = (ceiling - floor) * share + floor < math.exp(-0.5 * value * value)
    return value, accepted, state


@kernel
def _next_in_tail(state: State) -> tuple[float, State]:
    while True:
        first, state = next_uniform(state)
        second, state = next_uniform(state)
        excess = -_INVERSE_TAIL * math.log1p(-first)
        if -2.0 * math.log1p(-second) > excess * excess:
            return _TAIL + excess, state


@kernel
def _fill(out: Array, states: Words) -> None:
    """Repeat `next_normal`. A rejected value is overwritten, to avoid an unpredictable branch."""
    for batch in range(out.shape[0]):
        state, values, done = load(states, batch), out[batch], np.uint64(0)
        while done < np.uint64(len(values)):
            bits, state = next_bits(state)
            value, accepted = _candidate(bits)
            if not accepted:
                value, accepted, state = _at_edge(bits, value, state)
            values[done] = value
            done += np.uint64(accepted)


@kernel
def _add_sums(states: Words, count: int, block: Array, sums: Array, products: Array) -> None:
    """Draw ``count`` rows, a block for each state, and sum each block while it is in the cache."""
    _, step, width = block.shape
    origin, own_sums, own_products = np.zeros((1, width)), sums.copy(), products.copy()
    for i in range(len(states)):
        rows = min(step, count - i * step)
        values = block.reshape(-1)[: rows * width]
        _fill(values.reshape(1, -1), states[i : i + 1])
        narrow_sums(values.reshape(1, rows, width), origin, own_sums, own_products)
        for j in range(width):
            sums[0, j] += own_sums[0, j]
            for m in range(width):
                products[0, j, m] += own_products[0, j, m]
