"""The directions in which a loss is large, found by following its slopes from several starts.

This is the first-order reliability method. Its slopes cost a call for each column at most, which
is what lets it find a few directions among a thousand.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rvdask.core.arrays import Array

#: Gives the loss of each of some rows, or minus infinity where it has none.
Loss = Callable[[Array], Array]

#: The distances from the middle at which a direction is tried.
RADII = np.arange(0, 8.5, 0.5)
#: The step of a finite difference. It is long enough for a model that computes in float32.
_STEP = 2.0**-6
#: The most columns that are varied one by one. More are first varied in groups.
_UNGROUPED = 32
#: The most slopes that one start takes, and the cosine at which two directions are the same.
_TURNS, _SAME = 4, 0.98
#: How far below the tangent planes, in sds of the loss, a row must be for its slope to be taken.
_WALL = 0.5
#: The search ends after this many starts in a row that find nothing new.
_MISSES = 3
#: The most modes for each column, and in all. A smooth ring of modes would have no end.
_MODES_PER_COLUMN, _MOST_MODES = 3, 512


@dataclass(frozen=True, eq=False)
class Mode:
    """A unit vector, and the greatest loss up to each of `RADII` along it."""

    direction: Array
    profile: Array

    def radius(self, level: float) -> float:
        """Return how far out the loss passes a level, or infinity if it never does."""
        j = int(np.searchsorted(self.profile, level, "right"))
        if j in (0, len(RADII)):
            return math.inf if j else 0.0
        low, high = self.profile[j - 1 : j + 1]
        along = (level - low) / (high - low) if math.isfinite(low) else 1.0
        return float(RADII[j - 1] + along * (RADII[j] - RADII[j - 1]))


@dataclass(eq=False)
class Slopes:
    """Measures a loss's slopes, within a budget of calls, and remembers them."""

    loss: Loss
    budget: int
    found: list[Array] = field(default_factory=list)

    def at(self, point: Array) -> tuple[float, Array] | None:
        """Return the loss at a point and its gradient, unless that is zero or costs too much."""
        columns, size = np.arange(len(point)), math.isqrt(len(point))
        if len(point) > _UNGROUPED:  # Most columns of a wide row often have no effect at all.
            moves = (columns // size == np.arange(-(-len(point) // size))[:, None]) * np.sin(
                1.0 + columns
            )
            if (grouped := self._differences(point, moves)) is None:
                return None
            columns = columns[grouped[1][columns // size] != 0]
        if len(columns) >= self.budget:
            return None
        moves = np.zeros((len(columns), len(point)))
        moves[np.arange(len(columns)), columns] = 1.0
        if not len(columns) or (single := self._differences(point, moves)) is None:
            return None
        gradient = np.zeros(len(point))
        gradient[columns] = single[1]
        if not gradient.any():
            return None
        self.found.append(gradient)
        return single[0], gradient

    def along(self, direction: Array) -> Array | None:
        """Return the loss at each of `RADII`."""
        return self._spend(np.outer(RADII, direction))

    def _differences(self, point: Array, moves: Array) -> tuple[float, Array] | None:
        losses = self._spend(np.vstack([point, point + _STEP * moves]))
        if losses is None or not np.isfinite(losses).all():
            return None
        return float(losses[0]), (losses[1:] - losses[0]) / _STEP

    def _spend(self, rows: Array) -> Array | None:
        if len(rows) > self.budget:
            return None
        self.budget -= len(rows)
        return self.loss(rows)


def find_modes(
    slopes: Slopes, rows: Array, losses: Array, radius_of: Callable[[Mode], float]
) -> list[Mode]:
    """Return the distinct directions that some starts lead to.

    The first start is near the middle. Each later one is that of the ``rows`` whose loss is
    furthest above all the tangent planes so far, and so must belong to another mode if the loss
    is the greatest of several. ``radius_of`` tells where along a direction the tail starts.
    """
    modes: list[Mode] = []
    unexplained, misses = np.full(len(rows), np.inf), 0
    is_start = losses > np.quantile(losses.clip(min=np.finfo(float).min / 4), 0.25)
    is_high, sizes = is_start.copy(), np.linalg.norm(rows, axis=1)
    start = rows[0] / (10 * sizes[0])

    def tangent(point: Array) -> tuple[float, Array] | None:
        if (found := slopes.at(point)) is not None:
            plane = found[0] + rows @ found[1] - point @ found[1]
            excess = losses - plane - 1e-6 * np.linalg.norm(found[1])
            np.minimum(unexplained, excess, out=unexplained)
        return found

    while misses < _MISSES and len(modes) < min(_MODES_PER_COLUMN * len(start) + 2, _MOST_MODES):
        mode = _climb(start, tangent, slopes, radius_of, modes)
        modes, misses = (modes, misses + 1) if mode is None else ([*modes, mode], 0)
        is_start &= unexplained > 0
        if not is_start.any():
            break
        merits = np.where(np.isfinite(unexplained), unexplained / sizes, losses)
        i = int(np.where(is_start, merits, -np.inf).argmax())
        start, is_start[i] = rows[i], False
    # A tail's walls lie where the loss falls below the planes, and their slopes matter too.
    for i in np.argsort(np.where(np.isfinite(unexplained), unexplained / sizes, 0.0))[:2]:
        if is_high.any() and unexplained[i] < -_WALL * np.std(losses[is_high]):
            slopes.at(rows[i] * np.sqrt(len(start)) / sizes[i])
    return modes


def _climb(
    point: Array,
    tangent: Callable[[Array], tuple[float, Array] | None],
    slopes: Slopes,
    radius_of: Callable[[Mode], float],
    known: list[Mode],
) -> Mode | None:
    """Follow the slope until it leads straight outwards. Return None unless the mode is new."""
    mode = None
    for turn in range(_TURNS):
        # A loss may level off far out, as a capped one does.
        if (found := tangent(point) or tangent(point := point / 2)) is None:
            break
        value, gradient = found
        direction = unit(gradient)
        cosine = -1.0 if mode is None else direction @ mode.direction
        if mode and turn > 1 and 0 < cosine < _SAME:  # Or a ridge is crossed back and forth.
            direction = unit(direction + mode.direction)
        if any(direction @ other.direction > _SAME for other in known):
            return None
        if (line := slopes.along(direction)) is None:
            break
        mode = Mode(direction, np.maximum.accumulate(line))
        radius = min(max(radius_of(mode), 1.0), RADII[-1])
        j = int(np.searchsorted(RADII, radius))
        predicted = value + gradient @ (RADII[j] * direction - point)
        if cosine > _SAME or abs(line[j] - predicted) < 1e-3 * (gradient @ direction):
            break
        point = radius * direction
    return mode if mode and math.isfinite(radius_of(mode)) else None


def unit(vector: Array) -> Array:
    """Return a vector scaled to length 1, even if its squares would underflow."""
    scaled = vector / np.abs(vector).max()
    return np.asarray(scaled / np.linalg.norm(scaled))
