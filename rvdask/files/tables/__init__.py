"""Tables of data, of any length, read a piece at a time."""

from __future__ import annotations

import csv
import io
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, islice
from typing import Any

import pandas as pd

from rvdask.core.errors import InputError
from rvdask.core.forks import fork_safe_lock
from rvdask.core.target import MAX_COMPONENTS, check_size
from rvdask.files.cells import sniff
from rvdask.files.cells.cell import holds_number
from rvdask.files.cells.grid import check_width
from rvdask.files.cells.several import (
    FoundTable,
    are_several,
    pick_table,
    refuse_several,
    tables_in_rows,
)
from rvdask.files.file import File
from rvdask.files.formats import format_of, text_part
from rvdask.files.formats.common import SAMPLE_ROWS, piece_rows
from rvdask.files.parts import Area, NumberedRows
from rvdask.files.tables.header import Heading, find_heading
from rvdask.files.tables.pieces import typed_pieces
from rvdask.files.tables.plain import part_characters, plain_pieces
from rvdask.options.reading import Reading

_HEAD_CHARACTERS = _HEAD_CELLS = 2**18
_LEAST_HEAD_ROWS = 20
_MAX_LINE = 2**22
#: The most columns of numbers that may be ids, dates or weights, beside the variables.
_MOST_OTHER_NUMBERS = 100
#: The rows that are searched for a second table, when one may be the cause of an error.
_SEARCHED_ROWS = 200_000
#: Before 3.1, pandas reads the last digits of a float only if asked.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
#: Two threads that overlapped in `catch_warnings` would undo each other's filter.
_filter_lock = fork_safe_lock()


def table_pieces(path: str | os.PathLike[str], reading: Reading | None = None) -> Iterator[Any]:
    """Yield a table as DataFrames, none of them empty, whose columns are the same throughout.

    The variables and the weights are float64, except in a piece where one holds a stray word,
    which `variable_values` then finds. In text files and sheets, the other columns keep their cells
    as they are. The index counts the rows, unless a Parquet file has its own.
    """
    reading = reading or Reading()
    file = File.at(path, *reading.files)
    done = 0
    for piece in _pieces(file, reading):
        if len(piece):
            check_width(str(file), piece.shape[1])
            if isinstance(piece.index, pd.RangeIndex) and piece.index.name is None:
                piece.index = pd.RangeIndex(done, done + len(piece))
            piece.attrs["source"] = str(file)
            done += len(piece)
            yield piece
    if not done:
        raise InputError(f"{file} has no rows. Give a table of data.")


@dataclass(frozen=True)
class _CellRows:
    """A file's rows of cells, which can be read from the top again and again."""

    source: str
    read: Callable[[], NumberedRows]
    separator: str = ""
    headed: bool = False
    is_padded: bool = False

    def within(self, area: Area) -> _CellRows:
        return replace(self, read=lambda: area.cut(self.read()))

    def tables(self, most_rows: int | None = None) -> list[FoundTable]:
        if not self.headed:
            with suppress(csv.Error):  # What cannot be split is refused where it is parsed.
                return tables_in_rows(islice(self.read(), most_rows), self.separator)
        return []

    def picked(self, table: int | None) -> _CellRows:
        """Return the rows of the table that has a given number, if any is given."""
        return self if table is None else self.within(pick_table(self.source, self.tables(), table))

    def refuse_several(self, most_rows: int | None = None) -> None:
        """List all the tables, if there are several in the first rows."""
        if most_rows is None or are_several(self.tables(most_rows)):
            refuse_several(self.source, self.tables())


def _pieces(file: File, reading: Reading) -> Iterator[Any]:
    found = format_of(file)
    if found.pieces:
        yield from found.pieces(file)
    elif found.cells:
        with found.cells(file, False) as cells:
            rows = _CellRows(str(file), cells.numbered, headed=cells.headed)
            yield from _of_rows(rows.picked(cells.table), reading)
    else:
        with file.reading():
            yield from _of_text(file, reading)


def _of_text(file: File, reading: Reading) -> Iterator[Any]:
    part = text_part(file)
    with _opened(file) as text:
        lines = _first_lines(text, file, part.area)
    separator = sniff.find_separator(lines)
    check_width(str(file), max((sniff.count_cells(line, separator) for line in lines), default=0))
    is_padded = sniff.is_padded(lines, separator)
    rows = _CellRows(
        str(file), partial(_split_rows, file, separator), separator, is_padded=is_padded
    )
    if file.part:
        yield from _of_rows(rows.within(part.area).picked(part.table), reading)
        return
    numbers = sum(map(holds_number, lines[-1].split(separator))) if lines else 0
    if reading.columns is None and numbers > MAX_COMPONENTS + _MOST_OTHER_NUMBERS:
        check_size(numbers)
    # pandas is much quicker than splitting each row, but can only run to the end of the file.
    with _one_table(rows) as check, _opened(file) as text:
        head = sniff.split_rows(lines, separator)
        heading = find_heading(rows.source, head, separator, False, reading)
        for _ in range(heading.skip):
            text.readline()
        parts = _parts(text, part_characters(lines, heading.width), rows.source)
        frames = _parsed(parts, rows, heading, reading.workers)
        yield from typed_pieces(frames, heading, is_padded, check)


