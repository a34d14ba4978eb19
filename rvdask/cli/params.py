"""Commands are built from the options' one definition."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

import click

from rvdask.core.errors import InputError
from rvdask.options import OPTIONS, values

_SHORT = {"n": ["-n"], "k": ["-k"], "out": ["-o", "--out"]}
#: The options that each command's help lists first, before the flags that are its own.
_COMMON = {
    "generate": ("n", "mean", "sd", "corr", "cov", "like", "marginals", "seed", "out"),
    "correct": ("mean", "sd", "corr", "cov", "like", "columns", "out"),
    "paths": ("n", "times", "mean", "sd", "corr", "cov", "autocorr", "seed", "out"),
    "simplex": ("n", "states", "alpha", "around", "concentration", "seed", "out"),
    "markov": ("n", "states", "alpha", "around", "concentration", "seed", "out"),
    "estimate": ("model", "quantiles", "shortfall", "above", "confidence", "html"),
    "report": ("mean", "sd", "corr", "cov", "like", "marginals", "html"),
    "check": ("mean", "sd", "corr", "cov", "like", "marginals"),
    "repair": ("fixed", "min_eigenvalue", "overwrite"),
    "export": ("overwrite",),
}
_GENERAL = ("dry_run", "json", "quiet")
#: Every description in a help starts after so many columns. A longer flag has a line to itself.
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

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        shown = (p for p in self.get_params(ctx) if isinstance(p, click.Option) and not p.hidden)
        flags = {str(flag.name): flag for flag in shown}
        declared = (str(param.name) for param in self.params if param.name in flags)
        own = [name for name in declared if name not in OPTIONS and name not in _GENERAL]
        sections = {"Common options": [*_COMMON.get(str(self.name), ()), *own]}
        for name in flags:
            if name not in sections["Common options"]:
                title = OPTIONS[name].group if name in OPTIONS else "General"
                sections.setdefault(title, []).append(name)
        for title, names in sections.items():
            if names:
                with formatter.section(title):
                    entries = [_help_entry(flags[name], ctx) for name in names]
                    formatter.write_dl(entries, col_max=_FLAG_WIDTH)


def _help_entry(flag: click.Option, ctx: click.Context) -> tuple[str, str]:
    """Return a flag and its description. A switch that is off by default has one spelling."""
    spelling, text = flag.get_help_record(ctx) or ("", "")
    if flag.secondary_opts and OPTIONS[str(flag.name)].default is False:
        spelling, text = flag.opts[0], OPTIONS[str(flag.name)].help
    elif flag.secondary_opts:
        spelling = flag.opts[0].replace("--", "--[no-]")
    return spelling.ljust(_FLAG_WIDTH), text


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
            given = {key: value for key, value in arguments.items() if value is not None}
            with redirect_stdout(sys.stderr):  # A user's function may print.
                return function(given)

        kept = ", and an estimate that no page keeps" if name in ("estimate", "run") else ""
        quiet = f"Print only warnings and failures{kept}."
        params = [
            *(flag_of(option) for option in OPTIONS if option in wanted),
            *extra,
            click.Option(["--json"], is_flag=True, help="Print one JSON object, also on failure."),
            click.Option(["--quiet"], is_flag=True, help=quiet),
        ]
        text = function.__doc__ or ""
        summary = text.partition("\n")[0]  # Click would cut a long one short.
        return _Command(name, callback=callback, params=params, help=text, short_help=summary)

    return build


def flag_of(name: str, hidden: bool = False) -> click.Option:
    """Return the flag of an option. A ``hidden`` one works, and the help leaves it out."""
    option, dashed = OPTIONS[name], name.replace("_", "-")
    text = option.describe(lambda default: str(default).lower())
    if option.kind is values.SWITCH:
        both = f"--{dashed}/--no-{dashed}"
        return click.Option([both, name], default=None, help=text, hidden=hidden)
    spellings = _SHORT.get(name, [f"--{dashed}"])
    metavar = option.kind.metavar
    if len(metavar) > _LONGEST_CHOICES:
        metavar, text = "NAME", f"{text} The choices are {metavar.replace('|', ', ')}."
    return click.Option([*spellings, name], metavar=metavar, help=text, hidden=hidden)


def check_lasting(out: str) -> None:
    """Refuse an output that would vanish with the command's process."""
    if out.startswith("memory://"):
        raise InputError("memory:// ends with the command, so nothing would be kept. Give a path.")


def with_progress(given: dict[str, Any]) -> dict[str, Any]:
    """Show progress, as a bar or as log lines, unless it was turned off."""
    quiet = click.get_current_context().obj.quiet
    return {"progress": True} | given | ({"progress": False} if quiet else {})
