"""An estimate over a distribution: its batches grow until a tolerance is met or a budget spent."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from rvdask.core.errors import InputError
from rvdask.core.layout import Layout, Sizing, power_of_two
from rvdask.estimates.design import Design, choose_design
from rvdask.estimates.findings import Asked, Findings, findings_of
from rvdask.estimates.independence import Independence
from rvdask.estimates.runner import Runner
from rvdask.estimates.tally import Tally, run_pass
from rvdask.model.raw_map import RawMap
from rvdask.sampling.streams import Streams

#: The default of ``max_calls``: without a tolerance, and with one.
DEFAULT_CALLS, _CALLS_WITH_TOLERANCE = 2**16, 2**26
#: The fewest batches. A budget may give up to twice as many, since their rows are a power of two.
BATCHES = 16
#: The rows of each batch when a tolerance is first looked at. Fewer may agree by chance.
_FIRST_ROWS = 256


def default_calls(has_tolerance: bool) -> int:
    """Return the most calls of an estimate that was given no ``max_calls``."""
    return _CALLS_WITH_TOLERANCE if has_tolerance else DEFAULT_CALLS


def estimate_drawn(
    raw_map: RawMap, runner: Runner, asked: Asked, streams: Streams, max_calls: int | None
) -> Findings:
    """Return the figures of a model's outputs, over the distribution of a map."""
    budget = max_calls or default_calls(asked.has_tolerance)
    if budget < BATCHES:
        raise InputError(f"max_calls must be at least {BATCHES}, to give a standard error.")
    # A pilot is sized for the usual budget, since a tolerance may be met long before the limit.
    design = choose_design(raw_map, runner, asked, streams, min(budget, DEFAULT_CALLS))
    longest = power_of_two((budget - design.calls) // BATCHES)
    batches = BATCHES if asked.has_tolerance else (budget - design.calls) // longest
    rows, tally = 0, None
    while True:
        more = rows or (min(_FIRST_ROWS, longest) if asked.has_tolerance else longest)
        tally = _lengthened(tally, design, runner, asked, batches, range(rows, rows + more))
        rows += more
        known = Independence.of_design(batches, rows, design.title, design.plain_share)
        found = findings_of(tally, known, asked)
        converged = asked.is_met(found)
        if converged or rows == longest:
            calls = design.calls + batches * rows
            return replace(found, calls=calls, converged=converged, seed=streams.seed)


def _lengthened(
    tally: Tally | None, design: Design, runner: Runner, asked: Asked, batches: int, rows: range
) -> Tally:
    """Run a model on some further rows of every batch, and add those to what is known."""
    sizing = Sizing.light(design.raw_map.width)
    layout = Layout(len(rows), design.raw_map.row_shape, batches, sizing=sizing)
    read = partial(design.blocks, rows.start, layout.blocks)
    units = Independence.of_design(batches, len(rows), design.title, design.plain_share)
    stage = "more may follow" if asked.has_tolerance else ""
    resolution = asked.resolution(batches * rows.stop)
    more = run_pass(runner, read, layout, units, resolution, stage=stage)
    return more if tally is None else tally.merge(more)
