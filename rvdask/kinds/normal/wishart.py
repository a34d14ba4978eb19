"""The mean and the scatter of normal rows, drawn without drawing the rows."""

import math
from collections.abc import Sequence

import numpy as np

from rvdask.core.arrays import Array, Indices
from rvdask.core.jit import inline, kernel
from rvdask.sampling.normal import next_normal
from rvdask.sampling.streams import State, Words, load, next_uniform


def draw_statistics(counts: Sequence[int], width: int, states: Words) -> Array:
    """Return the sufficient statistics of some sets of N(0, I) rows, one below the other.

    First comes each set's Bartlett factor: ``min(count - 1, width)`` upper triangular rows A, for
    which ``A.T @ A`` is its scatter. Then comes each set's mean, times the root of its count.
    """
    out = np.zeros((sum(min(count, width + 1) for count in counts), width))
    _fill_statistics(out, np.array(counts, np.int64), states)
    return out


@kernel
def _fill_statistics(out: Array, counts: Indices, states: Words) -> None:
    state, width, row = load(states, 0), out.shape[1], 0
    for count in counts:
        for i in range(min(count - 1, width)):
            out[row, i], state = _next_chi(count - 1 - i, state)
            state = _fill_normal(out[row, i + 1 :], state)
            row += 1
    for i in range(row, len(out)):
        state = _fill_normal(out[i], state)


@kernel
def _fill_normal(out: Array, state: State) -> State:
    for i in range(len(out)):
        out[i], state = next_normal(state)
    return state


@inline
def _next_chi(df: int, state: State) -> tuple[float, State]:
    """Return the root of a chi-squared value (Marsaglia and Tsang), and the next state.

    The test of acceptance is arranged to keep its digits up to ``df = 2**53``. That of
    `next_gamma`, which follows NumPy's, has lost them all by then.
    """
    centre = df / 2.0 - 1.0 / 3.0
    while True:
        z, state = next_normal(state)
        if df == 1:
            return abs(z), state
        step = z / math.sqrt(9.0 * centre)
        if step > -1.0:
            share, state = next_uniform(state)
            excess = 3.0 * (math.log1p(step) - step) - step * step * (3.0 + step)
            if math.log(share) < 0.5 * z * z + centre * excess:
                return math.sqrt(2.0 * centre * (1.0 + step)) * (1.0 + step), state
