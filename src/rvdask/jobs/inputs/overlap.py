"""Keeping a job from writing over its own input."""

from __future__ import annotations

from pathlib import PurePath

from rvdask.core.errors import InputError
from rvdask.core.text import redacted
from rvdask.engine.feeds import is_dask, texts_in
from rvdask.files.paths import File
from rvdask.jobs.options import Options
from rvdask.store.locate import absolute


def check_out(options: Options) -> None:
    """Refuse an ``out`` that is the input, or that a lazy input is read from."""
    given, out = options.get("input"), options.get("out")
    if out is None:
        return
    sink = _place(out)
    read = [given] if isinstance(given, str) else []
    if options.value("overwrite") and is_dask(given):
        read = [text for text in texts_in(given) if sink.name in text and "\0" not in text]
    for text in read:
        # An object store's file system drops the scheme of its paths.
        for source in _place(text), PurePath(text):
            if source.is_relative_to(sink) or (text is given and sink.is_relative_to(source)):
                raise InputError(
                    f"out is the input, {redacted(text)}, or one lies within the other. The input "
                    "is never changed: write the result elsewhere."
                )


def _place(location: str) -> PurePath:
    return PurePath(absolute(File.at(location).path).rpartition("://")[2])
