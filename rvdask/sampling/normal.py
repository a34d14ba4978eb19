"""Pseudo-random normal values: NumPy's ``standard_normal`` stream, several times as fast."""

import math
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import SMALL, inline, kernel
from rvdask.core.layout import Tile
from rvdask.sampling.source import Source
from rvdask.sampling.streams import Purpose, State, Streams, Words, load, next_bits, next_uniform

#: The streams that NumPy can seed in the time that it takes to draw a small sample.
_FEW_STREAMS = 16

_TAIL = 3.6541528853610088
_INVERSE_TAIL = 0.27366123732975828

_LAYERS = np.loadtxt((files(__package__) / "ziggurat.txt").read_text().splitlines())
# Nine bits pick a layer and a sign at once, which avoids a branch.
_INNER = np.tile(_LAYERS[:, 0].astype(np.int64), 2)
_WIDTH = np.concatenate([_LAYERS[:, 1], -_LAYERS[:, 1]])
_HEIGHT = _LAYERS[:, 2].copy()


@dataclass(frozen=True)
class Normal(Source):
    """Independent N(0, 1) values, filled row by row from each block's own stream."""

    purpose: Purpose = Purpose.NORMAL

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        # Only a first block can be the whole of a small sample. Both ways give the same bits.
        if block.group == block.index == 0 and out.size <= SMALL and len(out) <= _FEW_STREAMS:
            for batch, values in zip(block.batches, out, strict=True):
                streams.generator(self.purpose, batch).standard_normal(out=values)
            return
        states = streams.states(self.purpose, block.batches, block.index)
        _fill(out.reshape(len(out), -1), states)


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
