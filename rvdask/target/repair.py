"""Repairing a matrix that the user gave, and saying what that changed."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, Mask, correlations
from rvdask.core.errors import InputError, note, warn
from rvdask.core.interchange import is_arrow
from rvdask.core.labels import Labels, as_names, listed, pick
from rvdask.core.target import LARGEST_SD, SMALLEST_SD, default_names, without_noise_variables
from rvdask.files import export
from rvdask.files.destination import check_destination
from rvdask.files.file import File
from rvdask.files.inputs import source_of
from rvdask.files.matrices.masks import read_mask
from rvdask.files.matrices.symmetric import Square, read_symmetric
from rvdask.options import Options, required
from rvdask.target.nearest import FixedEntriesError, nearest_valid

#: A correlation that moves by no more than this was only rounded.
_NOISE = 1e-13


@dataclass(frozen=True, eq=False)
class Repair:
    """A matrix before and after. Changes are measured on the correlation scale."""

    names: Labels
    before: Array
    after: Array

    @property
    def changed(self) -> bool:
        """Whether more changed than rounding."""
        _, old, new = self.largest_change()
        return abs(new - old) > _NOISE or bool(self._cleared)

    @property
    def _cleared(self) -> list[str]:
        """The variables without a variance, whose covariances were set to 0."""
        entries = self.before.any(axis=0) | self.before.any(axis=1)
        return [self.names[i] for i in np.flatnonzero(entries & (np.diag(self.before) == 0))]

    @property
    def is_covariance(self) -> bool:
        return bool(np.any(np.diag(self.after) != 1))

    def _correlations(self) -> tuple[Array, Array]:
        return correlations(self.before)[1], correlations(self.after)[1]

    @property
    def distance(self) -> float:
        """The Frobenius norm of the change."""
        return float(np.linalg.norm(np.subtract(*self._correlations())))

    def largest_change(self) -> tuple[tuple[str, str], float, float]:
        """Return the pair whose correlation moved most, and its old and new values."""
        before, after = self._correlations()
        i, j = divmod(int(np.abs(after - before).argmax()), len(before))
        return (self.names[i], self.names[j]), float(before[i, j]), float(after[i, j])

    def __str__(self) -> str:
        if not self.changed:
            return "The matrix is valid as it is, so nothing was changed."
        pair, old, new = self.largest_change()
        cleared = f"The covariances of {listed(self._cleared)} were set to 0, as the variance is."
        if abs(new - old) <= _NOISE:
            return cleared
        symmetric = np.allclose(self.before, self.before.T, rtol=1e-6, atol=0)
        averaged = "" if symmetric else " Its two triangles differed, and were averaged first."
        kept = ", with its variances kept," if self.is_covariance else ""
        return (
            f"The matrix was repaired{kept} at a distance of {self.distance:.9g} in its "
            f"correlations. The largest change is {abs(new - old):.6g}, at ({listed(pair)}): "
            f"from {old:.6g} to {new:.6g}.{averaged}"
        ) + (f" {cleared}" if self._cleared else "")


def repair_of(
    matrix: Array,
    names: Labels,
    options: Options,
    stated: Mask | None = None,
    kept: Mask | None = None,
) -> Repair:
    """Repair a covariance or correlation matrix, but not its ``kept`` or ``fixed`` entries.

    Without ``fixed``, the ``stated`` pairs of a partial matrix stay too, if they can.
    """
    matrix, floor = without_noise_variables(matrix, names), options.min_eigenvalue or 0.0
    for i, variance in enumerate(np.diag(matrix)):
        if floor and not variance:
            raise InputError(
                f"{names[i]!r} has no variance, so no repair makes the matrix positive definite. "
                "Pick the others with columns, or leave min_eigenvalue out."
            )
        if variance and not SMALLEST_SD**2 <= variance <= LARGEST_SD**2:
            raise InputError(
                f"The variance of {names[i]!r} is {variance:g}, and a repair keeps the variances. "
                "Correct that entry first."
            )
    lower, upper = np.tril(matrix, -1).any(), np.triu(matrix, 1).any()
    if lower != upper:
        raise InputError(
            f"The matrix is not symmetric: it has only zeros {'above' if lower else 'below'} its "
            "diagonal, and a repair would halve the rest. For a triangle, leave those cells empty."
        )
    fixed = np.eye(len(matrix), dtype=bool) | (False if kept is None else kept)
    if options.has("fixed"):
        fixed |= read_mask(options.fixed, names, options.files, subset=options.has("columns"))
    elif stated is not None and not (fixed | stated).all():
        with suppress(FixedEntriesError):
            return Repair(names, matrix, nearest_valid(matrix, fixed | stated, floor))
        warn("No valid matrix has all the pairs that were given, so the repair moves them too.")
    try:
        return Repair(names, matrix, nearest_valid(matrix, fixed, floor))
    except FixedEntriesError as error:
        which = f"block {listed(names[i] for i in error.block)}" if error.block else "entries"
        if floor:
            raise InputError(
                f"With the fixed {which}, no matrix has a least eigenvalue of {floor:g}. Fix "
                "fewer entries, or lower min_eigenvalue."
            ) from None
        raise InputError(f"The fixed {which} {error}. Fix fewer entries.") from None


def repaired(
    matrix: Array,
    names: Labels,
    options: Options,
    stated: Mask | None = None,
    kept: Mask | None = None,
) -> Array:
    """Return the matrix that ``repair=True`` uses, with a warning if it is not the given one."""
    repair = repair_of(matrix, names, options, stated, kept)
    if repair.changed:
        warn(str(repair))
    return repair.after


def _read_and_repair(matrix: Any, options: Options) -> tuple[Square, Repair]:
    """Return a matrix as it was read, cut down to ``columns``, and its repair."""
    if is_arrow(matrix):
        from rvdask.files.arrow import to_pandas

        matrix = to_pandas(matrix)
    square = read_symmetric("matrix", matrix, "either", options.files)
    if square.higher_moments:
        unused = " and ".join(square.higher_moments)
        note(f"{source_of('the matrix', matrix)}: left out its {unused}.")
    if options.columns:
        labels = square.labels or default_names(len(square.values))
        square = square.take(pick(labels, options.columns, source_of("the matrix", matrix)))
    return square, repair_of(square.values, _names(square), options)


def repair_to_file(matrix: Any, options: Options) -> tuple[str, Repair]:
    """Write a matrix's repair to ``out``, with its labels and any means and sd."""
    file = File(required("out", options.out, "-o repaired.csv"), None, options.storage_options)
    export.written_format(file)
    check_destination(file, options.overwrite)
    square, repair = _read_and_repair(matrix, options)
    lines = {"Mean": square.mean, "SD": square.sd}
    floor = {"min_eigenvalue": options.min_eigenvalue} if options.min_eigenvalue else {}
    export.write_matrix(
        file,
        repair.after,
        None if repair.names == default_names(len(repair.names)) else repair.names,
        {name: line for name, line in lines.items() if line is not None},
        {"command": "repair", "fixed": options.fixed, "distance": repair.distance} | floor,
        options.overwrite,
    )
    return str(file), repair


