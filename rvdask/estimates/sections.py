"""What is kept of the outputs of some rows: every value, or a sketch of their distribution.

All arrays hold all the outputs at once, along their first axis.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.survival import Survival
from rvdask.estimates.powers import Powers

#: The most rows, and the most values, that are all kept, so that quantiles are exact.
_EXACT_ROWS, _EXACT_VALUES = 2**20, 20_000_000
#: The knots of all the sketches together, and the least and the most of each.
_ALL_KNOTS, _KNOTS = 6_000_000, (48, 4_000)
#: With fewer rows than this to a knot, a sketch would cost more than the values.
_ROWS_PER_KNOT = 16
#: The most knots on each side of a level that is asked for.
_APPROACHES = 300
#: The least share of the weight that a knot leaves beyond it, if the rows are weighted.
_LEAST_SHARE = 1e-13
#: The values that are worked on at once, which stay in a core's cache.
_BAND_VALUES = 2**16


@dataclass(frozen=True, eq=False)
class Kept:
    """Runs of values, each shaped (outputs, rows), with their weights."""

    runs: Sequence[tuple[Array, Array | None]]

    def take(self, outputs: slice) -> Kept:
        return Kept([(values[outputs], weights) for values, weights in self.runs])

    def joined(self) -> tuple[Array, Array | None]:
        """Return a copy of all the values, and their weights."""
        weights = [weights for _, weights in self.runs if weights is not None]
        values = np.concatenate([values for values, _ in self.runs], axis=1)
        return values, np.concatenate(weights) if weights else None


@dataclass(frozen=True, eq=False)
class Sketch:
    """The distribution under the weights and then, if there are any, under their squares."""

    survivals: Sequence[Survival]

    def take(self, outputs: slice) -> Sketch:
        return Sketch([survival.take(outputs) for survival in self.survivals])


@dataclass(frozen=True, eq=False)
class Section:
    """The outputs of some rows that belong together."""

    powers: Powers
    values: Kept | Sketch

    def take(self, outputs: slice) -> Section:
        return Section(self.powers.take(outputs), self.values.take(outputs))


@dataclass(frozen=True, eq=False)
class Resolution:
    """How much is kept of the ``width`` outputs of ``count`` rows, for some figures."""

    levels: tuple[float, ...]
    thresholds: tuple[float, ...]
    count: int
    width: int = 1
    sections: int = 1

    @property
    def is_exact(self) -> bool:
        return self.count <= _EXACT_ROWS and self.count * self.width <= _EXACT_VALUES

    @property
    def knots(self) -> int:
        """About how many knots a sketch has for each output."""
        wanted = min(_ALL_KNOTS // self.width, self.count // _ROWS_PER_KNOT) // self.sections
        return int(np.clip(wanted, *_KNOTS))

    def section(self, values: Array, weights: Array | None) -> Section:
        """Return the section of values shaped (outputs, rows)."""
        powers = [Powers.of(values[band], weights) for band in bands(*values.shape)]
        return self.applied(Section(Powers.side_by_side(powers), Kept([(values, weights)])))

    def applied(self, section: Section) -> Section:
        """Return a section as a sketch, unless there is room to keep every value."""
        if self.is_exact or isinstance(section.values, Sketch):
            return section
        own = bands(self.width, section.powers.count)
        parts = [self._sketch(*section.values.take(band).joined()) for band in own]
        survivals = [Survival.stack(each) for each in zip(*parts, strict=True)]
        return Section(section.powers, Sketch(survivals))

    def merged(self, first: Section, second: Section) -> Section:
        ours, theirs = (self.applied(section).values for section in (first, second))
        powers = first.powers.merge(second.powers)
        if isinstance(ours, Kept) and isinstance(theirs, Kept):
            return Section(powers, Kept([*ours.runs, *theirs.runs]))
        assert isinstance(ours, Sketch)
        assert isinstance(theirs, Sketch)
        merged = list(map(Survival.merge, ours.survivals, theirs.survivals))
        first_kept = merged[0].thinned(self._shares(len(merged) > 1), self.thresholds, self.knots)
        others = [survival.at(first_kept.knots) for survival in merged[1:]]
        return Section(powers, Sketch([first_kept, *others]))

    def _sketch(self, values: Array, weights: Array | None) -> list[Survival]:
        values, ordered = in_order(values, weights)
        knots = Survival.knots_of_sorted(
            values, ordered, self._shares(weights is not None), self.thresholds, self.knots
        )
        every = [None] if ordered is None else [ordered, ordered**2]
        return [Survival.of_sorted(values, each, knots) for each in every]

    def _shares(self, is_weighted: bool) -> Array:
        return knot_shares(self.levels, self.knots, _LEAST_SHARE if is_weighted else 1 / self.count)


@cache
def knot_shares(levels: tuple[float, ...], knots: int, least: float) -> Array:
    """Return the shares of the weight that lie above some knots.

    The knots close in on each end, and on each level, in equal ratios. So a quantile is resolved
    as finely far into a tail as near the median.
    """
    each = min(knots // (3 * len(levels)), _APPROACHES) if levels else 0
    ends = np.geomspace(0.5, least, knots // 2 - each * len(levels))
    steps = np.geomspace(0.8, max(1 / (each**2 + 1) ** 1.2, least), each)
    near = [1 - level + min(level, 1 - level) * np.append(steps, -steps) for level in levels]
    return np.sort(np.concatenate([ends, 1 - ends, *near]))[::-1]


def in_order(values: Array, weights: Array | None) -> tuple[Array, Array | None]:
    """Return each output's values in order, with their weights. The values may be changed."""
    if weights is None:
        values.sort(axis=1)
        return values, None
    order = np.argsort(values, axis=1, kind="stable")  # Ties are then summed in one order.
    return np.take_along_axis(values, order, axis=1), weights[order]


def bands(width: int, size: int, most: int = _BAND_VALUES) -> Iterator[slice]:
    """Yield runs of outputs that hold about ``most`` values, if each has ``size``."""
    step = max(most // size, 1)
    return (slice(start, start + step) for start in range(0, width, step))
