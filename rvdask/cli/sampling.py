"""The commands that make a sample."""

from __future__ import annotations

import time
import tomllib
from contextlib import suppress
from typing import Any

import click

from rvdask import api, jobfile
from rvdask.cli.params import Printed, check_lasting, command, flag_of, with_progress
from rvdask.core.errors import InputError
from rvdask.options import OPTIONS, required
from rvdask.options.signatures import options_of
from rvdask.pipeline.edge import parse

_DRY_RUN = click.Option(
    ["--dry-run"], is_flag=True, help="Show the bytes, chunks, tasks and memory, and draw nothing."
)
_SET = click.Option(
    ["--set", "settings"],
    multiple=True,
    metavar="NAME=VALUE",
    help="Replace one of the job's options; with no value, remove it. May be repeated.",
)
#: Messages advise flags, such as --overwrite, without knowing that a job file is being run.
_ANY_FLAG = [flag_of(name, hidden=True) for name in OPTIONS]


@command("generate", options_of(api.generate), [_DRY_RUN])
def generate(given: dict[str, Any]) -> Printed:
    """Draw a sample with an exact mean and covariance.

    A VECTOR or MATRIX is a file, a number, or inline text such as "7,-3;-3,7".
    """
    return _sample("generate", given)


@command("correct", options_of(api.correct), [click.Argument(["input"]), _DRY_RUN])
def correct(given: dict[str, Any]) -> Printed:
    """Move an existing sample onto a target.

    INPUT is a Zarr store or a table. What the target leaves out stays as the sample has it.
    """
    return _sample("correct", given)


@command("paths", options_of(api.paths), [_DRY_RUN])
def paths(given: dict[str, Any]) -> Printed:
    """Draw paths that are exact at every time and step.

    They are Brownian motion from 0, whose target is for each unit of time. With --autocorr they
    are stationary, and the target holds at every time.
    """
    return _sample("paths", given)


@command("simplex", options_of(api.probability_vectors), [_DRY_RUN])
def simplex(given: dict[str, Any]) -> Printed:
    """Draw probability vectors."""
    return _sample("simplex", given)


@command("markov", options_of(api.transition_matrices), [_DRY_RUN])
def markov(given: dict[str, Any]) -> Printed:
    """Draw Markov transition matrices."""
    return _sample("markov", given)


@command("run", extra=[click.Argument(["job"]), _SET, _DRY_RUN, *_ANY_FLAG])
def run(given: dict[str, Any]) -> Printed:
    """Run a job file.

    JOB is a TOML file, or a store or a recipe, which stands for the job that wrote it. An option's
    own flag, such as --overwrite or --no-exact, does the same as --set.
    """
    name, options = api.read_job(given["job"], _overrides(given))
    if name == "estimate":
        return _estimate(options, given["dry_run"])
    return _sample(name, options | {"dry_run": given["dry_run"]})


def _estimate(job: dict[str, Any], dry_run: bool) -> Printed:
    started, options = time.monotonic(), parse(with_progress(job))

    from rvdask.cli.estimates import summarise_job
    from rvdask.cli.summary import summarise_run
    from rvdask.estimates.job import plan_job, run_job

    if dry_run:
        return summarise_run(plan_job(options, jobfile.drawn_by(job)), time.monotonic() - started)
    return summarise_job(run_job(options, jobfile.drawn_by(job)), options)


def _overrides(given: dict[str, Any]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for setting in given["settings"]:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as seed=2, not {name!r}.")
        overrides[name.strip().replace("-", "_")] = _setting(text.strip())
    flags = {name: value for name, value in given.items() if name in OPTIONS}
    if twice := sorted(flags.keys() & overrides.keys()):
        raise InputError(f"Both --set and a flag give {twice[0]}. Keep one.")
    return overrides | flags


def _setting(text: str) -> Any:
    """Read lists, tables and quoted text as TOML. The options read all else as a flag's text."""
    if text.startswith(("[", "{", '"', "'")):
        with suppress(tomllib.TOMLDecodeError, RecursionError):
            return jobfile.read_toml(f"value = {text}", "--set")["value"]
    return text or None


def _sample(name: str, given: dict[str, Any]) -> Printed:
    started, dry_run = time.monotonic(), given.pop("dry_run")
    options = parse(with_progress(given))
    if not dry_run:
        example = '-o sample.zarr, or out = "sample.zarr" in a job file'
        check_lasting(required("out", options.out, example))

    from rvdask.cli.summary import summarise_run
    from rvdask.pipeline.execute import execute

    result = execute(name, options, dry_run)
    return summarise_run(result, time.monotonic() - started)
