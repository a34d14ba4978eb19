"""Reading ``mean`` or ``sd`` as a table with a row for each period of time."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import Labels, as_names, checked_labels, is_numbering, listed
from rvdask.files.cells import CellGrid, LabelledMatrix
from rvdask.files.cells.cell import Style, is_number, statistic_of
from rvdask.files.cells.matrix import ALL
from rvdask.files.file import File
from rvdask.files.formats import format_of
from rvdask.files.inputs import is_path, single_number
from rvdask.files.matrices import labelled, read_content
from rvdask.files.matrices.times import is_labelled_by_time, is_time, time_column
from rvdask.kinds.paths.process import TermStructure
from rvdask.options.reading import FileOptions

#: Headings of what is surely no variable, and may be in another unit than the times are.
_LIKE_TIME = re.compile(r"t|(year|quarter|month|week|day|date|step|period|term|tenor)s?|maturity")
#: A table's time is one of the paths' times if they differ by less than this share.
_SAME_TIME = 1e-12


@dataclass(frozen=True, eq=False)
class Table:
    """The numbers of ``mean`` or ``sd``, which may be a term structure, and any times they have."""

    name: str
    matrix: LabelledMatrix
    times: Array | None

    @property
    def is_term_structure(self) -> bool:
        """Whether it cannot be a vector, which may also be one line of a table of statistics."""
        headings = (*(self.matrix.rows or ()), *(self.matrix.columns or ()))
        is_wide = min(self.matrix.values.shape) > 1 and self.name not in map(statistic_of, headings)
        return self.times is not None or is_wide

    def may_run_along(self, times: Array) -> bool:
        """Tell whether it is one row or column, as long as the times, that names no variables."""
        values = self.matrix.values
        labels = self.matrix.columns if len(values) == 1 else self.matrix.rows
        is_line = min(values.shape) == 1 and values.size == len(times) > 1
        return is_line and _may_be_times(labels, times)

    def as_column(self) -> Table:
        matrix = self.matrix
        return replace(self, matrix=matrix.transposed()) if len(matrix.values) == 1 else self

    @property
    def labels(self) -> Labels | None:
        """The variables that its columns name. A column that is headed ``sd`` names none."""
        labels = checked_labels(self.matrix.columns, self.matrix.source)
        return None if labels and statistic_of(labels[0]) == self.name else as_names(labels)

    def term_structure(self, times: Array) -> TermStructure:
        """Return its rows, in its own order of columns, or refuse them for paths at ``times``."""
        matrix = self.matrix
        matrix.require()
        if self.name == "sd" and len(negative := np.argwhere(matrix.values < 0)):
            raise InputError(f"{matrix.place(*negative[0])}: an sd cannot be negative.")
        if self.times is None:
            _check_rows(matrix, times)
            return TermStructure(times, matrix.values)
        order = np.argsort(self.times)
        ends = _snapped(self.times[order], times)
        if len(twice := np.flatnonzero(np.diff(ends) == 0)):
            raise InputError(f"{matrix.source} has the time {ends[twice[0]]:g} twice. Keep one.")
        if ends[-1] < times[-1]:
            raise InputError(
                f"{matrix.source} ends at time {ends[-1]:.12g}, but the paths go on to "
                f"{times[-1]:.12g}. Each row holds up to its time, so add a row for that one."
            )
        if ends[0] == 0 < times[0]:
            note(f"{matrix.source}: each row holds up to its time, so that of time 0 ends there.")
        return TermStructure(ends, matrix.values[order])


def read_table(name: str, value: Any, files: FileOptions) -> Table | None:
    """Read the option ``name``, unless it is plainly a number or a value for each variable."""
    source = name
    if is_path(value) and (array := format_of(file := File.at(value, *files)).array):
        source, value = str(file), array(file)  # Its index may be the times.
    is_by_name = isinstance(value, Mapping) and not any(map(_has_rows, value.values()))
    if value is None or is_by_name or single_number(value) is not None:
        return None
    content = read_content(source, _with_time_as_column(name, value), files)
    matrix, times = _without_times(labelled(content), content)
    statistics = [statistic_of(label) for label in matrix.columns or ()]
    if times is not None and statistics.count(name) == 1:
        matrix = matrix.take(ALL, [statistics.index(name)])
    elif times is not None and statistics in (["mean"], ["sd"]):
        raise InputError(
            f"{matrix.source} is headed {listed(matrix.columns or ())}, but was given as {name}. "
            "Give the right file, or correct its heading."
        )
    return Table(name, matrix, times)


def _has_rows(entry: Any) -> bool:
    return isinstance(entry, list | tuple | Mapping) or getattr(entry, "ndim", 0) > 0


def _with_time_as_column(name: str, value: Any) -> Any:
    """Return a mapping of columns, or an array that is indexed by time, as a DataFrame."""
    if "time" in getattr(value, "dims", ()) and len(value.dims) <= 2:
        value = value.to_dataarray() if hasattr(value, "data_vars") else value
        value = value.transpose("time", ...)
        value = value.to_pandas() if "time" in value.coords and value.ndim <= 2 else value
    elif isinstance(value, Mapping):
        import pandas as pd

        try:
            value = pd.DataFrame(dict(value))  # A single number fills its column.
        except ValueError:
            raise InputError(
                f"{name}: the mapping's entries differ in length. Give each as many, or just one."
            ) from None
    if hasattr(value, "iloc") and is_time(value.axes[-1].name):
        value = value.T
    if hasattr(value, "iloc") and is_time(value.index.name):
        return value.reset_index(allow_duplicates=True)
    return value


def _without_times(
    matrix: LabelledMatrix, content: CellGrid | LabelledMatrix
) -> tuple[LabelledMatrix, Array | None]:
    """Split off the times, which are a column, the first row, or the rows' labels."""
    if matrix.rows and is_time(matrix.rows[0]) and not matrix.columns:
        matrix = matrix.transposed()
    if (column := time_column(matrix)) is not None:
        times = matrix.take(ALL, [column])
        times.require()
        others = [j for j in range(matrix.values.shape[1]) if j != column]
        return matrix.take(ALL, others), times.values.ravel()
    if not (isinstance(content, CellGrid) and matrix.rows and is_labelled_by_time(matrix, content)):
        return matrix, None
    for label in matrix.rows:
        if not is_number(label):
            raise InputError(
                f"{matrix.source} has the time {label!r:.60}. Give numbers, in the unit of time "
                "that the target is for, such as 0.5 for six months."
            )
    return matrix, np.array([content.style.number(label) for label in matrix.rows])


