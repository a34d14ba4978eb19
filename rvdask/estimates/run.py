"""An estimate from its options: one pass over the rows, and then the figures of each output."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, warn
from rvdask.engine.executor import Engine
from rvdask.estimates.bias import bias_warning
from rvdask.estimates.independence import Independence
from rvdask.estimates.intervals import FEWEST_ROWS, Interval, Output
from rvdask.estimates.result import Estimate, Histogram
from rvdask.estimates.rows import blocks_of
from rvdask.estimates.tally import EXACT_ROWS, Resolution, TallyTask, section_starts
from rvdask.model.functions import RowFunction, with_functions
from rvdask.options import Options, required
from rvdask.options.parsing import check_storage_options
from rvdask.sample.opening import open_sample

#: A task's result is megabytes.
_TALLY_VALUES = 2**18
_BINS = 60
#: The histogram leaves out this share at each end, unless a figure lies further out.
_HIDDEN = 5e-4
_MORE_ROWS = "Draw more rows, or aim them there with tail."


def estimate(options: Options) -> Estimate | dict[Any, Estimate]:
    """Return the figures of the option ``model`` over the option ``input``."""
    check_storage_options(options)
    check(options)
    options = with_functions(options)
    with one_blas_thread(), Engine(options.execution) as engine:
        sample = open_sample(options.input, options.reading, engine)
        layout, read, input_graph = blocks_of(sample, options, engine)
        independence = Independence.of_sample(sample, layout)
        axes = sample.axes if len(layout.row_shape) > 1 else {"component": sample.names}
        levels = (*(options.quantiles or ()), *(options.shortfall or ()))
        is_exact = layout.whole.size <= EXACT_ROWS
        task = TallyTask(
            RowFunction.of("model", options, axes),
            read,
            layout,
            section_starts(independence, is_exact),
            Resolution(is_exact, levels, options.above or ()),
        )
        tally = engine.reduce(
            task,
            layout.tasks,
            title="estimate",
            size=layout.nbytes,
            input_graph=input_graph,
            result_values=_TALLY_VALUES,
        )
        found = {
            key: _figures(key, Output([*parts.values()], independence, options.confidence), options)
            for key, parts in tally.sections.items()
        }
    if options.html:
        from rvdask.estimates.page import whole_page

        whole_page(list(found.values()), options.html)
    return found[None] if list(found) == [None] else found


def check(options: Options) -> None:
    """Refuse, before any sample is drawn, an estimate that lacks its model or a place to go."""
    required("model", options.model, 'model="FILE.py:NAME", or as a function or a vector')
    if options.html:
        from rvdask.reports.result import page_file

        page_file(options.html)


def _figures(key: Any, output: Output, options: Options) -> Estimate:
    if not output.pooled.weight:
        raise InputError("The weights are all zero. Give some rows a weight.")
    quantiles = {p: output.quantile(p) for p in options.quantiles or ()}
    shortfall = {p: output.shortfall(p) for p in options.shortfall or ()}
    above = {threshold: output.above(threshold) for threshold in options.above or ()}
    if bias := bias_warning(output, quantiles, shortfall, above):
        warn(bias if key is None else f"Output {key!r}: {bias}")
    remarks = output.independence.remark, *_unresolved(output, quantiles | shortfall, above), bias
    marked = [figure.value for figure in (*quantiles.values(), *shortfall.values())]
    return Estimate(
        mean=output.mean,
        sd=output.sd,
        quantiles=quantiles,
        shortfall=shortfall,
        above=above,
        confidence=options.confidence,
        count=output.pooled.moments.count,
        remarks=tuple(filter(None, remarks)),
        _name=None if key is None else str(key),
        _errors_from=output.independence.description,
        _histogram=_histogram(output, [*marked, *above]),
    )


def _unresolved(
    output: Output, by_level: Mapping[float, Interval], above: Mapping[float, Interval]
) -> Iterator[str]:
    """Say why single figures have no standard error."""
    for level in by_level:
        if output.rows_beyond(level) < FEWEST_ROWS:
            yield (
                f"Fewer than {FEWEST_ROWS} rows lie beyond the level {level}, too few for a "
                f"standard error or a reliable value. {_MORE_ROWS}"
            )
    for threshold, chance in above.items():
        if math.isnan(chance.se) and chance.value in (0.0, 1.0):
            which = "Every" if chance.value else "No"
            yield f"{which} row is above {threshold:g}, so that chance is unresolved. {_MORE_ROWS}"


def _histogram(output: Output, marked: list[float]) -> Histogram:
    survival = output.pooled.survival
    shown = np.clip(
        [*marked, *map(survival.quantile, (_HIDDEN, 1 - _HIDDEN))], *survival.knots[[0, -1]]
    )
    low, high = shown.min(), shown.max()
    margin = (high - low) / _BINS if high - low > 1e-9 * abs(high) else max(abs(high), 1.0) / 2
    edges = np.linspace(low - margin / 2, high + margin / 2, _BINS + 2)
    return Histogram(edges, -np.diff(survival.at(edges).above) / survival.weight)
