"""Finding the numbers in a grid, and telling them from titles, labels and footnotes."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError, note
from rvdask.io.labels import Labels, is_numbering, listed
from rvdask.io.text import printouts
from rvdask.io.text.extents import find_extent
from rvdask.io.text.grid import Grid
from rvdask.io.text.margins import heads_of, split_margins
from rvdask.io.text.sniff import SPACES
from rvdask.io.text.words import TOTAL, is_blank


@dataclass(frozen=True, eq=False)
class Block:
    """A rectangle of numbers, NaN where there is none, with the labels that it had.

    ``grid`` holds the same cells' text and places, if they came from a file or from text.
    """

    source: str
    values: Array
    rows: Labels | None = None
    columns: Labels | None = None
    grid: Grid | None = None
    starred: bool = False

    def take(self, rows: list[int] | slice, columns: list[int] | slice) -> Block:
        """Return some of the rows and columns."""
        return replace(
            self,
            values=self.values[rows][:, columns],
            rows=_some(self.rows, rows),
            columns=_some(self.columns, columns),
            grid=None if self.grid is None else self.grid[rows, columns],
        )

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
        for i, j in np.argwhere(wanted & ~np.isfinite(self.values))[:1]:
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


def _some(labels: Labels | None, which: list[int] | slice) -> Labels | None:
    if labels is None:
        return None
    return labels[which] if isinstance(which, slice) else tuple(labels[i] for i in which)


def find_block(grid: Grid) -> Block:
    """Return a grid's numbers and labels. What stands around them is noted."""
    if grid.separator == SPACES:
        grid = printouts.with_bands_joined(printouts.with_whole_labels(grid))
    grid = printouts.with_typed_rows_labelled(grid)
    grid = printouts.coefficients_only(printouts.with_mean_and_sd_apart(grid))
    grid, starred = printouts.without_stars(grid)
    if not grid.numeric[grid.headed :].any():
        raise InputError(
            f"{grid.source} holds no numbers: it starts with {grid.line(0)!r:.60}. "
            "Give a file of numbers."
        )
    header, start, stop = find_extent(grid)
    if around := [i for i in range(len(grid)) if i != header and not start <= i < stop]:
        note(f"{grid.source}: left out the text {listed(map(grid.line, around), 3)}.")
    if around:
        grid = grid[np.setdiff1d(np.arange(len(grid)), around), :].trimmed()
    body = grid[int(header is not None) :, :]
    heads = None if header is None else heads_of(grid.text[0].tolist(), body)
    rows, valued = split_margins(body, heads)
    body = body[:, valued]
    columns = None if heads is None else tuple(heads[valued])
    return Block(grid.source, body.numbers, rows, columns, body, starred)


def without_totals(block: Block, keep: Collection[str] = ()) -> Block:
    """Drop a file's last row or column if it is called a total, adds up, and is no variable."""
    for axis in (0, 1):
        labels, opposite = (block.rows, block.columns)[:: 1 - 2 * axis]
        if block.grid is None or not labels or len(labels) < 3 or not TOTAL.fullmatch(labels[-1]):
            continue
        *others, total = np.moveaxis(np.nan_to_num(block.values), axis, 0)
        adds_up = np.abs(np.sum(others, 0) - total) <= 0.01 * np.abs(others).sum(0)
        if adds_up.all() and labels[-1] not in (*keep, *(opposite or ())):
            note(f"{block.source}: left out {labels[-1]!r}, the sum of the others.")
            block = block.take(*(slice(-1), slice(None))[:: 1 - 2 * axis])
    return block
