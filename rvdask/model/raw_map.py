"""A distribution as a function of standard normal values, and a pilot that explores it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Block, Span, Tile, cached_rows
from rvdask.core.target import MAX_COMPONENTS
from rvdask.core.transform import Parameters, Transform
from rvdask.model.functions import Call
from rvdask.sampling.normal import Normal
from rvdask.sampling.streams import Streams
from rvdask.sampling.tails.modes import unit
from rvdask.sampling.tails.pilot import Pilot
from rvdask.sampling.tails.source import StudentAxis


@dataclass(frozen=True, eq=False)
class RawMap:
    """What takes raw rows of unit covariance, normal or t, to the rows of a distribution.

    Attributes
    ----------
    image
        Takes rows of ``width`` raw values, which it may change, to flat rows.
    leading
        How many of the first raw columns a pilot is to adapt. The others are noise to it.
    """

    image: Callable[[Array], Array]
    width: int
    row_shape: tuple[int, ...]
    leading: int
    df: float | None = None

    @classmethod
    def of_transform(
        cls, transform: Transform[Any], width: int, row_shape: tuple[int, ...], df: float | None
    ) -> RawMap:
        """Return the map that an inexact transform applies."""
        image = _Applied(transform, transform.plain_parameters(), int(np.prod(row_shape)))
        return cls(image, width, row_shape, width, df)

    def __call__(self, raw: Array) -> Array:
        return self.image(raw).reshape(len(raw), *self.row_shape)

    def student(self, axis: Array | None = None) -> StudentAxis | None:
        """Return what makes its raw rows from normal ones, if those are a t's."""
        return (
            None if self.df is None else StudentAxis(self.df, np.ones(1) if axis is None else axis)
        )


@dataclass(frozen=True, eq=False)
class _Applied:
    transform: Transform[Any]
    parameters: Parameters
    width: int

    def __call__(self, raw: Array) -> Array:
        out, span = np.empty((1, len(raw), self.width)), Span(range(1), range(len(raw)))
        self.transform.apply(self.parameters, Block(span, np.ascontiguousarray(raw[None])), out)
        return np.asarray(out[0])


@dataclass(frozen=True, eq=False)
class PilotRows:
    """Makes the raw rows that a pilot's rows stand for, by adding the columns that it leaves."""

    raw_map: RawMap
    student: StudentAxis | None
    streams: Streams

    @property
    def width(self) -> int:
        """The columns that the pilot adapts."""
        return min(self.raw_map.leading + (self.student is not None), MAX_COMPONENTS - 1)

    def calls(self, rows: Array, first: int | None, name: str) -> Iterator[Call]:
        """Yield the distribution's rows for a pilot's, in blocks that a message calls ``name``."""
        step = max(cached_rows(self.raw_map.width), 32)
        for start in range(0, len(rows), step):
            raw = self.raw(rows[start : start + step], None if first is None else first + start)
            yield Call(self.raw_map(raw), partial(_named, name), is_far=True)

    def raw(self, rows: Array, first: int | None) -> Array:
        """Return raw rows. ``first`` numbers the first, or is None to give all the same noise."""
        others = self.raw_map.width + (self.student is not None) - self.width
        noise = np.empty((1, 1 if first is None else len(rows), others))
        if others:
            index = 0 if first is None else first + 1
            Normal().fill(noise, self.streams, Tile(range(1), range(noise.shape[1]), 0, index))
        normal = np.hstack([rows, np.broadcast_to(noise[0], (len(rows), others))])
        return normal if self.student is None else self.student.apply(normal)[0]


def _named(name: str, _: range) -> str:
    return name


#: Gives the outputs of a pilot's rows, as `PilotRows.raw` takes them.
RunRows = Callable[[PilotRows, Array, int | None], Array]


def start_pilot(
    raw_map: RawMap, run: RunRows, streams: Streams, budget: int
) -> tuple[Pilot, StudentAxis | None]:
    """Return a pilot that has looked around, and for a t the axis that its rows are given by.

    That axis follows the first output's slope, so that a linear loss has a tail in one column.
    """

    def pilot_of(rows: PilotRows) -> Pilot:
        def evaluate(values: Array, are_compared: bool) -> Array:
            return run(rows, values, None if are_compared else pilot.calls)

        pilot = Pilot(evaluate, rows.width, streams, budget)
        return pilot

    student, calls = None, 0
    if raw_map.df is not None:
        normal = pilot_of(PilotRows(replace(raw_map, df=None), None, streams))
        found = normal.slopes(0, 1.0, budget // 4).at(np.sin(1.0 + np.arange(normal.width)) / 64)
        student, calls = raw_map.student(found and unit(found[1])), normal.calls
    pilot = pilot_of(PilotRows(raw_map, student, streams))
    pilot.calls = calls
    pilot.look_around()
    return pilot, student
