"""Keeping a job from writing over its own input."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath

from rvdask.core.errors import InputError
from rvdask.core.text import redacted
from rvdask.engine.dask_input import lazy_parts, texts_in
from rvdask.io.paths import File
from rvdask.options import Options
from rvdask.store.locate import absolute

_LONGEST_PATH = 4096


def check_out(options: Options) -> None:
    """Refuse an ``out`` that is the input or its weights, or that they are lazily read from."""
    given, weights, out = options.input, options.weights, options.out
    if out is None:
        return
    sink = _place(File.at(out).path)
    if isinstance(given, str):
        path = File.at(given).path
        if _reads(path, sink) or sink.is_relative_to(_place(path)):
            raise _refusal(given)
    if not options.overwrite:
        return
    if isinstance(weights, str) and Path(weights).suffix and _reads(weights, sink):
        raise _refusal(weights)
    for part in (*lazy_parts(given), *lazy_parts(weights)):
        texts = sorted(text for text in texts_in(part) if 0 < len(text) < _LONGEST_PATH)
        # A Zarr array is known by the root of its store and its path from there.
        roots = [text for text in texts if any(p in sink.parents for p in _places(text))]
        for text in (*texts, *(f"{root}/{text}" for root in roots for text in texts)):
            if _reads(text, sink):
                raise _refusal(text)


def _refusal(source: str) -> InputError:
    return InputError(
        f"out is the input, {redacted(source)}, or one lies within the other. The input is never "
        "changed: write the result elsewhere."
    )


def _reads(text: str, sink: PurePath) -> bool:
    return any(place.is_relative_to(sink) or _is_under(place, sink) for place in _places(text))


def _places(text: str) -> Iterator[PurePath]:
    """Yield what a text would name if it were a path, and where a store's links lead."""
    yield PurePath(text)  # An object store's file system drops the scheme of its paths.
    with suppress(OSError, RuntimeError, ValueError):
        yield (place := _place(text))
        if Path(place, "zarr.json").is_file():
            yield from (entry.resolve() for entry in Path(place).iterdir() if entry.is_symlink())


def _place(location: str) -> PurePath:
    return PurePath(absolute(location.removeprefix("local://")).rpartition("://")[2])


def _is_under(place: PurePath, sink: PurePath) -> bool:
    """Know a folder by its inode, since a second mount or another case gives it another name."""
    with suppress(OSError, ValueError):
        if place.is_absolute() and Path(sink).is_dir():
            inode = Path(sink).stat()
            return any(os.path.samestat(Path(p).stat(), inode) for p in (place, *place.parents))
    return False
