"""A table of ratings has no rows for the states that nothing leaves, such as default."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from rvdask.core.errors import note, warn
from rvdask.io.labels import align, is_numbering, listed
from rvdask.io.text import LabelledMatrix

_FINAL_STATE = re.compile(
    r"d|sd|d/sd|sd/d|def|default(s|ed)?|nr|notrated|unrated|w|wr|wd|withdrawn|paid(off|infull)"
    r"|dead|death|died",
)
#: A table without a header may lack the rows of so many states: default, withdrawn, paid off.
_MOST_UNNAMED = 3


def with_absorbing_rows(matrix: LabelledMatrix, from_file: bool) -> LabelledMatrix:
    """Give each state that has only a column a row in which it stays, and say so."""
    (height, width), rows, columns = matrix.values.shape, matrix.rows, matrix.columns
    if not 1 < height < width:
        return matrix
    if rows and columns and not (is_numbering(rows) and rows[0] not in columns):
        places = align(columns, width, rows, "around's header", "its first column", subset=True)
        names = list(columns)
        for place, label in zip(places, rows, strict=True):
            names[place] = label
    elif (from_file or rows or columns) and width - height <= _MOST_UNNAMED:
        places = list(range(height))
        names = list(columns or (*(rows or ()), *(f"s{j}" for j in range(len(rows or ()), width))))
    else:
        return matrix
    order = [*places, *sorted(set(range(width)) - set(places))]
    names = [names[j] for j in order]
    added = names[height:]
    are_final = all(_FINAL_STATE.fullmatch(re.sub(r"[\s._-]", "", s.casefold())) for s in added)
    (note if are_final else warn)(
        f"{matrix.source} has no row for {listed(added)}: taken as absorbing."
        + " If a row was lost, put it back." * (not are_final)
    )
    values = np.eye(width) * (100 if np.median(matrix.values.sum(axis=1)) > 10 else 1)
    values[:height] = matrix.values[:, order]
    labels = tuple(names) if rows or columns else None
    return replace(matrix, values=values, rows=labels, columns=labels)
