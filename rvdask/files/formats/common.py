"""What the formats share: the limits, and the forms in which cells pass in and out."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from rvdask.core.errors import InputError

#: Room for the largest matrix, with every digit.
MAX_TEXT_BYTES = 650_000_000
#: The most that a JSON file, or a workbook that holds a matrix, may unpack to.
MAX_PARSED_BYTES = 100_000_000
#: How many rows decide what a table's column is.
SAMPLE_ROWS = 1000
#: The cells in a piece of a table: a few MB as numbers, and some tens as text.
PIECE_CELLS = 2**19

#: A run of rows, as columns of equal length.
Table = dict[str, Any]


def piece_rows(width: int) -> int:
    """Return how many rows make a piece."""
    return max(SAMPLE_ROWS, PIECE_CELLS // max(width, 1))


def objects_of(column: Any) -> list[Any]:
    """Return a column's cells as Python objects, with None for those that are missing."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iubU":
        return list(column.tolist())
    import pandas as pd

    series = pd.Series(column)
    if isinstance(series.dtype, pd.ArrowDtype):
        return list(series.array.__arrow_array__().to_pylist())
    return list(series.astype(object).where(series.notna(), None))


def check_printable(table: Table, suffix: str) -> None:
    """Refuse bytes, lists and structs, for a format whose cells hold only numbers and text."""
    for name, column in table.items():
        if arrow_type := getattr(column.dtype, "pyarrow_dtype", None):
            from rvdask.files.store.arrow_text import is_printable

            if not is_printable(arrow_type):
                raise InputError(
                    f"The column {name!r} is of type {arrow_type}, which a {suffix} file cannot "
                    "hold. Write .parquet or a store."
                )


def as_json(value: Any) -> str:
    """Return a job as JSON text, arrays included."""
    return json.dumps(value, default=lambda other: np.asarray(other).tolist())
