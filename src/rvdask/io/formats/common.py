"""What the formats share: the limits, and the forms in which cells pass in and out."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.target import MAX_COMPONENTS

#: Room for the largest matrix, with every digit.
MAX_TEXT_BYTES = 650_000_000
#: The most that a JSON file, or a workbook that holds a matrix, may unpack to.
MAX_PARSED_BYTES = 100_000_000
MAX_CELLS = (MAX_COMPONENTS + 100) ** 2
MAX_ROWS = 2**20
#: How many rows decide what a table's column is.
SAMPLE_ROWS = 1000
#: The cells in a piece of a table: a few MB as numbers, and some tens as text.
PIECE_CELLS = 2**19

#: A file's rows of cells, and whether the first is known to be a header.
Rows = tuple[Iterable[Sequence[Any]], bool]
#: A run of rows, as columns of equal length.
Table = dict[str, Any]


def check_cells(source: str, cells: int, rows: int = 0) -> None:
    """Refuse a vector or matrix past the limits, before it is built."""
    if cells > MAX_CELLS or rows > MAX_ROWS:
        raise InputError(
            f"{source} is larger than the limit for a vector or matrix: {MAX_COMPONENTS:,} "
            f"components, and {MAX_ROWS:,} rows. Give a table of data as like."
        )


def piece_rows(width: int) -> int:
    """Return how many rows make a piece."""
    return max(SAMPLE_ROWS, PIECE_CELLS // max(width, 1))


def frame_rows(frame: Any) -> list[list[Any]]:
    """Return a DataFrame's header and rows, with its index unless that only counts them."""
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    header = [str(label) for label in frame.columns]
    if list(frame.index) == list(range(len(frame))):
        return [header, *rows]
    return [["", *header], *([str(i), *row] for i, row in zip(frame.index, rows, strict=True))]


def objects_of(column: Any) -> list[Any]:
    """Return a column's cells as Python objects, with None for those that are missing."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iubU":
        return list(column.tolist())
    import pandas as pd

    series = pd.Series(column)
    return list(series.astype(object).where(series.notna(), None))


def as_json(value: Any) -> str:
    """Return a job as JSON text, arrays included."""
    return json.dumps(value, default=lambda other: np.asarray(other).tolist())
