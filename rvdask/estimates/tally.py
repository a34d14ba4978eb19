"""The pass of an estimate: run the model on each block, and keep a summary of its outputs.

The rows are cut into *sections*, each of whole independent units, whose spread gives the standard
errors. Calls, runs, tasks and sections all follow from shapes alone, so neither the sample's
chunks nor the workers change a bit of the result.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.layout import Block, Layout, Pieces, Tile, Tiling
from rvdask.core.summary import merge_all
from rvdask.estimates.calls import Evaluate, outputs_of
from rvdask.estimates.independence import Independence
from rvdask.estimates.reweighting import FitSums
from rvdask.estimates.sections import Resolution, Section
from rvdask.model.functions import LARGEST, Call, RowFunction
from rvdask.model.outputs import OutputForm, Outputs

if TYPE_CHECKING:
    from rvdask.engine.graphs import InputGraph
    from rvdask.estimates.runner import Runner

#: The most rows and values that are sorted together, and the fewest rows however wide they are.
_RUN_ROWS, _RUN_VALUES, _LEAST_RUN_ROWS = 2**20, 2**22, 2**10
#: The tasks that keep a large machine busy, and the most of a layout's own that are joined.
_ENOUGH_TASKS, _LONGEST_TASK = 128, 4
#: About how many values a task's result has.
_TALLY_VALUES = 2**18
#: A row with this share of the largest weight counts for nothing, and a model may fail on it.
_NEGLIGIBLE = 1e-13

#: Yields the rows of a task, in the blocks of a layout.
ReadBlocks = Callable[[Tile, Pieces], Iterable[Block]]
#: Neighbouring calls, with their outputs.
_Run = list[tuple[Call, Outputs]]


@dataclass(frozen=True, eq=False)
class Tally:
    """The sections that some rows lie in, by number.

    Attributes
    ----------
    count, omitted
        The rows that the model saw, and those of them that were left out for giving NaN.
    fit
        The sums by which the errors allow for a reweighting, if the rows had one.
    """

    sections: dict[int, Section]
    form: OutputForm
    resolution: Resolution
    count: int
    omitted: int
    fit: FitSums | None = None

    def merge(self, other: Tally) -> Tally:
        """Add the next rows, at their resolution, which may be coarser."""
        self.form.check_same(other.form)
        resolution = other.resolution
        sections = {
            number: resolution.merged(ours, other.sections[number])
            if number in other.sections
            else resolution.applied(ours)
            for number, ours in self.sections.items()
        }
        count, omitted = self.count + other.count, self.omitted + other.omitted
        fit = self.fit and other.fit and self.fit.merge(other.fit, resolution)
        return Tally(other.sections | sections, self.form, resolution, count, omitted, fit)


def run_pass(
    runner: Runner,
    read: ReadBlocks,
    layout: Layout,
    independence: Independence,
    resolution: Resolution,
    input_graph: InputGraph | None = None,
    stage: str = "",
) -> Tally:
    """Run a model over the rows that ``read`` gives. The progress names the ``stage``."""
    task_with = partial(TallyTask, runner.model, read, layout, independence, resolution)
    return runner.reduce(task_with, _tasks(layout), input_graph, _TALLY_VALUES, stage)


def _tasks(layout: Layout) -> Tiling:
    """Lengthen the tasks of a large sample, since each sketch costs as much as many rows."""
    tasks = layout.tasks
    times = min(len(tasks) // _ENOUGH_TASKS, _RUN_ROWS // tasks.row_step, _LONGEST_TASK)
    return tasks.lengthened(max(times, 1))


@dataclass(frozen=True, eq=False)
class TallyTask:
    """The task of the pass. It fits ``resolution`` to the outputs, once it has seen some."""

    model: RowFunction
    read: ReadBlocks
    layout: Layout
    independence: Independence
    resolution: Resolution
    evaluate: Evaluate

    def __call__(self, tile: Tile, pieces: Pieces) -> Tally:
        return merge_all(map(self._tally, self._runs(self.outputs(tile, pieces))))

    def outputs(self, tile: Tile, pieces: Pieces) -> Iterator[tuple[Call, Outputs]]:
        blocks = map(self._as_call, self.read(tile, pieces))
        return outputs_of(blocks, self.layout.whole.size, self.evaluate)

    def _as_call(self, block: Block) -> Call:
        # The model may change its argument, which must then not be the user's own array.
        rows = np.require(block.values, np.float64, ["C_CONTIGUOUS", "OWNDATA", "WRITEABLE"])
        weights = None if block.weights is None else block.weights.flatten()
        calibration = self.independence.calibration
        return Call(
            rows.reshape(block.span.size, *self.layout.row_shape),
            partial(_name_rows, self.layout.n if self.layout.batches else None),
            block.span.flat(self.layout.n).start,
            weights,
            weights is not None and bool(weights.min() < _NEGLIGIBLE * weights.max()),
            calibration.terms(rows.reshape(block.span.size, -1)) if calibration else None,
        )

    def _runs(self, evaluated: Iterable[tuple[Call, Outputs]]) -> Iterator[_Run]:
        run: _Run = []
        for call, outputs in evaluated:
            if not call.is_far:  # A slow model should not run on after a fault.
                self._usable(call, outputs, 0.0)
            run.append((call, outputs))
            width = outputs.values.shape[1] + (0 if call.terms is None else 4 * call.terms.shape[1])
            rows = min(max(_RUN_VALUES // width, _LEAST_RUN_ROWS), _RUN_ROWS)
            if call.first + len(call.rows) - run[0][0].first >= rows:
                yield run
                run = []
        if run:
            yield run

    def _tally(self, run: _Run) -> Tally:
        """Sum up a run, and empty it."""
        first, form = run[0][0].first, run[0][1].form
        given = [call.weights for call, _ in run if call.weights is not None]
        weights = np.concatenate(given) if given else None
        least = 0.0 if weights is None else _NEGLIGIBLE * weights.max()
        values = np.concatenate([outputs.values.T for _, outputs in run], axis=1)
        is_usable = np.ones(values.shape[1], bool)
        if self.model.omits_nan or any(call.is_far for call, _ in run):
            is_usable = np.concatenate([self._usable(*each, least) for each in run])
        terms = [call.terms for call, _ in run if call.terms is not None]
        run.clear()
        resolution = replace(self.resolution, width=len(values))
        starts = self.independence.section_starts(len(values), resolution.is_exact)
        resolution = replace(resolution, sections=len(starts) - 1)
        is_left_out = ~is_usable if weights is None else ~is_usable | (weights == 0)
        sections, spans, stop = {}, {}, first + len(is_usable)
        for number in range(bisect_right(starts, first) - 1, bisect_right(starts, stop - 1)):
            spans[number] = rows = slice(max(starts[number] - first, 0), starts[number + 1] - first)
            own, own_weights = _without(is_left_out[rows], values, weights, rows)
            if own.size:
                sections[number] = resolution.section(own, own_weights)
        omitted = int((~is_usable).sum()) if self.model.omits_nan else 0
        fit = None
        if (calibration := self.independence.calibration) and weights is not None:
            fit = FitSums.of(
                calibration, np.concatenate(terms), weights, spans, values, ~is_left_out, resolution
            )
        return Tally(sections, form, resolution, len(is_usable), omitted, fit)

    def _usable(self, call: Call, outputs: Outputs, least: float) -> NDArray[np.bool_]:
        """Return which rows have usable outputs, and refuse any other that may not be left out."""
        values = outputs.values
        if -LARGEST <= values.min() <= values.max() <= LARGEST:
            return np.ones(len(values), bool)
        is_usable = np.asarray((np.abs(values) <= LARGEST).all(axis=1))
        is_fault = (np.abs(values) > LARGEST).any(axis=1) if self.model.omits_nan else ~is_usable
        if call.weights is not None:
            is_fault &= call.weights >= least
        if is_fault.any():
            raise self.model.refusal(call, outputs, int(is_fault.argmax()))
        return is_usable


def _without(
    is_left_out: NDArray[np.bool_], values: Array, weights: Array | None, rows: slice
) -> tuple[Array, Array | None]:
    """Return the values and the weights of some rows, less any that are left out."""
    picked = ~is_left_out if is_left_out.any() else slice(None)
    return values[:, rows][:, picked], None if weights is None else weights[rows][picked]


def _name_rows(batch_rows: int | None, rows: range) -> str:
    """Name some rows by the indices that they have in the sample."""

    def name(row: int) -> str:
        if batch_rows is None:
            return f"row {row:,}"
        return f"row {row % batch_rows:,} of batch {row // batch_rows:,}"

    return name(rows[0]) + (f" to {name(rows[-1])}" if len(rows) > 1 else "")
