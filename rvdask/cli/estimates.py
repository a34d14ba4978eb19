"""The command that runs a model over a sample."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from rvdask.api import analysis
from rvdask.cli import params
from rvdask.cli.params import CHECK_FAILED, Printed, with_progress
from rvdask.distribution import Distribution
from rvdask.options import OPTIONS
from rvdask.options.parsing import check_names
from rvdask.options.signatures import options_of
from rvdask.pipeline.user_options import parse

if TYPE_CHECKING:
    from rvdask.estimates.job import Answer
    from rvdask.estimates.result import Estimate, Estimates
    from rvdask.options import Options

_OPTIONS = options_of(analysis.estimate) | {
    name: OPTIONS[name]
    for name in options_of(Distribution)
    if name not in options_of(analysis.estimate)
}


@params.command(
    "estimate",
    _OPTIONS,
    [click.Argument(["input"], metavar="[SAMPLE]", required=False)],
    example="--model 0.6,0.4 --sd 2,1 --corr 0.3 --df 5 --quantiles 0.99",
)
def command(given: dict[str, Any]) -> Printed:
    """Run a model over a distribution or a sample, and give figures with intervals.

    State the distribution with options such as --like or --marginals, or give a SAMPLE: a store, a
    recipe or a table. The model is a function in a Python file, from a block of rows to one number
    for each, or a vector of weights for their sum.
    """
    if "input" in given:
        check_names(given, [*options_of(analysis.estimate), "input"], "the estimate of a sample")
    return run_estimate(given)


def run_estimate(job: dict[str, Any], dry_run: bool = False) -> Printed:
    """Run an estimate's job, and return what there is to say of it."""
    options = parse(with_progress(job))
    if dry_run:
        return _plan(options)
    click.get_current_context().obj.can_resume = options.has("checkpoint")
    from rvdask.estimates.job import run_job

    return _summarise_job(run_job(options), options)


def _plan(options: Options) -> Printed:
    from rvdask.cli.summary import summarise_run
    from rvdask.estimates.job import plan_job
    from rvdask.model.population import Population

    started = time.monotonic()
    if isinstance(plan := plan_job(options), Population):
        return Printed({"status": "planned"}, f"Would run the model. {plan.title}.")
    return summarise_run(plan, time.monotonic() - started)


def _summarise_job(answer: Answer, options: Options) -> Printed:
    """Return a job's figures, with what tells its runs apart and where its files went."""
    from rvdask.cli.summary import HEADINGS
    from rvdask.files.store.locate import absolute

    said, drawn = _figures(answer.figures), answer.drawn
    streams = drawn.model.streams if drawn else None
    stream = {"key": options.key, "seed": streams.seed if streams else answer.figures.seed}
    lines = [said.text]
    if named := [f"{name} {value}" for name, value in stream.items() if value is not None]:
        lines.append(f"The rows are those of {' and '.join(named)}.")
    if drawn and drawn.out:
        lines.append(f"{HEADINGS[drawn.status]} {drawn.out}")
    run = {"status": "estimated", **stream, "out": drawn.out if drawn else None, "html": None}
    page = options.html and absolute(options.html)
    code = 0 if answer.figures.converged else CHECK_FAILED
    return _with_page(Printed(run | said.json, "\n".join(lines), code), page)


def _figures(found: Estimate | Estimates) -> Printed:
    """Return what there is to say of one output, or of several."""
    if not isinstance(found, dict):
        return Printed(found.to_dict(), str(found))
    outputs = {str(name): each.to_dict() for name, each in found.items()}
    return Printed({**found.record, "outputs": outputs}, str(found))


def _with_page(said: Printed, page: str | None) -> Printed:
    if page is None:
        return replace(said, is_only_copy=True)
    return replace(said, json=said.json | {"html": page}, text=f"{said.text}\nWrote {page}")
