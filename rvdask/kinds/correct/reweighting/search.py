"""The search for the weights, in which each trial is one pass over the rows."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.core.layout import Pieces, Tile
from rvdask.core.summary import merge_all
from rvdask.engine.executor import Engine
from rvdask.kinds.correct.reweighting.newton import Linearised
from rvdask.kinds.correct.reweighting.tilt import Tilt, TiltSummary
from rvdask.kinds.correct.reweighting.views import Views
from rvdask.sample.select import Rows

_MOST_PASSES = 200
#: The passes after which a search is given up, if neither its errors nor its entropy fell.
_PATIENCE = 15
#: The most relative entropy between one step's weights and the next's. Beyond it they rest on so
#: few rows that they say nothing of the way back.
_LONGEST_STEP = 4.0
#: How much a miss of the views counts against a step, beside its relative entropy.
_PENALTY = 10.0
#: The `Trial.unevenness` at which the entropy is taken to be least.
_LEVEL = 1e-8
#: The most views that a refusal names.
_MOST_NAMED = 6


@dataclass(frozen=True, eq=False)
class Trial(Linearised):
    """One batch under trial weights.

    Attributes
    ----------
    shift
        What is taken from the exponents, so that the weights keep their sum.
    top
        The greatest exponent.
    """

    shift: float
    top: float
    effective_rows: float

    @classmethod
    def of(cls, views: Views, slopes: Array, found: TiltSummary, ddof: int) -> Trial:
        own = found.moments
        divisor = float(replace(own, ddof=ddof).divisor / own.weight)
        shift = float(found.peak + np.log(own.weight / found.earlier))
        cov, figures = own.comoment / own.weight, (shift, float(found.top), own.effective_count)
        return cls(views, slopes, own.mean, cov, divisor, *figures)

    @property
    def entropy(self) -> float:
        """That of the weights, relative to the earlier ones."""
        return float(self.slopes @ self.moments - self.shift)

    @cached_property
    def error(self) -> float:
        return float(np.abs(self.misses).max(initial=0.0))

    @property
    def unevenness(self) -> float:
        """The slope of the entropy along the directions that change no view."""
        return float(np.linalg.norm(self.gradient @ self.free))

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.misses, self.jacobian, self.cov))

    @property
    def shows_no_solution(self) -> bool:
        """Whether a plane parts all the rows from the moments that the views ask for."""
        if not self.views.is_linear:
            return False
        wanted = self.moments - np.linalg.lstsq(self.jacobian, self.misses)[0]
        return bool(self.slopes @ wanted > self.top + 1e-9 * (1 + np.abs(self.slopes).sum()))

    def distance_to(self, other: Trial) -> float:
        """Return the entropy of these weights, relative to another trial's."""
        return float(other.shift - self.shift - (other.slopes - self.slopes) @ self.moments)

    def is_improved_by(self, other: Trial, share: float) -> bool:
        """Tell whether a share of Newton's step lowers an augmented Lagrangian enough."""
        multipliers = (self.gradient + self.hessian @ self.move) @ self.inverse
        slope = self.gradient @ self.move + multipliers @ self.misses
        distance = np.sum((self.inverse @ self.misses) ** 2)
        penalty = _PENALTY + (2 * slope / distance if slope > 0 and distance else 0.0)

        def merit(trial: Trial) -> float:
            misses = self.views.misses(trial.moments, self.divisor)
            cost = penalty / 2 * np.sum((self.inverse @ misses) ** 2)
            return float(trial.entropy - multipliers @ misses + cost)

        rounding = 1e-13 * (1 + np.abs(self.slopes) @ (1 + np.abs(self.moments)))
        wanted = share / 4 * (slope - penalty * distance)
        return bool(merit(other) <= merit(self) + wanted + rounding)


#: Yields slopes, is sent what a pass measures under them, and returns the solution.
Search = Generator[Array, Trial, Trial]


def fit(rows: Rows, start: Tilt, ddof: int, engine: Engine) -> tuple[Tilt, list[Trial]]:
    """Return the weights that meet the views, and each batch's last trial. They share passes."""
    searches = {batch: _search(slopes) for batch, slopes in enumerate(start.slopes)}
    slopes, solved = np.array([next(search) for search in searches.values()]), {}
    while searches:
        found = _measure(rows, replace(start, slopes=slopes.copy()), engine)
        for batch, search in list(searches.items()):
            try:
                with np.errstate(all="ignore"):
                    trial = Trial.of(start.views, slopes[batch].copy(), found[batch], ddof)
                    slopes[batch] = search.send(trial)
            except StopIteration as end:
                solved[batch] = end.value
                del searches[batch]
            except InputError as error:
                where = f"In batch {batch:,}: " if len(slopes) > 1 else ""
                raise InputError(f"{where}{error}") from None
    trials = [solved[batch] for batch in range(len(slopes))]
    slopes, shifts = np.array([t.slopes for t in trials]), np.array([t.shift for t in trials])
    return replace(start, slopes=slopes, shifts=shifts), trials


