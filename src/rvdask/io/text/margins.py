"""Which columns of a grid hold labels or remarks, beside its values."""

from __future__ import annotations

import numpy as np

from rvdask.core.errors import note
from rvdask.io.labels import Labels, bare, is_numbering, listed
from rvdask.io.text.grid import Grid
from rvdask.io.text.words import is_blank, is_spoilt


def heads_of(header: list[str], body: Grid) -> list[str]:
    """Return the header's cell above each column. R leaves out the corner, and spaces hide it."""
    if header[0] and not header[-1] and all(header[:-1]) and body.filled[:, -1].any():
        side = body.text[:, 0].tolist()
        words = not body.numeric[:, 0].any()
        if words or is_numbering(side) or sorted(side) == sorted(header[:-1]):
            return ["", *header[:-1]]
    return header


def split_margins(body: Grid, heads: list[str] | None) -> tuple[Labels | None, slice]:
    """Return the rows' labels, and the columns of values."""
    width = body.numbers.shape[1]
    left, right = 0, width
    while left < right - 1 and (_holds_words(body, left) or (not left and _counts(body, heads))):
        left += 1
    while right > left + 1 and len(body) > 1 and _holds_words(body, right - 1):
        right -= 1
    columns = {j: tuple(body.text[:, j].tolist()) for j in [*range(left), *range(right, width)]}
    distinct = [j for j, cells in columns.items() if all(cells) and len(set(cells)) == len(cells)]
    named = [j for j in distinct if not _numbers_rows(columns[j])]
    echoed = [j for j in named if heads and set(columns[j]) & set(heads)]
    chosen = next(iter(echoed or named or distinct or range(left)), None)
    if spare := [j for j in columns if j != chosen and not _numbers_rows(columns[j])]:
        shown = [(heads and heads[j]) or next(filter(None, columns[j]), "") for j in spare]
        note(f"{body.source}: left out the text column{'s' * (len(spare) > 1)} {listed(shown)}.")
    return None if chosen is None else columns[chosen], slice(left, right)


def _numbers_rows(cells: Labels) -> bool:
    return is_numbering([bare(cell) for cell in cells])


def _holds_words(body: Grid, j: int) -> bool:
    cells, numeric = body.text[:, j].tolist(), body.numeric[:, j]
    others = [cells[i] for i in np.flatnonzero(~numeric) if not is_blank(cells[i])]
    if numeric.any():
        return j == 0 and len(others) > numeric.sum()
    # On the left, labels such as PM2.5 are likelier than a whole column of spoilt values.
    return bool(others) and ((j == 0 and len(body) > 1) or not all(map(is_spoilt, others)))


def _counts(body: Grid, heads: list[str] | None) -> bool:
    """Tell whether the first column, though it holds numbers, labels the rows."""
    cells = tuple(body.text[:, 0].tolist())
    height, width = body.numbers.shape
    if heads is not None and (not heads[0] or sorted(cells) == sorted(heads[1:])):
        return True
    if height < 2 or not _numbers_rows(cells):
        return False
    if _holds_words(body, 1) or width == height + 1:
        return True
    if width != 2 or (height == 2 and (heads is None or is_numbering(heads[1:]))):
        return False
    # Under commas, 1,5 and 2,25 may be one column with decimal commas.
    whole = all(cell.isdigit() for cell in body.text[:, 1].tolist())
    return heads is not None or not (whole and body.separator == ",")
