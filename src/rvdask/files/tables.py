"""Tables of data, of any length, read a piece at a time."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from rvdask.core.errors import InputError
from rvdask.core.target import default_names
from rvdask.files import delimited, grids, records
from rvdask.files.cells import Style
from rvdask.files.columns import SAMPLE_ROWS, numeric_columns, values_of
from rvdask.files.headers import Heading, find_heading
from rvdask.files.paths import File, Settings
from rvdask.files.pieces import tidied

__all__ = ["numeric_columns", "table_pieces", "values_of"]

#: The cells in a piece: a few MB as numbers, and some tens as text.
PIECE_CELLS = 2**19
_HEAD_CHARACTERS = 2**18
_MAX_LINE = 2**22
#: Before 3.1, pandas reads the last digits of a float only if asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}


def table_pieces(path: str | os.PathLike[str], storage_options: Settings = None) -> Iterator[Any]:
    """Yield a table as DataFrames, none of them empty, whose columns are the same throughout.

    Columns of numbers are float64, except in a piece where one holds a stray word, which
    `values_of` then finds. In text files and sheets, the other columns keep their text. The
    index counts the rows, unless a Parquet file has its own.
    """
    file = File.at(path, storage_options)
    readers = {"text": _text, "xlsx": _sheet, "json": _json, "npy": _npy, "parquet": _parquet}
    done = 0
    for piece in readers[file.format()](file):
        if len(piece):
            if isinstance(piece.index, pd.RangeIndex) and piece.index.name is None:
                piece.index = pd.RangeIndex(done, done + len(piece))
            piece.attrs["source"] = str(file)
            done += len(piece)
            yield piece
    if not done:
        raise InputError(f"{file} has no rows. Give a table of data.")


def piece_rows(width: int) -> int:
    """Return how many rows make a piece."""
    return max(SAMPLE_ROWS, PIECE_CELLS // max(width, 1))


def _text(file: File) -> Iterator[Any]:
    with file.open() as stream:
        encoding = delimited.encoding_of(stream.read(4096), file)
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding, delimited.OR_WINDOWS)
        lines = _first_lines(text, file)
        separator = delimited.find_separator(lines)
        rows = list(grids.text_rows(lines, separator))
        style = Style.of(grids.marked_cells(rows), separator)
        heading = find_heading(grids.build_grid(str(file), rows, style))
        text.seek(0)
        for _ in range(heading.skip):
            text.readline()
        yield from tidied(_parsed(text, separator, heading), heading)


def _first_lines(text: io.TextIOWrapper, file: File) -> list[str]:
    lines: list[str] = []
    size = 0
    while len(lines) < SAMPLE_ROWS and (size < _HEAD_CHARACTERS or len(lines) < 20):
        if not (line := text.readline(_MAX_LINE)):
            break
        if len(line) == _MAX_LINE:
            raise InputError(
                f"{file}: line {len(lines) + 1} is longer than the limit of {_MAX_LINE:,} "
                "characters. Give a table with one line for each row."
            )
        lines.append(line)
        size += len(line)
    return lines


def _parsed(text: io.TextIOWrapper, separator: str, heading: Heading) -> Iterator[Any]:
    # A spare column catches rows that are too long, which pandas would cut short in silence.
    columns = range(heading.width + 1)
    reader = pd.read_csv(
        text,
        sep=r"\s+" if separator == delimited.SPACES else separator,
        header=None,
        names=columns,
        index_col=False,
        dtype={j: object for j in columns if j not in heading.numeric},
        keep_default_na=False,
        na_values=[""],
        comment="#" if separator == delimited.SPACES else None,
        decimal=heading.style.decimal or ".",
        skipinitialspace=True,
        low_memory=False,
        chunksize=piece_rows(heading.width),
        **_EXACT_FLOATS,
    )
    with reader:
        while True:
            with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
                piece = next(reader, None)
            if piece is None:
                return
            yield piece


def _sheet(file: File) -> Iterator[Any]:
    return _typed(file, records.sheet_rows(file), headed=False)


def _json(file: File) -> Iterator[Any]:
    rows, headed = records.json_rows(file)
    return _typed(file, iter(rows), headed)


def _typed(file: File, rows: Iterator[Sequence[Any]], headed: bool) -> Iterator[Any]:
    head = list(islice(rows, SAMPLE_ROWS))
    heading = find_heading(grids.typed_grid_with_margins(str(file), head, headed))
    rows = chain(head[heading.skip :], rows)
    size = piece_rows(4 * heading.width)
    batches = iter(lambda: list(islice(rows, size)), [])
    frames = (_padded(batch, heading.width) for batch in batches)
    return tidied(frames, heading)


def _padded(rows: list[Sequence[Any]], width: int) -> Any:
    width = max(width, *map(len, rows))
    return pd.DataFrame([[*row, *[None] * (width - len(row))] for row in rows], dtype=object)


def _npy(file: File) -> Iterator[Any]:
    with file.open() as stream:
        shape, fortran, dtype = records.npy_header(stream, file)
        n, k = (*shape, 1, 1)[:2]
        origin, step = stream.tell(), piece_rows(k)
        for start in range(0, n if k else 0, step):
            rows = min(step, n - start)
            if fortran:
                values = np.empty((rows, k))
                for j in range(k):
                    stream.seek(origin + (j * n + start) * dtype.itemsize)
                    values[:, j] = records.npy_values(stream, dtype, rows, file)
            else:
                values = records.npy_values(stream, dtype, rows * k, file).reshape(rows, k)
            yield pd.DataFrame(values.astype(np.float64), columns=default_names(k), copy=False)


def _parquet(file: File) -> Iterator[Any]:
    with file.open() as stream:
        parquet = records.parquet_file(stream)
        gappy, run, done = _whole_columns_with_gaps(parquet), _stored_range(parquet), 0
        for batch in parquet.iter_batches(piece_rows(parquet.metadata.num_columns)):
            piece = batch.to_pandas()
            for name in gappy.intersection(piece.columns):
                piece[name] = pd.array(batch[name].to_pylist(), "Int64")
            if run is not None:
                piece.index = pd.Index(np.array(run[done : done + len(piece)]), name=run.name)
            done += len(piece)
            yield piece


def _whole_columns_with_gaps(parquet: Any) -> set[str]:
    """Return the integer columns that pandas would make floats of, in some pieces only."""
    groups = map(parquet.metadata.row_group, range(parquet.metadata.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(group.num_columns))
    gappy = {c.path_in_schema for c in chunks if c.statistics is None or c.statistics.null_count}
    return gappy & {f.name for f in parquet.schema_arrow if str(f.type).startswith("int")}


def _stored_range(parquet: Any) -> Any:
    """Return an index that pandas stored as a range, unless it only counts the rows."""
    match (parquet.schema_arrow.pandas_metadata or {}).get("index_columns"):
        case [{"kind": "range", "start": start, "stop": stop, "step": step, "name": name}]:
            run = pd.RangeIndex(start, stop, step, name=name)
            if len(run) == parquet.metadata.num_rows and (start, step, name) != (0, 1, None):
                return run
    return None
