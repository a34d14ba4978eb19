"""The rule that no output of a job may be, hold or lie within one of its inputs."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatch
from itertools import product
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.text import is_url, redacted
from rvdask.files.file import File
from rvdask.files.inputs import is_file_name
from rvdask.files.store.locate import absolute
from rvdask.options import Options, values
from rvdask.options.parsing import kind_of

_OUTPUTS = ("out", "checkpoint", "html")
_LONGEST_PATH = 4096


def check_outputs(options: Options, job: str | None = None) -> None:
    """Refuse an output that would change an input. ``job`` is where the options were read from."""
    for output in filter(options.has, _OUTPUTS):
        path = File.at(getattr(options, output)).path
        _check_name(output, path)
        inputs = list(_inputs(options, path))
        if job and not (output == "out" and _is_resumed(job, path)):
            inputs.append(("the job", job))
        # An estimate reads the sample that it has drawn, and its checkpoint.
        earlier = filter(options.has, _OUTPUTS[: _OUTPUTS.index(output)])
        inputs += [(name, getattr(options, name)) for name in earlier]
        for name, location in inputs:
            read, written = _resolved(location), _resolved(path)
            if _any_within(read, written) or _any_within(written, read) or _matches(path, location):
                option = "" if name == "input" else f" ({name})"
                raise InputError(
                    f"{output} is the input {redacted(location)}{option}, or one lies within the "
                    "other. An input is never changed: write the result elsewhere."
                )


def _check_name(output: str, path: str) -> None:
    """Refuse the names that other programs take for a stream or for several files."""
    if PurePath(path).name == "-":
        raise InputError(
            f"{output} cannot be -, since rvdask writes no result to standard output. Give the "
            "name of a file."
        )
    if "*" in PurePath(path).name:
        raise InputError(
            f"{output} cannot be a pattern with *. For Parquet in several parts, name their "
            "folder with a slash at the end, as in sample.parquet/."
        )


def _matches(output: str, pattern: str) -> bool:
    """Tell whether an input that is a pattern would take in an output."""
    return "*" in pattern and fnmatch(absolute(output), absolute(pattern).replace("**/", "*"))


def _inputs(options: Options, output: str) -> Iterator[tuple[str, str]]:
    """Yield the options that name files, each with a location that it reads."""
    for name in sorted(options.specified - set(_OUTPUTS)):
        kind, value = kind_of(name), getattr(options, name)
        if kind is values.GROUPS:
            for group in value.values():
                yield from _inputs(group, output)
        elif kind.path and not isinstance(value, str):
            yield from ((name, path) for path in _lazily_read(value, output))
        elif isinstance(value, str) and (kind.path or kind is values.SCHEDULER):
            if function := values.named_function(value):
                yield name, function[0]
            elif kind is values.TABLE or is_file_name(value):
                yield name, File.at(value).path


def _is_resumed(job: str, out: str) -> bool:
    """Tell whether a job is a store or a recipe that is run in order to finish or repair it."""
    return (File(job).is_store or File(job).is_recipe) and _resolved(job)[:1] == _resolved(out)[:1]


def _lazily_read(data: Any, output: str) -> Iterator[str]:
    """Yield the paths within an output from which an array or a frame has yet to be read."""
    written = _resolved(output)
    if all(place.is_absolute() and not os.path.lexists(place) for place in written):
        return
    from rvdask.engine.dask_input import lazy_parts, texts_in

    parts = lazy_parts(data)
    if isinstance(data, np.memmap):
        parts.append(data.filename)
    elif hasattr(type(data), "store_path"):  # A Zarr array.
        parts.append(data.store_path)
    elif hasattr(type(data), "supports_writes"):  # A Zarr store.
        parts.append(data)
    # An object store's file system drops the scheme of its paths.
    scheme = output[: output.find("://") + 3] if is_url(output) else ""
    for part in parts:
        texts = sorted(text for text in texts_in(part) if 0 < len(text) < _LONGEST_PATH)
        places = [text if "://" in text else scheme + text for text in texts]
        # A Zarr array is known by the root of its store and its path from there.
        roots = [place for place in places if _any_within(written, _resolved(place))]
        for place in (*places, *(f"{root}/{text}" for root in roots for text in texts)):
            if _any_within(_resolved(place), written):
                yield place


def _resolved(location: str) -> list[PurePath]:
    """Return where a location leads, and where the links in a folder do.

    A local place is absolute. That of a URL is relative: its bucket or host, and then its path.
    """
    places: list[PurePath] = []
    for part in location.split("::") if "://" in location else [location]:
        if is_url(part) and not part.startswith("local://"):
            if address := part.partition("://")[2].partition("?")[0].strip("/."):
                places.append(PurePath(address))
            continue
        with suppress(OSError, RuntimeError, ValueError):
            path = Path(part.rpartition("://")[2]).expanduser().resolve()
            places.append(path)
            places += [entry.resolve() for entry in path.iterdir() if entry.is_symlink()]
    return places


def _any_within(inner: list[PurePath], outer: list[PurePath]) -> bool:
    return any(_is_within(a, b) for a, b in product(inner, outer))


def _is_within(inner: PurePath, outer: PurePath) -> bool:
    """Compare inodes too, since a hard link, a second mount or another case is another name."""
    if inner.is_relative_to(outer):
        return True
    if inner.is_absolute() and outer.is_absolute():
        for place in (inner, *inner.parents):
            with suppress(OSError, ValueError):
                if Path(place).samefile(outer):
                    return True
    return False
