"""Undoing what printing does to a matrix: stars, split labels, and a package's extra rows."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import takewhile
from operator import eq

import numpy as np

from rvdask.core.errors import InputError, note
from rvdask.core.labels import is_ordinal_numbering
from rvdask.files.cells.cell import STARS, YEAR, is_number, is_word
from rvdask.files.cells.grid import CellGrid, build_grid
from rvdask.files.cells.sniff import SPACES

#: The most lines of titles and details above a matrix.
PREAMBLE_ROWS = 20

_COEFFICIENT = re.compile(
    r"(pearson|spearman)('?s)? (correlation|r|rho)|correlation coefficient", re.I
)
_BESIDE_COEFFICIENT = re.compile(r"sig\..*|p[- ]?value|p|n|df|.*\bCI\b.*", re.I)
_MEAN_AND_SD = re.compile(r"(M|Mean) ?(\(S\.?D\.?\)|± ?S\.?D\.?)", re.I)
_VALUE_AND_SD = re.compile(r"(\S+?) ?(?:\((\S+)\)|± ?(\S+))")
_INTERVAL = re.compile(r"\[[^\]]*[,;][^\]]*\]|\([^)]*\)")
#: A caption, a note, or the last line of a pandas printout: one remark, whatever numbers it holds.
_REMARK = re.compile(r"(?i:table|exhibit) [A-Z]?\d.*|(?i:notes?|sources?)[.:] .*|\*.*|.*dtype: \w+")
#: The rows under a table of loadings.
_EXPLAINED = re.compile(
    r"ss loadings|eigenvalues?|(proportion|cumulative|% of|percent of)( total)? "
    r"(var|variance|explained|proportion|%)( explained)?|(variance explained|explained variance).*",
    re.I,
)
_TYPE_COLUMN = ("_TYPE_", "ROWTYPE_")
_SCALE = re.compile(r"1\.0+e[-+]\d+ \*")


def undo_printing(grid: CellGrid) -> CellGrid:
    """Return a grid with one cell for each label and value, and one row for each variable.

    Each step knows one way of printing, and returns any other grid as it is.
    """
    if grid.separator == SPACES:
        _refuse_scale_factor(grid)
        grid = _join_bands(_join_labels(grid))
    return _keep_coefficients(_split_mean_and_sd(_label_typed_rows(_without_explained(grid))))


def without_stars(grid: CellGrid) -> tuple[CellGrid, bool]:
    """Read the numbers that carry marks of significance, and tell whether there were any."""
    numbers, starred = grid.numbers, False
    for i, j in np.argwhere(grid.filled & ~grid.numeric):
        unstarred, marks = STARS.subn("", grid.text[i, j])
        if marks and is_number(unstarred):
            numbers = numbers if starred else numbers.copy()
            numbers[i, j], starred = grid.style.number(unstarred), True
    return replace(grid, numbers=numbers), starred


def _refuse_scale_factor(grid: CellGrid) -> None:
    for i in np.flatnonzero(grid.filled.sum(axis=1) == 2).tolist():
        if _SCALE.fullmatch(line := grid.line(i)):
            raise InputError(
                f"{grid.source}: {line!r} scales the numbers below it, which have lost digits. "
                "In MATLAB, save them with writematrix."
            )


def _join_labels(grid: CellGrid) -> CellGrid:
    """Rejoin the labels and remarks that were split at their spaces."""
    if not (grid.filled & ~grid.numeric).any():
        return grid
    rows = _rows(grid)
    if _is_dated_title(rows[0]) and grid.numeric[1:, 0].any():
        rows[0] = [" ".join(rows[0])]
    for i in range(min(len(rows) - 2, PREAMBLE_ROWS)):
        if labelled := _labelled_by(rows[i], rows[i + 1 :]):
            rest = map(_with_whole_label, rows[i + len(labelled) :])
            return _rebuilt(grid, [*map(_with_whole_label, rows[:i]), *labelled, *rest])
    return _rebuilt(grid, list(map(_with_whole_label, rows)))


def _join_bands(grid: CellGrid) -> CellGrid:
    """Put side by side the bands in which R and Stata print a wide matrix or lower triangle."""
    valued = np.asarray(grid.numeric.any(axis=1))
    end = len(grid) - int(valued[::-1].argmax())
    if not valued.any() or valued[valued.argmax() : end].all():
        return grid
    rows = _rows(grid)
    tops = np.flatnonzero(~valued[:-1] & valued[1:]).tolist()
    names = [name for top in tops for name in rows[top]]
    joined: dict[str, list[str]] = {name: [] for name in names}
    if len(joined) < len(names):
        return grid
    left = 0
    for top in tops:
        width = len(rows[top])
        for i in takewhile(valued.__getitem__, range(top + 1, len(rows))):
            name, *values = rows[i]
            follows_on = name in joined and len(joined[name]) == left
            if not follows_on or len(values) not in (width, names.index(name) - left + 1):
                return grid
            joined[name] += values
        left += width
    body = [["", *names], *([name, *values] for name, values in joined.items())]
    rows = [*rows[: tops[0]], *body, *rows[end:]]
    return _rebuilt(grid[: len(rows), :], rows) if len(rows) <= len(grid) else grid


def _is_dated_title(row: list[str]) -> bool:
    years = [cell for cell in row if YEAR.fullmatch(cell)]
    return len(years) == 1 and is_word(row[0]) and sum(map(is_number, row)) == 1


def _labelled_by(header: list[str], rows: list[list[str]]) -> list[list[str]] | None:
    """Return a header and its rows, if the rows' first words spell the header after its corner."""
    for corner in range(min(len(header) - 1, 4)):
        words, body = header[corner:], []
        for row in rows:
            size = sum(takewhile(bool, map(eq, words, row)))
            if not size or not is_word(row[0]):
                break
            body.append([" ".join(row[:size]), *row[size:]])
            words = words[size:]
        if not words and len(body) > 1 and any(" " in row[0] for row in body):
            return [["", *(row[0] for row in body)], *body]
    return None


