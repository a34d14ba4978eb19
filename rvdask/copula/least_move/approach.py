"""Short steps of all the latent rows, towards correlations that no copula has.

`LeastMove` gives most rows one step, which is enough for the errors of chance. But where variables
must follow each other more closely than the copula lets them, every row has far to go, along curves
whose slopes change on the way. So these steps come first, and `LeastMove` starts where they end.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.copula.least_move import LeastMove
from rvdask.copula.least_move.kept_rows import KeptRows, Sums
from rvdask.copula.least_move.row_fit import RowFit
from rvdask.core.arrays import Array
from rvdask.core.layout import Block
from rvdask.core.transform import Measure, Parameters, prefixed, unprefixed

_PREFIX = "approach_"
#: The power and the span of the steps' `Movement`. Of those tried, it took the fewest steps.
_POWER, _SPAN = 0.25, 0.5
#: The kept rows stand for all the others during a few steps. A pass then measures those again.
_STEPS_A_PASS, _MOST_PASSES = 4, 64


@dataclass(frozen=True, eq=False)
class Approach:
    """The steps that bring batches of latent rows within the reach of a `LeastMove`."""

    least_move: LeastMove

    def fit(self, measure: Measure[Sums]) -> tuple[Parameters, Array]:
        """Return the steps, and about how far they change each column's CDF in each batch.

        A batch that they do not bring within reach takes none.
        """
        movement = self.least_move.movement_with(_POWER, _SPAN)
        found: Parameters = {}
        steps, distortion = [], np.zeros((1, 1))
        for _ in range(_MOST_PASSES):
            kept = measure(found)
            assert isinstance(kept, KeptRows)
            rows = movement, kept, self.least_move.n, self.least_move.ddof
            is_far = ~RowFit(*rows).move_all(np.ones(len(kept.latent), bool))
            if not is_far.any():
                return found, distortion
            fit = RowFit(*rows)
            steps += [fit.half_step(is_far) for _ in range(_STEPS_A_PASS)]
            distortion = distortion + fit.distortion() * is_far[:, None]
            own = movement.recorded(len(is_far)) | {"steps": np.stack(steps, axis=1)}
            found = prefixed(_PREFIX, own)
        found[_PREFIX + "steps"][is_far] = distortion[is_far] = 0.0
        return found, distortion

    def move(self, parameters: Parameters, latent: Block) -> None:
        """Move a block of latent values in place."""
        if own := unprefixed(_PREFIX, parameters):
            for multipliers in filter(np.any, own["steps"].swapaxes(0, 1)):
                self.least_move.step(own | {"multipliers": multipliers}, latent)
