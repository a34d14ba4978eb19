"""The commands that make a sample."""

from __future__ import annotations

import time
import tomllib
from contextlib import suppress
from functools import partial
from typing import Any

import click

from rvdask import jobfile
from rvdask.api.commands import SamplingCommand
from rvdask.api.jobs import read_job
from rvdask.cli.estimates import run_estimate
from rvdask.cli.params import Printed, check_lasting, command, flag_of, with_progress
from rvdask.core.errors import InputError
from rvdask.options import OPTIONS, required
from rvdask.options.signatures import options_of
from rvdask.pipeline.user_options import parse

_DRY_RUN = click.Option(
    ["--dry-run"], is_flag=True, help="Show the bytes, chunks, tasks and memory, and draw nothing."
)
_SET = click.Option(
    ["--set", "settings"],
    multiple=True,
    metavar="NAME=VALUE",
    help="Replace an option, or an entry such as mean.a; with no value, remove it. "
    "May be repeated.",
)
#: Messages advise flags, such as --overwrite, without knowing that a job file is being run.
_ANY_FLAG = [flag_of(name, option, hidden=True) for name, option in OPTIONS.items()]


def command_of(declared: SamplingCommand) -> click.Command:
    """Return the command line's form of a public function that makes a sample."""
    extra = [click.Argument(["input"]), _DRY_RUN] if declared.takes_input else [_DRY_RUN]
    options = options_of(declared.function)
    build = command(declared.name, options, extra, example=declared.example, help=declared.help)
    return build(partial(_sample, declared.name))


@command(
    "run",
    {},
    [click.Argument(["job"]), _SET, _DRY_RUN, *_ANY_FLAG],
    example="sample.zarr --set seed=2 -o second.zarr",
)
def run(given: dict[str, Any]) -> Printed:
    """Run a job file.

    JOB is a TOML file, or a store or a recipe, which stands for the job that wrote it. An option's
    own flag, such as --overwrite or --no-exact, does the same as --set.
    """
    name, options = read_job(given["job"], _overrides(given))
    if name == "estimate":
        return run_estimate(options, given["dry_run"])
    return _sample(name, options | {"dry_run": given["dry_run"]})


def _overrides(given: dict[str, Any]) -> dict[str, Any]:
    overrides: dict[str, Any] = {}
    for setting in given["settings"]:
        name, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as seed=2, not {name!r}.")
        option, dot, entry = name.strip().partition(".")
        overrides[option.replace("-", "_") + dot + entry] = _setting(text.strip(), bool(dot))
    flags = {name: value for name, value in given.items() if name in OPTIONS}
    if twice := sorted(flags.keys() & overrides.keys()):
        raise InputError(f"Both --set and a flag give {twice[0]}. Keep one.")
    return overrides | flags


def _setting(text: str, is_in_table: bool) -> Any:
    """Read lists, tables, their entries and quoted text as TOML, and leave all else as text."""
    if is_in_table or text.startswith(("[", "{", '"', "'")):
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
