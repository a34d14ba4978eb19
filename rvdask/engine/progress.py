"""Progress of a job: a bar on a terminal or in a notebook, and log lines elsewhere."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import timedelta

from rvdask.core.text import byte_size

#: Takes the share of the pass that is done.
Advance = Callable[[float], None]
#: Takes the share that is done, or None if that is unknown, and some words on the pace.
_Show = Callable[[float | None, str], None]

_SECONDS_BETWEEN_LINES = 10.0


@contextmanager
def show_pass(title: str, size: int, wanted: bool | None) -> Iterator[Advance]:
    """Show a pass over ``size`` bytes (0 if unknown). Unless told, only if someone is watching."""
    started = time.monotonic()

    def rate(share: float) -> str:
        return f"{byte_size(size * share / _since(started))}/s, " if size else ""

    def advance(share: float) -> None:
        if 0 < share < 1:
            show(share, rate(share) + _left(_since(started) * (1 - share) / share))

    with _display(title, wanted, opening=byte_size(size) if size else "begun") as show:
        yield advance
        show(1.0, f"{rate(1.0)}done in {_since(started):.1f} s")


class CallCounter:
    """Counts a model's calls through all the stages of a job, under one title."""

    def __init__(self, show: _Show) -> None:
        self._show = show
        self.done = 0
        self.begin(None)

    def begin(self, calls: int | None, stage: str = "") -> None:
        """Start a stage of some more calls, or of an unknown number."""
        self._total = None if calls is None else self.done + calls
        self._stage = f" ({stage})" if stage else ""
        self._started, self._timed = time.monotonic(), 0

    def add(self, calls: int, *, were_kept: bool = False) -> None:
        """Count some calls. Those that were kept from an earlier run say nothing of the pace."""
        self.done += calls
        self._timed += 0 if were_kept else calls
        if self._total is None:
            self._show(None, f"{self.done:,} calls{self._stage}")
        elif (waiting := self._total - self.done) > 0:
            words = f"{self.done:,} of {self._total:,} calls{self._stage}"
            if self._timed:
                words += f", {_left(_since(self._started) * waiting / self._timed)}"
            self._show(self.done / self._total, words)


@contextmanager
def show_calls(title: str, wanted: bool | None) -> Iterator[CallCounter]:
    """Show a count of calls. In a log, a quick job has a single line, at its end."""
    started = time.monotonic()
    with _display(title, wanted) as show:
        yield (counter := CallCounter(show))
        show(1.0, f"{counter.done:,} calls, done in {_since(started):.1f} s")


def _since(started: float) -> float:
    return max(time.monotonic() - started, 1e-9)


def _left(seconds: float) -> str:
    return f"{timedelta(seconds=round(seconds))} left"


def _display(title: str, wanted: bool | None, opening: str = "") -> AbstractContextManager[_Show]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        return nullcontext(lambda share, words: None)
    return _bar(title) if watched else nullcontext(_lines(title, opening))


@contextmanager
def _bar(title: str) -> Iterator[_Show]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = "{task.description:<16}", BarColumn(24), TaskProgressColumn(), "{task.fields[pace]}"
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bars:
        bar = bars.add_task(title, total=1.0, pace="")
        yield lambda share, words: bars.update(bar, completed=share, pace=words)


def _lines(title: str, opening: str) -> _Show:
    last = time.monotonic()

    def say(text: str) -> None:
        now = time.strftime("%Y-%m-%d %H:%M:%S")
        with suppress(OSError):  # A full disk or a closed pipe is no reason to stop a job.
            print(f"{now} {title}: {text}", file=sys.stderr, flush=True)

    def show(share: float | None, words: str) -> None:
        nonlocal last
        if share == 1:
            say(words)
        elif _since(last) >= _SECONDS_BETWEEN_LINES:
            last = time.monotonic()
            say(words if share is None else f"{share:.0%}, {words}")

    if opening:
        say(opening)
    return show
