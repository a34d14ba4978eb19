"""The distribution of paths: some entries are judged together, and every step by itself."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, Indices, reciprocal
from rvdask.core.summary import Mergeable
from rvdask.kinds.paths.process import Process
from rvdask.model.reference import Check, Elliptical, Traces
from rvdask.model.reference.rows import RowBatch
from rvdask.model.reference.whitening import Whitener

#: The page draws so many paths, of so many variables, at so many times.
_DRAWN_PATHS, _DRAWN_COMPONENTS, _DRAWN_TIMES = 12, 4, 400
#: A step is not tested if storing its ends can move it by more than this share of its sd.
_COARSEST = 1e-3


@dataclass(frozen=True, eq=False)
class Innovations:
    """What is kept of the innovations of some paths, which are independent standard normals.

    Attributes
    ----------
    sums, squares
        Over the paths, for each step and free variable.
    lagged
        The sum of the products of each innovation and the next.
    largest
        The size of the largest innovation, its path and its step.
    drawn
        The first few paths, shaped (paths, times, variables).
    """

    sums: Array
    squares: Array
    lagged: float
    largest: tuple[float, int, int]
    drawn: Array

    def merge(self, other: Self) -> Innovations:
        return Innovations(
            self.sums + other.sums,
            self.squares + other.squares,
            self.lagged + other.lagged,
            max(self.largest, other.largest),
            np.concatenate([self.drawn, other.drawn]),
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PathReference(Elliptical):
    """A process, whose ``components`` have the target's ``unit_mean`` and ``unit_cov``."""

    process: Process
    components: tuple[str, ...]
    unit_mean: Array
    unit_cov: Array

    @property
    def description(self) -> str:
        return f"{super().description}, {self.process.description}"

    @cached_property
    def drawn(self) -> tuple[Indices, Indices]:
        """The times and the variables that the page draws. Those that vary come first."""
        count = len(self.process.times)
        times = np.linspace(0, count - 1, min(count, _DRAWN_TIMES)).round().astype(np.intp)
        return times, np.argsort(np.diag(self.unit_cov) == 0, kind="stable")[:_DRAWN_COMPONENTS]

    def guaranteed_values(self, rows: RowBatch, values: Array) -> Array:
        return rows.picked(None)

    def examine_whole(self, rows: RowBatch) -> Innovations:
        process, tested = self.process, self._tested
        paths = rows.picked(None).reshape(len(rows.values), len(process.times), -1)
        moves = paths - np.outer(process.drift, self.unit_mean)
        moves[:, 1:] -= (1 - process.decays[1:, None]) * moves[:, :-1]
        white = self._unit_whitener.whiten(moves[:, tested]) / process.shocks[tested, None]
        sizes = np.abs(white).max(axis=2, initial=0)
        row, step = np.unravel_index(sizes.argmax(), sizes.shape) if sizes.size else (0, 0)
        times, components = self.drawn
        return Innovations(
            sums=white.sum(axis=0),
            squares=np.einsum("ptc,ptc->tc", white, white),
            lagged=float(np.einsum("ptc,ptc->", white[:, 1:], white[:, :-1])),
            largest=(float(sizes.max(initial=0)), rows.first + int(row), int(step)),
            drawn=paths[: max(_DRAWN_PATHS - rows.first, 0), times[:, None], components],
        )

    def whole_checks(self, found: Mergeable, count: float) -> list[Check]:
        assert isinstance(found, Innovations)
        if not (self.is_normal and found.sums.size):
            return []
        means, squares = found.sums / self.count, found.squares / self.count
        of_means = 2 * special.ndtr(-np.abs(means) * math.sqrt(count))
        tails = special.chdtr(count, count * squares), special.chdtrc(count, count * squares)
        size, row, step = found.largest
        checks = [
            self._worst("step means", "mean", of_means),
            self._worst("step variances", "variance", 2 * np.minimum(*tails)),
            Check(
                "largest step",
                min(2 * float(special.ndtr(-size)) * self.count * means.size, 1.0),
                f"path {row:,} jumps by {size:.3g} sd at time {self._time(step)}",
            ),
        ]
        if pairs := means[1:].size:
            corr = found.lagged / (self.count * pairs)
            pvalue = 2 * float(special.ndtr(-abs(corr) * math.sqrt(count * pairs)))
            checks.append(Check("memory", pvalue, f"successive steps correlate by {corr:.2g}"))
        return checks

    def traces(self, found: Mergeable) -> list[Traces]:
        assert isinstance(found, Innovations)
        process, (at, components) = self.process, self.drawn
        if len(at) < 2:
            return []
        return [
            Traces(
                name=self.components[j],
                times=process.times[at],
                values=values,
                mean=process.drift[at] * self.unit_mean[j],
                sd=np.sqrt(process.variances[at] * self.unit_cov[j, j]),
            )
            for j, values in zip(components, found.drawn.T, strict=True)
        ]

    def _worst(self, name: str, moment: str, pvalues: Array) -> Check:
        step, free = np.unravel_index(pvalues.argmin(), pvalues.shape)
        component = self.components[self._unit_whitener.free[free]]
        problem = (
            f"the {moment} of {component}'s step to time {self._time(int(step))} is too far off"
        )
        return Check(name, min(float(pvalues.min()) * pvalues.size, 1.0), problem)

    def _time(self, step: int) -> str:
        return f"{self.process.times[self._tested[step]]:.10g}"

    @cached_property
    def _step_rounding(self) -> Array:
        """The most that storing the values moves each innovation, in its sd."""
        process = self.process
        offset = (np.abs(self.unit_mean) * reciprocal(np.sqrt(np.diag(self.unit_cov)))).max()
        sizes = offset * np.abs(process.drift) + np.sqrt(process.variances)
        return np.asarray(float(np.finfo(self.dtype).eps) * sizes * reciprocal(process.shocks))

    @cached_property
    def _tested(self) -> Indices:
        return np.flatnonzero((self.process.shocks > 0) & (self._step_rounding <= _COARSEST))

    @cached_property
    def _unit_whitener(self) -> Whitener:
        rounding = float(self._step_rounding[self._tested].max(initial=0))
        # The steps of all times are pooled, so rounding shows sooner than in one time's values.
        floor = self.thinnest(rounding, self.count * len(self._tested))
        return Whitener.of(np.zeros(len(self.unit_mean)), self.unit_cov, floor)
