"""The single random values that the simplex kernels are made of."""

import math

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.jit import inline, kernel
from rvdask.sampling.streams import State, next_bits, next_uniform

#: The exponential ziggurat of Marsaglia and Tsang (2000), with a layer for each value of the 11
#: bits that a float leaves over. With the tail starting at this point, the top layer just fits.
_LAYERS, _TAIL = 2048, 10.022897068405044


def _ziggurat_edges() -> Array:
    """Return the widths of layers of equal area under ``exp(-x)``, from the base up, and 0."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    edges = [_TAIL + 1, _TAIL]
    while len(edges) < _LAYERS:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_EDGES = _ziggurat_edges()
_WIDTH = _EDGES * 2.0**-53
_HEIGHT = np.exp(-_EDGES)


@inline
def _in_layer(bits: np.uint64) -> tuple[float, np.uint64]:
    layer = bits & np.uint64(_LAYERS - 1)
    return float(np.int64(bits >> np.uint64(11)) * _WIDTH[layer]), layer


@inline
def exponential_of(bits: np.uint64, state: State) -> tuple[float, State]:
    """Turn 64 random bits into an Exp(1) value, which seldom takes more from ``state``."""
    value, layer = _in_layer(bits)
    if value >= _EDGES[layer + np.uint64(1)]:  # One draw in 300. Inlined, it would slow the rest.
        value, state = _settle(value, layer, state)
    return value, state


@kernel
def _settle(value: float, layer: np.uint64, state: State) -> tuple[float, State]:
    """Keep a value that lies at the ragged end of its layer, or draw another."""
    passed = 0.0
    while value >= _EDGES[layer + np.uint64(1)]:
        share, state = next_uniform(state)
        floor, ceiling = _HEIGHT[layer], _HEIGHT[layer + np.uint64(1)]
        if layer == 0:  # The tail is the whole density again, further out.
            passed += _TAIL
        elif (ceiling - floor) * share + floor < math.exp(-value):
            break
        bits, state = next_bits(state)
        value, layer = _in_layer(bits)
    return passed + value, state


@kernel
def next_erlang(order: int, state: State) -> tuple[float, State]:
    """Return the sum of ``order`` Exp(1) values, and the next state."""
    total = 0.0
    for _ in range(order):
        bits, state = next_bits(state)
        value, state = exponential_of(bits, state)
        total += value
    return total, state


@inline
def next_cut_normal(low: float, high: float, state: State) -> tuple[float, State]:
    """Return an N(0, 1) value cut to [low, high], by rejecting uniform proposals."""
    while True:
        place, state = next_uniform(state)
        share, state = next_uniform(state)
        value = low + (high - low) * place
        # Two bounds on exp(-drop) settle nearly every proposal without it.
        drop = value * value / 2
        if share * (1 + drop * (1 + drop * (0.5 + drop * (1 / 6)))) < 1 and (
            share < 1 - drop or share < math.exp(-drop)
        ):
            break
    return value, state


@inline
def next_index(count: int, state: State) -> tuple[int, State]:
    """Return one of 0 to ``count - 1``, each as likely, and the next state."""
    share, state = next_uniform(state)
    return int(share * count), state
