"""Measuring a result against its promise, batch by batch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from rvdask.core.errors import StoreError
from rvdask.core.promise import Promise
from rvdask.core.summary import Moments, merge_all, select
from rvdask.jobs.running.work import Part


@dataclass(frozen=True, eq=False)
class Tally:
    """The moments of some rows of one batch: the worst, if several whole ones were measured."""

    batch: int
    moments: Moments


class BrokenPromiseError(StoreError):
    """What was computed is not what the job promised, so it is not published."""


def tally(promise: Promise, parts: Iterable[Part]) -> Tally:
    """Measure parts that come in order, and cover a run of one batch or whole batches."""
    worst: list[Tally] = []
    for batches, run in groupby(parts, lambda part: part.span.batches):
        stack = merge_all(_measure(promise, part) for part in run)
        i = int(promise.error(stack).argmax()) if len(batches) > 1 else 0
        worst = [worst_of(promise, [*worst, Tally(batches[i], select(stack, slice(i, i + 1)))])]
    return worst[0]


def merged(tallies: Sequence[Tally]) -> Tally:
    """Join the tallies of neighbouring runs of one batch."""
    return Tally(tallies[0].batch, merge_all(part.moments for part in tallies))


def worst_of(promise: Promise, tallies: Sequence[Tally]) -> Tally:
    """Return the tally of the whole batch that errs most. NaN counts as the most."""
    if len(tallies) == 1:
        return tallies[0]
    return tallies[int(np.argmax([error_of(promise, part) for part in tallies]))]


def error_of(promise: Promise, whole: Tally) -> float:
    """Return the ``max_error`` of a whole batch."""
    return float(promise.error(whole.moments)[0])


def judge(promise: Promise, worst: Tally) -> float:
    """Return the error of the worst batch, or raise if it breaks the promise."""
    error = error_of(promise, worst)
    if not promise.met_by(error):
        bound = "" if promise.tolerance is None else f", past the tolerance {promise.tolerance:.1e}"
        raise BrokenPromiseError(f"The sample's measured error is {error:.1e}{bound}.")
    return error


def _measure(promise: Promise, part: Part) -> Moments:
    values = np.ascontiguousarray(part.values, np.float64)
    if violation := promise.violation(values, part.values.dtype.name):
        rows = part.span.rows
        raise BrokenPromiseError(f"In rows {rows.start:,} to {rows.stop - 1:,}, {violation}.")
    with np.errstate(all="ignore"):  # NaN and infinity show in the error.
        return promise.summarise(values, part.weights)
