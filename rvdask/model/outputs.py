"""What a user's function gives for some rows, as one matrix, whatever form it had."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError
from rvdask.core.grid import Grid
from rvdask.core.interchange import is_arrow
from rvdask.core.labels import listed

if TYPE_CHECKING:
    import xarray as xr


class Output(NamedTuple):
    """One output of a row: a number, or an array.

    Attributes
    ----------
    name
        Its key, if the function returns a mapping.
    labels
        An array of its shape that has its dims and coordinates, if it has any. It is true in the
        cells that a grid masks.
    """

    name: Any = None
    shape: tuple[int, ...] = ()
    labels: xr.DataArray | None = None

    def shaped(self, flat: Array) -> Any:
        """Return a value for each entry in this output's own form."""
        if not self.shape:
            return float(flat[0])
        values = flat.reshape(self.shape)
        return values if self.labels is None else self.labels.copy(data=values)

    def is_like(self, other: Output) -> bool:
        if self.labels is None or other.labels is None:
            return self.shape == other.shape and self.labels is other.labels
        return self.shape == other.shape and self.labels.equals(other.labels)


@dataclass(frozen=True, eq=False)
class OutputForm:
    """A function's outputs, in its own order. Their columns are in the order of their names."""

    outputs: Sequence[Output] = field(default=(Output(),))

    @cached_property
    def columns(self) -> dict[Any, slice]:
        columns, start = {}, 0
        for output in sorted(self.outputs, key=lambda each: str(each.name)):
            columns[output.name] = slice(start, start := start + math.prod(output.shape))
        return columns

    @cached_property
    def masked(self) -> Mask:
        """For each column, whether it is a masked cell of a grid, which has no figures."""
        masked = np.zeros(max(own.stop for own in self.columns.values()), bool)
        for output in self.outputs:
            if output.labels is not None:
                masked[self.columns[output.name]] = output.labels.values.ravel()
        return masked

    def name_of(self, column: int) -> Any:
        return next(name for name, own in self.columns.items() if column < own.stop)

    def check_same(self, other: OutputForm) -> None:
        """Refuse a model whose outputs are not the same for all rows."""
        theirs = {output.name: output for output in other.outputs}
        if differing := {output.name for output in self.outputs} ^ theirs.keys():
            raise InputError(
                f"model gave {listed(sorted(str(key) for key in differing if key is not None))} "
                "for some rows and not for others. It must give the same outputs for every row."
            )
        for output in self.outputs:
            if not output.is_like(theirs[output.name]):
                raise InputError(
                    f"model's output changes its shape or its labels, from {output.shape} for each "
                    f"of some rows to {theirs[output.name].shape}. The first axis must be the rows."
                )


class Outputs(NamedTuple):
    """The outputs of some rows, shaped (rows, outputs). They may still hold NaN."""

    values: Array
    form: OutputForm


class UnusableOutputError(Exception):
    """An output is not real numbers for each row. Its arguments are its name and what it is."""


def read_outputs(result: Any, count: int) -> Outputs:
    """Return a copy of what a function gave for ``count`` rows."""
    if is_arrow(result):
        from rvdask.files.arrow import to_pandas

        result = to_pandas(result)
    if hasattr(result, "columns") and result.columns.is_unique and _is_real(result.to_numpy()):
        result = dict(zip(result.columns, result.to_numpy().T, strict=True))
    is_mapping = isinstance(result, Mapping) or hasattr(result, "columns")
    given = dict(result.items()) if is_mapping else {None: result}
    if is_mapping and len(given) < len(result.keys()):
        raise UnusableOutputError(None, "two columns of the same name")
    if not given:
        raise UnusableOutputError(None, "no outputs")
    arrays = {name: _numbers(name, found, count) for name, found in given.items()}
    form = OutputForm(
        [Output(name, a.shape[1:], _labels(given[name])) for name, a in arrays.items()]
    )
    values = np.empty((count, sum(array[0].size for array in arrays.values())), order="F")
    for name, columns in form.columns.items():
        values[:, columns] = arrays[name].reshape(count, -1)
    return Outputs(values, form)


def on_grid(outputs: Outputs, grid: Grid) -> Outputs:
    """Give the outputs that have the shape of a grid its labels, and zeros in its masked cells."""
    masks = [array.isnull() for array in grid.labelled(grid.spread(np.zeros(len(grid.names))))]
    labelled = []
    for output in outputs.form.outputs:
        fitting = [mask for mask in masks if mask.shape == output.shape]
        fitting = [mask for mask in fitting if mask.name == output.name] or fitting
        if fitting and (output.labels is None or output.labels.dims == fitting[0].dims):
            masked = np.logical_and.reduce([mask.values for mask in fitting])
            columns = outputs.values[:, outputs.form.columns[output.name]]
            columns[:, masked.ravel()] = 0.0
            # The function may have changed the units, so the name and the attributes stay behind.
            own = fitting[0].rename(None).drop_attrs(deep=False)
            own = own if output.labels is None else output.labels
            labelled.append(output._replace(labels=own.copy(data=masked)))
        else:
            labelled.append(output)
    return Outputs(outputs.values, OutputForm(labelled))


def stacked(results: list[Any]) -> Any:
    """Return what a function gave for each of some rows, as if it had taken them all at once."""
    first = results[0]
    if hasattr(first, "coords") and first.ndim:
        import xarray as xr

        return xr.concat(results, "row", join="exact")
    if isinstance(first, Mapping) or hasattr(first, "iloc"):
        names = list(first.keys())
        if any(not hasattr(each, "keys") or set(each.keys()) != set(names) for each in results):
            raise UnusableOutputError(None, "outputs of other names for some rows")
        return {name: stacked([each[name] for each in results]) for name in names}
    return results


def _numbers(name: Any, found: Any, count: int) -> Array:
    is_ragged = isinstance(found, list | tuple) and len(set(map(np.shape, found))) > 1
    array = np.asarray(found, object if is_ragged else None)
    if array.shape[:1] != (count,) or not array.size or not _is_real(array):
        what = "None" if found is None else f"{array.dtype} values of shape {array.shape}"
        raise UnusableOutputError(name, what)
    if isinstance(found, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(found), np.nan, array)
    return array


def _is_real(array: Array) -> bool:
    return array.dtype.kind in "fiub"


def _labels(found: Any) -> xr.DataArray | None:
    if hasattr(found, "columns"):
        return labels_along(found.columns.name or "output", list(found.columns))
    if not hasattr(found, "coords") or found.ndim < 2:
        return None
    row: xr.DataArray = found.isel({found.dims[0]: 0}, drop=True)
    rows_own = [name for name, coord in found.coords.items() if found.dims[0] in coord.dims]
    return row.drop_vars(rows_own, errors="ignore").copy(data=np.zeros(row.shape, bool))


def labels_along(dim: str, labels: Sequence[Any]) -> xr.DataArray:
    """Return the `Output.labels` of a vector."""
    import xarray as xr

    # Text that is held as objects keeps any length, and a tuple stays one label.
    held = np.fromiter(labels, object) if isinstance(labels[0], str | tuple) else np.array(labels)
    return xr.DataArray(np.zeros(len(labels), bool), {dim: held}, [dim])
