"""The file formats. A new one is a module here, and an entry in `FORMATS`.

A format only has to give its ``cells``. Titles, labels, triangles and kinds of column are then
found as in every other, and it serves as a vector, a matrix, a mask or a table. One that holds
typed arrays gives ``array`` and ``pieces`` instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.io.formats import csv, json, npy, parquet, xlsx
from rvdask.io.formats.common import MAX_TEXT_BYTES, Table
from rvdask.io.paths import File
from rvdask.io.text import Grid, RawCells, text_grid, typed_grid
from rvdask.io.text.sniff import read_text

_UNREADABLE = (
    ".xls", ".xlsb", ".ods", ".numbers", ".npz", ".zip", ".mat", ".rds", ".rdata", ".sav", ".dta",
    ".pkl", ".pickle", ".h5", ".nc", ".feather", ".pdf", ".docx",
)  # fmt: skip


@dataclass(frozen=True)
class Format:
    """How one kind of file is recognised, read and written.

    Attributes
    ----------
    suffixes
        The first is the one that is written.
    signature
        The first bytes of every such file.
    cells
        ``cells(file, whole)`` gives the cells. With ``whole`` they will all be held, so a file
        that is too large must be refused. Text has none: `rvdask.io.text` splits it.
    array
        Reads a vector or matrix, as an array or a DataFrame.
    pieces
        Reads a table as DataFrames, for a format that has no ``cells``.
    write
        ``write(stream, tables, job, header)`` writes named columns. npy has none, since it keeps
        the result's own shape.
    """

    suffixes: tuple[str, ...]
    signature: bytes = b""
    cells: Callable[[File, bool], RawCells] | None = None
    array: Callable[[File], Any] | None = None
    pieces: Callable[[File], Iterator[Any]] | None = None
    write: Callable[[IO[bytes], Iterable[Table], Mapping[str, Any], bool], None] | None = None


TEXT = Format((".csv", ".tsv", ".txt", ".dat"), write=csv.write)
NPY = Format((".npy",), b"\x93NUMPY", array=npy.array, pieces=npy.pieces)
PARQUET = Format((".parquet",), b"PAR1", None, parquet.frame, parquet.pieces, parquet.write)
XLSX = Format((".xlsx", ".xlsm"), b"PK\x03\x04", xlsx.cells, write=xlsx.write)
JSON = Format((".json", ".jsonl", ".ndjson"), cells=json.cells)
FORMATS = (TEXT, NPY, PARQUET, XLSX, JSON)


def named_format(file: File) -> Format | None:
    """Return the format that a file's suffix claims."""
    return next((found for found in FORMATS if file.suffix in found.suffixes), None)


def format_of(file: File) -> Format:
    """Return a file's format. The first bytes outrank the suffix, and what is unknown is text."""
    named = named_format(file)
    if named is None and file.suffix in _UNREADABLE:
        raise InputError(
            f"{file}: {file.suffix} files cannot be read. Save it as CSV, xlsx, npy, JSON or "
            "Parquet."
        )
    with file.open() as stream:
        start = stream.read(16)
    if not start:
        raise InputError(f"{file} is empty. Save it again.")
    for found in FORMATS:
        if found.signature and start.startswith(found.signature):
            return found
    if named and named.signature:
        raise InputError(
            f"{file} is not a real {file.suffix} file: it is damaged, encrypted or misnamed. "
            "Save it again."
        )
    return named or TEXT


def read_grid(file: File) -> Grid:
    """Read a small file of any format, without its empty rows and columns."""
    found = format_of(file)
    if found.cells:
        cells = found.cells(file, True)
    elif found.array is None:
        with file.reading():
            return text_grid(str(file), read_text(file, MAX_TEXT_BYTES)).trimmed()
    elif isinstance(array := found.array(file), np.ndarray):
        cells = RawCells(np.atleast_2d(array).tolist())
    else:
        cells = RawCells.of_frame(array)
    return typed_grid(str(file), cells).trimmed()
