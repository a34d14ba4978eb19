"""The multivariate t: normal rows, each divided by the root of its own chi-squared value."""

import math
from dataclasses import dataclass

from rvdask.core.arrays import Array
from rvdask.core.jit import inline, kernel
from rvdask.core.layout import Tile
from rvdask.samplers.normal import next_normal
from rvdask.samplers.source import Source
from rvdask.samplers.streams import Purpose, State, Streams, Words, load, next_uniform


@dataclass(frozen=True)
class Student(Source):
    """Rows of the multivariate t with unit covariance, which needs ``df > 2``.

    If the normal rows come in mirrored pairs, each pair shares a radius and so stays mirrored.
    """

    normal: Source
    df: float
    paired: bool = False

    def fill(self, out: Array, streams: Streams, block: Tile) -> None:
        self.normal.fill(out, streams, block)
        states = streams.states(Purpose.RADIUS, block.batches, block.index)
        _scale_rows(out, states, self.df / 2, self.paired)


@inline
def _next_gamma(state: State, shape: float) -> tuple[float, State]:
    """Return ``Generator.standard_gamma(shape)`` for a shape above 1 (Marsaglia and Tsang)."""
    centre = shape - 1.0 / 3.0
    spread = 1.0 / math.sqrt(9.0 * centre)
    while True:
        z, state = next_normal(state)
        cube = 1.0 + spread * z
        if cube <= 0.0:
            continue
        cube = cube * cube * cube
        share, state = next_uniform(state)
        if share < 1.0 - 0.0331 * (z * z) * (z * z):
            break
        if math.log(share) < 0.5 * z * z + centre * (1.0 - cube + math.log(cube)):
            break
    return centre * cube, state


@kernel
def _scale_rows(rows: Array, states: Words, shape: float, paired: bool) -> None:
    for batch in range(rows.shape[0]):
        state, factor = load(states, batch), 1.0
        for i in range(rows.shape[1]):
            if not (paired and i % 2):
                gamma, state = _next_gamma(state, shape)
                factor = math.sqrt((shape - 1.0) / gamma)
            for j in range(rows.shape[2]):
                rows[batch, i, j] *= factor
