"""Vectors and matrices, with their labels, from whatever an option holds."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import Labels, as_names, checked_labels, could_be_labels, is_numbering
from rvdask.files.cells import (
    CellGrid,
    LabelledMatrix,
    RawCells,
    find_matrix,
    text_grid,
    typed_grid,
)
from rvdask.files.cells.cell import SUMMARY, YEAR, Style, statistic_of
from rvdask.files.cells.grid import build_grid, check_cells
from rvdask.files.cells.matrix import ALL
from rvdask.files.cells.several import refuse_several, tables_in_grid
from rvdask.files.file import File
from rvdask.files.formats import format_of, read_grid
from rvdask.files.formats.json import nested_cells
from rvdask.files.inputs import is_inline, single_number
from rvdask.options.reading import DEFAULT_FILES, FileOptions


@dataclass(frozen=True, eq=False)
class Vector:
    """Finite values, of shape (k,), or () for a single number that stands for all.

    ``doubt`` says why the file may have held another number of values, if it may.
    """

    values: Array
    labels: Labels | None = None
    doubt: str | None = None


def read_vector(
    name: str, value: Any, files: FileOptions = DEFAULT_FILES, known: Collection[str] = ()
) -> Vector:
    """Read the option ``name``: a number, a row or a column.

    From a table of statistics, ``mean`` and ``sd`` each take the row or column of that name.
    A last line of totals is left out, unless its label is among the ``known`` variables.

    >>> read_vector("mean", {"a": 1, "b": 2})
    Vector(values=array([1., 2.]), labels=('a', 'b'), doubt=None)
    """
    if (number := single_number(value)) is not None:
        if not np.isfinite(number):
            raise InputError(f"{name} is {number}. Give a finite number.")
        return Vector(np.array(number))
    return vector_in(name, read_content(name, value, files), known)


def vector_in(name: str, content: CellGrid | LabelledMatrix, known: Collection[str] = ()) -> Vector:
    """Return the row or the column in what `read_content` gave."""
    matrix = _one_line(name, labelled(content).without_totals(known))
    if name in ("skew", "kurtosis"):  # A blank leaves that one free.
        matrix.refuse_text()
        matrix.require(np.isinf(matrix.values))
    else:
        matrix.require()
    height, width = matrix.values.shape
    labels = matrix.columns if width > 1 else matrix.rows
    if height == width == 1 and (labels is None or is_numbering(labels) or statistic_of(labels[0])):
        labels = None if matrix.columns and statistic_of(matrix.columns[0]) else matrix.columns
    doubt = None
    if isinstance(content, CellGrid):
        doubt = _extra_value(matrix, labels) or _lost_value(matrix, content)
    return Vector(matrix.values.ravel(), checked_labels(labels, matrix.source), doubt)


def _extra_value(line: LabelledMatrix, labels: Labels | None) -> str | None:
    """Find a year at the top of a column, or a summary at either end, that may be no variable's."""
    count = line.values.size
    if count < 2:
        return None
    for label in (labels[0], labels[-1]) if labels else ():
        if SUMMARY.fullmatch(label):
            return f"{label!r} may be a heading or a summary, and not a variable"
    if line.columns is None and len(line.values) == count:
        first, second = line.text(0, 0), line.text(1, 0)
        if YEAR.fullmatch(first) and not YEAR.fullmatch(second):
            return f"{first} may be a heading, and not a value"
    return None


def _lost_value(matrix: LabelledMatrix, whole: CellGrid) -> str | None:
    """Find a gap, or a title, that may be a variable without its value.

    Labels under a header leave no doubt, and nor do gaps between all the values.
    """
    if matrix.grid is None or (matrix.columns and (matrix.rows or len(matrix.values) == 1)):
        return None
    rows, columns = matrix.grid.row_numbers, matrix.grid.column_numbers
    if above := int(np.searchsorted(whole.row_numbers, rows[0])):
        title, place = whole.line(above - 1), whole.row_numbers[above - 1]
        if not matrix.rows and statistic_of(title):
            rows = np.append(place, rows)
        elif matrix.rows and place == rows[0] - 1 and " " not in title and not statistic_of(title):
            return f"{title!r:.60} has no value"
    for side, places in (("row", rows), ("column", columns)):
        steps = np.diff(places)
        if len(steps) and steps.max() > (steps.min() if len(steps) > 1 else 1):
            return f"{side} {places[steps.argmax()] + 1} has no value"
    return None


def _one_line(name: str, matrix: LabelledMatrix) -> LabelledMatrix:
    height, width = matrix.values.shape
    down = [j for j, label in enumerate(matrix.columns or ()) if statistic_of(label) == name]
    across = [i for i, label in enumerate(matrix.rows or ()) if statistic_of(label) == name]
    if min(height, width) == 1:
        heads = matrix.columns if height > 1 else matrix.rows if width > 1 else None
        found = statistic_of(heads[0]) if heads else None
        if found and found != name and name in ("mean", "sd", "skew", "kurtosis") and heads:
            raise InputError(
                f"{matrix.source} is headed {heads[0]!r}, but was given as {name}. Give the "
                "right file, or correct its heading."
            )
        return matrix
    if len(down) + len(across) == 1:
        note(f"{matrix.source}: took {name} from the {'column' if down else 'row'} of that name.")
        return _named_column(matrix, down[0]) if down else matrix.take(across, ALL)
    hint = "."
    if matrix.grid is not None and matrix.grid.separator == "," and width == 2:
        hint = ", with decimal points if these are decimal commas."
    if "time" in (matrix.columns or ()):
        hint += " For a term structure of paths, give times too."
    raise InputError(
        f"{matrix.source} has {height} rows and {width} columns of numbers, but {name} is a "
        f"vector. Give one row or one column{hint}"
    )


