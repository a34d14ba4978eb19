"""The ``rvdask`` command: finds the subcommand, and turns its end into an exit code."""

from __future__ import annotations

import gc
import os
import re
import shlex
import signal
import sys
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from typing import Any, NoReturn

import click

from rvdask.api.commands import COMMANDS
from rvdask.cli import check, estimates, repair, reports, sampling, stores
from rvdask.cli.output import Printer, claim_standard_output
from rvdask.cli.params import BAD_INPUT, STOPPED, Printed
from rvdask.core.errors import DamagedError, InputError, RvdaskError, suggestion
from rvdask.core.text import redacted
from rvdask.core.version import __version__
from rvdask.options.parsing import INSTEAD

_STORAGE_OPTIONS = re.compile(r"(storage[-_]options\s*=).*", re.DOTALL)


class _Commands(click.Group):
    """A group that lists its commands in the order given, and suggests one for a wrong name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in self.commands:
            hint = suggestion(cmd_name, self.commands)
            raise click.UsageError(f"No such command {cmd_name!r}.{hint}")
        return self.commands[cmd_name]


@click.group(
    cls=_Commands,
    commands=[
        *(sampling.command_of(COMMANDS[name]) for name in sorted(COMMANDS)),
        estimates.command,
        sampling.run,
        stores.verify,
        reports.command,
        check.command,
        repair.command,
        stores.export,
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__, message="rvdask %(version)s")
def rvdask() -> None:
    """Random samples whose sample mean and covariance are exact, at any size.

    Start with `rvdask generate --help`.

    Exit codes: 0 done, or already done; 1 a check failed; 2 bad input, and nothing was
    written; 3 stopped part way, or another run holds the store: the same command resumes
    (an estimate only if it has a checkpoint).
    """


def invoke(arguments: Sequence[str]) -> int:
    """Run a command line, and return its exit code."""
    output = Printer(as_json="--json" in arguments)
    try:
        # Click's own `main` would turn any broken pipe into exit code 1.
        with output.listening(), rvdask.make_context("rvdask", [*arguments], obj=output) as context:
            result: Printed = rvdask.invoke(context)
        output.conclude(result)
    except click.exceptions.Exit:  # --help or --version.
        return 0
    except click.exceptions.NoArgsIsHelpError as error:
        output.show_usage(error.format_message())
        return BAD_INPUT
    except click.NoSuchOption as error:
        message, code = _no_such_flag(error), BAD_INPUT
    except click.ClickException as error:
        message, code = redacted(error.format_message()), BAD_INPUT
    except (InputError, DamagedError) as error:
        message, code = str(error), BAD_INPUT
    except RvdaskError as error:
        message, code = f"{error}\n{_resumption(arguments, output)}", STOPPED
    except KeyboardInterrupt:
        message, code = f"Stopped by a signal.\n{_resumption(arguments, output)}", STOPPED
    except BaseException as error:  # A scheduled job still gets its JSON, and never 0 or 1.
        if not isinstance(error, MemoryError | OSError):
            print(redacted(traceback.format_exc()), end="", file=sys.stderr)
        cause = redacted(f"{type(error).__name__}: {error}")
        message, code = f"{cause}\n{_resumption(arguments, output)}", STOPPED
    else:
        return result.exit_code
    output.fail(message)
    return code


def _no_such_flag(error: click.NoSuchOption) -> str:
    command = str(error.ctx.command.name if error.ctx else None)
    if instead := INSTEAD.get((command, error.option_name.lstrip("-"))):
        return f"{command} has no option {error.option_name}.{instead}"
    return redacted(error.format_message())


def _resumption(arguments: Sequence[str], output: Printer) -> str:
    """Return the command that carries on, without the storage options, which may hold secrets."""
    if not output.can_resume:
        return "The estimate must start again. With --checkpoint PATH it would keep its work."
    shown = []
    for before, word in zip(["", *arguments], arguments, strict=False):
        if before == "--storage-options":
            word = "..."
        shown.append(redacted(_STORAGE_OPTIONS.sub(r"\1...", word)))
    return f"To resume: {shlex.join(['rvdask', *shown])}"


def _on_stop(handler: Any) -> None:
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, handler)


def main() -> NoReturn:
    """Run the process's command line. SIGTERM stops it as Ctrl-C does."""
    _on_stop(signal.default_int_handler)
    # The libraries make a million objects that never die, and the collector would keep
    # walking through them: for a fifth of a short run.
    gc.set_threshold(200_000)
    # Zarr would decode an input on more threads than there are cores, and each hoards memory.
    os.environ.setdefault("ZARR_THREADING__MAX_WORKERS", str(os.cpu_count() or 1))
    # Closing the stream tries again to write a result whose failure has been reported.
    with suppress(OSError), claim_standard_output() as results, redirect_stdout(results):
        code = invoke(sys.argv[1:])
    _on_stop(signal.SIG_DFL)  # All is said, and a traceback would add nothing.
    gc.freeze()
    sys.exit(code)
