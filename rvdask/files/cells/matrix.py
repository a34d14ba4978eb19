"""Numbers with their labels, which remember the cells that they were read from."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError, note
from rvdask.core.labels import Labels, find, is_numbering, listed
from rvdask.files.cells.cell import TOTAL, is_blank
from rvdask.files.cells.grid import CellGrid

ALL = slice(None)


@dataclass(frozen=True, eq=False)
class LabelledMatrix:
    """A rectangle of numbers, NaN where there is none, with the labels that it had.

    ``grid`` holds the same cells' text and places, if they came from a file or from text.
    ``starred`` says that some carried a paper's marks of significance.
    """

    source: str
    values: Array
    rows: Labels | None = None
    columns: Labels | None = None
    grid: CellGrid | None = None
    starred: bool = False

    def take(self, rows: list[int] | slice, columns: list[int] | slice) -> LabelledMatrix:
        """Return some of the rows and columns."""
        return replace(
            self,
            values=self.values[rows][:, columns],
            rows=_some(self.rows, rows),
            columns=_some(self.columns, columns),
            grid=None if self.grid is None else self.grid[rows, columns],
        )

    def transposed(self) -> LabelledMatrix:
        """Return it with rows for columns, and without its cells' text and places."""
        return LabelledMatrix(self.source, self.values.T, self.columns, self.rows)

    def in_row_order(self) -> LabelledMatrix | None:
        """Put the columns in the rows' order, or return None unless both have the same labels."""
        rows, columns = self.rows or (), self.columns or ()
        order = [j for j in find(columns, rows) if j is not None]
        same = len(order) == len(rows) == len(columns)
        return replace(self.take(ALL, order), columns=rows) if same else None

    def text(self, i: int, j: int) -> str:
        """Return a cell as it was written."""
        return f"{self.values[i, j]:g}" if self.grid is None else str(self.grid.text[i, j])

    def place(self, i: int, j: int) -> str:
        """Return where a cell is, as a message's opening."""
        place = f"{self.source}, at ({i}, {j})" if self.grid is None else self.grid.place(i, j)
        sides = ((self.rows, i), (self.columns, j))
        labels = [side[at] for side, at in sides if side and side[at] and not is_numbering(side)]
        return place + (f" ({listed(labels)})" if labels else "")

    def require(self, wanted: Mask | bool = True) -> None:
        """Refuse the first wanted cell that is not a finite number."""
        if len(missing := np.argwhere(wanted & ~np.isfinite(self.values))):
            i, j = missing[0]
            text = self.text(i, j)
            found = f"{text!r:.60} is not a finite number" if text else "the cell is empty"
            raise InputError(f"{self.place(i, j)}: {found}. Put a number there.")

    def refuse_text(self) -> None:
        """Refuse the first cell that is neither a number nor a way of leaving it blank."""
        if self.grid is not None:
            for i, j in np.argwhere(self.grid.filled & np.isnan(self.values)):
                if not is_blank(text := self.text(i, j)):
                    again = text in (*(self.columns or ()), *(self.rows or ()))
                    fix = "Keep one matrix, in one piece." if again else "Correct or clear it."
                    raise InputError(f"{self.place(i, j)}: {text!r:.60} is not a number. {fix}")

    def without_totals(self, keep: Collection[str] = ()) -> LabelledMatrix:
        """Drop a file's last row and last column, where they only add up the others."""
        matrix = self
        if self._is_total(self.values, self.rows, (*keep, *(self.columns or ()))):
            matrix = matrix.take(slice(-1), ALL)
        if self._is_total(matrix.values.T, matrix.columns, (*keep, *(matrix.rows or ()))):
            matrix = matrix.take(ALL, slice(-1))
        return matrix

    def _is_total(self, lines: Array, labels: Labels | None, variables: Labels) -> bool:
        """Tell, with a note, that the last line is called a total, adds up, and is no variable."""
        if self.grid is None or not labels or len(labels) < 3 or not TOTAL.fullmatch(labels[-1]):
            return False
        *others, total = np.nan_to_num(lines)
        adds_up = np.abs(np.sum(others, 0) - total) <= 0.01 * np.abs(others).sum(0)
        if found := bool(adds_up.all()) and labels[-1] not in variables:
            note(f"{self.source}: left out {labels[-1]!r}, the sum of the others.")
        return found


def _some(labels: Labels | None, which: list[int] | slice) -> Labels | None:
    if labels is None:
        return None
    return labels[which] if isinstance(which, slice) else tuple(labels[i] for i in which)
