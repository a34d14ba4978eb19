"""An ``estimate`` job, over its ``input``, over a sample of ``n`` rows, or over a distribution."""

from __future__ import annotations

from typing import Any, NamedTuple

from rvdask.core.errors import InputError, note
from rvdask.estimates import run
from rvdask.estimates.kept import with_kept_seed
from rvdask.estimates.record import inputs_of, recorded_population
from rvdask.estimates.result import Estimate, Estimates
from rvdask.kinds import drawing_command
from rvdask.model.functions import with_functions
from rvdask.model.population import Population
from rvdask.options import POPULATION_OPTIONS, Options, in_groups
from rvdask.options.parsing import check_storage_options, has_url
from rvdask.pipeline.execute import execute
from rvdask.pipeline.result import RunResult


class Answer(NamedTuple):
    """A job's figures, and the run that drew their sample, if the job drew one."""

    figures: Estimate | Estimates
    drawn: RunResult | None = None


def run_job(options: Options) -> Answer:
    """Return a job's figures."""
    if options.has("input"):
        return Answer(run.estimate(options))
    if not options.has("n", "groups"):
        population, asked = _stated(options)
        return Answer(run.estimate(asked.updated(input=population)))
    drawing, asked = _halves(with_kept_seed(options))
    drawn = execute(drawing_command(options.specified), drawing)
    x = drawn.sample()
    if not options.has("seed"):
        note(f"The sample was drawn with seed = {x.attrs['seed']}.")
    return Answer(run.estimate(asked.updated(input=x), inputs_of(drawing)), drawn)


def plan_job(options: Options) -> RunResult | Population[Any]:
    """Check a job, and return the plan of the sample that it would draw, or its population."""
    if options.has("input"):
        raise InputError("--dry-run applies only to an estimate that draws its own rows.")
    if not options.has("n", "groups"):
        return _stated(options)[0]
    return execute(drawing_command(options.specified), _halves(options)[0], dry_run=True)


def _stated(options: Options) -> tuple[Population[Any], Options]:
    """Return the population that some of a job's options state, and the other options."""
    run.check(options)
    stating = options.specified & POPULATION_OPTIONS
    if not stating:
        raise InputError(
            'An estimate needs a sample or a distribution. Give one, as in input = "sample.zarr" '
            'or like = "returns.csv".'
        )
    shared = {*in_groups("Execution"), "storage_options", "encoding"}
    unread = (
        options.specified - stating - shared - {*in_groups("Estimate"), "seed", "key", "overwrite"}
    )
    options.refuse(
        *sorted(unread), because="without n, since rvdask then draws the rows its own way"
    )
    population = recorded_population(options.without(*(options.specified - stating - shared)))
    return population, _settled(options.without(*(stating - shared)))


def _halves(options: Options) -> tuple[Options, Options]:
    """Return the options that draw the sample, and those of the estimate over it."""
    run.check(options)
    check_storage_options(options)
    options = with_functions(options)
    drawing = options.without(*in_groups("Estimate"))
    if options.has("tail") and not options.has("loss", "direction", "mixture"):
        drawing = drawing.updated(loss=options.model)
    kept = {*in_groups("Estimate", "Execution"), "storage_options", "encoding"}
    if options.has("html", "checkpoint"):  # overwrite is for these, and for a sample that is kept.
        kept.add("overwrite")
        drawing = drawing if options.out else drawing.without("overwrite")
    return _settled(drawing), _settled(options.without(*(options.specified - kept)))


def _settled(half: Options) -> Options:
    """Drop the settings of an object store that only the other half uses."""
    return half if has_url(half) else half.without("storage_options")
