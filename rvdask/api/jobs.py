"""Running job files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from rvdask import jobfile
from rvdask.api.analysis import estimate
from rvdask.api.commands import COMMANDS, run_command
from rvdask.options import in_groups, values
from rvdask.options.parsing import check_names
from rvdask.options.signatures import options_of
from rvdask.pipeline.user_options import parse

if TYPE_CHECKING:
    from rvdask.options.aliases import Location


def run(job: Location, **overrides: Any) -> Any:
    """Run a job file.

    Parameters
    ----------
    job : path
        A TOML file that holds ``command`` (``generate`` by default), ``input`` for
        ``correct`` or ``estimate``, and options. Its paths are relative to the file. A store
        or a recipe stands for the job that wrote it.
    **overrides
        Options that replace the file's. None removes one.

    Returns
    -------
    object
        What the job's command returns.
    """
    command, given = read_job(job, overrides)
    if command != "estimate":
        return run_command(command, given)
    options = parse(given)
    from rvdask.estimates.job import run_job

    return run_job(options).figures


def read_job(job: Location, overrides: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """Return a job file's command and options, having checked that the command takes them."""
    given = jobfile.load(job, overrides)
    commands = values.choice(*COMMANDS, "estimate")
    command = commands.parse("command", given.pop("command", "generate"))
    if command != "estimate":
        check_names(given, COMMANDS[command].accepted, command)
    elif "input" in given:
        check_names(given, [*options_of(estimate), "input", "key"], command)
    else:
        from rvdask.kinds import drawing_command

        drawing = COMMANDS[commands.parse("command", drawing_command(given))]
        check_names(given, [*options_of(estimate), *drawing.accepted], command)
        rest = [name for name in given if name not in in_groups("Estimate")]
        check_names(rest, drawing.accepted, drawing.name)
    return command, given | {"job": job}
