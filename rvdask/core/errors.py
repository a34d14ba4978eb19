"""Errors, warnings and notes."""

import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from difflib import get_close_matches
from types import ModuleType
from typing import cast

from rvdask.core.imports import import_module
from rvdask.core.text import redacted

log = logging.getLogger("rvdask")

#: Warnings and notes that were held back, each with the function that gives it.
Messages = list[tuple[Callable[[str], None], str]]
_held: ContextVar[Messages | None] = ContextVar("held", default=None)
#: The packages whose frames may lie between a user's line and a warning.
_LIBRARIES = {"rvdask", "dask", "distributed", "numpy", "pandas", "scipy", "xarray"}


class RvdaskError(Exception):
    """The base of every error that rvdask raises on purpose. None shows a URL's credentials."""

    def __init__(self, message: str) -> None:
        super().__init__(redacted(message))


class InputError(RvdaskError, ValueError):
    """An option, matrix, file or destination cannot be used. Nothing was written."""


class StoreError(RvdaskError):
    """A store is unfinished, damaged, out of reach or held by another run."""


class DamagedError(StoreError):
    """A store cannot be read: it is unfinished, or a file is not what was written."""


class UnattainableError(InputError, StoreError):
    """A result misses its guarantee, and would do so again. It is not published."""


class ClusterError(RvdaskError):
    """The scheduler or its workers cannot do the job."""


class RvdaskWarning(UserWarning):
    """The result is not quite what was asked for, or is open to a known hazard."""


def warn(message: str) -> None:
    """Tell the user something that may change how they use the result."""
    if (held := _held.get()) is None:
        warnings.warn(redacted(message), RvdaskWarning, stacklevel=_callers_level())
    else:
        held.append((warn, message))


def _callers_level() -> int:
    """Return the ``stacklevel``, for the function that asks, of the nearest user code."""
    frame, level = sys._getframe(1), 1
    while frame.f_back:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in _LIBRARIES and package not in sys.stdlib_module_names:
            break
        frame, level = frame.f_back, level + 1
    return level


def note(message: str) -> None:
    """Tell the user what was assumed or left out. Commands print it; Python logs it."""
    if (held := _held.get()) is None:
        log.info(redacted(message))
    else:
        held.append((note, message))


@contextmanager
def held_messages(messages: Messages | None) -> Iterator[None]:
    """Put this thread's warnings and notes into a list, or with None give them as usual."""
    token = _held.set(messages)
    try:
        yield
    finally:
        _held.reset(token)


@contextmanager
def ignored_warnings(start: str = "") -> Iterator[None]:
    """Ignore the warnings whose text starts with a pattern.

    `warnings.catch_warnings` puts back the filters that it found, so two threads that overlap
    in it leave one's filters in place for good. This adds one filter, and removes that one.
    """
    filters = cast("list[object]", warnings.filters)
    filters.insert(0, ours := ("ignore", re.compile(start), Warning, None, 0))
    try:
        with held_messages(None):
            yield
    finally:
        with suppress(ValueError):  # The filters were reset meanwhile.
            filters.remove(ours)


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known word, or nothing if none is near.

    >>> suggestion("sede", ["seed", "key"])
    " Did you mean 'seed'?"
    """
    by_folded = {name.casefold(): name for name in known}
    folded = word.casefold()
    near = get_close_matches(folded, by_folded, n=1) or [
        name for name in by_folded if len(name) > 2 and folded.startswith(name)
    ]
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module.partition('.')[0]}, from the extra {extra!r}. "
            f'Run: pip install "rvdask[{extra}]"'
        ) from error