def _of_rows(rows: _CellRows, reading: Reading) -> Iterator[Any]:
    with _one_table(rows) as check:
        rest = iter(rows.read())
        head = _first_rows(rest)
        heading = find_heading(rows.source, head, rows.separator, rows.headed, reading)
        data = (row for number, row in chain(head, rest) if number > heading.skip)
        batches = iter(lambda: list(islice(data, piece_rows(4 * heading.width))), [])
        frames = (_frame(batch, heading) for batch in batches)
        yield from typed_pieces(frames, heading, rows.is_padded, check)


@contextmanager
def _one_table(rows: _CellRows) -> Iterator[Callable[[], None]]:
    """Refuse several tables: near the top, as the cause of a fault, or when the check is called."""
    rows.refuse_several(SAMPLE_ROWS // 10)
    try:
        yield cache(rows.refuse_several)
    except (ValueError, pd.errors.ParserWarning):
        rows.refuse_several(_SEARCHED_ROWS)
        raise


@contextmanager
def _opened(file: File) -> Iterator[io.TextIOWrapper]:
    """Open a file's text. A line break within a cell stays as it is, where pandas allows that."""
    with file.open() as stream:
        newline = "" if b"\n" in stream.read(4096) else None
        stream.seek(0)
        with sniff.decoding(file) as encoding:
            yield io.TextIOWrapper(stream, encoding, newline=newline)


def _split_rows(file: File, separator: str) -> NumberedRows:
    with _opened(file) as text:
        yield from sniff.split_rows(_lines(text, file), separator)


def _lines(text: io.TextIOWrapper, file: File) -> Iterator[str]:
    for number, line in enumerate(iter(partial(text.readline, _MAX_LINE), ""), start=1):
        if len(line) == _MAX_LINE:
            raise _too_long(f"{file}: line {number}")
        yield sniff.checked_text(line, file)


def _parts(text: io.TextIOWrapper, size: int, source: str) -> Iterator[str]:
    """Yield text in parts that end with their lines. pandas would hold a line of any length."""
    while start := text.read(size):
        if len(rest := text.readline(_MAX_LINE)) == _MAX_LINE:
            raise _too_long(f"{source}: a line")
        yield start + rest


class _AsFile(io.TextIOBase):
    """Parts of a text, as pandas reads them."""

    def __init__(self, parts: Iterator[str]) -> None:
        self._parts = parts

    def read(self, size: int | None = -1) -> str:
        return next(self._parts, "")


def _too_long(line: str) -> InputError:
    return InputError(
        f"{line} is longer than the limit of {_MAX_LINE:,} characters. Give a table with one line "
        "for each row."
    )


def _first_lines(text: io.TextIOWrapper, file: File, area: Area) -> list[str]:
    lines: list[str] = []
    size = 0
    for line in islice(
        _lines(text, file), area.top - 1, min(area.bottom, area.top - 1 + SAMPLE_ROWS)
    ):
        lines.append(line)
        if (size := size + len(line)) >= _HEAD_CHARACTERS and len(lines) >= _LEAST_HEAD_ROWS:
            break
    return lines


def _first_rows(rows: Iterator[tuple[int, Sequence[Any]]]) -> list[tuple[int, Sequence[Any]]]:
    head, width = [], 0
    for number, row in islice(rows, SAMPLE_ROWS):
        head.append((number, row))
        width = max(width, len(row))
        if width * len(head) >= _HEAD_CELLS and len(head) >= _LEAST_HEAD_ROWS:
            break
    return head


def _parsed(
    parts: Iterator[str], rows: _CellRows, heading: Heading, workers: int | None
) -> Iterator[Any]:
    """Yield DataFrames of cells by position."""
    if heading.style.decimal and rows.separator != sniff.SPACES:
        done, taken = yield from plain_pieces(parts, rows.separator, heading, workers)
        if not taken:
            return
        # Blank lines stand for the rows that are done, so that pandas' errors count them.
        blanks = ("\n" * min(SAMPLE_ROWS, done - i) for i in range(0, done, SAMPLE_ROWS))
        parts = chain(blanks, taken, parts)
    # A spare column catches rows that are too long, which pandas would cut short in silence.
    columns = range(heading.width + 1)
    # pandas would read 1.250 in some way, even where the decimal mark is in doubt.
    floats = heading.parsed if heading.style.decimal else ()
    reader = pd.read_csv(
        _AsFile(parts),
        sep=r"\s+" if rows.separator == sniff.SPACES else rows.separator,
        header=None,
        names=columns,
        index_col=False,
        dtype={j: object for j in columns if j not in floats},
        keep_default_na=False,
        na_values=[""],
        comment="#" if rows.separator == sniff.SPACES else None,
        decimal=heading.style.decimal or ".",
        skipinitialspace=rows.is_padded,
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


def _frame(rows: list[Sequence[Any]], heading: Heading) -> Any:
    """Return the columns that have headings, and a spare one for any other cell of each row."""
    used, lines = list(heading.names), []
    for row in rows:
        cells = {j: cell for j, cell in enumerate(row) if cell is not None and cell != ""}
        lines.append([*(cells.pop(j, None) for j in used), next(iter(cells.values()), None)])
    return pd.DataFrame(lines, columns=[*used, heading.width], dtype=object)