def _rows(grid: CellGrid) -> list[list[str]]:
    ends = grid.filled.shape[1] - grid.filled[:, ::-1].argmax(axis=1)
    return [row[:end] for row, end in zip(grid.text.tolist(), ends, strict=True)]


def _with_whole_label(row: list[str]) -> list[str]:
    if _REMARK.fullmatch(line := " ".join(row)):
        return [line]
    last = max((j for j, cell in enumerate(row) if is_word(cell)), default=0)
    label, rest = row[: last + 1], row[last + 1 :]
    counts_columns = len(rest) > 1 and is_ordinal_numbering(rest)
    # A number among the words is more likely a value, with a stray word after it.
    are_words = all(
        is_word(cell) or cell in "-&/"
        for cell in label[bool(re.fullmatch(r"\(?\d+[.)]", row[0])) :]
    )
    return [" ".join(label), *rest] if rest and are_words and not counts_columns else row


def _rebuilt(grid: CellGrid, rows: list[list[str]]) -> CellGrid:
    numbered = zip(grid.row_numbers.tolist(), rows, strict=True)
    return build_grid(grid.source, numbered, grid.style, grid.separator, grid.headed).trimmed()


def _without_explained(grid: CellGrid) -> CellGrid:
    """Drop the variance that each factor explains, and the header that R repeats above it."""
    rows = [i for i, label in enumerate(grid.column(0)) if i > 1 and _EXPLAINED.fullmatch(label)]
    if not rows:
        return grid
    if not grid.numeric[rows[0] - 1].any():
        rows.insert(0, rows[0] - 1)
    grid.note_left_out(rows)
    return grid.without_rows(rows)


def _split_mean_and_sd(grid: CellGrid) -> CellGrid:
    """Split a column headed ``M (SD)`` in two."""
    for top, j in np.argwhere(grid.filled[:10] & ~grid.numeric[:10]):
        if _MEAN_AND_SD.fullmatch(grid.text[top, j]):
            rows = grid.text.tolist()
            for i, row in enumerate(rows):
                match = _VALUE_AND_SD.fullmatch(row[j])
                pair = [match[1], match[2] or match[3]] if match else [row[j], ""]
                row[j : j + 1] = ["Mean", "SD"] if i == top else pair
            return _rebuilt(grid, rows)
    return grid


def _keep_coefficients(grid: CellGrid) -> CellGrid:
    """Drop the rows of p-values, counts and intervals that stand under each row of coefficients."""
    for j in range(min(3, grid.width)):
        cells = grid.column(j)
        if sum(bool(_COEFFICIENT.fullmatch(cell)) for cell in cells) > 1:
            note(f"{grid.source}: read the coefficients, without their p-values and counts.")
            rows = [i for i, cell in enumerate(cells) if not _BESIDE_COEFFICIENT.fullmatch(cell)]
            return grid[rows, np.arange(grid.width) != j].trimmed()
    for kind, find_rows in (("unlabelled", _stata_extras), ("bracketed", _intervals)):
        if rows := find_rows(grid):
            note(f"{grid.source}: left out the {kind} figures under each row.")
            return grid.without_rows(rows)
    return grid


def _intervals(grid: CellGrid) -> list[int]:
    """Return the rows of bracketed figures that stand, without a label, under labelled rows."""
    labelled = grid.filled[:, 0] & ~grid.numeric[:, 0]
    under = [i for i in range(2, len(grid)) if labelled[i - 1] and not grid.filled[i, 0]]
    rows = [i for i in under if all(map(_INTERVAL.fullmatch, grid.entries(i)))]
    return rows if len(rows) > 1 else []


def _stata_extras(grid: CellGrid) -> list[int]:
    """Return the rows without a label, among the labelled rows of a triangle that end in 1."""
    numeric = grid.numeric
    labelled = np.flatnonzero(~numeric[:, 0] & numeric.any(axis=1))
    extra = np.flatnonzero(numeric[:, 0])
    is_triangle = grid.separator == SPACES and 1 < len(labelled) < grid.width
    if not is_triangle or not len(extra) or extra[0] < labelled[0]:
        return []
    ends_in_one = grid.numbers[labelled, np.arange(len(labelled)) + 1] == 1
    return extra.tolist() if ends_in_one.all() else []


def _label_typed_rows(grid: CellGrid) -> CellGrid:
    """Lay out the matrix files of SAS and SPSS, whose rows have a type, as a paper's table."""
    if grid.text[0, 0] not in _TYPE_COLUMN or grid.width < 3:
        return grid
    grid = grid[grid.text[:, 0] != "N", :]
    rows = [[name or kind, *values] for kind, name, *values in grid.text.tolist()]
    return _rebuilt(grid, rows)
