"""An ``estimate`` job, which draws its own sample unless it has an ``input``."""

from __future__ import annotations

from typing import Any, NamedTuple

from rvdask.core.errors import InputError, note
from rvdask.estimates import run
from rvdask.estimates.result import Estimate
from rvdask.kinds import drawing_command
from rvdask.model.functions import with_functions
from rvdask.options import Options, in_groups
from rvdask.options.parsing import check_storage_options, has_url
from rvdask.pipeline.execute import execute
from rvdask.pipeline.result import RunResult


class Answer(NamedTuple):
    """A job's figures, and the run that drew their sample, if the job drew one."""

    figures: Estimate | dict[Any, Estimate]
    drawn: RunResult | None = None


def run_job(options: Options) -> Answer:
    """Return a job's figures."""
    if options.has("input"):
        return Answer(run.estimate(options))
    drawing, asked = _halves(options)
    drawn = execute(drawing_command(options.specified), drawing)
    x = drawn.sample()
    if not options.has("seed"):
        note(f"The sample was drawn with seed = {x.attrs['seed']}.")
    return Answer(run.estimate(asked.updated(input=x)), drawn)


def plan_job(options: Options) -> RunResult:
    """Return the plan of the sample that a job would draw."""
    if options.has("input"):
        raise InputError("--dry-run does not apply to a job that draws nothing. Leave it out.")
    return execute(drawing_command(options.specified), _halves(options)[0], dry_run=True)


def _halves(options: Options) -> tuple[Options, Options]:
    """Return the options that draw the sample, and those of the estimate over it."""
    run.check(options)
    if not options.has("n", "groups"):
        raise InputError(
            'An estimate needs a sample. Give one, as in input = "sample.zarr", or give n and the '
            "other options that draw it."
        )
    check_storage_options(options)
    options = with_functions(options)
    drawing = options.without(*in_groups("Estimate"))
    if options.has("tail") and not options.has("loss", "direction"):
        drawing = drawing.updated(loss=options.model)
    kept = {*in_groups("Estimate", "Execution"), "storage_options", "encoding"}
    return _settled(drawing), _settled(options.without(*(options.specified - kept)))


def _settled(half: Options) -> Options:
    """Drop the settings of an object store that only the other half uses."""
    return half if has_url(half) else half.without("storage_options")
