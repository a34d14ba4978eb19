"""Telling what an option holds: one number, numbers that were typed, or a file's name."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rvdask.files.cells.cell import Style, clean, is_number
from rvdask.files.file import File
from rvdask.files.formats import named_format

_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)", re.I)


def is_inline(text: str, folder: Path = Path()) -> bool:
    """Tell numbers that were typed from a path, which may be relative to ``folder``.

    >>> is_inline("7,-3;-3,7"), is_inline("2024,1.csv")
    (True, False)
    """
    if "\n" in text or not text.strip():
        return True
    words = [word for word in re.split(r"[\s,;\[\]()]+", text) if word]
    numbers = [is_number(clean(word)) or bool(_NOT_FINITE.fullmatch(word)) for word in words]
    if all(numbers):
        return True
    like_a_path = re.search(r"[/\\]|\.[A-Za-z]\w*(#.*)?$", text)
    return any(numbers) and len(words) > 1 and not like_a_path and not _exists(folder / text)


def is_file_name(text: str, folder: Path = Path()) -> bool:
    """Tell a path from the names of variables or of a column.

    >>> is_file_name("book.xlsx#Mask"), is_file_name("Sepal.Length..Petal.Width")
    (True, False)
    """
    is_named = "://" in text or named_format(File.at(text)) is not None
    return is_named or _exists(Path(File.at(folder / text).path))


def _exists(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113  (Path raises for text too long to be a name.)


def is_path(value: Any) -> bool:
    """Tell whether a vector, a matrix or a table is given by its file."""
    return isinstance(value, os.PathLike) or (isinstance(value, str) and not is_inline(value))


def source_of(name: str, value: Any) -> str:
    """Return what messages call an option: its name, and its file if it has one."""
    return f"{name} ({File.at(value)})" if is_path(value) else name


def single_number(value: Any) -> float | None:
    """Return the number that a value is, if it is just one and has no shape."""
    if isinstance(value, str):
        text = clean(value)
        if _NOT_FINITE.fullmatch(text):
            return float(text)
        is_single = is_number(text) and not re.search(r"[,\s(]", text)
        return Style().number(text) if is_single else None
    if isinstance(value, list | tuple | Mapping) or getattr(value, "ndim", 0) > 0:
        return None
    array = np.asarray(value)
    return float(array) if array.ndim == 0 and array.dtype.kind in "fiu" else None
