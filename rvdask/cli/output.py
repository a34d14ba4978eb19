"""What a command prints: results on standard output, and all else on standard error."""

from __future__ import annotations

import json
import logging
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from rvdask.cli.params import Printed
from rvdask.core.errors import RvdaskError, RvdaskWarning, log
from rvdask.core.text import printable, redacted


class Printer(logging.Handler):
    """Prints notes and warnings as they come, and the result or the failure at the end."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json, self.quiet = as_json, False
        self.notes: list[str] = []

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
