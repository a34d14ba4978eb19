"""Commands are built from the options' one definition."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import click

from rvdask.core.errors import InputError
from rvdask.options import OPTIONS, values

_SHORT = {"n": ["-n"], "k": ["-k"], "out": ["-o", "--out"]}


@dataclass(frozen=True)
class Printed:
    """What a command has to say: as JSON, and to a person.

    With an exit code other than 0, the text is printed even under ``--quiet``.
    """

    json: dict[str, Any]
    text: str
    exit_code: int = 0


class _Command(click.Command):
    """A command whose help lists the options in their groups."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        def group(param: click.Parameter) -> str:
            return OPTIONS[param.name].group if param.name in OPTIONS else "Other"

        flags = [param for param in self.get_params(ctx) if isinstance(param, click.Option)]
        for title, members in groupby(flags, group):
            with formatter.section(title):
                formatter.write_dl([r for m in members if (r := m.get_help_record(ctx))])


def command(
    name: str, options: Iterable[str] = (), extra: Sequence[click.Parameter] = ()
) -> Callable[[Callable[[dict[str, Any]], Printed]], click.Command]:
    """Make a command of a function that takes the values given, by name, and returns `Printed`.

    ``options`` are names from `OPTIONS`; ``extra`` holds arguments, and flags of its own. The
    function's docstring is the help. Errors, notes and printing are `rvdask.cli.main`'s job.
    """
    wanted = set(options)

    def build(function: Callable[[dict[str, Any]], Printed]) -> click.Command:
        def callback(json: bool, quiet: bool, **arguments: Any) -> Printed:
            click.get_current_context().obj.begin(json, quiet)
            return function({key: value for key, value in arguments.items() if value is not None})

        params = [
            *(_flag(option) for option in OPTIONS if option in wanted),
            *extra,
            click.Option(["--json"], is_flag=True, help="Print one JSON object, also on failure."),
            click.Option(["--quiet"], is_flag=True, help="Print only warnings and failures."),
        ]
        return _Command(name, callback=callback, params=params, help=function.__doc__)

    return build


def _flag(name: str) -> click.Option:
    option, dashed = OPTIONS[name], name.replace("_", "-")
    text = option.describe(lambda default: str(default).lower())
    if option.kind is values.SWITCH:
        return click.Option([f"--{dashed}/--no-{dashed}", name], default=None, help=text)
    spellings = _SHORT.get(name, [f"--{dashed}"])
    return click.Option([*spellings, name], metavar=option.kind.metavar, help=text)


def check_lasting(out: str) -> None:
    """Refuse an output that would vanish with the command's process."""
    if out.startswith("memory://"):
        raise InputError("memory:// ends with the command, so nothing would be kept. Give a path.")


def with_progress(given: dict[str, Any]) -> dict[str, Any]:
    """Show progress, as a bar or as log lines, unless it was turned off."""
    quiet = click.get_current_context().obj.quiet
    return {"progress": True} | given | ({"progress": False} if quiet else {})
