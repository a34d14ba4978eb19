"""What follows the ``#`` in a path: a sheet or a variable, a range of cells, a table's number."""

from __future__ import annotations

import re
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rvdask.core.errors import InputError, suggestion
from rvdask.core.labels import listed

#: Rows of cells, each with its number in the file.
NumberedRows = Iterable[tuple[int, Sequence[Any]]]

_TABLE = re.compile(r"(?:(?P<rest>.*)[#!])?(?P<number>[0-9]{1,9})")
_CORNER = r"(?=[$A-Z0-9])\$?([A-Z]{0,3})\$?([0-9]{0,9})"
_RANGE = re.compile(rf"(?:(.*)!)?{_CORNER}:{_CORNER}", re.I)


@dataclass(frozen=True)
class Area:
    """A rectangle of cells, with its edges, which count from 1. The default is everything."""

    top: int = 1
    bottom: int = sys.maxsize
    left: int = 1
    right: int = sys.maxsize

    def cut(self, rows: NumberedRows) -> Iterator[tuple[int, Sequence[Any]]]:
        """Yield the rows within it. The cells to its left are emptied, so that none moves."""
        for number, row in rows:
            if number > self.bottom:
                return
            if number >= self.top and len(row) >= self.left:
                yield number, [*[""] * (self.left - 1), *row[self.left - 1 : self.right]]


@dataclass(frozen=True)
class Part:
    """A part of a file. The ``table`` is counted from 1, within the ``area``."""

    name: str | None = None
    area: Area = Area()
    table: int | None = None

    @classmethod
    def parse(cls, text: str | None, names: Collection[str] = ()) -> Part:
        """Read ``Sheet!B2:F6#2``, or any of its three pieces. One of ``names`` is never split.

        >>> Part.parse("'My sheet'!$B$2:F6")
        Part(name='My sheet', area=Area(top=2, bottom=6, left=2, right=6), table=None)
        >>> Part.parse("2024").table, Part.parse("2024", ["2024"]).name
        (2024, '2024')
        """
        text, known, area, table = text or "", {name.casefold() for name in names}, Area(), None
        if text.casefold() not in known and (match := _TABLE.fullmatch(text)):
            text, table = match["rest"] or "", int(match["number"])
        if match := _RANGE.fullmatch(text):
            text, left, top, right, bottom = match.groups("")
            rows = sorted([int(top or 1), int(bottom or sys.maxsize)])
            columns = sorted([_column_number(left) or 1, _column_number(right) or sys.maxsize])
            area = Area(*rows, *columns)
        if len(text) > 2 and text[0] == text[-1] == "'":
            text = text[1:-1].replace("''", "'")
        return cls(text or None, area, table)


def _column_number(letters: str) -> int:
    return sum(26**i * (ord(letter) - 64) for i, letter in enumerate(reversed(letters.upper())))


def column_letters(number: int) -> str:
    """Return a spreadsheet's name for a column.

    >>> column_letters(1), column_letters(16384)
    ('A', 'XFD')
    """
    rest, last = divmod(number - 1, 26)
    return (column_letters(rest) if rest else "") + chr(65 + last)


def named(name: str, names: Collection[str], what: str, source: object) -> str:
    """Return the sheet or variable that a name means, whatever its case."""
    alike = [other for other in names if other.casefold() == name.casefold()]
    if name in alike or len(alike) == 1:
        return name if name in alike else alike[0]
    hint = suggestion(name, names) or f" It has {listed(names, 20)}."
    raise InputError(f"{source}: there is no {what} {name!r}.{hint}")
