"""Finding the numbers in a grid, and telling them from titles, labels and footnotes."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.files.cells import MISSING, is_number
from rvdask.files.delimited import SPACES
from rvdask.files.grids import Grid, Mask
from rvdask.files.labels import Labels, is_numbering, listed

#: What a paper prints after a number: stars, daggers, or a superscript letter.
_MARKS = re.compile(r"(?<=[\d%)])\s*(?:[*†‡§\u2217\u204eᵃᵇᶜ]+[a-c]?|\(\*+\)|n\.?s\.?)$")
_PLACEHOLDER = re.compile(r"[-\u2010-\u2015\u2212/\\_.·…]*")
_SCALE = re.compile(r"1\.0+e[-+]\d+ \*")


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
        labels = [side[at] for side, at in sides if side and not is_numbering(side)]
        return place + (f" ({listed(labels)})" if labels else "")

    def require(self, wanted: Mask | bool = True) -> None:
        """Refuse the first wanted cell that is not a finite number."""
        for i, j in np.argwhere(wanted & ~np.isfinite(self.values))[:1]:
            text = self.text(i, j)
            found = f"{text!r:.60} is not a finite number" if text else "the cell is empty"
            raise InputError(f"{self.place(i, j)}: {found}. Put a number there.")

    def refuse_text(self, where: Mask | bool = True) -> None:
        """Refuse the first cell that is neither a number nor a way of leaving it blank."""
        if self.grid is not None:
            for i, j in np.argwhere(where & self.grid.filled & np.isnan(self.values)):
                if not is_blank(text := self.text(i, j)):
                    raise InputError(
                        f"{self.place(i, j)}: {text!r:.60} is not a number. Correct or clear it."
                    )


def _some(labels: Labels | None, which: list[int] | slice) -> Labels | None:
    if labels is None:
        return None
    return labels[which] if isinstance(which, slice) else tuple(labels[i] for i in which)


def is_blank(text: str) -> bool:
    """Tell whether a cell only says that there is no number."""
    return text in MISSING or bool(_PLACEHOLDER.fullmatch(text))


def find_block(grid: Grid) -> Block:
    """Return a grid's numbers and labels. What stands above and below them is noted."""
    if grid.separator == SPACES:
        grid = _with_whole_labels(grid)
    grid, starred = _without_marks(grid)
    if not grid.numeric.any():
        raise InputError(
            f"{grid.source} holds no numbers: it starts with {_line(grid, 0)!r:.60}. "
            "Give a file of numbers."
        )
    header, start, stop = _extent(grid)
    _note_left_out(grid, [i for i in range(len(grid)) if i != header and not start <= i < stop])
    grid = grid[([] if header is None else [header]) + list(range(start, stop)), :].trimmed()
    body = grid[int(header is not None) :, :]
    heads = None if header is None else _heads(grid, body)
    margin = _margin(body, heads)
    rows = _row_labels(body[:, :margin]) if margin else None
    columns = None if heads is None else tuple(heads[margin:])
    body = body[:, margin:]
    return Block(grid.source, body.numbers, rows, columns, body, starred)


def _line(grid: Grid, i: int) -> str:
    return " ".join(filter(None, grid.text[i].tolist()))


def _note_left_out(grid: Grid, rows: list[int]) -> None:
    lines = [_line(grid, i) for i in rows]
    for line in filter(_SCALE.fullmatch, lines):
        raise InputError(
            f"{grid.source}: {line!r} scales the numbers below it, which have lost digits. "
            "In MATLAB, save them with writematrix."
        )
    if lines:
        note(f"{grid.source}: left out the text {listed(lines, 3)}.")


def _with_whole_labels(grid: Grid) -> Grid:
    """Rejoin labels that spaces have split: a row's words, up to its last, are its label."""
    text, numbers = grid.text.copy(), grid.numbers.copy()
    for i in np.flatnonzero(grid.numeric.any(axis=1)):
        cells = [cell for cell in text[i].tolist() if cell]
        words = [
            j for j in np.flatnonzero(np.isnan(numbers[i, : len(cells)])) if _is_word(cells[j])
        ]
        if words and 0 < (last := words[-1]) < len(cells) - 1:
            text[i], numbers[i] = np.roll(text[i], -last), np.roll(numbers[i], -last)
            text[i, 0], numbers[i, 0] = " ".join(cells[: last + 1]), np.nan
            text[i, -last:], numbers[i, -last:] = "", np.nan
    return replace(grid, text=text, numbers=numbers).trimmed()


def _is_word(cell: str) -> bool:
    return not is_blank(cell) and not is_number(_MARKS.sub("", cell))


def _without_marks(grid: Grid) -> tuple[Grid, bool]:
    """Read the numbers that carry marks of significance."""
    numbers, starred = grid.numbers, False
    for i, j in np.argwhere(grid.filled & ~grid.numeric):
        bare, marks = _MARKS.subn("", str(grid.text[i, j]))
        if marks and is_number(bare):
            numbers = numbers if starred else numbers.copy()
            numbers[i, j], starred = grid.style.number(bare), True
    return replace(grid, numbers=numbers), starred


