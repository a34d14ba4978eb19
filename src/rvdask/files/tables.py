"""Tables of data, of any length, read a piece at a time."""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from rvdask.core.errors import InputError
from rvdask.core.target import default_names
from rvdask.files import delimited, grids, records
from rvdask.files.cells import MISSING, Style, clean
from rvdask.files.columns import SAMPLE_ROWS, numeric_columns, values_of
from rvdask.files.headers import Heading, find_heading
from rvdask.files.paths import File, Settings

__all__ = ["numeric_columns", "table_pieces", "values_of"]

#: The cells in a piece: a few MB as numbers, and some tens as text.
PIECE_CELLS = 2**19
_HEAD_CHARACTERS = 2**18
_MAX_LINE = 2**22
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|summe:?|mean:?|average:?", re.I)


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
        yield from _tidied(_parsed(text, separator, heading), heading)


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
        na_values={j: sorted(MISSING) if j in heading.numeric else [""] for j in columns},
        decimal=heading.style.decimal or ".",
        float_precision="round_trip",
        skipinitialspace=True,
        low_memory=False,
        chunksize=piece_rows(heading.width),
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
    frames = (pd.DataFrame(batch, dtype=object) for batch in batches)
    widened = (f.reindex(columns=range(max(heading.width, f.shape[1]))) for f in frames)
    return _tidied(widened, heading)


def _tidied(pieces: Iterable[Any], heading: Heading) -> Iterator[Any]:
    """Name the columns and settle their types, without empty rows, comments and footnotes."""
    done = 0
    for raw, last in _with_last(pieces):
        piece = _without_remarks(raw.dropna(how="all"), heading, last)
        for j in piece.columns.difference(list(heading.names)):
            stray = [(i, c) for i, c in enumerate(piece[j].fillna("")) if str(c).strip()]
            for i, cell in stray[:1]:
                raise InputError(
                    f"{heading.source}: data row {done + i + 1} holds {cell!r:.60} under no "
                    "heading. Name its column, or look for a stray separator."
                )
        columns = {
            j: _as_numbers(piece[j], name, heading) if j in heading.numeric else _as_text(piece[j])
            for j, name in heading.names.items()
        }
        frame = pd.DataFrame(columns).reset_index(drop=True)
        frame.columns = list(heading.names.values())
        frame.attrs["style"] = heading.style
        done += len(frame)
        yield frame


def _with_last(pieces: Iterable[Any]) -> Iterator[tuple[Any, bool]]:
    held = None
    for piece in pieces:
        if held is not None:
            yield held, False
        held = piece
    if held is not None:
        yield held, True


def _without_remarks(piece: Any, heading: Heading, last: bool) -> Any:
    first = piece[min(heading.names)]
    if first.dtype.kind in "fiu" or not len(piece):
        return piece
    return piece


def _as_numbers(column: Any, name: str, heading: Heading) -> Any:
    if column.dtype.kind in "fiu":
        return column.astype(np.float64)
    try:
        cells = [grids.read_cell(cell, heading.style) for cell in column.tolist()]
    except InputError as error:
        raise InputError(f"{heading.source}, column {name!r}: {error}") from None
    mixed = [x if x == x or text in MISSING else text for text, x in cells]
    stray = any(isinstance(cell, str) for cell in mixed)
    return pd.Series(mixed, column.index, object if stray else np.float64)


def _as_text(column: Any) -> Any:
    cells = column.tolist()
    texts = [clean(c) if isinstance(c, str) else grids.read_cell(c, Style())[0] for c in cells]
    return pd.Series(texts, column.index, object)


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
        for batch in parquet.iter_batches(piece_rows(parquet.metadata.num_columns)):
            yield batch.to_pandas()
