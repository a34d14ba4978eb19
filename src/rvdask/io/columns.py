"""A table's columns: which of them are variables, and their values as numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note, warn
from rvdask.io.arrow import is_categorical
from rvdask.io.codes import NaValues, codes_of
from rvdask.io.formats.common import SAMPLE_ROWS, objects_of
from rvdask.io.labels import Labels, check_unique, listed, pick
from rvdask.io.missing import first_missing
from rvdask.io.text.cells import MISSING, Style, clean, is_bad_value, is_number, read_cell

_ID = re.compile(
    r"(?i:|#|id|idx|index|obs|unnamed:.*|rownames?|row[ _.]?(no|num|number)|.*[ _.]id|id[ _.].*"
    r"|permno|gvkey|zip|zip[ _]?code)|.*[a-z]I[Dd]"
)
_COUNTER = re.compile(
    r"n[or]?\.?|num|number|row|case|observation|record|sample|batch|subject|participant"
    r"|respondent|scenario|trial|run|draw|iteration|period|step",
    re.I,
)
_DATE = re.compile(r"(.*[ _.])?(date|datum|datetime|timestamp)|date[ _.].*|yyyymm(dd)?", re.I)
#: Fewer values than this may count up by chance.
_CHANCE_RUN = 10
_PADDED = re.compile(r"0\d+")
_MONTH = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")


def kind_of(name: str, texts: Sequence[str], numbers: Array) -> str:
    """Tell from its name and first cells whether a column is a number, date, id, text or empty.

    A column that is mostly numbers is numeric, so that a stray word in it is an error.
    """
    known = numbers[~np.isnan(numbers)]
    words = [t for t, x in zip(texts, numbers, strict=True) if math.isnan(x) and t not in MISSING]
    if not known.size and not words:
        return "empty"
    if len(words) > len(known) and (not known.size or not all(map(is_bad_value, words))):
        return "date" if re.match(r"\d{1,4}[-/.]\w{1,3}[-/.]\d", words[0]) else "text"
    if _DATE.fullmatch(name):
        return "date"
    if not np.all(known == np.floor(known)):
        return "number"
    form = _MONTH if name.casefold() in ("month", "period", "time") else _COMPACT_DATE
    if len(known) > 2 and all(form.fullmatch(t) or _COMPACT_DATE.fullmatch(t) for t in texts):
        return "date"
    steps = np.diff(known)
    is_monthly = set(steps.tolist()) == {1, 89} and all(map(_MONTH.fullmatch, texts))
    if is_monthly:  # From 202412 to 202501 is 89.
        return "date"
    counts = (
        len(known) > 1
        and known[0] in (0, 1)
        and np.all((steps == 1) | (steps == 0) | (known[1:] == known[0]))
    )
    if name == "x0" and len(known) >= _CHANCE_RUN and counts and np.all(steps == 1):
        return "id"  # Row numbers in a table that has no header.
    if _ID.fullmatch(name) or (counts and _COUNTER.fullmatch(name)):
        return "id"
    return "id" if any(_PADDED.fullmatch(text) for text in texts) else "number"


def _kind(name: str, column: Any, na_values: NaValues) -> str:
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        return "date"
    if column.dtype.kind == "b" or is_categorical(column):
        return "text"
    if column.dtype.kind in "OU" and (codes := codes_of(na_values, name)):
        column = column[~column.astype(str).str.strip().isin(codes)]
    known = column.dropna().iloc[:SAMPLE_ROWS]
    if column.dtype.kind in "fc" and not _DATE.fullmatch(name) and _has_fractions(known):
        return "number"
    cells = objects_of(known)
    style = Style(Style.of((clean(c) for c in cells if isinstance(c, str)), "").decimal or ".")
    read = [read_cell(cell, style) for cell in cells]
    return kind_of(name, [text for text, _ in read], np.array([x for _, x in read]))


def _has_fractions(column: Any) -> bool:
    values = column.to_numpy()
    return bool(np.iscomplexobj(values) or np.any(values != np.floor(values)))


def without_loss(cells: NDArray[Any]) -> NDArray[Any]:
    """Return a column of text as numbers, if each is written just as it would be written back.

    >>> without_loss(np.array(["7", "12"], object)), without_loss(np.array(["1.1", "1.10"], object))
    (array([ 7, 12]), array(['1.1', '1.10'], dtype=object))
    """
    for kind in (int, float):
        with suppress(TypeError, ValueError, OverflowError):
            if all(cell == "" or repr(kind(cell)) == cell for cell in cells):
                numbers = np.array([kind(cell) if cell else math.nan for cell in cells])
                if kind is float or not np.any(np.abs(numbers) >= 2**53):
                    return numbers
    return cells


def source_of(frame: Any) -> str:
    """Return what messages call a table."""
    return str(frame.attrs.get("source", "The table"))


def numeric_columns(
    frame: Any,
    columns: Sequence[str] | None = None,
    pieces: Callable[[], Iterable[Any]] = tuple,
    na_values: NaValues = None,
    by: str | None = None,
) -> Labels:
    """Return the names of the columns that were asked for, or else of all that are variables.

    Date, id and text columns are left out, with a note unless they are ``by``, the labels of
    groups. ``frame`` may be the first of a table's ``pieces``,
    which are read only to judge a column that starts empty.
    """
    source, labels = source_of(frame), tuple(map(str, frame.columns))
    if columns is not None:
        _check_chosen(labels, columns, source)
        return tuple(labels[j] for j in pick(labels, columns, source))
    kinds = [_kind(label, frame.iloc[:, j], na_values) for j, label in enumerate(labels)]
    for piece in pieces() if "empty" in kinds else ():
        for j in [j for j, kind in enumerate(kinds) if kind == "empty" and j < piece.shape[1]]:
            kinds[j] = _kind(labels[j], piece.iloc[:, j], na_values)
        if "empty" not in kinds:
            break
    if frame.attrs.get("indexed") and kinds[0] == "number":
        kinds[0] = "id"
    names = tuple(label for label, kind in zip(labels, kinds, strict=True) if kind == "number")
    if not names:
        raise InputError(
            f"{source} has no column of numbers among {listed(labels)}. If one is, name it in "
            "columns."
        )
    if len(frame) == len(names) > 1 and tuple(map(str, frame.iloc[:, 0])) == names:
        raise InputError(
            f"{source} has the same labels on its rows and its columns, so it is a matrix, not a "
            "table of data. Give it as cov or corr."
        )
    for kind in ("date", "id", "text", "empty"):
        found = zip(labels, kinds, strict=True)
        if left := [label for label, its_kind in found if its_kind == kind and label != by]:
            tell = warn if kind == "empty" else note
            tell(f"{source}: left out the {kind} column{'s' * (len(left) > 1)} {listed(left, 12)}.")
    _check_chosen(labels, names, source)
    return names


def _check_chosen(labels: Labels, names: Sequence[str], source: str) -> None:
    """Refuse a chosen name that two columns have. Other labels may repeat."""
    chosen = set(names)
    check_unique([label for label in labels if label in chosen], source)


def values_of(frame: Any, names: Sequence[str], first_row: int, dropna: bool) -> Array:
    """Return the named columns, in which text is NaN. Only ``dropna`` allows a missing value.

    ``first_row`` is the number of rows before this piece.
    """
    at = {str(label): j for j, label in enumerate(frame.columns)}
    chosen = frame.iloc[:, [at[name] for name in names]]
    if all(dtype.kind in "fiub" for dtype in chosen.dtypes):
        values = np.array(chosen.to_numpy(np.float64, na_value=np.nan), order="C")
    else:
        values = np.column_stack([_numbers(chosen.iloc[:, j], frame) for j in range(len(names))])

    def cell_at(i: int, j: int) -> object:
        return objects_of(chosen.iloc[i : i + 1, j])[0]

    if not dropna and (found := first_missing(values, source_of(frame), names, first_row, cell_at)):
        raise InputError(found)
    return values


def _numbers(column: Any, frame: Any) -> Array:
    if column.dtype.kind in "fiub":
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    cells = objects_of(column)
    style = frame.attrs.get("style") or Style.of(
        (clean(cell) for cell in cells if isinstance(cell, str) and is_number(clean(cell))), ""
    )
    try:
        return np.array([read_cell(cell, style)[1] for cell in cells], np.float64)
    except InputError as error:
        raise InputError(f"{source_of(frame)}, column {str(column.name)!r}: {error}") from None
