"""Measuring a result against its guarantee, batch by batch."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from rvdask.core.errors import UnattainableError
from rvdask.core.guarantee import Guarantee
from rvdask.core.layout import Block
from rvdask.core.summary import Summary, merge_all


@dataclass(frozen=True, eq=False)
class Measurement:
    """The summary of some rows of one batch: the worst, if several whole ones were measured."""

    batch: int
    summary: Summary

    def merge(self, other: Measurement) -> Measurement:
        return Measurement(self.batch, self.summary.merge(other.summary))

    def error(self, guarantee: Guarantee[Any]) -> float:
        """Return the ``max_error`` of a whole batch."""
        return float(guarantee.error(self.summary)[0])

    def judge(self, guarantee: Guarantee[Any]) -> float:
        """Return the error of a whole batch, or raise if it breaks the guarantee."""
        error, tolerance = self.error(guarantee), guarantee.tolerance
        if not guarantee.met_by(error):
            bound = "" if tolerance is None else f", past the tolerance {tolerance:.1e}"
            raise UnattainableError(f"The sample's measured error is {error:.1e}{bound}.")
        return error


def measure(guarantee: Guarantee[Any], blocks: Iterable[Block]) -> Measurement:
    """Measure blocks that come in order, and cover a run of one batch or whole batches."""
    worst: list[Measurement] = []
    for batches, run in groupby(blocks, lambda block: block.span.batches):
        stack = merge_all(_summarise(guarantee, block) for block in run)
        measured = Measurement(batches[0], stack)
        if len(batches) > 1:
            i = int(guarantee.error(stack).argmax())
            measured = Measurement(batches[i], stack.select(slice(i, i + 1)))
        worst = [worst_of(guarantee, [*worst, measured])]
    return worst[0]


def worst_of(guarantee: Guarantee[Any], batches: Sequence[Measurement]) -> Measurement:
    """Return the measurement of the whole batch that errs most. NaN counts as the most."""
    if len(batches) == 1:
        return batches[0]
    return batches[int(np.argmax([batch.error(guarantee) for batch in batches]))]


def _summarise(guarantee: Guarantee[Any], stored: Block) -> Summary:
    block = Block(stored.span, np.ascontiguousarray(stored.values, np.float64), stored.weights)
    if violation := guarantee.violation(block, f"float{8 * stored.values.itemsize}"):
        rows = block.span.rows
        raise UnattainableError(f"In rows {rows.start:,} to {rows.stop - 1:,}, {violation}.")
    with np.errstate(all="ignore"):  # NaN and infinity show in the error.
        summary: Summary = guarantee.summarise(block)
    return summary
