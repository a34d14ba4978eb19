"""What a command prints: results on standard output, and all else on standard error."""

from __future__ import annotations

import io
import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from rvdask.cli.params import Printed
from rvdask.core.errors import RvdaskError, RvdaskWarning, log
from rvdask.core.text import printable, redacted


class Printer(logging.Handler):
    """Prints notes and warnings as they come, and the result or the failure at the end."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json, self.quiet = as_json, False
        self.notes: list[str] = []
        #: Whether the command keeps its work, so that running it again carries on.
        self.can_resume = True

    def begin(self, as_json: bool, quiet: bool) -> None:
        self.as_json, self.quiet = as_json, quiet

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._mention("Warning", record.getMessage())
        else:
            self._mention("Note", record.getMessage(), shown=not self.quiet)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the package's notes and all warnings."""
        level = log.level
        log.addHandler(self)
        log.setLevel(logging.INFO)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", RvdaskWarning)
                warnings.showwarning = lambda text, *_, **__: self._mention("Warning", str(text))
                yield
        finally:
            log.removeHandler(self)
            log.setLevel(level)

    def conclude(self, printed: Printed) -> None:
        """Print a command's result, or raise if that cannot be done."""
        try:
            if self.as_json:
                _show(json.dumps(_strict({"notes": self.notes} | printed.json)), sys.stdout)
            elif printed.exit_code or printed.is_only_copy or not self.quiet:
                _show(redacted(printed.text), sys.stdout)
        except OSError as error:
            raise RvdaskError(
                f"The command ran to its end, but cannot print its result: {error.strerror}."
            ) from error

    def fail(self, message: str) -> None:
        """Say why a command failed. If nobody is listening, the exit code still does."""
        _show(f"Error: {message}", sys.stderr)
        if self.as_json:
            with suppress(OSError):
                _show(json.dumps({"status": "error", "message": message}), sys.stdout)

    def show_usage(self, text: str) -> None:
        with suppress(OSError):
            _show(text, sys.stdout)

    def _mention(self, kind: str, message: str, shown: bool = True) -> None:
        if (message := redacted(message)) not in self.notes:
            self.notes.append(message)
            if shown:
                _show(f"{kind}: {message}", sys.stderr)


def _show(text: str, stream: Any) -> None:
    """Print text that may hold a user's names, whatever the terminal's encoding."""
    encoding = stream.encoding or "utf-8"
    shown = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    print(shown, file=stream, flush=True)


def _strict(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, with null, and hide credentials."""
    if isinstance(value, str):
        return redacted(value)
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


_STDOUT, _STDERR = 1, 2


def claim_standard_output() -> TextIO:
    """Return the only stream that still leads to standard output.

    From now on, all that Python, C or a subprocess prints goes to standard error, and what Python
    cannot write there is dropped.
    """
    # A closed stream's number would go to the next file that is opened, and so would its text.
    # This file is read-only, so that writing a result to it fails.
    while (spare := os.open(os.devnull, os.O_RDONLY)) <= _STDERR:
        pass
    os.close(spare)
    encoding = getattr(sys.stdout, "encoding", None)
    results = io.TextIOWrapper(io.BufferedWriter(io.FileIO(os.dup(_STDOUT), "w")), encoding)
    os.dup2(_STDERR, _STDOUT)
    sys.stdout, sys.stderr = _lossy_text(_STDOUT, encoding), _lossy_text(_STDERR, encoding)
    return results


def _lossy_text(descriptor: int, encoding: str | None) -> TextIO:
    file = _Lossy(descriptor, "w", closefd=False)
    return io.TextIOWrapper(file, encoding, "backslashreplace", line_buffering=True)


class _Lossy(io.FileIO):
    """A file that drops what it cannot write, as when its disk is full or its reader has gone."""

    def write(self, content: Any, /) -> int:
        with suppress(OSError):
            super().write(content)
        return len(content)