def _extent(grid: Grid) -> tuple[int | None, int, int]:
    """Return the header's row, and the range of the rows of numbers."""
    if grid.headed:
        return 0, 1, len(grid)
    filled, numeric = grid.filled, grid.numeric
    counts = filled.sum(axis=1)
    with_numbers = np.flatnonzero(numeric.any(axis=1))
    start, stop = int(with_numbers[0]), int(with_numbers[-1]) + 1
    header: int | None = None
    if _is_header(grid[start:stop, :]):
        header, start = start, start + 1
    else:
        width = int(numeric[start:stop].any(axis=0).sum())
        above = [i for i in range(start) if not _is_bare_label(grid, i) or width == 1]
        if above and start - above[-1] <= 2 and counts[above[-1]] >= width:
            header = above[-1]
    # A triangle without its diagonal has a row that is only a label, at one end.
    names = set() if header is None else set(grid.text[header].tolist())
    if (header is not None and start - header == 2) or (
        header is None and start and _opens_triangle(grid, start)
    ):
        start -= 1
    if stop < len(grid) and _closes_triangle(grid, stop, names):
        stop += 1
    return header, start, stop


def _is_bare_label(grid: Grid, i: int) -> bool:
    return sum(not is_blank(cell) for cell in grid.text[i].tolist()) <= 1


def _opens_triangle(grid: Grid, start: int) -> bool:
    return _is_bare_label(grid, start - 1) and int(grid.filled[start - 1].sum()) > 1


def _closes_triangle(grid: Grid, stop: int, names: set[str]) -> bool:
    label = next(filter(None, grid.text[stop].tolist()))
    marked = int(grid.filled[stop].sum()) > 1
    return _is_bare_label(grid, stop) and (
        marked or label in names or bool(re.match(r"\(?\d+[.)] ", label))
    )


def _is_header(grid: Grid) -> bool:
    """Tell whether the first of some rows, which has numbers, is yet a header."""
    if len(grid) < 2:
        return False
    grid = grid.trimmed()
    top, numeric = grid.text[0].tolist(), grid.numeric
    below = numeric[1:].any(axis=0)
    words = [j for j, cell in enumerate(top) if j and not numeric[0, j] and below[j]]
    counted = [cell.strip("().") for j, cell in enumerate(top) if numeric[0, j]]
    if len(counted) > 1 and is_numbering(counted) and len(grid) > len(counted):
        return True
    if 2 * sum(not is_blank(top[j]) for j in words) >= max(below.sum(), 1) + 1:
        return True
    side = grid.text[1:, 0].tolist()
    if not numeric[0, 0] and sorted(filter(None, top[1:])) == sorted(side):
        return True
    if grid.separator == SPACES and sorted(filter(None, top)) == sorted(side):
        return not top[-1]
    # pandas names a vector's only column 0.
    return top == ["", "0"] or (top[1:] == ["0"] and len(grid) > 2 and is_numbering(side))


def _heads(grid: Grid, body: Grid) -> list[str]:
    """Return the header's cell above each column. R leaves out the corner, and spaces hide it."""
    heads: list[str] = grid.text[0].tolist()
    if heads[0] and not heads[-1] and all(heads[:-1]) and body.filled[:, -1].any():
        side = body.text[:, 0].tolist()
        if not body.numeric[:, 0].any() or is_numbering(side) or sorted(side) == sorted(heads[:-1]):
            return ["", *heads[:-1]]
    return heads


def _margin(body: Grid, heads: list[str] | None) -> int:
    """Return how many leading columns hold labels."""
    width, margin = body.numbers.shape[1], 0
    while margin < width - 1 and _holds_labels(body, heads, margin):
        margin += 1
    return margin


def _holds_labels(body: Grid, heads: list[str] | None, j: int) -> bool:
    cells, numeric = body.text[:, j].tolist(), body.numeric[:, j]
    words = sum(not (number or is_blank(cell)) for cell, number in zip(cells, numeric, strict=True))
    if 2 * words > numeric.sum() + words or (words and not numeric.any()):
        return True
    counts = is_numbering([cell.rstrip(".") for cell in cells])
    if heads is None:
        return j == 0 and counts and len(body) > 1 and body.numbers.shape[1] == len(body) + 1
    if j == 0 and (not heads[0] or sorted(cells) == sorted(heads[1:])):
        return True
    beside_labels = not body.numeric[:, j + 1].any() and body.filled[:, j + 1].all()
    spare = body.numbers.shape[1] - j in (2, len(body) + 1) and body.numbers.shape[1] != len(body)
    return j == 0 and counts and len(body) > 1 and (beside_labels or spare)


def _row_labels(margin: Grid) -> Labels:
    """Return the first column of the margin that names each row, or else the first."""
    columns = [tuple(column) for column in margin.text.T.tolist()]
    distinct = [c for c in columns if all(c) and len(set(c)) == len(c)]
    named = [c for c in distinct if not is_numbering([cell.rstrip(".") for cell in c])]
    return (named or distinct or columns)[0]
