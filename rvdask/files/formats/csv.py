"""Writing CSV, with every digit of a number, and text as text.

pyarrow's writer would not do: it puts up to six zeros before a small number's digits, of which
pandas before 3.1 then reads only ten.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import IO, Any

import numpy as np

from rvdask.files.cells.cell import FORMULA_STARTS, is_number
from rvdask.files.formats.common import Table, check_printable, objects_of

_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]|^[ #]| $')


def write(
    stream: IO[bytes], tables: Iterable[Table], records: Mapping[str, str], header: bool
) -> None:
    """Write UTF-8, with commas and decimal points. CSV has no place for records."""
    for table in tables:
        check_printable(table, ".csv")
        if header:
            names = ",".join(map(_csv_text, table)) + "\n"
            # Without the mark, Excel reads UTF-8 as Windows-1252.
            stream.write(names.encode("utf-8" if names.isascii() else "utf-8-sig", "replace"))
            header = False
        rows = zip(*map(_csv_cells, table.values()), strict=True)
        stream.write(("\n".join(map(",".join, rows)) + "\n").encode(errors="replace"))


def _csv_cells(column: Any) -> list[str]:
    if not isinstance(column, np.ndarray) or column.dtype.kind != "f":
        return ["" if text is None else _csv_text(text) for text in _texts(column)]
    numbers = column.tolist()
    cells = list(map(repr, numbers))
    sizes = np.abs(column)
    # pandas' default parser reads 17 digits, leading zeros included, and drops the rest.
    for i in np.flatnonzero((sizes >= 1e-4) & (sizes < 1e-2)).tolist():
        if len(cells[i]) > 18:
            cells[i] = f"{numbers[i]:.16e}"
    for i in np.flatnonzero(np.isnan(column)).tolist():
        cells[i] = ""
    return cells


def _csv_text(text: str) -> str:
    """Quote text, behind an apostrophe if a spreadsheet would run it.

    >>> _csv_text("=1+1"), _csv_text("a,b"), _csv_text("-5")
    ("'=1+1", '"a,b"', '-5')
    """
    if text.lstrip(" ").startswith(FORMULA_STARTS) and not is_number(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _texts(column: Any) -> list[str | None]:
    """Return a column's cells as text, in which a time of midnight is just its date."""
    if hasattr(column.dtype, "pyarrow_dtype"):
        from rvdask.files.store.arrow_text import to_texts

        texts = to_texts(column.__arrow_array__())
    else:
        texts = [None if cell is None else str(cell) for cell in objects_of(column)]
    midnight = " 00:00:00" if column.dtype.kind == "M" else ""
    return [text and text.removesuffix(midnight) for text in texts]