def _named_column(matrix: LabelledMatrix, j: int) -> LabelledMatrix:
    """Take one column, with the labels in the first if those are numbers, as maturities are."""
    column = matrix.take(ALL, [j])
    if matrix.rows or not j or not matrix.columns or statistic_of(matrix.columns[0]):
        return column
    labels = tuple(matrix.text(i, 0) for i in range(len(matrix.values)))
    return replace(column, rows=labels) if could_be_labels(matrix.values[:, 0]) else column


def read_matrix(name: str, value: Any, files: FileOptions = DEFAULT_FILES) -> LabelledMatrix:
    """Read the option ``name``: any full matrix, square or not.

    >>> read_matrix("around", "0.9,0.1;0,1").values
    array([[0.9, 0.1],
           [0. , 1. ]])
    """
    return full_matrix(read_labelled(name, value, files))


def full_matrix(matrix: LabelledMatrix) -> LabelledMatrix:
    """Refuse gaps. If both sides have the same labels, put the columns in the rows' order."""
    matrix = matrix.without_totals()
    matrix.require()
    rows = checked_labels(matrix.rows, matrix.source)
    columns = checked_labels(matrix.columns, matrix.source)
    if rows and columns and (ordered := matrix.in_row_order()):
        matrix, columns = ordered, rows
    return replace(matrix, rows=as_names(rows), columns=as_names(columns))


def read_labelled(name: str, value: Any, files: FileOptions = DEFAULT_FILES) -> LabelledMatrix:
    """Return an option's numbers and labels. A vector comes as one row."""
    return labelled(read_content(name, value, files))


def labelled(content: CellGrid | LabelledMatrix) -> LabelledMatrix:
    """Return the numbers and labels in what `read_content` gave."""
    return find_matrix(content) if isinstance(content, CellGrid) else content


def read_content(
    name: str, value: Any, files: FileOptions = DEFAULT_FILES
) -> CellGrid | LabelledMatrix:
    """Return an option's numbers and labels, or its cells if those are still to be told apart."""
    if isinstance(value, str) and is_inline(value):
        return _inline(name, value)
    if isinstance(value, str | os.PathLike):
        file = File.at(value, *files)
        if array := format_of(file).array:
            return read_content(str(file), array(file))
        grid = read_grid(file)
        refuse_several(grid.source, tables_in_grid(grid))
        return grid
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
        return _unlabelled(name, map(list, value))
    return _array(name, value)


def _unlabelled(name: str, rows: Iterable[Sequence[Any]]) -> LabelledMatrix:
    grid = build_grid(name, enumerate(rows, start=1), Style())
    return LabelledMatrix(name, grid.numbers, grid=grid)


def _labels(index: Any) -> Labels:
    return tuple(map(str, index))


def _inline(name: str, text: str) -> CellGrid | LabelledMatrix:
    if "\n" in text.strip():
        return text_grid(name, text)
    lines = re.sub(r"[\[\]]", "", re.sub(r"[\])]\s*,?\s*[\[(]", ";", text.strip())).split(";")
    rows = [re.split(r"\s*,\s*|\s+", line.strip().strip("()")) for line in lines]
    if any("," in line and re.search(r"\d\s+[-+.\d]|\d,0\d", line) for line in lines):
        raise InputError(
            f"{name}: {text!r:.60} seems to have commas inside its numbers. Use a decimal point, "
            "commas between numbers, and semicolons between rows."
        )
    return _unlabelled(name, rows)


def _frame(source: str, frame: Any) -> CellGrid | LabelledMatrix:
    if all(dtype.kind in "fiub" for dtype in frame.dtypes):
        check_cells(source, frame.size)
        values = frame.to_numpy(np.float64, na_value=np.nan)
        return _array(source, values, _labels(frame.index), _labels(frame.columns))
    return typed_grid(source, RawCells.of_frame(frame))


def _mapping(name: str, mapping: Mapping[Any, Any]) -> CellGrid | LabelledMatrix:
    if not any(isinstance(entry, Mapping) or np.ndim(entry) for entry in mapping.values()):
        return _array(name, list(mapping.values()), None, _labels(mapping))
    entries = {
        str(key): {str(k): v for k, v in entry.items()} if hasattr(entry, "items") else list(entry)
        for key, entry in mapping.items()
        if hasattr(entry, "__iter__")
    }
    lengths = {len(entry) for entry in entries.values() if type(entry) is list}
    if len(entries) < len(mapping) or len(lengths) > 1:
        raise InputError(f"{name}: the mapping's entries differ in length. Make them equally long.")
    return typed_grid(name, nested_cells(entries))


def _array(
    source: str, value: Any, rows: Labels | None = None, columns: Labels | None = None
) -> LabelledMatrix:
    shape: tuple[int, ...] = getattr(value, "shape", ())
    if isinstance(value, list | tuple) and value and _is_row(value[0]):
        shape = len(value), len(value[0])
    if len(shape) > 1:
        check_cells(source, shape[0] * shape[1])
    values = _floats(source, value.toarray() if hasattr(value, "toarray") else value)
    if values.ndim > 2 or not values.size:
        raise InputError(
            f"{source} has shape {values.shape}. Give a vector or a matrix that is not empty."
        )
    return LabelledMatrix(source, np.atleast_2d(values), rows, columns)


def _floats(source: str, value: Any) -> Array:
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
