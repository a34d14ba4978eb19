"""Vectors and general matrices, with their labels, from whatever an option holds."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.io.inputs import read_block, single_number
from rvdask.io.labels import Labels, as_names, check_unique, find, is_numbering
from rvdask.io.paths import Settings
from rvdask.io.text.extents import may_label
from rvdask.io.text.locate import Block, without_totals
from rvdask.io.text.words import statistic_of


@dataclass(frozen=True, eq=False)
class Vector:
    """Finite values, of shape (k,), or () for a single number that stands for all."""

    values: Array
    labels: Labels | None = None


@dataclass(frozen=True, eq=False)
class Matrix:
    """Finite values, of shape (rows, columns). A vector is one row, or one column."""

    values: Array
    rows: Labels | None = None
    columns: Labels | None = None


def read_vector(
    name: str, value: Any, storage_options: Settings = None, known: Collection[str] = ()
) -> Vector:
    """Read the option ``name``: a number, a row or a column.

    From a table of statistics, ``mean`` and ``sd`` each take the row or column of that name.
    A last line of totals is left out, unless its label is among the ``known`` components.

    >>> read_vector("mean", {"a": 1, "b": 2})
    Vector(values=array([1., 2.]), labels=('a', 'b'))
    """
    if (number := single_number(value)) is not None:
        if not np.isfinite(number):
            raise InputError(f"{name} is {number}. Give a finite number.")
        return Vector(np.array(number))
    block = _one_line(name, without_totals(read_block(name, value, storage_options), known))
    block.require()
    height, width = block.values.shape
    if (
        block.grid is not None
        and block.rows is None
        and np.any(np.diff(block.grid.row_numbers) > 1)
    ):
        note(f"{block.source}: skipped empty rows between the {height} values.")
    labels = block.columns if width > 1 else block.rows
    if height == width == 1 and (labels is None or is_numbering(labels) or statistic_of(labels[0])):
        labels = None if block.columns and statistic_of(block.columns[0]) else block.columns
    return Vector(block.values.ravel(), checked_labels(labels, block.source))


def _one_line(name: str, block: Block) -> Block:
    height, width = block.values.shape
    down = [j for j, label in enumerate(block.columns or ()) if statistic_of(label) == name]
    across = [i for i, label in enumerate(block.rows or ()) if statistic_of(label) == name]
    if min(height, width) == 1:
        heads = block.columns if height > 1 else block.rows if width > 1 else None
        found = statistic_of(heads[0]) if heads else None
        if found and found != name and name in ("mean", "sd") and heads:
            raise InputError(
                f"{block.source} is headed {heads[0]!r}, but was given as {name}. Give the "
                "right file, or correct its heading."
            )
        return block
    if len(down) + len(across) == 1:
        note(f"{block.source}: took {name} from the {'column' if down else 'row'} of that name.")
        return _named_column(block, down[0]) if down else block.take(across, slice(None))
    commas = block.grid is not None and block.grid.separator == "," and width == 2
    raise InputError(
        f"{block.source} has {height} rows and {width} columns of numbers, but {name} is a "
        "vector. Give one row or one column"
        + (", with decimal points if these are decimal commas." if commas else ".")
    )


def _named_column(block: Block, j: int) -> Block:
    """Take one column, with the labels in the first if those are numbers, as maturities are."""
    column = block.take(slice(None), [j])
    if block.rows or not j or not block.columns or statistic_of(block.columns[0]):
        return column
    labels = tuple(block.text(i, 0) for i in range(len(block.values)))
    return replace(column, rows=labels) if may_label(block.values[:, 0]) else column


def read_matrix(name: str, value: Any, storage_options: Settings = None) -> Matrix:
    """Read the option ``name``: any full matrix, square or not.

    If the rows and the columns have the same labels, the columns are put in the rows' order.

    >>> read_matrix("around", "0.9,0.1;0,1").values
    array([[0.9, 0.1],
           [0. , 1. ]])
    """
    block = without_totals(read_block(name, value, storage_options))
    block.require()
    rows = checked_labels(block.rows, block.source)
    columns = checked_labels(block.columns, block.source)
    if rows and columns and len(rows) == len(columns):
        order = [j for j in find(columns, rows) if j is not None]
        if len(order) == len(rows):
            block, columns = block.take(slice(None), order), rows
    return Matrix(block.values, as_names(rows), as_names(columns))


def checked_labels(labels: Labels | None, source: str) -> Labels | None:
    """Refuse labels that are missing or used twice."""
    if labels is None or not any(labels):
        return None
    if "" in labels:
        raise InputError(
            f"{source}: label {labels.index('') + 1} of {len(labels)} is empty. Label every row "
            "and column, or none."
        )
    check_unique(labels, source)
    return labels
