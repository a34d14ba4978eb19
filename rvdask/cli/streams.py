"""The process's standard streams, whoever writes to them and whatever has become of them."""

from __future__ import annotations

import io
import os
import sys
from contextlib import suppress
from typing import Any, TextIO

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
