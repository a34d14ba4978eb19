"""Telling a term structure, whose rows are times, from a vector, whose rows are variables."""

from __future__ import annotations

import re
from typing import Any

from rvdask.core.errors import InputError, held_messages
from rvdask.files.cells import CellGrid, LabelledMatrix
from rvdask.files.cells.cell import is_number, statistic_of
from rvdask.files.matrices import labelled, read_content
from rvdask.options.reading import FileOptions

_TIME = re.compile(r"times?(\s*[(\[].*|[ _](in[ _])?(year|month|week|day)s)?", re.I)


def is_time(label: object) -> bool:
    """Tell a heading such as ``time`` or ``Time (years)``."""
    return bool(_TIME.fullmatch(str(label).strip()))


def time_column(matrix: LabelledMatrix) -> int | None:
    """Return the column of numbers that is headed time, if there is one beside others."""
    headings = matrix.columns or ()
    return next((j for j, h in enumerate(headings) if is_time(h) and len(headings) > 1), None)


def is_labelled_by_time(matrix: LabelledMatrix, content: CellGrid | LabelledMatrix) -> bool:
    """Tell whether the labels of a matrix's rows are headed time in the ``content`` that has it."""
    if not (isinstance(content, CellGrid) and matrix.rows and matrix.grid):
        return False
    above = content.text[content.row_numbers < matrix.grid.row_numbers[0]]
    return time_column(matrix) is None and any(map(is_time, above.flat))


def refuse_times(name: str, value: Any, files: FileOptions) -> None:
    """Refuse the vector ``name`` if it may as well be a term structure."""
    with held_messages([]):  # It has been read once already.
        matrix = labelled(content := read_content(name, value, files))
    if matrix.rows and is_time(matrix.rows[0]) and name in map(statistic_of, matrix.rows):
        matrix = matrix.transposed()
    dims = getattr(value, "dims", None) or [axis.name for axis in getattr(value, "axes", ())]
    has_times = any(map(is_time, dims)) or is_labelled_by_time(matrix, content)
    labels = (matrix.rows or matrix.columns) if has_times else None
    if (j := time_column(matrix)) is not None and not any(map(statistic_of, matrix.rows or ())):
        # One row may as well have a variable that is called time.
        has_rows = len(matrix.values) > 1 or name in map(statistic_of, matrix.columns or ())
        labels = tuple(matrix.text(i, j) for i in range(len(matrix.values))) if has_rows else ()
    if labels and all(map(is_number, labels)):
        raise InputError(
            f"{matrix.source} has a column time, so it may be a term structure. For paths through "
            "time, give times too. If each row is a variable, give that column another heading."
        )
