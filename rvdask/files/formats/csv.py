"""Writing CSV, with every digit of a number, and text as text.

pyarrow's own writer would not do: it quotes all text, and spells some numbers in ways that other
programs misread.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from itertools import groupby
from typing import IO, Any, NamedTuple

import numpy as np

from rvdask.files.cells.cell import FORMULA_STARTS, is_number
from rvdask.files.formats.common import Table, check_printable, objects_of

_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^[ #]| $')


class Lines(NamedTuple):
    """A table as text, without its header or its last line break."""

    names: tuple[str, ...]
    text: Any


def encode(table: Table) -> Lines:
    """Return a table's lines in UTF-8, with commas and decimal points."""
    from rvdask.files.formats import text_cells

    check_printable(table, ".csv")
    columns = []
    for kind, run in groupby(table.values(), lambda c: isinstance(c, np.ndarray) and c.dtype.kind):
        if kind == "f":  # Neighbours go in one call, since there may be thousands.
            values = np.stack(list(run), axis=1, dtype=np.float64)
            cells = text_cells.of_floats(values.ravel())
            columns.append(text_cells.joined(cells, values.shape[1], ","))
        elif kind in ("i", "u"):
            columns += map(text_cells.of_integers, run)
        else:
            columns += (text_cells.of_texts(map(_csv_text, _texts(column))) for column in run)
    lines = text_cells.side_by_side(columns, ",")
    return Lines(tuple(table), text_cells.joined(lines, len(lines), "\n")[0].as_buffer())


def write(
    stream: IO[bytes], tables: Iterable[Lines], records: Mapping[str, str], header: bool
) -> None:
    """Write the tables that `encode` made. CSV has no place for records."""
    for lines in tables:
        if header:
            names = ",".join(map(_csv_text, lines.names)) + "\n"
            # Without the mark, Excel reads UTF-8 as Windows-1252.
            stream.write(names.encode("utf-8" if names.isascii() else "utf-8-sig", "replace"))
            header = False
        stream.writelines([lines.text, b"\n"])


def _csv_text(text: str) -> str:
    """Quote text, behind an apostrophe if a spreadsheet would run it.

    >>> _csv_text("=1+1"), _csv_text("a,b"), _csv_text("-5")
    ("'=1+1", '"a,b"', '-5')
    """
    if text.lstrip(" ").startswith(FORMULA_STARTS) and not is_number(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _texts(column: Any) -> list[str]:
    """Return a column's cells as text, in which a time of midnight is just its date."""
    if hasattr(column.dtype, "pyarrow_dtype"):
        from rvdask.files.store.arrow_text import to_texts

        texts = to_texts(column.__arrow_array__())
    else:
        texts = [None if cell is None else str(cell) for cell in objects_of(column)]
    midnight = " 00:00:00" if column.dtype.kind == "M" else ""
    return [(text or "").removesuffix(midnight) for text in texts]
