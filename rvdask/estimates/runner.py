"""Where a model runs: inside the tasks of a pass if it is quick, or else call by call."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np

from rvdask.core.cancellation import stop_if_cancelled
from rvdask.core.errors import note, warn
from rvdask.core.layout import Pieces, Tile, Tiling
from rvdask.core.summary import Mergeable
from rvdask.engine.executor import Engine, merge_as_reduced
from rvdask.engine.progress import CallCounter
from rvdask.estimates.calls import Evaluate
from rvdask.estimates.checkpoint import Checkpoint, open_checkpoint
from rvdask.estimates.scheduling import Gathering, Share, Spreader
from rvdask.model.functions import Call, RowFunction
from rvdask.model.outputs import OutputForm, Outputs
from rvdask.options import Options

if TYPE_CHECKING:
    from rvdask.engine.graphs import InputGraph

Result = TypeVar("Result", bound=Mergeable, covariant=True)

#: About what it costs the client to read and tally the rows of one task.
_CLIENT_SECONDS = 0.25
#: The longest task of a pass. A longer one would show no progress for too long.
_LONGEST_SECONDS = 30.0
#: The most work that a kill should be able to lose unannounced.
_LOST_SECONDS = 60.0
#: Outputs that differ by less are the same model's, perhaps on another processor.
_SAME = 1e-9


class PassTask(Protocol[Result]):
    """The task of a pass, which gets the model's outputs from an `Evaluate`."""

    def __call__(self, tile: Tile, pieces: Pieces) -> Result: ...

    def outputs(self, tile: Tile, pieces: Pieces) -> Iterator[object]:
        """Run the model on a tile's rows, one call for each item, and do no more."""


@contextmanager
def running(
    model: RowFunction, options: Options, record: Mapping[str, Any], engine: Engine
) -> Iterator[Runner]:
    """Return the runner of an estimate, with the checkpoint that its options ask for."""
    with (
        open_checkpoint(options, record) as checkpoint,
        closing(Spreader(model, engine)) as spreader,
    ):
        form = _resumed_form(checkpoint, spreader) if checkpoint else None
        with engine.show_calls("estimate") as counter:
            yield Runner(model, engine, counter, spreader, checkpoint, form)


