"""Files of named arrays: MATLAB's mat, through SciPy, and NumPy's npz. No pickle is loaded."""

from __future__ import annotations

import math
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from typing import IO, Any

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.files.cells.grid import MAX_CELLS
from rvdask.files.file import File
from rvdask.files.formats import npy
from rvdask.files.parts import named

_NUMERIC_CLASSES = ("double", "single", "int", "uint", "logical", "sparse")


def mat_array(file: File) -> Array:
    """Read one variable of a mat file."""
    from scipy.io import matlab

    with file.open() as stream:
        if matlab.matfile_version(stream)[0] > 1:
            raise InputError(f"{file} is in MATLAB's format 7.3. Save it with the option '-v7'.")
        found = matlab.whosmat(stream)
        name = _chosen(file, {n: shape for n, shape, c in found if c.startswith(_NUMERIC_CLASSES)})
        values = matlab.loadmat(stream, variable_names=[name])[name]
    return _real(file, values.toarray() if hasattr(values, "toarray") else values)


def npz_array(file: File) -> Array:
    """Read one array of an npz file."""
    with file.open() as stream, zipfile.ZipFile(stream) as archive:
        members = {m.removesuffix(".npy"): m for m in archive.namelist() if m.endswith(".npy")}
        shapes = {name: _numeric_shape(archive.open(member)) for name, member in members.items()}
        name = _chosen(file, {name: shape for name, shape in shapes.items() if shape is not None})
        with archive.open(members[name]) as member:
            return _real(file, np.lib.format.read_array(member, allow_pickle=False))


def _numeric_shape(member: IO[bytes]) -> tuple[int, ...] | None:
    with member:
        shape, _, dtype = npy.read_header(member)
    return shape if dtype.kind in "fiubc" else None


def _chosen(file: File, shapes: Mapping[str, tuple[int, ...]]) -> str:
    """Return the variable that the path names, or else the only one that is not a scalar."""
    if not shapes:
        raise InputError(f"{file} holds no array of numbers. Save one as a variable of its own.")
    arrays = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    numbered = {str(number): name for number, name in enumerate(arrays, start=1)}
    if file.part and file.part in numbered and file.part not in shapes:
        name = numbered[file.part]
    elif file.part:
        name = named(file.part, shapes, "array of numbers called", file)
    elif len(arrays) > 1:
        lines = (
            f"  {replace(file, part=n)}  {' x '.join(map(str, shapes[n]))}" for n in arrays[:20]
        )
        listing = "\n".join(lines)
        raise InputError(f"{file} holds {len(arrays)} arrays:\n{listing}\nPick one, as shown.")
    else:
        name = arrays[0]
    if len(shapes) > 1 and name != file.part:
        note(f"{file}: read the array {name!r}.")
    if len(shapes[name]) > 2:
        raise InputError(
            f"{file} has shape {shapes[name]}. Save an array of one or two dimensions."
        )
    if math.prod(shapes[name]) > MAX_CELLS:
        raise InputError(
            f"{file}: {name!r} has more than {MAX_CELLS:,} values, the limit for a file of its "
            "kind. Save a table of data as .npy, CSV or Parquet."
        )
    return name


def _real(file: File, values: Any) -> Array:
    if values.dtype.kind not in "fiub":
        raise InputError(f"{file} holds values of type {values.dtype}. Save real numbers.")
    return np.asarray(values, np.float64)
