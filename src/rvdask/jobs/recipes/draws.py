"""The Draws options, resolved into a source of raw N(0, I) rows."""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, suggestion, warn
from rvdask.core.layout import Tile
from rvdask.jobs.options import Options
from rvdask.samplers.normal import Normal
from rvdask.samplers.registry import OWN_OPTIONS, POINT_SETS, point_set
from rvdask.samplers.signs import Antithetic, Flipped
from rvdask.samplers.source import Source
from rvdask.samplers.streams import Streams

if TYPE_CHECKING:
    from rvdask.samplers.points import PointSet

#: Unscrambled points up to this size have their rank measured. Past it, the fit does that.
_TRIAL_ROWS, _TRIAL_COLUMNS = 8192, 1024
#: An axis with less than this share of the widest one's variance is too thin to be whitened.
_THINNEST = 1e-10


def resolve(
    options: Options, *, n: int, names: tuple[str, ...], rank: int, exact: bool
) -> tuple[Source, dict[str, Any]]:
    """Return the source of the raw rows, and the resolved options that apply to it.

    Raises `InputError` if n rows cannot be drawn that way or, for an exact job, cannot reach
    ``rank``. The message names the nearest n that works.
    """
    k, batches = len(names), options.get("batches", 1)
    job = _sampler_options(options, k)
    points = _point_set(job, n, k, batches)
    flipped = _positions(options.get("flip", ()), names)
    _Rows(points, job["antithetic"], k, rank if exact else 0, batches).check(n)
    if points:
        _warn_of_hazards(points, k, batches)
        if "key" in options and "df" not in options and not points.scramble and points.forced == k:
            warn("With scramble=False nothing is random, so every key gives the same points.")
    source: Source = points or Normal()
    if flipped:
        source = Flipped(source, flipped)
        job["flip"] = [names[i] for i in flipped]
    return Antithetic(source) if job["antithetic"] else source, job


def _sampler_options(options: Options, k: int) -> dict[str, Any]:
    sampler = options.value("sampler")
    job = {"sampler": sampler, "antithetic": options.value("antithetic")}
    own = OWN_OPTIONS.get(sampler, ())
    for other, names in OWN_OPTIONS.items():
        foreign = [name for name in names if name not in own]
        options.refuse(*foreign, because=f"to sampler={sampler!r}, only to {other!r}")
    if sampler not in POINT_SETS:
        options.refuse("scramble", "forced", because=f"to sampler={sampler!r}, which has no points")
        return job
    forced = options.get("forced", k)
    if forced > k:
        raise InputError(
            f"forced={forced} is more than the number of components, {k:,}. "
            "Use at most that, or leave it out to force them all."
        )
    return job | {"forced": forced} | {name: options.value(name) for name in ("scramble", *own)}


def _point_set(job: dict[str, Any], n: int, k: int, batches: int) -> PointSet | None:
    sampler = job["sampler"]
    if sampler not in POINT_SETS:
        return None
    fields = {name: job[name] for name in ("forced", "scramble", *OWN_OPTIONS.get(sampler, ()))}
    points = point_set(sampler)(n=n, mirrored=job["antithetic"], **fields)
    points.check(k)
    if batches > 1 and not points.scramble and points.forced == k:
        raise InputError(
            f"With scramble=False all {batches:,} batches would hold the same points. "
            "Leave scramble on, or leave batches out."
        )
    return points


def _warn_of_hazards(points: PointSet, k: int, batches: int) -> None:
    if hazard := points.hazard(k, batches):
        warn(hazard)
    if batches > 1 and not points.scramble:
        warn(
            "With scramble=False every batch has the same forced components, so the batches' "
            "spread leaves out their error. Leave scramble on for a standard error."
        )


def _positions(flip: tuple[str, ...], names: tuple[str, ...]) -> tuple[int, ...]:
    """Find components by name or, where no component has that name, by position."""
    places = {str(i): i for i in range(len(names))} | {name: i for i, name in enumerate(names)}
    found: set[int] = set()
    for entry in flip:
        if entry not in places:
            raise InputError(
                f"flip holds {entry!r}, which is neither a component's name nor a position from "
                f"0 to {len(names) - 1}.{suggestion(entry, names)}"
            )
        if places[entry] in found:
            raise InputError(f"flip holds {names[places[entry]]!r} twice. Give each once.")
        found.add(places[entry])
    return tuple(sorted(found))


@dataclass(frozen=True)
class _Rows:
    """Which numbers of rows a job can have. ``rank`` is 0 if nothing is to be fitted."""

    points: PointSet | None
    antithetic: bool
    k: int
    rank: int
    batches: int

    def check(self, n: int) -> None:
        step, grouping = self._multiple()
        least, shortage = self._least()
        lower, upper = n // step * step, -(-max(n, least) // step) * step
        if n < least or n % step:
            reason = shortage if n < least else grouping
        elif not self._has_rank(n):
            reason = "unscrambled points are collinear at that size, as scrambled ones are not"
        else:
            return
        upper = self._next_with_rank(upper, step)
        choices = [lower, upper] if lower >= least and self._has_rank(lower) else [upper]
        nearest = " or ".join(f"n={rows}" for rows in sorted(choices, key=lambda c: abs(c - n)))
        if n % step and n >= least:
            raise InputError(f"n={n} is not a multiple of {step}, and {reason}. Use {nearest}.")
        raise InputError(
            f"n={n} is too few rows for a covariance of rank {self.rank:,}, because {reason}. "
            f"The nearest that works is {nearest}."
        )

    def _multiple(self) -> tuple[int, str]:
        pairs = (2, "antithetic rows come in pairs") if self.antithetic else (1, "")
        return (self.points and self.points.multiple()) or pairs

    def _least(self) -> tuple[int, str]:
        needs = [(self.rank + 1, "centring uses one degree of freedom")]
        if self.antithetic:
            needs.append((2 * self.rank, "a mirrored pair spans only one direction"))
        if self.points and (own := self.points.least_rows(self.rank, self.batches)):
            needs.append(own)
        return max(needs, key=lambda need: need[0])

    def _next_with_rank(self, n: int, step: int) -> int:
        if self._has_rank(n):
            return n
        low, high = n, 2 * n
        while not self._has_rank(high):
            low, high = high, 2 * high
        between = range(low, high + 1, step)
        return between[bisect_left(between, True, key=self._has_rank)]

    @one_blas_thread()
    def _has_rank(self, n: int) -> bool:
        """Try unscrambled points, whose columns can be collinear long after n has passed k."""
        points = self.points
        if not points or points.scramble or n > _TRIAL_ROWS or points.forced > _TRIAL_COLUMNS:
            return True
        needed = self.rank - (self.k - points.forced)
        if needed < 1:
            return True
        rows, trial = np.empty((1, n, points.forced)), replace(points, n=n)
        source = Antithetic(trial) if self.antithetic else trial
        source.fill(rows, Streams(0), Tile(range(1), range(n), 0, 0))
        centred = rows[0] - rows[0].mean(axis=0)
        variances = np.linalg.eigvalsh(centred.T @ centred)
        return bool(variances[-needed] > _THINNEST * variances[-1])
