"""Which figures are asked for, and those figures of each output that a pass has tallied."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.estimates.independence import Independence
from rvdask.estimates.intervals import FEWEST_ROWS, Interval, ModelOutput
from rvdask.estimates.result import Estimate, Histogram
from rvdask.estimates.tally import EXACT_ROWS, Resolution, Tally
from rvdask.options import Options

_BINS = 60
#: The histogram leaves out this share at each end, unless a figure lies further out.
_HIDDEN = 5e-4


@dataclass(frozen=True)
class Asked:
    """The figures that are wanted beside the mean and the sd, and how precisely."""

    quantiles: tuple[float, ...]
    shortfall: tuple[float, ...]
    above: tuple[float, ...]
    confidence: float
    rtol: float | None = None
    atol: float | None = None

    @classmethod
    def of(cls, options: Options) -> Asked:
        levels = options.quantiles or (), options.shortfall or (), options.above or ()
        return cls(*levels, options.confidence, options.rtol, options.atol)

    @property
    def levels(self) -> tuple[float, ...]:
        return (*self.quantiles, *self.shortfall)

    @property
    def has_tolerance(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def resolution(self, count: int) -> Resolution:
        """Return how much of the outputs of ``count`` rows is kept."""
        return Resolution(count <= EXACT_ROWS, self.levels, self.above)

    def is_met(self, found: Estimate) -> bool:
        """Tell whether each figure that was asked for, or else the mean, is precise enough."""
        if not self.has_tolerance:
            return True
        figures = [*found.quantiles.values(), *found.shortfall.values(), *found.above.values()]
        return all(
            (each.high - each.low) / 2 <= (self.atol or 0) + (self.rtol or 0) * abs(each.value)
            for each in figures or [found.mean]
        )


def estimates_of(tally: Tally, known: Independence, asked: Asked) -> dict[Any, Estimate]:
    """Return the figures of each output, by its name."""
    return {
        name: _estimate(name, ModelOutput([*sections.values()], known, asked.confidence), asked)
        for name, sections in tally.sections.items()
    }


def _estimate(name: Any, output: ModelOutput, asked: Asked) -> Estimate:
    if not output.pooled.weight:
        raise InputError("The weights are all zero. Give some rows a weight.")
    quantiles = {p: output.quantile(p) for p in asked.quantiles}
    shortfall = {p: output.shortfall(p) for p in asked.shortfall}
    above = {threshold: output.above(threshold) for threshold in asked.above}
    remarks = output.independence.remark, *_unresolved(output, quantiles | shortfall, above)
    marked = [figure.value for figure in (*quantiles.values(), *shortfall.values())]
    return Estimate(
        mean=output.mean,
        sd=output.sd,
        quantiles=quantiles,
        shortfall=shortfall,
        above=above,
        confidence=asked.confidence,
        count=output.pooled.moments.count,
        calls=output.pooled.moments.count,
        remarks=tuple(filter(None, remarks)),
        _name=None if name is None else str(name),
        _errors_from=output.independence.description,
        _histogram=_histogram(output, [*marked, *above]),
    )


def _unresolved(
    output: ModelOutput, by_level: Mapping[float, Interval], above: Mapping[float, Interval]
) -> Iterator[str]:
    """Say why single figures have no standard error."""
    remedy = "Raise max_calls." if output.independence.design else _MORE_ROWS
    if output.may_hide_a_value:
        yield (
            "Every row gave the same output. Any other one has a chance below "
            f"{output.never_or_always(0.0).high:.2g}, and may "
            f"have been missed. {remedy}"
        )
    for level in by_level:
        if output.rows_beyond(level) < FEWEST_ROWS:
            yield (
                f"Fewer than {FEWEST_ROWS} rows lie beyond the level {level}, too few for a "
                f"standard error or a reliable value. {remedy}"
            )
    for threshold, chance in above.items():
        if math.isnan(chance.se) and chance.value in (0.0, 1.0):
            which = "Every" if chance.value else "No"
            known = "unresolved" if math.isnan(chance.high) else "only bounded"
            yield f"{which} row is above {threshold:g}, so that chance is {known}. {remedy}"


_MORE_ROWS = "Draw more rows, or give a Distribution, whose rows are aimed there."


def _histogram(output: ModelOutput, marked: list[float]) -> Histogram:
    survival = output.pooled.survival
    shown = np.clip(
        [*marked, *map(survival.quantile, (_HIDDEN, 1 - _HIDDEN))], *survival.knots[[0, -1]]
    )
    low, high = shown.min(), shown.max()
    margin = (high - low) / _BINS if high - low > 1e-9 * abs(high) else max(abs(high), 1.0) / 2
    edges = np.linspace(low - margin / 2, high + margin / 2, _BINS + 2)
    return Histogram(edges, -np.diff(survival.at(edges).above) / survival.weight)
