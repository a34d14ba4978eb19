"""Gamma values inside a kernel: NumPy's ``standard_gamma`` stream, for a shape above 1."""

import math

from rvdask.core.jit import inline
from rvdask.sampling.normal import next_normal
from rvdask.sampling.streams import State, next_uniform


@inline
def next_gamma(shape: float, state: State) -> tuple[float, State]:
    """Return a gamma value for a shape of 1 or more (Marsaglia and Tsang), and the next state."""
    centre = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * centre)
    while True:
        z, state = next_normal(state)
        root = 1.0 + spread * z
        if root <= 0.0:
            continue
        cube, square = root * root * root, z * z
        share, state = next_uniform(state)
        if share < 1.0 - 0.0331 * square * square:
            break
        if math.log(share) < 0.5 * square + centre * (1.0 - cube + math.log(cube)):
            break
    return centre * cube, state