def _names(square: Square) -> Labels:
    return as_names(square.labels) or default_names(len(square.values))


def nearest_correlation(matrix: Any, options: Options) -> Any:
    """Return the nearest valid matrix, in the kind that the given one came in.

    A labelled file or mapping gives a DataFrame, and any other text or list an array.
    """
    square, repair = _read_and_repair(matrix, options)
    note(str(repair))
    values, names = repair.after, list(repair.names)
    if hasattr(matrix, "coords") and hasattr(matrix, "dims"):
        index = next((matrix[d].values for d in matrix.dims if d in matrix.coords), None)
        coords = {} if index is None else dict.fromkeys(matrix.dims, _originals(index, square))
        return type(matrix)(values, coords, matrix.dims, matrix.name, matrix.attrs)
    if is_arrow(matrix):
        from rvdask.files.arrow import matrix_in_kind

        return matrix_in_kind(values, names, matrix)
    if hasattr(matrix, "iloc") or repair.names != default_names(len(names)):
        import pandas as pd

        if not isinstance(matrix, pd.DataFrame):
            return pd.DataFrame(values, names, names)
        labels = _originals([*matrix.columns, *matrix.index], square)
        frame = pd.DataFrame(values, pd.Index(labels), pd.Index(labels))
        same_levels = frame.index.nlevels == matrix.index.nlevels == matrix.columns.nlevels
        if same_levels:
            frame.index.names, frame.columns.names = matrix.index.names, matrix.columns.names
        return frame
    return values


def _originals(index: Any, square: Square) -> list[Any]:
    """Return the caller's own label objects, which need not be text."""
    by_text = {str(label): label for label in index}
    return [by_text.get(name, name) for name in square.labels or _names(square)]
