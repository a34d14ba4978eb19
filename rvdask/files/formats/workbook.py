"""What the spreadsheet formats share: picking a sheet and a range, and stale formulas."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rvdask.core.errors import InputError, note
from rvdask.files.cells import RawCells
from rvdask.files.cells.cell import TOTAL
from rvdask.files.file import File
from rvdask.files.parts import Area, Part, column_letters, named

#: The sheets on which an exported workbook holds its rows, and records its job.
VALUES_SHEET, JOB_SHEET = "values", "rvdask job"
EXCEL_ROWS, EXCEL_COLUMNS, EXCEL_TEXT = 1_048_576, 16_384, 32_767

#: The rows that hold anything, each with its values by column. Both count from 1.
SparseRows = Iterable[tuple[int, Mapping[int, Any]]]


class Uncalculated:
    """The value of a formula that no spreadsheet has calculated."""


@dataclass(frozen=True)
class Sheet:
    """A sheet of an open workbook."""

    title: str
    rows: Callable[[], SparseRows]
    is_shown: bool = True

    def holds(self, kind: Any) -> bool:
        values = (value for _, row in self.rows() for value in row.values())
        return any(isinstance(value, kind | Uncalculated) for value in values)


@dataclass(frozen=True)
class _Rows:
    """A sheet's rows, as often as they are asked for. Each ends at its own last value."""

    file: File
    sheet: Sheet
    area: Area

    def __iter__(self) -> Iterator[Sequence[Any]]:
        area, done = self.area, 0
        for number, values in self.sheet.rows():
            if number > area.bottom:
                return
            if number > EXCEL_ROWS:
                raise InputError(f"{self.file} has more rows than a sheet can. Save it again.")
            inside = {j: value for j, value in values.items() if area.left <= j <= area.right}
            if number >= area.top and inside:
                yield from [()] * (number - done - 1)
                yield self._dense(number, inside)
                done = number

    def _dense(self, number: int, values: Mapping[int, Any]) -> list[Any]:
        row: list[Any] = [None] * max(values)
        for j, value in values.items():
            if not isinstance(value, Uncalculated):
                row[j - 1] = value
            elif not TOTAL.fullmatch(str(values[min(values)])):  # Totals are left out anyway.
                raise InputError(
                    f"{self.file}, row {number}, column {j}: the formula in cell "
                    f"{column_letters(j)}{number} was never calculated. Open the workbook in a "
                    "spreadsheet, recalculate and save it; or write values, not formulas."
                )
        return row


def cells_of(
    file: File, sheets: Sequence[Sheet], ranges: Mapping[str, str] | None = None
) -> RawCells:
    """Return the part that the path names, or else the only sheet that has numbers.

    ``ranges`` are the workbook's own names for ranges, such as ``Sheet!$B$2:$F$6``.
    """
    by_title = {sheet.title: sheet for sheet in sheets}
    part = Part.parse(file.part, by_title)
    if ranges and part.name and part.name in ranges and part.name not in by_title:
        part = replace(Part.parse(ranges[part.name], by_title), table=part.table)
    if part.name is not None:
        sheet = by_title[named(part.name, by_title, "sheet", file)]
    else:
        sheet = _only_sheet(file, sheets)
    return RawCells(_Rows(file, sheet, part.area), table=part.table)


def _only_sheet(file: File, sheets: Sequence[Sheet]) -> Sheet:
    shown = [sheet for sheet in sheets if sheet.is_shown and sheet.title != JOB_SHEET]
    filled = [sheet for sheet in shown if sheet.holds(str | int | float)]
    if not filled:
        if hidden := [sheet.title for sheet in sheets if not sheet.is_shown]:
            raise InputError(
                f"{file} has no values on the sheets that it shows. To read a hidden one, name it, "
                f"as in {replace(file, part=None)}#{hidden[0]}"
            )
        raise InputError(f"{file} holds no values. Give a workbook that has some.")
    if len(filled) == 1:
        return filled[0]
    numeric = [sheet for sheet in filled if sheet.holds(int | float)]
    if len(numeric) != 1:
        book, titles = replace(file, part=None), [sheet.title for sheet in filled]
        raise InputError(
            f"{book} has several sheets: {', '.join(titles)}. Name one, as in {book}#{titles[0]}"
        )
    note(f"{file}: read the sheet {numeric[0].title!r}, the only one with numbers.")
    return numeric[0]


def is_value(cell: Any) -> bool:
    """Tell whether a cell holds more than a format or spaces."""
    return cell is not None and not (isinstance(cell, str) and not cell.strip())
