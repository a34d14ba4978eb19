"""Whatever an option may hold, as a block of numbers: an array, a file or inline text."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.io.formats import format_of, named_format
from rvdask.io.formats.common import check_cells, frame_rows
from rvdask.io.formats.json import nested_rows
from rvdask.io.labels import Labels
from rvdask.io.paths import File, Settings
from rvdask.io.text import grid as grids
from rvdask.io.text.cells import Style, clean, is_number
from rvdask.io.text.locate import Block, find_block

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
    """Tell a path from the names of components or of a column.

    >>> is_file_name("book.xlsx#Mask"), is_file_name("Sepal.Length..Petal.Width")
    (True, False)
    """
    return "://" in text or named_format(File.at(text)) is not None or _exists(folder / text)


def _exists(path: Path) -> bool:
    try:
        return path.is_file()
    except (OSError, ValueError):  # Inline text can be too long for a name.
        return False


def source_of(name: str, value: Any) -> str:
    """Return what messages call an option: its name, and its file if it has one."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and not is_inline(value)):
        return f"{name} ({File.at(value)})"
    return name


def single_number(value: Any) -> float | None:
    """Return the number that a value is, if it is just one and has no shape."""
    if isinstance(value, str):
        text = clean(value)
        if _NOT_FINITE.fullmatch(text):
            return float(text)
        plain = is_number(text) and not re.search(r"[,\s(]", text)
        return Style().number(text) if plain else None
    if isinstance(value, list | tuple | Mapping) or getattr(value, "ndim", 0) > 0:
        return None
    array = np.asarray(value)
    return float(array) if array.ndim == 0 and array.dtype.kind in "fiu" else None


def read_block(name: str, value: Any, storage_options: Settings = None) -> Block:
    """Return an option's numbers and labels. A vector comes as one row."""
    if isinstance(value, str) and is_inline(value):
        return _inline(name, value)
    if isinstance(value, str | os.PathLike):
        file = File.at(value, storage_options)
        if array := format_of(file).array:
            return read_block(str(file), array(file))
        return find_block(grids.read_grid(os.fspath(value), storage_options))
    if hasattr(value, "coords") and hasattr(value, "dims"):
        sides = [_labels(value.coords[d].values) if d in value.coords else None for d in value.dims]
        return _array(name, value, *[None, None, *sides][-2:])
    if hasattr(value, "columns") and hasattr(value, "iloc"):
        return _frame(name, value)
    if hasattr(value, "iloc"):
        return _array(name, value, None, _labels(value.index))
    if isinstance(value, Mapping):
        return _mapping(name, value)
    is_nested = isinstance(value, list | tuple) and all(map(_is_row, value))
    if is_nested and len(set(map(len, value))) > 1:  # Perhaps a triangle.
        return _bare(grids.build_grid(name, enumerate(map(list, value), start=1), Style()))
    return _array(name, value)


def _bare(grid: grids.Grid) -> Block:
    return Block(grid.source, grid.numbers, grid=grid)


def _labels(index: Any) -> Labels:
    return tuple(map(str, index))


def _inline(name: str, text: str) -> Block:
    if "\n" in text.strip():
        return find_block(grids.text_grid(name, text))
    lines = re.sub(r"[\[\]]", "", re.sub(r"[\])]\s*,?\s*[\[(]", ";", text.strip())).split(";")
    rows = [re.split(r"\s*,\s*|\s+", line.strip().strip("()")) for line in lines]
    if any("," in line and re.search(r"\d\s+[-+.\d]|\d,0\d", line) for line in lines):
        raise InputError(
            f"{name}: {text!r:.60} seems to have commas inside its numbers. Use a decimal point, "
            "commas between numbers, and semicolons between rows."
        )
    return _bare(grids.build_grid(name, enumerate(rows, start=1), Style()))


def _frame(source: str, frame: Any) -> Block:
    if all(dtype.kind in "fiub" for dtype in frame.dtypes):
        _check_size(source, frame.shape)
        values = frame.to_numpy(np.float64, na_value=np.nan)
        return _array(source, values, _labels(frame.index), _labels(frame.columns))
    return find_block(grids.typed_grid(source, frame_rows(frame), headed=True))


def _mapping(name: str, mapping: Mapping[Any, Any]) -> Block:
    if not any(isinstance(entry, Mapping) or np.ndim(entry) for entry in mapping.values()):
        return _array(name, list(mapping.values()), None, _labels(mapping))
    plain = {
        str(key): {str(k): v for k, v in entry.items()} if hasattr(entry, "items") else list(entry)
        for key, entry in mapping.items()
        if hasattr(entry, "__iter__")
    }
    if len(plain) < len(mapping) or len({len(e) for e in plain.values() if type(e) is list}) > 1:
        raise InputError(f"{name}: the mapping's entries differ in length. Give each the same.")
    return find_block(grids.typed_grid(name, *nested_rows(plain)))


def _array(
    source: str, value: Any, rows: Labels | None = None, columns: Labels | None = None
) -> Block:
    _check_size(source, getattr(value, "shape", ()))
    if hasattr(value, "toarray"):
        value = value.toarray()
    values = _floats(source, value)
    if values.ndim > 2 or not values.size:
        raise InputError(
            f"{source} has shape {values.shape}. Give a vector or a matrix that is not empty."
        )
    return Block(source, np.atleast_2d(values), rows, columns)


def _check_size(source: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 1:
        check_cells(source, shape[0] * shape[1])


def _floats(source: str, value: Any) -> Array:
    if isinstance(value, list | tuple) and value and _is_row(value[0]):
        check_cells(source, len(value) * len(value[0]))
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiubOUT" or (array.dtype.kind == "b" and not array.ndim):
            raise TypeError(f"its values are of type {array.dtype}")
        values = np.array(array, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{source} must hold real numbers, as an array, a path or inline text: {error!s:.150}."
        ) from None
    if isinstance(value, np.ma.MaskedArray):
        values[np.ma.getmaskarray(value)] = np.nan
    return values


def _is_row(row: Any) -> bool:
    return isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1
