"""Progress of a pass: a bar on a terminal or in a notebook, and log lines elsewhere."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import timedelta

from rvdask.core.text import byte_size

#: Takes the share of the pass that is done.
Advance = Callable[[float], None]

_SECONDS_BETWEEN_LINES = 10.0


def show_pass(title: str, size: int, wanted: bool | None) -> AbstractContextManager[Advance]:
    """Show a pass over ``size`` bytes (0 if unknown). Unless told, only if someone is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        return nullcontext(lambda share: None)
    return (_bar if watched else _lines)(title, size)


def _pace(size: int, share: float, started: float) -> str:
    seconds = max(time.monotonic() - started, 1e-9)
    rate = f"{byte_size(size * share / seconds)}/s, " if size else ""
    if share >= 1:
        return f"{rate}done in {seconds:.1f} s"
    return f"{rate}{timedelta(seconds=round(seconds * (1 - share) / share))} left" if share else ""


@contextmanager
def _bar(title: str, size: int) -> Iterator[Advance]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = "{task.description:<16}", BarColumn(24), TaskProgressColumn(), "{task.fields[pace]}"
    started = time.monotonic()
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:
        bar = bars.add_task(title, total=1.0, pace="")

        def advance(share: float) -> None:
            bars.update(bar, completed=share, pace=_pace(size, share, started))

        yield advance
        advance(1.0)


@contextmanager
def _lines(title: str, size: int) -> Iterator[Advance]:
    started = last = time.monotonic()

    def say(text: str) -> None:
        now = time.strftime("%Y-%m-%d %H:%M:%S")
        with suppress(OSError):  # A full disk or a closed pipe is no reason to stop a job.
            print(f"{now} {title}: {text}", file=sys.stderr, flush=True)

    def advance(share: float) -> None:
        nonlocal last
        if 0 < share < 1 and time.monotonic() - last >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(f"{share:.0%}, {_pace(size, share, started)}")

    say(byte_size(size) if size else "begun")
    yield advance
    say(_pace(size, 1.0, started))
