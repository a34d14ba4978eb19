"""A table of ratings has no rows for the states that nothing leaves, such as default."""

from __future__ import annotations

import re

import numpy as np

from rvdask.core.errors import InputError, note
from rvdask.core.labels import Labels, align, is_numbering, listed
from rvdask.files.cells import LabelledMatrix

_FINAL_STATE = re.compile(
    r"d|sd|d/sd|sd/d|def|default(s|ed)?|nr|notrated|unrated|w|wr|wd|withdrawn|paid(off|infull)"
    r"|dead|death|died",
)


def with_absorbing_rows(matrix: LabelledMatrix, states: Labels | None) -> LabelledMatrix:
    """Give each final state that has only a column a row in which it stays, and say so.

    ``states`` names the columns of a matrix that has no header.
    """
    (height, width), rows = matrix.values.shape, matrix.rows
    names = list(matrix.columns or states or ())
    if not 1 < height < width == len(names):
        return matrix
    places = list(range(height))
    if rows and not (is_numbering(rows) and rows[0] not in names):
        places = align(names, width, rows, "around's header", "its first column", subset=True)
        for place, label in zip(places, rows, strict=True):
            names[place] = label
    added = sorted(set(range(width)) - set(places))
    if lost := [names[j] for j in added if not _is_final(names[j], is_last=j > max(places))]:
        raise InputError(
            f"{matrix.source} has no row for {listed(lost)}. Only a state such as D, NR or Default "
            "may lack one. Add the row, with all of its chance on itself if it absorbs."
        )
    note(f"{matrix.source} has no row for {listed(names[j] for j in added)}: taken as absorbing.")
    values = np.eye(width) * (100 if np.median(matrix.values.sum(axis=1)) > 10 else 1)
    values[:height] = matrix.values[:, places + added]
    labels = tuple(names[j] for j in places + added)
    return LabelledMatrix(matrix.source, values, labels, labels)


def _is_final(name: str, is_last: bool) -> bool:
    """Tell a final state by its name. A letter before other states, as D before E, is a grade."""
    key = re.sub(r"[\s._-]", "", name.casefold())
    return bool(_FINAL_STATE.fullmatch(key)) and (is_last or len(key) > 1)
