"""A normal sample as a NumPy array: drawn once, straight into the result, and corrected there."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread
from rvdask.core.buffers import scratch
from rvdask.core.errors import InputError
from rvdask.core.layout import ROWS_PER_COMPONENT, Block, Span, Tiling
from rvdask.core.spectrum import WIDE
from rvdask.core.summary import Summary, merge_all
from rvdask.core.target import spectrum_of
from rvdask.core.text import byte_size
from rvdask.engine.executor import Engine
from rvdask.engine.pool import Map, parallel_map
from rvdask.models.base import streams_of
from rvdask.models.gaussian import Gaussian
from rvdask.options import Options
from rvdask.samplers.streams import Streams
from rvdask.transforms.base import Parameters

#: The blocks that a thread measures in one task. Since it is a power of two, merging the tasks'
#: summaries follows the same tree as merging the blocks' own.
_RUN = 4
#: The methods that do not magnify a change in the last bits of a long sample's moments.
_STABLE_METHODS = ("symmetric", "cholesky")

#: The last narrow model. Checking a small target takes as long as drawing from it, and a
#: simulation asks for the same one thousands of times.
_last_model: dict[Hashable, Gaussian] = {}


@one_blas_thread()
def normal_array(options: Options) -> Array:
    """Return the rows that `generate` gives for a plain normal target."""
    model = _model(options)
    layout = model.layout
    try:
        rows = np.empty((1, layout.n, layout.width))
    except (MemoryError, ValueError):
        raise InputError(
            f"{layout.n:,} rows of {layout.width:,} variables take {byte_size(layout.nbytes)}, "
            "which does not fit in memory. Use generate, which is lazy and can write to a store."
        ) from None
    with parallel_map(layout.blocks.grid[1]) as each:
        sample = _Sample(model, streams_of(options), rows, each)
        sample.correct(model.transform.fit(sample.measure))
    return rows.reshape(layout.shape)


def _model(options: Options) -> Gaussian:
    """Return the model of everything but the seed."""
    if model := _last_model.get(_key(options, options.mean, options.cov)):
        return model
    try:
        model = Gaussian.from_options(options, Engine(options))
    except InputError as error:
        if "=" in str(error):
            error.add_note("Here n is called size, and any other option named is generate's.")
        raise
    _ = model.guarantee  # It refuses a target that float64 cannot hold.
    # It is kept under the checked values, so a matrix that draws a warning does so every time.
    if (key := _key(options, model.target.mean, model.target.cov)) is not None:
        _last_model.clear()
        _last_model[key] = model
    return model


def _key(options: Options, *target: object) -> Hashable:
    """Return what decides a model, or None unless its target is narrow and is plain numbers."""
    if not all(type(part) in (np.ndarray, list, tuple) for part in target):
        return None
    try:
        arrays = [np.asarray(part) for part in target]
    except ValueError:  # Perhaps a triangle.
        return None
    if any(array.dtype.kind not in "fi" or array.size >= WIDE**2 for array in arrays):
        return None
    values = [(array.shape, array.astype(np.float64).tobytes()) for array in arrays]
    return options.n, options.ddof, options.method, *values


@dataclass(eq=False)
class _Sample:
    """The result's memory, which holds the raw rows from the first pass until `correct`."""

    model: Gaussian
    streams: Streams
    rows: Array
    each: Map
    is_drawn: bool = False

    def measure(self, parameters: Parameters) -> Summary:
        """Summarise the raw rows. The first pass draws them, and finds them still in the cache."""
        units, leaves = self._tilings()
        summarise = partial(self._summarise, parameters, units)
        if len(units) == 1:
            summary = summarise(self.model.layout.whole)
        else:
            runs = [_runs(leaf, _RUN * units.row_step) for leaf in leaves]
            parts = self.each(summarise, chain.from_iterable(runs))
            if self.model.sampling.method != "cholesky":
                # One thread decomposes a wide target while the fit decomposes the raw moments.
                self.each(spectrum_of, [self.model.target])
            summary = merge_all(merge_all(islice(parts, len(leaf))) for leaf in runs)
        self.is_drawn = True
        return summary

    def correct(self, parameters: Parameters) -> None:
        """Replace the raw rows with their image."""
        for _ in self.each(partial(self._correct, parameters), self.model.layout.blocks):
            pass

    def _tilings(self) -> tuple[Tiling, Tiling]:
        """Return what is summarised at once, and the leaves within which that is merged first.

        As a rule these are `generate`'s, so that the moments have the same bits. A wide block
        spends a third of its time on k x k matrices, though, which longer runs of rows spare.
        """
        layout = self.model.layout
        if layout.width < WIDE or self.model.sampling.method not in _STABLE_METHODS:
            return layout.blocks, layout.leaves
        most = layout.n // max(ROWS_PER_COMPONENT // 2 * layout.width, 2 * layout.blocks.row_step)
        if most < 2:
            return layout.blocks, layout.leaves
        parts = 1 << most.bit_length() - 1  # A power of two is the likeliest to share out evenly.
        blocks = -(-layout.blocks.grid[1] // parts)
        runs = replace(layout.blocks, row_step=blocks * layout.blocks.row_step)
        return runs, runs

    def _summarise(self, parameters: Parameters, units: Tiling, run: Span) -> Summary:
        summarise = partial(self.model.transform.summarise, parameters)
        summary: Summary = merge_all(summarise(self._raw(unit)) for unit in units.over(run))
        return summary

    def _correct(self, parameters: Parameters, block: Span) -> None:
        out = self._raw(block).values
        raw = scratch("raw", out.nbytes).view(np.float64).reshape(out.shape)
        raw[...] = out
        self.model.transform.apply(parameters, Block(block, raw), out)

    def _raw(self, span: Span) -> Block:
        model, whole = self.model, self.model.layout.whole
        for block in () if self.is_drawn else model.layout.blocks.over(span):
            model.source.fill(self.rows[block.within(whole)], self.streams, block)
        return Block(span, self.rows[span.within(whole)])


def _runs(leaf: Span, step: int) -> list[Span]:
    return [Span(leaf.batches, leaf.rows[i : i + step]) for i in range(0, len(leaf.rows), step)]
