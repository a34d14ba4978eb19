"""A table's raw rows as pieces: named, typed, and without comments and footnotes."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from rvdask.core.errors import InputError, note
from rvdask.core.labels import listed
from rvdask.files.cells.cell import (
    MISSING,
    SUMMARY,
    cell_text,
    is_bad_value,
    is_footnote,
    is_number,
    unescaped,
)
from rvdask.files.tables.columns import read_cells
from rvdask.files.tables.header import Heading

_COMMENT = re.compile(r"#.*|//.*|```")
_LETTER = re.compile(r"[^\W\d]")
#: The most rows that totals and footnotes may take.
_FOOTER_ROWS = 50


def typed_pieces(
    pieces: Iterable[Any], heading: Heading, is_padded: bool, check_one_table: Callable[[], None]
) -> Iterator[Any]:
    """Yield DataFrames of a table's data, from those of its cells by position.

    Text stays as it is, unless the file ``is_padded``. ``check_one_table`` is called at a row
    that might be the title or the header of another table.
    """
    done = 0
    for raw, last in _with_last(pieces):
        piece = _without_remarks(_without_blank_rows(raw), heading, last)
        for j in piece.columns.difference(list(heading.names)):
            for i in np.flatnonzero(piece[j].notna()):
                if cell := str(piece[j].iloc[i]).strip():
                    raise InputError(
                        f"{heading.source}: data row {done + i + 1} holds {cell!r:.60} under no "
                        "heading. Name its column, or look for a stray separator."
                    )
        frame = piece.reindex(columns=list(heading.names))
        for (j, name), dtype in zip(heading.names.items(), frame.dtypes, strict=True):
            if j not in heading.parsed:
                frame[j] = _as_given(piece[j], heading, is_padded)
            elif dtype != np.float64:
                frame[j] = _as_numbers(piece[j], name, heading)
        frame = frame.reset_index(drop=True)
        if _has_titles(frame, sorted(heading.parsed)):
            check_one_table()
        frame.columns = list(heading.names.values())
        frame.attrs = {"style": heading.style, "indexed": heading.indexed}
        done += len(frame)
        yield frame


def _without_blank_rows(piece: Any) -> Any:
    may_have_any = piece.iloc[:, 0].hasnans
    return (piece.dropna(how="all") if may_have_any else piece).reset_index(drop=True)


def _has_titles(frame: Any, numeric: list[int]) -> bool:
    """Tell whether a row without numbers has words in their place, or is one line of words."""
    for j in numeric:
        column = frame[j]
        frame = frame[column.isna() if column.dtype.kind == "f" else column.map(_is_no_number)]
        if frame.empty:
            return False
    for i in range(min(len(frame), _FOOTER_ROWS) if numeric else 0):
        texts, values = _texts(frame.iloc[i]), _texts(frame[numeric].iloc[i])
        words = texts if len(texts) == 1 else values
        if any(_LETTER.search(word) and not is_bad_value(word) for word in words):
            return True
    return False


def _is_no_number(cell: Any) -> bool:
    return isinstance(cell, str) or cell != cell


def _with_last(pieces: Iterable[Any]) -> Iterator[tuple[Any, bool]]:
    """Mark the last piece, and make it long enough to hold the whole footer."""
    held = None
    for piece in pieces:
        if held is not None and len(piece) < _FOOTER_ROWS:
            piece = pd.concat([held.astype(object), piece.astype(object)])
        elif held is not None:
            yield held, False
        held = piece
    if held is not None:
        yield held, True


def _without_remarks(piece: Any, heading: Heading, last: bool) -> Any:
    first = piece[min(heading.names)]
    others = piece[sorted(heading.numeric - {first.name})]
    drop: list[int] = []
    if first.dtype.kind == "O":
        suspects = first.astype(str).str.match(r"\s*(#|//|`|$)").to_numpy(bool, na_value=False)
        rows = np.flatnonzero(suspects).tolist()
        drop = [i for i in rows if _is_comment(piece.iloc[i], others.iloc[i])]
    if last:
        drop += _footer(piece, others, heading, drop)
    return piece.drop(index=drop) if drop else piece


def _texts(row: Any) -> list[str]:
    return list(filter(None, map(cell_text, row.tolist())))


def _is_comment(row: Any, values: Any) -> bool:
    if not (texts := _texts(row)):
        return True
    marked = _COMMENT.fullmatch(texts[0]) and not is_number(texts[0].lstrip("#/ "))
    error = is_bad_value(texts[0]) and " " not in texts[0]
    return bool(marked and not error and not any(map(is_number, _texts(values))))


def _footer(piece: Any, others: Any, heading: Heading, comments: list[int]) -> list[int]:
    """Return the rows at the end that are totals or footnotes."""
    rows, lines = [], []
    for i in reversed(range(max(1, len(piece) - _FOOTER_ROWS), len(piece))):
        if i in comments or not (texts := _texts(piece.iloc[i])):
            continue
        valued = any(map(is_number, _texts(others.iloc[i]) + texts[:1]))
        words = [text for text in texts if not is_number(text)]
        # A label that other rows have too is a category.
        summary = len(words) == 1 and SUMMARY.fullmatch(words[0])
        summary = summary and piece.isin(words).to_numpy().sum() == 1
        if not summary and (valued or not is_footnote(texts[0])):
            break
        rows.append(i)
        lines.append(" ".join(texts))
    if lines:
        note(f"{heading.source}: left out {listed(lines[::-1], 3)}, under the data.")
    return rows


def _as_numbers(column: Any, name: str, heading: Heading) -> Any:
    if column.dtype.kind in "fiu":
        return column.astype(np.float64)
    cells = column.tolist()
    with suppress(TypeError, ValueError, OverflowError):  # The usual cause is a marker such as NA.
        if heading.style.decimal == "." or not any("." in str(cell) for cell in cells):
            return pd.Series([_bare_number(cell) for cell in cells], column.index, np.float64)
    read = read_cells(cells, heading.style, f"{heading.source}, column {name!r}")
    mixed = [text if math.isnan(x) and text not in MISSING else x for text, x in read]
    stray = {cell for cell in mixed if isinstance(cell, str)}
    if name in stray:  # Even dropna must not run two tables together.
        raise InputError(
            f"{heading.source}: the heading {name!r} comes again among the data, as if a second "
            "table began there. Keep one table, under one header."
        )
    return pd.Series(mixed, column.index, object if stray else np.float64)


def _bare_number(cell: Any) -> float:
    if cell is None or type(cell) in (float, int):
        return math.nan if cell is None else float(cell)
    if "_" in cell:  # Python alone reads 1_000.
        raise ValueError(cell)
    return math.nan if cell in MISSING else float(cell)


def _as_given(column: Any, heading: Heading, is_padded: bool) -> Any:
    def given(cell: Any) -> Any:
        if isinstance(cell, str):
            return unescaped(cell.strip() if is_padded else cell)
        return "" if heading.is_text else cell

    return pd.Series(list(map(given, column.tolist())), column.index, object)
