"""An estimate from its options: over a distribution, or over a sample that is given."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, warn
from rvdask.engine.executor import Engine
from rvdask.estimates.bias import with_true_intervals
from rvdask.estimates.checkpoint import checked_path
from rvdask.estimates.design import principal_map
from rvdask.estimates.drawn import estimate_drawn
from rvdask.estimates.findings import Asked, Findings, findings_of
from rvdask.estimates.independence import Independence
from rvdask.estimates.kept import FRESH_SEED, check_kept_page, with_kept_seed
from rvdask.estimates.record import Record, completed, record_of
from rvdask.estimates.result import Estimate, Estimates, as_result
from rvdask.estimates.rows import blocks_of
from rvdask.estimates.runner import running
from rvdask.estimates.tally import run_pass
from rvdask.model import streams_of
from rvdask.model.functions import RowFunction, with_functions
from rvdask.model.population import Population
from rvdask.options import Options, in_groups, required
from rvdask.options.parsing import check_storage_options
from rvdask.reports.saving import earlier_page
from rvdask.sample.opening import open_sample


def estimate(options: Options, drawn_from: Record | None = None) -> Estimate | Estimates:
    """Return the figures of the option ``model`` over ``input``, a sample or a `Population`.

    ``drawn_from`` holds the inputs of a job that has just drawn that sample.
    """
    check_storage_options(options)
    check(options)
    if options.overwrite and not options.has("html", "checkpoint"):
        options.refuse("overwrite", because="without html or checkpoint")
    options = with_functions(options)
    with one_blas_thread(), Engine(options.execution) as engine:
        if isinstance(options.input, Population):
            found, record = _over_population(options.input, options, engine)
        else:
            found, record = _over_sample(options, engine)
    record["inputs"] |= drawn_from or {}
    result = as_result(found, completed(record, found))
    if options.html:
        result.to_html(options.html, overwrite=options.overwrite)
    return result


def check(options: Options) -> None:
    """Refuse, before any sample is drawn, an estimate that lacks its model or a place to go."""
    required("model", options.model, 'model="FILE.py:NAME", or as a function or a vector')
    if options.checkpoint:
        checked_path(options.checkpoint)
    if options.html:
        earlier_page(options.html)


def _over_population(
    population: Population[Any], options: Options, engine: Engine
) -> tuple[Findings, Record]:
    options.refuse(
        *(name for name in (*in_groups("Tables"), "weights") if name != "encoding"),
        because="beside a Distribution, which has no rows. Give it to the Distribution",
    )
    model = RowFunction.of("model", options, population.axes, population.cells)
    streams, is_fresh = streams_of(with_kept_seed(options)), not options.has("seed")
    record = record_of(options.updated(seed=streams.seed), population, model, engine)
    _check_page(options, record, is_fresh)
    raw_map = principal_map(population, engine)
    with running(model, options, record, engine) as runner:
        found = estimate_drawn(raw_map, runner, Asked.of(options), streams, options.max_calls)
    if not found.converged:
        warn(f"The tolerance was not met in {found.calls:,} calls. Raise max_calls, or loosen it.")
    return replace(found, has_fresh_seed=is_fresh), record


def _over_sample(options: Options, engine: Engine) -> tuple[Findings, Record]:
    options.refuse(
        "seed",
        "rtol",
        "atol",
        because="to a given sample, whose rows are fixed. Give a Distribution",
    )
    sample = open_sample(options.input, options.reading, engine, to_measure=True)
    asked = Asked.of(options)
    layout, read, input_graph = blocks_of(sample, options, engine)
    count, max_calls = layout.whole.size, options.max_calls
    if max_calls is not None and max_calls < count:
        raise InputError(f"{sample.source} has {count:,} rows, more than max_calls={max_calls:,}.")
    known = Independence.of_sample(sample, layout)
    axes = sample.axes if len(layout.row_shape) > 1 else {"component": sample.names}
    model = RowFunction.of("model", options, axes, sample.grid)
    given = None if options.has("weights", "dim", "dropna") else options.input
    record = record_of(options, sample, model, engine)
    _check_page(options, record, has_fresh_seed=False)
    with running(model, options, record, engine) as runner:
        tally = run_pass(runner, read, layout, known, asked.resolution(count), input_graph)
        found = findings_of(tally, known, asked)
        return with_true_intervals(found, sample, given, runner, asked, max_calls), record


def _check_page(options: Options, record: Record, has_fresh_seed: bool) -> None:
    """Refuse, before the model runs, an estimate that could not save its page."""
    if options.html:
        check_kept_page(options.html, record | {FRESH_SEED: has_fresh_seed}, options.overwrite)