def _may_be_times(labels: Labels | None, times: Array) -> bool:
    """Tell whether as many labels as there are times say nothing, or are those times."""
    if labels is None or (is_numbering(labels) and labels[0] != "x0"):
        return True
    if not all(map(is_number, labels)):
        return False
    return np.allclose([Style().number(label) for label in labels], times, _SAME_TIME, 0)


def _check_rows(matrix: LabelledMatrix, times: Array) -> None:
    """Refuse a table without times, unless its rows are surely those of the paths' times."""
    if matrix.columns and _LIKE_TIME.fullmatch(matrix.columns[0].casefold()):
        raise InputError(
            f"{matrix.source} has a column {matrix.columns[0]!r}. If those are its times, in the "
            "same unit as the paths', name the column time."
        )
    height, width = matrix.values.shape
    if height != len(times):
        raise InputError(
            f"{matrix.source} has {height:,} rows and {width:,} columns of numbers, but there are "
            f"{len(times):,} times. Give a vector, a row for each time, or a column named time."
        )
    if not _may_be_times(matrix.rows, times):
        raise InputError(
            f"The rows of {matrix.source} are labelled {listed(matrix.rows or ())}, and not by the "
            "paths' times. Give a row for each time, or a column named time."
        )


def _snapped(ends: Array, times: Array) -> Array:
    """Move onto one of the times each end that differs from it only by rounding."""
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, ends)]
    return np.where(np.isclose(ends, nearest, _SAME_TIME, 0), nearest, ends)
