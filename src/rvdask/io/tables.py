"""Tables of data, of any length, read a piece at a time."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import pandas as pd

from rvdask.core.errors import InputError
from rvdask.core.forks import fork_safe_lock
from rvdask.io.formats import format_of
from rvdask.io.formats.common import SAMPLE_ROWS, piece_rows
from rvdask.io.paths import File, Settings
from rvdask.io.text import sniff
from rvdask.io.text.grid import RawCells, lines_grid, typed_grid
from rvdask.io.text.header import Heading, find_heading
from rvdask.io.text.pieces import typed_pieces

_HEAD_CHARACTERS = 2**18
_MAX_LINE = 2**22
#: Before 3.1, pandas reads the last digits of a float only if asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
#: Two threads that overlapped in `catch_warnings` would undo each other's filter.
_filter_lock = fork_safe_lock()


def table_pieces(path: str | os.PathLike[str], storage_options: Settings = None) -> Iterator[Any]:
    """Yield a table as DataFrames, none of them empty, whose columns are the same throughout.

    Columns of numbers are float64, except in a piece where one holds a stray word, which
    `values_of` then finds. In text files and sheets, the other columns keep their text. The
    index counts the rows, unless a Parquet file has its own.
    """
    file = File.at(path, storage_options)
    done = 0
    for piece in _pieces(file):
        if len(piece):
            if isinstance(piece.index, pd.RangeIndex) and piece.index.name is None:
                piece.index = pd.RangeIndex(done, done + len(piece))
            piece.attrs["source"] = str(file)
            done += len(piece)
            yield piece
    if not done:
        raise InputError(f"{file} has no rows. Give a table of data.")


def _pieces(file: File) -> Iterator[Any]:
    found = format_of(file)
    if found.pieces:
        return found.pieces(file)
    return _typed(file, *found.cells(file, False)) if found.cells else _text(file)


def _text(file: File) -> Iterator[Any]:
    with file.open() as stream:
        encoding = sniff.encoding_of(stream.read(4096), file)
        stream.seek(0)
        text = io.TextIOWrapper(stream, encoding, sniff.OR_WINDOWS)
        lines = _first_lines(text, file)
        head = lines_grid(str(file), lines)
        heading = find_heading(head)
        text.seek(0)
        for _ in range(heading.skip):
            text.readline()
        yield from typed_pieces(_parsed(text, head.separator, heading), heading)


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
        sep=r"\s+" if separator == sniff.SPACES else separator,
        header=None,
        names=columns,
        index_col=False,
        dtype={j: object for j in columns if j not in heading.numeric},
        keep_default_na=False,
        na_values=[""],
        comment="#" if separator == sniff.SPACES else None,
        decimal=heading.style.decimal or ".",
        skipinitialspace=True,
        low_memory=False,
        chunksize=piece_rows(heading.width),
        **_EXACT_FLOATS,
    )
    with reader:
        while True:
            with (
                _filter_lock,
                warnings.catch_warnings(action="error", category=pd.errors.ParserWarning),
            ):
                piece = next(reader, None)
            if piece is None:
                return
            yield piece


def _typed(file: File, rows: Iterable[Sequence[Any]], headed: bool) -> Iterator[Any]:
    rows = iter(rows)
    head = list(islice(rows, SAMPLE_ROWS))
    heading = find_heading(typed_grid(str(file), RawCells(head, headed)))
    rows = chain(head[heading.skip :], rows)
    size = piece_rows(4 * heading.width)
    batches = iter(lambda: list(islice(rows, size)), [])
    frames = (_padded(batch, heading.width) for batch in batches)
    return typed_pieces(frames, heading)


def _padded(rows: list[Sequence[Any]], width: int) -> Any:
    width = max(width, *map(len, rows))
    return pd.DataFrame([[*row, *[None] * (width - len(row))] for row in rows], dtype=object)
