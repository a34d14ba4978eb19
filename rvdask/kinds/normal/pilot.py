"""The pilot run that finds in which direction of the raw space a loss is large.

It seeks the greatest loss on a sphere, as the inverse reliability method does: go to the sphere
along the loss's slope, measure the slope there, and repeat. Slopes are averaged over a unit of
distance, so a loss may have kinks and steps. The run has its own fixed seed, and so a job finds
the same direction whatever its seed is.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from rvdask.core.arrays import Array
from rvdask.core.layout import BLOCK_VALUES, Tile
from rvdask.sampling.normal import Normal
from rvdask.sampling.streams import Streams

#: Gives the loss of each of some raw rows.
Loss = Callable[[Array], Array]

_ROUNDS = 6
#: A search ends once a round turns the direction by less than this angle.
_SETTLED = 0.02
#: Up to so many columns a slope is fitted to a cloud of rows. Past it, each column is varied.
_FITTED_COLUMNS = 256
_FEWEST_ROWS, _ROWS_PER_COLUMN = 512, 8
#: A loss that is flat in the middle is looked at over these wider spreads in turn.
_SPREADS = (1.0, 2.0, 4.0)
#: A second direction matters if its cosine with the first is below this, and if it reaches the
#: loss that the first has so much further in.
_APART, _HANDICAP = 0.7, 0.75
#: How far a search is pushed aside, and the cosine above which it has come back.
_NUDGE, _SAME = 0.7, 0.98


def search(loss: Loss, columns: int, radius: float) -> tuple[Array, bool]:
    """Return the direction, or zeros for a constant loss, and whether it is the only one.

    >>> direction, is_single = search(lambda raw: np.exp(raw @ [3.0, 4.0]), 2, 3.0)
    >>> direction.round(2).tolist(), is_single
    ([0.6, 0.8], True)
    >>> search(lambda raw: np.abs(raw[:, 0]), 2, 3.0)[1]
    False
    """
    pilot = _Pilot(loss, _cloud(columns), max(radius, 1.0))
    start = pilot.slope(np.zeros(columns))
    if not start.any():  # The middle of a symmetric loss has no slope, and its sides do.
        start = pilot.slope(pilot.radius * _unit(pilot.cloud[0]))
    if not start.any():
        return start, True
    first = pilot.climb(start)
    # The opposite side may be a tail too, and a nudge leads off the saddle between two tails.
    found = [first, pilot.climb(-first), pilot.climb(_unit(first + _NUDGE * _unit(pilot.cloud[1])))]
    if found[-1] @ first < _SAME:
        found.append(pilot.climb(2 * (found[-1] @ first) * first - found[-1]))
    best = max(found, key=pilot.height)
    best = first if best @ first > _SAME else best
    rivals = (other for other in found if other @ best < _APART)
    return best, all(pilot.height(other) <= pilot.height(best, _HANDICAP) for other in rivals)


@dataclass(frozen=True, eq=False)
class _Pilot:
    loss: Loss
    cloud: Array
    radius: float

    def climb(self, direction: Array) -> Array:
        """Follow the slope from a direction, until it leads straight outwards."""
        for turn in range(_ROUNDS):
            slope = self.slope(self.radius * direction)
            if not slope.any():
                break
            # Later steps go only halfway, or a ridge would be crossed back and forth.
            halfway = turn > 0 and slope @ direction > 0
            direction, last = _unit(direction + slope) if halfway else slope, direction
            if np.linalg.norm(slope - last) < _SETTLED:
                break
        return direction

    def height(self, direction: Array, inset: float = 0.0) -> float:
        """Return the mean loss about a point of the sphere, or about one further in."""
        return float(self.loss((self.radius - inset) * direction + self.cloud).mean())

    def slope(self, centre: Array) -> Array:
        """Return the unit vector along which the loss rises about a point, or zeros."""
        measure = self._fitted_slope if len(centre) <= _FITTED_COLUMNS else self._differences
        slopes = (measure(centre, spread) for spread in _SPREADS)
        return next((_unit(slope) for slope in slopes if slope.any()), np.zeros(len(centre)))

    def _fitted_slope(self, centre: Array, spread: float) -> Array:
        """Regress the loss, or its normal scores if they fit better, as those of a steep one do."""
        losses = self.loss(centre + spread * self.cloud)
        if np.array_equal(losses[: len(losses) // 2], losses[len(losses) // 2 :]):
            return np.zeros(len(centre))
        ordered = np.sort(losses)
        ranks = np.searchsorted(ordered, losses) + np.searchsorted(ordered, losses, "right")
        scores = special.ndtri(ranks / (2 * len(losses)))
        responses = np.column_stack([_unit(y - y.mean()) for y in (losses, scores)])
        slopes, misfits, *_ = np.linalg.lstsq(self.cloud, responses)
        return np.asarray(slopes[:, misfits.argmin()])

    def _differences(self, centre: Array, spread: float) -> Array:
        columns = len(centre)
        step = max(BLOCK_VALUES // columns, 1)
        moves = (
            spread * np.eye(min(step, columns - j), columns, j) for j in range(0, columns, step)
        )
        return np.concatenate([self.loss(centre + m) - self.loss(centre - m) for m in moves])


def _cloud(columns: int) -> Array:
    """Return normal rows and then their negatives, against which a loss's curvature cancels."""
    is_fitted = columns <= _FITTED_COLUMNS
    pairs = max(_FEWEST_ROWS, _ROWS_PER_COLUMN * columns * is_fitted) // 2
    half = np.empty((1, pairs, columns))
    Normal().fill(half, Streams(0, "pilot"), Tile(range(1), range(pairs), 0, 0))
    return np.concatenate([half[0], -half[0]])


def _unit(vector: Array) -> Array:
    scaled = vector / np.abs(vector).max()
    return np.asarray(scaled / np.linalg.norm(scaled))
