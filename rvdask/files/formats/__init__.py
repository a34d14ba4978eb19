"""The file formats. A new one is a module here, and an entry in `FORMATS`.

A format only has to give its ``cells``. Titles, labels, triangles and kinds of column are then
found as in every other, and it serves as a vector, a matrix, a mask or a table. One that holds
typed arrays gives ``array`` and ``pieces`` instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from rvdask.core.errors import InputError
from rvdask.files.cells import CellGrid, RawCells, text_grid, typed_grid
from rvdask.files.cells.several import pick_table, tables_in_grid
from rvdask.files.cells.sniff import read_text
from rvdask.files.file import File
from rvdask.files.formats import (
    csv,
    job_sheet,
    json,
    mat_npz,
    netcdf,
    npy,
    ods,
    parquet,
    stata_spss_sas,
    xls,
    xlsx,
    xlsx_writing,
)
from rvdask.files.formats.common import MAX_TEXT_BYTES, Table
from rvdask.files.parts import Part

_UNREADABLE = (
    ".xlsb", ".numbers", ".rds", ".rda", ".rdata", ".pkl", ".pickle", ".h5", ".feather",
    ".pdf", ".docx",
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
        ``cells(file, whole)`` opens the cells. With ``whole`` they will all be held, so a file
        that is too large must be refused. Text has none: `rvdask.files.cells` splits it.
    array
        Reads a vector or matrix, as an array or a DataFrame.
    pieces
        Reads a table as DataFrames, for a format that has no ``cells``.
    encode
        Does the part of writing named columns that needs no stream, so that a worker can do it.
    write
        ``write(stream, tables, records, header)`` writes the encoded tables. npy and NetCDF
        have none, since they keep the result's own shape.
    records
        Reads the texts that ``write`` recorded, and the header, if the format has a place for them.
    has_parts
        Whether a path may name a part of it, after ``#``.
    may_be_text
        Whether programs also save plain text under its suffix.
    """

    suffixes: tuple[str, ...]
    signature: bytes = b""
    cells: Callable[[File, bool], AbstractContextManager[RawCells]] | None = None
    array: Callable[[File], Any] | None = None
    pieces: Callable[[File], Iterator[Any]] | None = None
    encode: Callable[[Table], Any] = dict
    write: Callable[[IO[bytes], Iterable[Any], Mapping[str, str], bool], None] | None = None
    records: Callable[[IO[bytes]], tuple[dict[str, str], list[str]]] | None = None
    has_parts: bool = True
    may_be_text: bool = False


def _of_arrays(suffix: str, signature: bytes, array: Callable[[File], Any], **more: Any) -> Format:
    return Format(
        (suffix,), signature, array=array, pieces=partial(npy.array_pieces, array), **more
    )


def _of_frames(suffixes: Iterable[str], pieces: Callable[[File], Iterator[Any]]) -> Format:
    whole = partial(stata_spss_sas.whole, pieces)
    return Format(tuple(suffixes), array=whole, pieces=pieces, has_parts=False)


_ZIP = b"PK\x03\x04"

TEXT = Format((".csv", ".tsv", ".txt", ".dat"), encode=csv.encode, write=csv.write)
NPY = Format((".npy",), b"\x93NUMPY", array=npy.array, pieces=npy.pieces, has_parts=False)
PARQUET = Format(
    (".parquet",),
    b"PAR1",
    array=parquet.frame,
    pieces=parquet.pieces,
    encode=parquet.encode,
    write=parquet.write,
    records=parquet.records,
    has_parts=False,
)
XLSX = Format(
    (".xlsx", ".xlsm"), _ZIP, xlsx.cells, write=xlsx_writing.write, records=job_sheet.records
)
NETCDF = Format(
    netcdf.SUFFIXES,
    array=netcdf.array,
    pieces=netcdf.pieces,
    records=netcdf.records,
)
JSON = Format((".json", ".jsonl", ".ndjson"), cells=json.cells)
FORMATS = (
    TEXT,
    NPY,
    PARQUET,
    XLSX,
    NETCDF,
    JSON,
    Format((".xls",), b"\xd0\xcf\x11\xe0", xls.cells, may_be_text=True),
    Format((".ods",), _ZIP, ods.cells),
    _of_arrays(".npz", _ZIP, mat_npz.npz_array),
    _of_arrays(".mat", b"", mat_npz.mat_array, may_be_text=True),
    _of_frames([".dta"], stata_spss_sas.stata_pieces),
    _of_frames(stata_spss_sas.READSTAT_READERS, stata_spss_sas.readstat_pieces),
)


def named_format(file: File) -> Format | None:
    """Return the format that a file's suffix claims."""
    return next((found for found in FORMATS if file.suffix in found.suffixes), None)


def format_of(file: File) -> Format:
    """Return a file's format. The first bytes outrank the suffix, and what is unknown is text."""
    found = _recognised(file)
    if file.part and not found.has_parts:
        raise InputError(
            f"{file}: a {found.suffixes[0]} file holds one table, so nothing may follow a #. Pick "
            "its columns with columns."
        )
    return found


def _recognised(file: File) -> Format:
    named = named_format(file)
    if named is None and file.suffix in _UNREADABLE:
        raise InputError(
            f"{file}: {file.suffix} files cannot be read. Save it as CSV, xlsx, npy, JSON or "
            "Parquet."
        )
    with file.open(block_size=2**16) as stream:
        start = stream.read(256)
    if not start:
        raise InputError(f"{file} is empty. Save it again.")
    # An encrypted xlsx file starts as an xls file does.
    others = [found for found in FORMATS if named is not XLSX or ".xls" not in found.suffixes]
    for found in [named or TEXT, *others]:
        if found.signature and start.startswith(found.signature):
            return found
    if named and named.may_be_text and (b"\0" not in start or start.startswith(b"\xff\xfe")):
        return TEXT
    if named and named.signature:
        raise InputError(
            f"{file} is not a real {file.suffix} file: it is damaged, encrypted or misnamed. "
            "Save it again."
        )
    return named or TEXT


def text_part(file: File) -> Part:
    """Return the part of a text file that its path names."""
    if (part := Part.parse(file.part)).name is not None:
        raise InputError(
            f"{file}: a text file has no sheets. After the #, give the number of a table, or a "
            "range of cells such as B2:F6."
        )
    return part


def read_grid(file: File) -> CellGrid:
    """Read a small file of any format, or the part that its path names, without empty lines."""
    found, source, table = format_of(file), str(file), None
    if found.cells:
        with found.cells(file, True) as cells:
            grid, table = typed_grid(source, cells), cells.table
    elif found.array is None:
        with file.reading():
            part = text_part(file)
            grid, table = text_grid(source, read_text(file, MAX_TEXT_BYTES), part.area), part.table
    elif isinstance(array := found.array(file), np.ndarray):
        grid = typed_grid(source, RawCells(np.atleast_2d(array).tolist()))
    else:
        grid = typed_grid(source, RawCells.of_frame(array))
    if table is not None:
        grid = grid.within(pick_table(source, tables_in_grid(grid.trimmed()), table))
    return grid.trimmed()
