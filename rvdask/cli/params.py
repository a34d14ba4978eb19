"""Commands are built from the options' one definition."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

import click

from rvdask.core.errors import InputError
from rvdask.options import OPTIONS, Option, values
from rvdask.options.signatures import COMMON

#: The exit codes other than 0.
CHECK_FAILED, BAD_INPUT, STOPPED = 1, 2, 3
_SHORT = {"n": ["-n"], "k": ["-k"], "out": ["-o", "--out"]}
#: The column at which descriptions start in a help. A longer flag has a line to itself.
_FLAG_WIDTH = 22
#: Choices that take more room are listed in the description, which can be wrapped.
_LONGEST_CHOICES = 60


@dataclass(frozen=True)
class Printed:
    """What a command has to say: as JSON, and to a person.

    The text is printed even under ``--quiet`` if the exit code is not 0, or if it is the only
    copy of an answer.
    """

    json: dict[str, Any]
    text: str
    exit_code: int = 0
    is_only_copy: bool = False


class _Command(click.Command):
    """A command whose help lists the common options, and then the others in their groups."""

    def __init__(self, name: str, options: Mapping[str, Option], **settings: Any) -> None:
        super().__init__(name, **settings)
        self._options = options

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {COMMON: []}
        for flag in self.get_params(ctx):
            if isinstance(flag, click.Option) and not flag.hidden:
                sections.setdefault(self._group_of(flag), []).append(_help_entry(flag, ctx))
        for group, entries in sections.items():
            if entries:
                with formatter.section("Common options" if group == COMMON else group):
                    formatter.write_dl(entries, col_max=_FLAG_WIDTH)

    def _group_of(self, flag: click.Option) -> str:
        if flag.name in self._options:
            return self._options[flag.name].group
        return "General" if flag.is_flag else COMMON


def _help_entry(flag: click.Option, ctx: click.Context) -> tuple[str, str]:
    """Return a flag and its description. A switch that is off by default has one spelling."""
    spelling, text = flag.get_help_record(ctx) or ("", "")
    if flag.secondary_opts and OPTIONS[str(flag.name)].default is False:
        spelling, text = flag.opts[0], text.removesuffix(" Default: false.")
    elif flag.secondary_opts:
        spelling = flag.opts[0].replace("--", "--[no-]")
    return spelling.ljust(_FLAG_WIDTH), text


def command(
    name: str,
    options: Mapping[str, Option],
    extra: Sequence[click.Parameter],
    *,
    example: str,
    help: str | None = None,
) -> Callable[[Callable[[dict[str, Any]], Printed]], click.Command]:
    """Make a command of a function that takes the values given, by name, and returns `Printed`.

    ``extra`` holds its arguments, and flags that are not options. ``help`` is by default the
    function's docstring. Errors, notes and printing are `rvdask.cli.main`'s job.
    """

    def build(function: Callable[[dict[str, Any]], Printed]) -> click.Command:
        def callback(json: bool, quiet: bool, **arguments: Any) -> Printed:
            click.get_current_context().obj.begin(json, quiet)
            given = {key: value for key, value in arguments.items() if value is not None}
            with redirect_stdout(sys.stderr):  # A user's function may print.
                return function(given)

        kept = ", and an estimate that no page keeps" if name in ("estimate", "run") else ""
        quiet = f"Print only warnings and failures{kept}."
        params = [
            *(flag_of(*entry) for entry in options.items()),
            *extra,
            click.Option(["--json"], is_flag=True, help="Print one JSON object, also on failure."),
            click.Option(["--quiet"], is_flag=True, help=quiet),
        ]
        text = inspect.cleandoc(help or function.__doc__ or "")
        return _Command(
            name,
            options,
            callback=callback,
            params=params,
            help=f"{text}\n\n\b\nExample:\n  rvdask {name} {example}",
            short_help=text.partition("\n")[0],  # Click would cut a long one short.
        )

    return build


def flag_of(name: str, option: Option, hidden: bool = False) -> click.Option:
    """Return the flag of an option. A ``hidden`` one works, and the help leaves it out."""
    dashed = name.replace("_", "-")
    text = option.describe(lambda default: str(default).lower())
    if option.kind is values.SWITCH:
        both = f"--{dashed}/--no-{dashed}"
        return click.Option([both, name], default=None, help=text, hidden=hidden)
    spellings = _SHORT.get(name, [f"--{dashed}"])
    metavar = option.kind.metavar
    if len(metavar) > _LONGEST_CHOICES:
        metavar, text = "NAME", f"{text} The choices are {metavar.replace('|', ', ')}."
    alone: dict[str, Any] = (
        {"is_flag": False, "flag_value": "true"} if option.kind is values.SELECTION else {}
    )
    return click.Option([*spellings, name], metavar=metavar, help=text, hidden=hidden, **alone)


def check_lasting(out: str) -> None:
    """Refuse an output that would vanish with the command's process."""
    if out.startswith("memory://"):
        raise InputError("memory:// ends with the command, so nothing would be kept. Give a path.")


def with_progress(given: dict[str, Any]) -> dict[str, Any]:
    """Show progress, as a bar or as log lines, unless it was turned off."""
    quiet = click.get_current_context().obj.quiet
    return {"progress": True} | given | ({"progress": False} if quiet else {})