@dataclass(eq=False)
class Runner:
    """Runs a model through all the stages of one estimate.

    Attributes
    ----------
    kept_form
        The form of the outputs that the checkpoint holds, if it holds any.
    """

    model: RowFunction
    engine: Engine
    counter: CallCounter
    spreader: Spreader
    checkpoint: Checkpoint | None
    kept_form: OutputForm | None
    #: The outputs by which this pass's cost was measured, by the first row of each call.
    _timed: dict[int, Outputs] = field(default_factory=dict)
    _has_warned: bool = False

    def evaluate(self, calls: Iterable[Call]) -> Iterator[Outputs]:
        """Yield the outputs of each call, in order, from the checkpoint or from the workers."""
        return self.spreader.complete(map(self._gathering, calls), self._finished)

    def reduce(
        self,
        task_with: Callable[[Evaluate], PassTask[Result]],
        tiles: Tiling,
        input_graph: InputGraph | None,
        result_values: int,
        stage: str = "",
    ) -> Result:
        """Run a pass, with the same bits whether the workers or the client tally its tasks."""
        self.counter.begin(rows := tiles.batches * tiles.n, stage)
        stop = self.counter.done + rows
        try:
            if self._fuses(task_with, tiles, input_graph):

                def advance(share: float) -> None:
                    self.counter.add(max(stop - round(rows * (1 - share)) - self.counter.done, 0))

                task = task_with(_InTask(self.model, self._timed))
                result = self.engine.reduce_with(advance, task, tiles, input_graph, result_values)
                advance(1.0)
                return result
            results = map(task_with(self.evaluate), tiles, self._pieces(tiles, input_graph))
            return merge_as_reduced(results, tiles, result_values)
        finally:
            self._timed = {}

    def _fuses(
        self,
        task_with: Callable[[Evaluate], PassTask[Any]],
        tiles: Tiling,
        input_graph: InputGraph | None,
    ) -> bool:
        """Tell whether each task should read, run and tally its own rows on a worker.

        If the calls so far do not show that, the pass's first few are timed, and are kept.
        """
        if self.checkpoint or not self.model.vectorized:
            return False
        if self.model.weights is not None or self._is_quick(tiles):
            return True
        if len(tiles) == 1 and input_graph is None and self.engine.may_run_inline:
            return False  # The client would tally it either way.
        timed: dict[int, Outputs] = {}

        def first_few(calls: Iterable[Call]) -> Iterator[Outputs]:
            few = list(islice(calls, 2 * self.engine.parallelism))
            outputs = list(self.evaluate(few))
            timed.update(zip((call.first for call in few), outputs, strict=True))
            return iter(outputs)

        tile = tiles.tile(0, 0)
        alone = Tiling(len(tile.batches), len(tile.rows), tiles.batch_step, tiles.row_step)
        (pieces,) = self._pieces(alone, input_graph)
        for _ in task_with(first_few).outputs(tile, pieces):
            pass
        self._timed = timed
        return self._is_quick(tiles)

    def _is_quick(self, tiles: Tiling) -> bool:
        """Tell whether whole tasks would end as soon as calls that the client spreads."""
        seconds = self.spreader.least_cost * tiles.tile(0, 0).size
        if not _CLIENT_SECONDS < seconds < _LONGEST_SECONDS:
            return seconds <= _CLIENT_SECONDS
        workers = self.engine.parallelism
        spread = len(tiles) * (seconds / workers + _CLIENT_SECONDS)
        return math.ceil(len(tiles) / workers) * seconds <= spread

    def _pieces(self, tiles: Tiling, input_graph: InputGraph | None) -> Iterator[Pieces]:
        if input_graph is None:
            return (Pieces() for _ in tiles)
        return self.engine.stream(_own_pieces, tiles, title=None, size=0, input_graph=input_graph)

    def _gathering(self, call: Call) -> Gathering:
        gathering = Gathering(call)
        if call.first in self._timed:
            gathering.parts[0] = self._timed[call.first]
        elif self.checkpoint:
            gathering.take_digest()
            if self.kept_form:
                kept = self.checkpoint.outputs_of(gathering.digest).items()
                gathering.parts = {first: Outputs(y, self.kept_form) for first, y in kept}
                missing = sum(map(len, gathering.gaps()))
                self.counter.add(len(call.rows) - missing, were_kept=True)
            self._warn_if_long(gathering)
        return gathering

    def _warn_if_long(self, gathering: Gathering) -> None:
        """Say so, once, if a block that cannot be cut is too long for a checkpoint to protect."""
        if self._has_warned or gathering.parts or not self.model.vectorized:
            return
        rows = len(gathering.call.rows)
        if _LOST_SECONDS < (seconds := self.spreader.least_cost * rows) < math.inf:
            self._has_warned = True
            warn(
                f"A block of {rows:,} rows takes the model about {seconds:,.0f} s, and a kill "
                "would lose that work. With vectorized=False, the checkpoint keeps each row."
            )

    def _finished(self, share: Share, outputs: Outputs) -> None:
        if self.checkpoint:
            self.checkpoint.keep(share.of.digest, share.rows.start, share.call.rows, outputs.values)
        self.counter.add(len(share.rows))


@dataclass(frozen=True, eq=False)
class _InTask:
    """Runs calls where they are made, except those that were ``timed`` already."""

    model: RowFunction
    timed: Mapping[int, Outputs]

    def __call__(self, calls: Iterable[Call]) -> Iterator[Outputs]:
        for call in calls:
            stop_if_cancelled()
            known = self.timed.get(call.first)
            yield known._replace(values=known.values.copy("F")) if known else self.model(call)


def _own_pieces(tile: Tile, pieces: Pieces) -> Pieces:
    return pieces


def _resumed_form(checkpoint: Checkpoint, spreader: Spreader) -> OutputForm | None:
    """Try the model on some rows that a checkpoint kept, and return the form of its outputs.

    A record cannot show that a file which the model reads has changed, but its outputs can.
    """

    def rerun() -> list[Outputs]:
        calls = (Call(probe.rows, _name_kept_rows, is_far=True) for probe in checkpoint.probes)
        return list(spreader.complete(map(Gathering, calls), lambda share, outputs: None))

    def agree(found: list[Outputs], others: Iterable[Any]) -> bool:
        return all(
            ours.values.shape == theirs.shape and np.allclose(ours.values, theirs, _SAME, 0, True)
            for ours, theirs in zip(found, others, strict=True)
        )

    if not (found := rerun()):
        return None
    kept = [probe.outputs for probe in checkpoint.probes]
    if not agree(found, kept):
        is_reshaped = found[0].values.shape != kept[0].shape
        if is_reshaped or agree(found, (outputs.values for outputs in rerun())):
            checkpoint.reject("the model now gives other outputs for the same rows")
            return None
        note("The model is random, so its outputs cannot be checked against the checkpoint's.")
    return found[0].form


def _name_kept_rows(_: range) -> str:
    return "rows that the checkpoint kept"
