"""The pass of an estimate: run the model on each block, and keep a summary of its outputs.

The rows are cut into *sections*, each of whole independent units, whose spread gives the standard
errors. Blocks, runs, tasks and sections all follow from the sample's shape alone, so neither its
chunks nor the workers change a bit of the result.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.labels import listed
from rvdask.core.layout import Block, Layout, Pieces, Span, Tile
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.summary import merge_all
from rvdask.core.survival import Survival, knot_shares
from rvdask.estimates.independence import Independence
from rvdask.model.functions import Outputs, RowFunction

if TYPE_CHECKING:
    from rvdask.engine.executor import Engine
    from rvdask.engine.graphs import InputGraph

#: The most rows whose outputs are all kept, so that quantiles and shortfalls are exact.
EXACT_ROWS = 2**20
#: The most sections of any units, and of batches whose outputs are all kept. Past that, the spread
#: is that of groups of units, since each section costs a millisecond and may hold its own knots.
_SECTIONS, _EXACT_BATCHES = 64, 1024
#: About how many rows have their outputs sorted together, and the values in a task's result.
_RUN_ROWS = _TALLY_VALUES = 2**18
#: A row with this share of the largest weight counts for nothing, and a model may fail on it.
_NEGLIGIBLE = 1e-13

#: Yields the rows of a task, in the blocks of a layout.
ReadBlocks = Callable[[Tile, Pieces], Iterable[Block]]


@dataclass(frozen=True, eq=False)
class Section:
    """One output of some rows. ``squared`` is its distribution under the squares of any weights."""

    moments: MomentSummary
    survival: Survival
    squared: Survival | None

    @classmethod
    def of(cls, values: Array, weights: Array | None) -> Section:
        squared = None if weights is None else Survival.of(values, weights**2)
        return cls(summarise(values[:, None], 0, weights), Survival.of(values, weights), squared)

    @property
    def weight(self) -> float:
        return float(self.moments.weight)

    @property
    def mean(self) -> float:
        return float(self.moments.mean[0])

    def squares_about(self, centre: float) -> float:
        """Return the weighted sum of the squared distances from a value."""
        return float(self.moments.comoment[0, 0]) + self.weight * (self.mean - centre) ** 2

    def merge(self, other: Section) -> Section:
        squared = self.squared and other.squared and self.squared.merge(other.squared)
        moments = self.moments.merge(other.moments)
        return Section(moments, self.survival.merge(other.survival), squared)


@dataclass(frozen=True, eq=False)
class Resolution:
    """How much of an output's distribution is kept: all, or what some figures need."""

    is_exact: bool
    levels: Sequence[float]
    thresholds: Sequence[float]

    @cached_property
    def _shares(self) -> Array:
        return knot_shares(self.levels)

    def section(self, values: Array, weights: Array | None) -> Section:
        """Return the section of some outputs, which may be left sorted."""
        if self.is_exact or weights is not None:
            return self.applied(Section.of(values, weights))
        values.sort()
        moments = summarise(values[:, None], 0, near=values[[len(values) // 2]])
        return Section(moments, Survival.of_sorted(values, self._shares, self.thresholds), None)

    def applied(self, section: Section) -> Section:
        if self.is_exact:
            return section
        thin = partial(Survival.thinned, shares=self._shares, thresholds=self.thresholds)
        squared = section.squared and thin(section.squared)
        return Section(section.moments, thin(section.survival), squared)


@dataclass(frozen=True, eq=False)
class Tally:
    """For each output, the sections that some rows lie in, by number."""

    sections: dict[Any, dict[int, Section]]
    resolution: Resolution

    def merge(self, other: Tally) -> Tally:
        check_same_outputs(self.sections, other.sections)
        merged = {key: ours | other.sections[key] for key, ours in self.sections.items()}
        for key, ours in self.sections.items():
            for number in ours.keys() & other.sections[key].keys():
                merged[key][number] = self.resolution.applied(
                    ours[number].merge(merged[key][number])
                )
        return Tally(merged, self.resolution)


def section_starts(independence: Independence, is_exact: bool) -> list[int]:
    """Return the first row of each section, and then the number of rows."""
    if independence.strata:
        return list(accumulate(independence.strata, initial=0))
    units = independence.count
    most = _EXACT_BATCHES if is_exact and independence.units == "batches" else _SECTIONS
    # The spread of single rows can be read from their distribution, and needs no sections.
    sections = 1 if independence.units == "rows" else min(units, most)
    return [i * units // sections * independence.rows for i in range(sections + 1)]


def run_pass(
    model: RowFunction,
    read: ReadBlocks,
    layout: Layout,
    independence: Independence,
    resolution: Resolution,
    engine: Engine,
    input_graph: InputGraph | None = None,
) -> Tally:
    """Run a model over the rows that ``read`` gives."""
    starts = section_starts(independence, resolution.is_exact)
    return engine.reduce(
        TallyTask(model, read, layout, starts, resolution),
        layout.tasks,
        title=engine.next_pass("estimate"),
        size=layout.nbytes,
        input_graph=input_graph,
        result_values=_TALLY_VALUES,
    )


@dataclass(frozen=True, eq=False)
class TallyTask:
    """The task of the pass. ``starts`` is the result of `section_starts`."""

    model: RowFunction
    read: ReadBlocks
    layout: Layout
    starts: Sequence[int]
    resolution: Resolution

    def __call__(self, tile: Tile, pieces: Pieces) -> Tally:
        return merge_all(map(self._tally, self._runs(tile, pieces)))

    def _runs(self, tile: Tile, pieces: Pieces) -> Iterator[list[_Evaluated]]:
        evaluated = map(self._evaluate, self.read(tile, pieces))
        blocks = max(_RUN_ROWS // self.layout.blocks.tile(0, 0).size, 1)
        while run := list(islice(evaluated, blocks)):
            yield run

    def _evaluate(self, block: Block) -> _Evaluated:
        span = block.span
        # The model may change its argument, which must then not be the user's own array.
        rows = np.require(block.values, np.float64, ["C_CONTIGUOUS", "OWNDATA", "WRITEABLE"])
        rows = rows.reshape(span.size, *self.layout.row_shape)
        weights = None if block.weights is None else block.weights.flatten()
        describe = partial(self._describe, span)
        if weights is None or weights.min() >= _NEGLIGIBLE * weights.max():
            outputs = self.model(rows, describe)
        else:
            outputs = self.model.on_far_rows(rows, describe)
            is_far = weights < _NEGLIGIBLE * weights.max()
            for key, output in outputs.items():
                output[is_far & np.isnan(output)] = output[weights.argmax()]
                self.model.refuse_missing(key, output, describe)
        return _Evaluated(span.flat(self.layout.n), outputs, weights)

    def _tally(self, run: list[_Evaluated]) -> Tally:
        first, stop = run[0].rows.start, run[-1].rows.stop
        for block in run:
            check_same_outputs(run[0].outputs, block.outputs)
        numbers = range(bisect_right(self.starts, first) - 1, bisect_right(self.starts, stop - 1))
        cuts = [self.starts[number] - first for number in numbers[1:]]
        given = [block.weights for block in run if block.weights is not None]
        weights = np.split(np.concatenate(given), cuts) if given else [None] * len(numbers)

        def sections(key: Any) -> dict[int, Section]:
            values = np.split(np.concatenate([block.outputs[key] for block in run]), cuts)
            parts = map(self.resolution.section, values, weights)
            return dict(zip(numbers, parts, strict=True))

        return Tally({key: sections(key) for key in run[0].outputs}, self.resolution)

    def _describe(self, span: Span, places: range) -> str:
        """Name some of a block's rows, by the indices that they have in the sample."""

        def name(row: int) -> str:
            batch, index = divmod(row, self.layout.n)
            return f"row {index:,} of batch {batch:,}" if self.layout.batches else f"row {index:,}"

        rows = span.flat(self.layout.n)[places.start : places.stop]
        return name(rows[0]) + (f" to {name(rows[-1])}" if len(rows) > 1 else "")


@dataclass(frozen=True, eq=False)
class _Evaluated:
    rows: range
    outputs: Outputs
    weights: Array | None


def check_same_outputs(ours: Iterable[Any], theirs: Iterable[Any]) -> None:
    """Refuse a model whose outputs have other names for some rows than for others."""
    if differing := set(ours) ^ set(theirs):
        raise InputError(
            f"model gave {listed(sorted(str(key) for key in differing if key is not None))} for "
            "some rows and not for others. It must give the same outputs for every block."
        )
