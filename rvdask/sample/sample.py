"""What every kind of input is opened as."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.core.grid import Grid
from rvdask.core.labels import Labels, check_unique, pick
from rvdask.core.layout import MAX_CHUNKS, Layout
from rvdask.core.schema import Schema
from rvdask.core.target import default_names
from rvdask.files.store.column_types import ColumnType
from rvdask.files.store.saved import SavedSample
from rvdask.options.reading import Reading
from rvdask.sample.runs import Reader, RowMask, rows_of

#: The attribute by which a result tells `Sample.restore` which variables did not move.
KEPT = "rvdask_kept"


@dataclass(frozen=True, eq=False)
class Sample:
    """An input whose values have not been read, unless they had to be parsed.

    Attributes
    ----------
    source
        What messages call it.
    values
        A matrix, in which batches of ``n`` rows follow each other and a row's ``axes`` are flat.
    schema
        What those rows are. Its labels are text.
    picked
        The columns of ``values`` that are the sample's variables.
    extras
        The index and the other columns, in the types of `storable`.
    types
        The Arrow types of the extras, where they are known.
    order
        Every label, where the input had it, unless the extras simply come first.
    pieces
        The lengths of the pieces in which a table was parsed.
    restore
        Turns a corrected ``DataArray`` back into the input's own kind.
    updated
        Returns the Dask DataFrame that it was, after a function has put a Dask array's rows into
        each partition.
    folder
        A local path that the workers must be able to see.
    runs
        The lengths of the runs in which tasks read it themselves, if Dask is never to do so.
    is_file
        Whether it is all the rows of a file that keeps its schema.
    grid
        Where its variables lie, if they are the cells of xarray's arrays.
    row_dims
        The dims along which those arrays have the rows.
    is_screened
        Whether it needs no further search for missing-value codes and a row of totals.
    """

    source: str
    values: Any
    schema: Schema
    picked: Sequence[int]
    extras: Mapping[str, Any] = field(default_factory=dict)
    order: Labels = ()
    pieces: Sequence[int] = ()
    store: SavedSample | None = None
    restore: Callable[[Any, RowMask], Any] = lambda result, mask: result
    folder: str | None = None
    types: Mapping[str, ColumnType] = field(default_factory=dict)
    runs: Sequence[int] = ()
    is_file: bool = False
    is_screened: bool = False
    grid: Grid | None = None
    row_dims: tuple[Hashable, ...] = ()
    updated: Callable[[Callable[[Any, Any], Any], Any, RowMask], Any] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.schema.dims.values())

    @property
    def axes(self) -> Mapping[str, Labels]:
        return self.schema.axes

    @property
    def n(self) -> int:
        return self.schema.n

    @property
    def batches(self) -> int | None:
        return self.schema.batches

    @property
    def weights(self) -> str | None:
        return self.schema.weights

    def described(self, **changes: Any) -> Sample:
        """Return the same values under a changed schema."""
        return replace(self, schema=replace(self.schema, **changes))

    def recorded_as(self, recorded: Schema) -> Sample:
        """Return these rows, which may be only some of a result's, with what it records."""
        schema = replace(recorded, axes=self.axes, n=self.n, batches=self.batches)
        return replace(self, schema=schema)

    def has_column(self, label: str) -> bool:
        """Tell whether it has a column with this label, as a variable or beside them."""
        return label in self.extras or label in self.labels

    def column(self, label: str) -> Any:
        """Return a column that it has, unread."""
        if label in self.extras:
            return self.extras[label]
        read = partial(_column_of, self.values, self.labels.index(label))
        return Reader(read, self.values.shape[:1], self.values.dtype)

    @cached_property
    def labels(self) -> Labels:
        """Those of all the columns of ``values``."""
        return self._labels_at(range(self.values.shape[1]))

    @cached_property
    def names(self) -> Labels:
        """Those of the variables."""
        return self._labels_at(self.picked)

    @property
    def all_labels(self) -> Labels:
        return self.order or (*self.extras, *self.labels)

    def _labels_at(self, columns: Sequence[int]) -> Labels:
        axes = list(self.axes.values())
        places = np.unravel_index(np.array(columns, int), tuple(map(len, axes)))
        parts = (np.array(labels, object)[at] for labels, at in zip(axes, places, strict=True))
        separator = " to " if "to_state" in self.axes else ", "
        return tuple(map(separator.join, zip(*parts, strict=True)))


def _column_of(values: Any, j: int, rows: range) -> Any:
    return rows_of(values, rows)[:, j]


def matrix_sample(
    source: str,
    values: Any,
    reading: Reading,
    axes: Mapping[str, Labels] | None = None,
    batches: int | None = None,
) -> Sample:
    """Return the sample of a matrix, or of a vector as one column."""
    check_shape(source, values.shape)
    if values.dtype.kind not in "fiubOUST":
        raise InputError(f"{source} holds values of type {values.dtype}. Give real numbers.")
    if isinstance(values, Reader) and len(values.shape) == 1:
        values = Reader(values.read, (*values.shape, 1), values.dtype, values.step)
    elif len(values.shape) == 1:
        values = values[:, None]
    count, width = values.shape
    axes = axes or {"component": _default_labels(width, reading)}
    for labels in axes.values():
        check_unique(labels, source)
    sample = Sample(source, values, Schema(axes, count // (batches or 1), batches), range(width))
    if any(given is not None for given in (reading.columns, reading.weights, reading.by)):
        return replace(sample, picked=components(sample.labels, reading, source))
    return sample


def _default_labels(width: int, reading: Reading) -> Labels:
    """Return ``names``, the positions or the default names: the first that ``columns`` fits."""
    wanted = set(reading.columns or ())
    offers = [reading.names or (), tuple(map(str, range(width))) if wanted else ()]
    fitting = (labels for labels in offers if len(labels) == width and wanted <= set(labels))
    return next(fitting, default_names(width))


def components(labels: Labels, reading: Reading, source: str) -> list[int]:
    """Return the columns that ``columns`` picks, or else all but the weights and labels."""
    weights = reading.weights_column
    if reading.columns is None:
        return [j for j, label in enumerate(labels) if label not in (weights, reading.by)]
    picked = pick(labels, reading.columns, source)
    if weights in [labels[j] for j in picked]:
        raise InputError(f"{weights!r} holds the weights. Leave it out of columns.")
    if reading.by in [labels[j] for j in picked]:
        raise InputError(f"{reading.by!r} holds the groups' labels. Leave it out of columns.")
    return picked


def check_shape(source: str, shape: tuple[int, ...]) -> None:
    """Refuse what is not a row for each point."""
    if len(shape) not in (1, 2) or 0 in shape:
        remedy = " Pick one batch, or reshape it." if len(shape) > 2 else ""
        raise InputError(
            f"{source} has shape {shape}. A sample has a row for each point, and a column for "
            f"each variable.{remedy}"
        )


def check_readable(source: str, layout: Layout) -> None:
    """Refuse to begin a pass over a recipe's sample that would never end."""
    if layout.has_too_many_chunks:
        raise InputError(
            f"{source} has {layout.whole.size:,} rows, too many to read whole: a pass takes at "
            f"most {MAX_CHUNKS:,} chunks. Give a slice, such as rvdask.open(path)[:10**6]."
        )


def free_label(label: str, taken: Collection[str]) -> str:
    """Return a label, lengthened until no other column has it."""
    while label in taken:
        label += "_"
    return label


def computed(result: Any, reading: Reading) -> Any:
    """Compute the values of a result in this process."""
    from rvdask.engine import dask_input

    return dask_input.in_memory(result.data, reading.workers)
