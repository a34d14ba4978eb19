"""Covariance and correlation matrices: whole, a triangle, pairs, or as a paper prints them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import Labels, bare, find, is_numbering, listed
from rvdask.core.target import ROUNDING, check_size
from rvdask.files.cells import CellGrid, LabelledMatrix
from rvdask.files.cells.cell import statistic_of
from rvdask.files.cells.matrix import ALL
from rvdask.files.file import File
from rvdask.files.inputs import is_path
from rvdask.files.matrices import labelled, read_content
from rvdask.files.matrices.pairs import Pairs, find_pairs, pairs_in_memory
from rvdask.files.matrices.triangles import (
    MatrixKind,
    mirrored,
    squared,
    unnumbered_labels,
    with_unit_diagonal,
    without_numbers,
)
from rvdask.options.reading import DEFAULT_FILES, FileOptions


@dataclass(frozen=True, eq=False)
class Square:
    """A full, finite matrix, and the means and sd that a paper's table gave with it.

    Whether it is symmetric and semidefinite is still to be judged. If it was a list of ``pairs``,
    those know which entries were left out, and are 0 here. ``higher_moments`` holds a table's
    ``skew`` and ``kurtosis``, which are checked only if they are used.
    """

    values: Array
    labels: Labels | None = None
    mean: Array | None = None
    sd: Array | None = None
    pairs: Pairs | None = None
    higher_moments: dict[str, LabelledMatrix] = field(default_factory=dict)

    def take(self, at: list[int]) -> Square:
        """Return some of the variables."""
        mean, sd = (None if line is None else line[at] for line in (self.mean, self.sd))
        labels = tuple(self.labels[i] if self.labels else f"x{i}" for i in at)
        return Square(self.values[np.ix_(at, at)], labels, mean, sd)


def read_symmetric(
    name: str, value: Any, kind: MatrixKind, files: FileOptions = DEFAULT_FILES
) -> Square:
    """Read the option ``name`` as a covariance, as correlations, or as whichever it is.

    >>> read_symmetric("corr", "0.1; 0.2, 0.3", "corr").values
    array([[1. , 0.1, 0.2],
           [0.1, 1. , 0.3],
           [0.2, 0.3, 1. ]])
    """
    if pairs := pairs_in_memory(name, value):
        return _of_pairs(pairs, kind)
    content = read_content(name, value, files)
    grid = content if isinstance(content, CellGrid) else content.grid
    if grid is not None and (pairs := find_pairs(grid)):
        return _of_pairs(pairs, kind)
    return _of_matrix(labelled(content), kind, File.at(value) if is_path(value) else None)


def _of_pairs(pairs: Pairs, kind: MatrixKind) -> Square:
    if kind == "corr" and pairs.heading.casefold() in ("cov", "covariance"):
        raise InputError(
            f"{pairs.source} is headed {pairs.heading!r}, but was given as correlations. Give it "
            "as cov (--cov), or correct its heading."
        )
    if kind == "cov" and pairs.sd is not None:
        raise InputError(
            f"{pairs.source} holds means, sds and correlations. Give it as corr (--corr), which "
            "reads all three."
        )
    is_corr = kind == "corr" or (kind == "either" and pairs.are_correlations)
    values = pairs.correlations() if is_corr else pairs.covariance()
    return Square(values, pairs.labels, pairs.mean, pairs.sd, pairs)


def _of_matrix(given: LabelledMatrix, kind: MatrixKind, file: File | None) -> Square:
    if kind == "cov" and _is_bare_square(given):
        check_size(len(given.values))
        return Square(given.values)
    matrix, statistics = _split_statistics(_without_subheadings(given).without_totals())
    if (statistics or matrix.starred) and kind == "cov":
        raise InputError(
            f"{matrix.source} looks like a paper's table of correlations, with "
            f"{'means or SDs' if statistics else 'stars'}. Give it as corr (--corr), which reads "
            "its Mean and SD too; or keep only the covariances in it."
        )
    if not matrix.values.size:
        raise InputError(f"{matrix.source} holds no matrix. Give its statistics as mean or sd.")
    if matrix.rows and matrix.values.shape[1] == 1 and len(matrix.values) > 1 + (kind != "cov"):
        raise InputError(
            f"{matrix.source} has one column of {len(matrix.values):,} numbers, not a matrix. For "
            "pairs, give rows such as a,b,0.3. If it lists variances, give their roots as sd."
        )
    check_size(min(matrix.values.shape))
    matrix.refuse_text()
    matrix.require(np.isinf(matrix.values))
    from_paper = bool(statistics) or matrix.starred or (kind == "corr" and _is_numbered(matrix))
    height, matrix = len(matrix.values), squared(matrix, "corr" if from_paper else kind)
    if file and matrix.rows is None and len(matrix.values) > height > 1:
        _refuse_covariance(matrix)
    higher = {key: statistics.pop(key) for key in list(statistics) if key in ("skew", "kurtosis")}
    lines = {key: _statistic(key, line, len(matrix.values)) for key, line in statistics.items()}
    sd = lines.get("sd", np.sqrt(lines["variance"]) if "variance" in lines else None)
    if file and file.suffix == ".cor" and kind != "cov" and sd is None:  # As NONMEM writes it.
        diagonal = np.diag(matrix.values)
        sd = diagonal if np.any(np.abs(diagonal - 1) > ROUNDING) else None
    if from_paper or sd is not None or kind == "corr" or _shows_correlations(matrix, kind):
        matrix = with_unit_diagonal(matrix, sd)
    return Square(mirrored(matrix), matrix.rows, lines.get("mean"), sd, higher_moments=higher)


def _is_bare_square(matrix: LabelledMatrix) -> bool:
    """Tell a full, square array without labels, in which there is nothing to interpret."""
    is_bare = matrix.grid is None and matrix.rows is None and matrix.columns is None
    height, width = matrix.values.shape
    return is_bare and height == width and bool(np.isfinite(matrix.values).all())


def _without_subheadings(matrix: LabelledMatrix) -> LabelledMatrix:
    """Drop the empty rows that have no column, if all the others have one or are numbered."""
    if matrix.grid is None or not matrix.rows or not matrix.columns:
        return matrix
    places = find(matrix.columns, matrix.rows)
    is_empty = np.asarray(~matrix.grid.filled.any(axis=1))
    kept = [
        i
        for i, label in enumerate(matrix.rows)
        if not is_empty[i] or places[i] is not None or bare(label)[:1].isdigit()
    ]
    labels = tuple(matrix.rows[i] for i in kept)
    if labels == matrix.rows or not (without_numbers(labels) or set(labels) <= set(matrix.columns)):
        return matrix
    subheadings = [label for label in matrix.rows if label not in labels]
    note(f"{matrix.source}: left out the subheadings {listed(subheadings)}.")
    return matrix.take(kept, ALL)


def _refuse_covariance(matrix: LabelledMatrix) -> None:
    """Refuse a bare triangle that was read as lacking its diagonal, but is a valid covariance."""
    values = matrix.values
    lower = values[1:, :-1] if np.isfinite(values[1, 0]) else values[:-1, 1:].T
    if np.linalg.eigvalsh(np.nan_to_num(lower), "L")[0] > ROUNDING * np.nanmax(np.abs(lower)):
        raise InputError(
            f"{matrix.source} may be a triangle of covariances, or of correlations without their "
            "diagonal. Give it as cov (--cov), or add the 1s."
        )


def _split_statistics(matrix: LabelledMatrix) -> tuple[LabelledMatrix, dict[str, LabelledMatrix]]:
    """Take off the rows and columns, such as Mean and SD, that are no part of the matrix."""
    columns = _statistic_labels(matrix.columns, matrix.rows, len(matrix.values))
    rows = _statistic_labels(matrix.rows, matrix.columns, matrix.values.shape[1])
    if not rows and not columns:
        return matrix, {}
    kept_rows = [i for i in range(matrix.values.shape[0]) if i not in rows]
    kept_columns = [j for j in range(matrix.values.shape[1]) if j not in columns]
    lines = [(label, matrix.take(kept_rows, [j])) for j, label in columns.items()]
    lines += [(label, matrix.take([i], kept_columns)) for i, label in rows.items()]
    statistics: dict[str, LabelledMatrix] = {}
    for label, line in lines:
        if (statistic := statistic_of(label)) in statistics:
            raise InputError(f"{matrix.source} has two lines like {label!r}. Keep one.")
        if statistic in ("mean", "sd", "variance", "skew", "kurtosis"):
            statistics[statistic] = line
    if others := [label for label, _ in lines if statistic_of(label) == "other"]:
        note(f"{matrix.source}: left out {listed(others)}.")
    return matrix.take(kept_rows, kept_columns), statistics


def _statistic_labels(labels: Labels | None, opposite: Labels | None, size: int) -> dict[int, str]:
    """Return the labels on one side that name statistics, and no variable of the other side."""
    if labels is None:
        return {}
    if opposite is None or is_numbering(opposite):
        if len(labels) == size and not any(label.isdigit() for label in labels):
            return {}
        opposite = ()
    variables = find(without_numbers(opposite) or opposite, labels) if opposite else None
    numbered = any(bare(label).isdigit() for label in labels)
    return {
        i: label
        for i, label in enumerate(labels)
        if statistic_of(label) and (variables is None or variables[i] is None or numbered)
    }


def _statistic(name: str, line: LabelledMatrix, k: int) -> Array:
    """Return the numbers of one row or column of statistics."""
    line.require()
    if line.values.size != k or (line.values.min() < 0 and name != "mean"):
        raise InputError(
            f"{line.source} needs a Mean, and an SD that is not negative, for each of its {k} "
            "variables. Give them, or leave the line out."
        )
    return line.values.ravel()


def _is_numbered(matrix: LabelledMatrix) -> bool:
    """Tell whether a matrix has a paper's numbered labels, with only the numbers above."""
    rows, columns = unnumbered_labels(matrix)
    return rows != matrix.rows and columns is not None and is_numbering(columns)


def _shows_correlations(matrix: LabelledMatrix, kind: MatrixKind) -> bool:
    bracketed = all("(" in matrix.text(i, i) for i in range(len(matrix.values)))
    return kind == "either" and (bracketed or bool(np.isnan(np.diag(matrix.values)).all()))
