"""The moments of the table that ``like`` gives: a file, or data in memory."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError, note, warn
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.summary import merge_all
from rvdask.core.target import check_size
from rvdask.io.columns import numeric_columns, source_of, values_of
from rvdask.io.formats.common import piece_rows
from rvdask.io.labels import Labels
from rvdask.io.paths import Settings
from rvdask.io.tables import table_pieces


@one_blas_thread()
def table_moments(
    table: Any, *, columns: Sequence[str] | None, dropna: bool, ddof: int, storage_options: Settings
) -> tuple[Labels, MomentSummary]:
    """Return the names of a table's variables, and their moments."""
    is_path = isinstance(table, str | os.PathLike)

    def read_pieces() -> Iterator[Any]:
        return table_pieces(table, storage_options) if is_path else _pieces_in_memory(table)

    pieces = read_pieces()
    first = next(pieces)
    source, names = source_of(first), numeric_columns(first, columns, read_pieces)
    check_size(len(names))
    rows, last = 0, np.zeros(len(names))

    def summaries() -> Iterator[MomentSummary]:
        nonlocal rows, last
        used = 0
        for piece in chain([first], pieces):
            values, _ = values_of(piece, names, rows, dropna)
            rows, used = rows + len(piece), used + len(values)
            if len(values):
                last = values[-1]
                yield summarise(values, ddof)
        if used < max(2, ddof + 1):
            raise InputError(
                f"{source} has {used} complete rows, too few for a covariance. Give at least "
                f"{max(2, ddof + 1)}."
            )

    with np.errstate(over="ignore", invalid="ignore"):  # The target refuses what is not finite.
        moments = merge_all(summaries())
    sums = moments.mean * moments.count
    if moments.count > 4 and last.all() and np.allclose(sums, 2 * last, rtol=1e-4, atol=0):
        warn(f"{source}: the last row is the sum of the others. If it is a total, remove it.")
    if moments.count < rows:
        note(f"{source}: left out {rows - moments.count:,} of {rows:,} rows, for missing values.")
    return names, moments


def _pieces_in_memory(table: Any) -> Iterator[Any]:
    labels = None
    if hasattr(table, "coords") and getattr(table, "ndim", 0) == 2:
        labels = table[table.dims[1]].values if table.dims[1] in table.coords else None
        table = table.data
    elif hasattr(table, "data_vars"):
        table = table.to_dataframe()
    elif isinstance(table, Mapping | list | tuple | pd.Series):
        try:
            table = pd.DataFrame(table)
        except (TypeError, ValueError) as error:
            raise InputError(f"like is not a table: {error}. Give rows of equal length.") from None
    shape: tuple[int, ...] = getattr(table, "shape", ())
    if len(shape) != 2 or not all(isinstance(size, int) and size for size in shape):
        raise InputError(
            "like must be a table with one row for each observation: a path, a DataFrame, or an "
            f"array of two known dimensions. This is a {type(table).__name__} of shape {shape}."
        )
    step = piece_rows(shape[1])
    for start in range(0, shape[0], step):
        if isinstance(table, pd.DataFrame):
            piece = table.iloc[start : start + step].copy(deep=False)
        else:
            rows = table[start : start + step]
            rows = rows if isinstance(rows, np.ndarray) else np.asarray(rows)
            piece = pd.DataFrame(rows, columns=labels)
        piece.attrs = {"source": "like"}
        yield piece