def _measure(rows: Rows, tilt: Tilt, engine: Engine) -> list[TiltSummary]:
    task: Callable[[Tile, Pieces], list[TiltSummary]] = partial(tilt.summarise, rows.source)
    return engine.reduce(
        task,
        rows.tiles,
        title=engine.next_pass("reweight"),
        size=rows.source.layout.nbytes,
        input_graph=rows.input_graph,
        merge=_merged,
        gather=_gathered,
        result_values=tilt.slopes.shape[1] ** 2,
    )


def _merged(runs: Sequence[list[TiltSummary]]) -> list[TiltSummary]:
    with np.errstate(all="ignore"):
        return [merge_all(parts) for parts in zip(*runs, strict=True)]


def _gathered(runs: Sequence[list[TiltSummary]]) -> list[TiltSummary]:
    return [summary for run in runs for summary in run]


def _search(slopes: Array) -> Search:
    """Take Newton's steps, and shorten each until it is an improvement."""
    first = nearest = at = yield slopes
    _check_start(first)
    share, record, idle = 1.0, math.inf, 0
    for _ in range(_MOST_PASSES):
        # Within half the tolerance, a pass that gains little has met the sums' own rounding.
        if at.error <= BASE_TOLERANCE * (0.5 if idle else 0.1) and at.unevenness <= _LEVEL:
            return at
        if idle >= _PATIENCE or at.shows_no_solution:
            break
        trial = yield at.slopes + share * (at.whitener @ at.move)
        distance = at.distance_to(trial)
        idle += 1
        if not (trial.is_finite and distance <= _LONGEST_STEP and at.is_improved_by(trial, share)):
            share *= min(0.5, _LONGEST_STEP / 2 / distance) if 0 < distance < math.inf else 0.1
            continue
        left = trial.error + trial.unevenness
        if left < 0.9 * record or trial.entropy < 0.999 * at.entropy:
            record, idle = left, 0
        at, share, nearest = trial, 1.0, min(nearest, trial, key=lambda each: each.error)
    if at.error <= BASE_TOLERANCE / 2:  # The entropy is too flat for its least to be placed.
        return at
    raise _out_of_reach(first, nearest, at)


def _check_start(first: Trial) -> None:
    """Refuse views that no change of the weights can bring together."""
    if not first.is_finite:
        raise InputError(
            "No rows that can have a weight vary as the views need. A mean at an end of its "
            "variable's range, such as a chance of 0 or 1, leaves only the rows with that value."
        )
    left = np.abs(first.misses - first.jacobian @ first.root @ first.inverse @ first.misses)
    if left.max(initial=0.0) > 1e-9 * max(first.error, 1.0):
        stated = [f"{view.subject} ({view.value:g})" for view in first.views.views]
        named = [stated[j] for j in _largest(left, 1e-3)]
        if len(named) == 1:
            raise InputError(f"No weights can change {named[0]}. Leave that view out.")
        raise InputError(
            f"These views contradict each other: {'; '.join(named)}. In these rows each follows "
            "from the others, as a total does from its parts. Leave one of them out."
        )


def _out_of_reach(first: Trial, nearest: Trial, last: Trial) -> InputError:
    """Name the views that the weights were pushed furthest for, and how near they came."""
    multipliers = np.linalg.lstsq(last.jacobian.T, last.slopes)[0]
    pushes = np.abs(multipliers) * np.linalg.norm(last.jacobian @ first.root, axis=1)
    views, places = first.views, _largest(pushes if pushes.any() else np.abs(last.misses), 0.1)
    named = "; ".join(
        f"{view.subject} went from {views.reached(view, first.misses[j]):.6g} to "
        f"{views.reached(view, nearest.misses[j]):.9g}, not {view.value:g}"
        for j, view in ((j, views.views[j]) for j in places)
    )
    what = "this view" if len(views.views) == 1 else "these views together"
    remedy = "Ask for less, or give more rows, or rows that reach further."
    if views.is_linear:
        return InputError(f"The rows cannot reach {what}: {named}. {remedy}")
    return InputError(
        f"No weights were found for {what}: {named}. {remedy} The search is certain only if each "
        "mean and sd that a view depends on is given too."
    )


def _largest(sizes: Array, share: float) -> list[int]:
    order = np.argsort(-sizes, kind="stable")[:_MOST_NAMED]
    return sorted(int(j) for j in order if sizes[j] >= share * sizes.max())
