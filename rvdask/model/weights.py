"""The function that a vector of weights stands for, or a table of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError
from rvdask.core.grid import Grid
from rvdask.core.labels import Labels, align, checked_labels, find, hint_among, is_numbering, listed
from rvdask.core.layout import Axes
from rvdask.files.cells import LabelledMatrix
from rvdask.files.inputs import single_number
from rvdask.files.matrices import labelled, read_content, read_labelled, vector_in
from rvdask.model.outputs import Output, OutputForm, Outputs, labels_along
from rvdask.options.reading import FileOptions
from rvdask.sample.grids import is_on_cells, on_variables


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """Weights for each entry of a row: a vector, or a column for each of several sums."""

    weights: Array
    form: OutputForm

    @classmethod
    def read(cls, name: str, given: Any, axes: Axes, files: FileOptions) -> WeightedSums:
        """Read an option, for rows with these axes. Variables that labels leave out weigh 0."""
        *outer, names = (tuple(map(str, labels)) for labels in axes.values())
        if outer:
            return cls(_grid_of_weights(name, given, (*outer, names), files), OutputForm())
        if (number := single_number(given)) is not None and math.isfinite(number):
            return cls(np.full(len(names), number), OutputForm())
        content = read_content(name, given, files)
        if _is_table(table := labelled(content).without_totals(names)):
            return cls._of_table(name, table, names)
        vector = vector_in(name, content, names)
        return cls(_by_variable(name, vector.values, vector.labels, names), OutputForm())

    @classmethod
    def on_grid(cls, name: str, given: Any, grid: Grid, files: FileOptions) -> WeightedSums:
        """Read an option, for rows whose variables are the cells of a grid."""
        if is_on_cells(given, grid):
            return cls(on_variables(name, given, grid), OutputForm())
        is_matrix = [len(shape) for shape in grid.shapes] == [2] and single_number(given) is None
        if not is_matrix:
            return cls.read(name, given, {"component": grid.names}, files)
        axes = tuple(map(grid.labels, grid.fields[0].dims))
        return cls(grid.gathered(_grid_of_weights(name, given, axes, files)), OutputForm())

    @classmethod
    def _of_table(cls, name: str, table: LabelledMatrix, names: Labels) -> WeightedSums:
        """The variables are the rows, as in ``x @ weights``, unless the labels say otherwise."""
        table.require()
        weights = table.values
        down, across = (checked_labels(side, table.source) for side in (table.rows, table.columns))
        if _likeness(across, names) > _likeness(down, names):
            weights, down, across = weights.T, across, down
        labels = None if across is None else labels_along("output", across)
        form = OutputForm([Output(None, weights.shape[1:], labels)])
        return cls(np.ascontiguousarray(_by_variable(name, weights, down, names)), form)

    def __call__(self, rows: Array) -> Outputs:
        sums = self.weights.T @ rows.reshape(len(rows), -1).T
        return Outputs(sums.reshape(-1, len(rows)).T, self.form)


def _is_table(table: LabelledMatrix) -> bool:
    """Tell a table from a vector, even from one that has decimal commas."""
    has_commas = table.grid is not None and table.grid.separator == ","
    is_doubtful = has_commas and table.values.shape[1] == 2 and table.columns is None
    return min(table.values.shape) > 1 and not (is_doubtful and not (table.values % 1).any())


def _likeness(labels: Labels | None, names: Labels) -> float:
    """Return how much a side of a table looks like the variables."""
    if labels is None or is_numbering(labels):
        return 0.0
    return sum(place is not None for place in find(names, labels)) / len(labels) or -1.0


def _by_variable(name: str, weights: Array, labels: Labels | None, names: Labels) -> Array:
    places = [] if labels is None else find(names, labels)
    if places and None not in places:
        spread = np.zeros((len(names), *weights.shape[1:]))
        spread[np.array(places)] = weights
        return spread
    if labels and not is_numbering(labels):
        unknown = [label for label, at in zip(labels, places, strict=True) if at is None]
        hint = hint_among(unknown[0], names)
        raise InputError(f"{name} names {listed(unknown)}, which the sample lacks.{hint}")
    return weights[align(None, len(weights), names, name, "the sample")]


def _grid_of_weights(
    name: str, given: Any, axes: tuple[tuple[str, ...], ...], files: FileOptions
) -> Array:
    matrix, shape = read_labelled(name, given, files), tuple(map(len, axes))
    matrix.require()
    if matrix.values.shape == shape:
        columns = align(matrix.columns, shape[1], axes[1], name, "the sample", subset=None)
        return matrix.values[:, columns].ravel()
    if matrix.values.size != math.prod(shape) or 1 not in matrix.values.shape:
        raise InputError(
            f"A row has shape {shape}, so {name} needs a weight for each of its "
            f"{math.prod(shape):,} entries, not {matrix.values.size:,}. Give an array of that "
            "shape, or a function."
        )
    return matrix.values.ravel()
