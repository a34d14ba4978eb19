"""The entries that a repair must leave alone: a mask, or blocks of names."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rvdask.core.arrays import Mask
from rvdask.core.errors import InputError, suggestion
from rvdask.core.labels import align, is_numbering
from rvdask.core.target import default_names
from rvdask.files.cells import LabelledMatrix, find_matrix
from rvdask.files.file import File
from rvdask.files.formats import format_of, read_grid
from rvdask.files.inputs import is_file_name
from rvdask.files.matrices import read_labelled
from rvdask.options.reading import DEFAULT_FILES, FileOptions

_RANGE = re.compile(r"(.+?)\s*\.\.\s*(.+)")


def read_mask(
    value: Any, names: Sequence[str], files: FileOptions = DEFAULT_FILES, subset: bool = False
) -> Mask:
    """Return ``fixed`` as a symmetric mask over ``names``.

    It is a square of booleans or of 0 and 1, the names of one block, or a list of blocks. In
    text, semicolons separate the blocks, and ``a..d`` is a run of names.

    >>> read_mask("a,b; c", "abc").astype(int)
    array([[1, 1, 0],
           [1, 1, 0],
           [0, 0, 1]])
    """
    k = len(names)
    if isinstance(value, os.PathLike) or (isinstance(value, str) and _is_path(value, names)):
        return _square(_read_file(os.fspath(value), files), names, subset)
    if isinstance(value, str):
        value = [[value]] if value in names else [part.split(",") for part in value.split(";")]
    elif hasattr(value, "shape") and len(value.shape) == 2 and _is_square(np.asarray(value), k):
        return _square(read_labelled("fixed", value), names, subset)
    if not isinstance(value, Iterable) or not (entries := list(value)):
        raise InputError(f"fixed must be a mask, or the names of a block, not {value!r:.60}.")
    if all(isinstance(entry, bool | np.bool_) for entry in entries):
        align(None, len(entries), names, "fixed")
        entries = [names[i] for i in np.flatnonzero(entries).tolist()]
    blocks = [list(entry) for entry in entries if _is_list(entry)]
    if len(blocks) < len(entries):
        blocks = [entries]
    elif len(set(map(len, blocks))) == 1 and _is_square(_cells(blocks), k):
        return _square(read_labelled("fixed", _cells(blocks).astype(float)), names, subset)
    mask = np.zeros((k, k), bool)
    for block in blocks:
        at = [i for entry in block for i in _positions(entry, names)]
        mask[np.ix_(at, at)] = True
    return mask


def _is_path(text: str, names: Sequence[str]) -> bool:
    if text in names or (_RANGE.fullmatch(text) and text.split("..")[0].strip() in names):
        return False
    return is_file_name(text)


def _is_list(entry: Any) -> bool:
    return isinstance(entry, Iterable) and not isinstance(entry, str)


def _cells(blocks: list[list[Any]]) -> Any:
    return np.array([[c.strip() if isinstance(c, str) else c for c in row] for row in blocks])


def _is_square(cells: Any, k: int) -> bool:
    """Tell a mask from blocks of positions, which would not repeat 0 and 1."""
    if cells.dtype.kind in "bf":
        return True
    return bool(cells.shape == (k, k) and np.isin(cells.astype(str), ("0", "1")).all())


def _read_file(path: str, files: FileOptions) -> LabelledMatrix:
    file = File.at(path, *files)
    if format_of(file).array:
        return read_labelled("fixed", path, files)
    grid = read_grid(file)
    for word, number in (("true", 1), ("false", 0)):
        grid.numbers[np.isin(grid.text, [word, word.title(), word.upper()])] = number
    return find_matrix(grid)


def _square(matrix: LabelledMatrix, names: Sequence[str], subset: bool) -> Mask:
    matrix.refuse_text()
    values = np.nan_to_num(matrix.values)
    if len(wrong := np.argwhere((values != 0) & (values != 1))):
        i, j = wrong[0]
        raise InputError(
            f"{matrix.place(i, j)}: a mask holds only 0 and 1, or true and false, not "
            f"{matrix.text(i, j)}."
        )
    sides = (matrix.rows, matrix.columns)
    if len(values) == values.shape[1]:
        named = [side for side in sides if side and not is_numbering(side)]
        sides = (named[0], named[-1]) if named else sides
    rows, columns = (
        align(labels, size, names, "fixed", "the matrix", subset)
        for labels, size in zip(sides, values.shape, strict=True)
    )
    mask: Mask = values[np.ix_(rows, columns)] == 1
    return mask | mask.T


def _positions(entry: Any, names: Sequence[str]) -> range:
    text = str(entry).strip()
    if text not in names and (run := _RANGE.fullmatch(text)):
        first, last = sorted(_position(end, names) for end in run.groups())
        return range(first, last + 1)
    return range(at := _position(text, names), at + 1)


def _position(text: str, names: Sequence[str]) -> int:
    if text in names:
        return names.index(text)
    if text.isdecimal() and int(text) < len(names) and not any(map(str.isdecimal, names)):
        return int(text)
    hint = suggestion(text, names)
    if tuple(names) == default_names(len(names)):
        hint = f" It has no labels: use x0 to {names[-1]}, or positions from 0."
    raise InputError(f"fixed names {text!r:.60}, which the matrix lacks.{hint}")
