"""The data files of Stata, through pandas, and of SPSS and SAS, through pyreadstat, an extra.

A value that the file declares missing is NaN, and a labelled value stays its number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

from rvdask.core.errors import InputError, import_extra
from rvdask.files.cells.grid import check_cells
from rvdask.files.file import File
from rvdask.files.formats.common import SAMPLE_ROWS, piece_rows

READSTAT_READERS = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
#: pyreadstat may have to read from the top to reach a row, so it is asked for many at once.
_PIECES_AT_ONCE = 16


def stata_pieces(file: File) -> Iterator[Any]:
    """Yield the rows of a dta file as DataFrames."""
    import pandas as pd

    with (
        file.open() as stream,
        pd.read_stata(stream, chunksize=SAMPLE_ROWS, convert_categoricals=False) as reader,
    ):
        reader.variable_labels()  # This reads the header, and fails if it is damaged.
        yield from reader


def readstat_pieces(file: File) -> Iterator[Any]:
    """Yield the rows of an SPSS or SAS file as DataFrames."""
    library = import_extra("pyreadstat", "stats")
    read = getattr(library, READSTAT_READERS.get(file.suffix, "read_sav"))
    with file.open() as stream:
        step = piece_rows(read(stream, metadataonly=True)[1].number_columns)
        size = step * _PIECES_AT_ONCE
        for offset in count(0, size):
            stream.seek(0)
            frame = read(stream, row_offset=offset, row_limit=size)[0]
            yield from (frame.iloc[start : start + step] for start in range(0, len(frame), step))
            if len(frame) < size:
                return


def whole(pieces: Callable[[File], Iterator[Any]], file: File) -> Any:
    """Read a vector or a matrix as one DataFrame."""
    import pandas as pd

    held, size = [], 0
    for piece in pieces(file):
        check_cells(str(file), size := size + piece.size)
        held.append(piece)
    if not held:
        raise InputError(f"{file} has no rows. Give it some numbers.")
    return pd.concat(held, ignore_index=True)
