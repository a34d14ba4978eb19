"""A table's columns: which of them are variables, and their values as numbers."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import Labels, check_unique, listed, pick
from rvdask.files.arrow import is_categorical
from rvdask.files.cells.cell import MISSING, Style, clean, is_bad_value, read_cell
from rvdask.files.formats.common import SAMPLE_ROWS, objects_of
from rvdask.files.missing import NaValues, codes_of, first_missing
from rvdask.options.reading import Reading

#: Names that suggest an id, a counter or a date. The column's values must bear that out.
_ID = re.compile(
    r"(?i:id|idx|index|unnamed:.*|rownames?|batch|timestamp|.*[ _.]id|id[ _.].*)|.*[a-z]I[Dd]"
)
_COUNTER = re.compile(
    r"#|n[or]?\.?|(row[ _.]?)?(no|num|number)|row|case|obs|observation|record|sample|subject"
    r"|participant|respondent|scenario|trial|run|draw|iteration|period|step",
    re.I,
)
_DATE = re.compile(r"(.*[ _.])?(date|datum|datetime)|date[ _.].*", re.I)
#: Fewer values than this may count up by chance.
_CHANCE_RUN = 10
_PADDED = re.compile(r"0\d+")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])?")
#: The answers that were ticked in a survey, such as 2 or 1,3.
_ANSWERS = re.compile(r"[1-9]\d?(,[1-9]\d?)*")
_FLAGS = {"true": 1.0, "false": 0.0}


def column_kind(name: str, texts: Sequence[str], numbers: Array) -> str:
    """Tell from its first cells whether a column is a number, boolean, date, id, text or empty.

    A column that is mostly numbers is numeric, so that a stray word in it is an error.
    """
    known = numbers[~np.isnan(numbers)]
    words = [t for t, x in zip(texts, numbers, strict=True) if math.isnan(x) and t not in MISSING]
    if not known.size and all(word.lower() in _FLAGS for word in words):
        return "boolean" if words else "empty"
    if len(words) > len(known) and (not known.size or not all(map(is_bad_value, words))):
        return "date" if re.match(r"\d{1,4}[-/.]\w{1,3}[-/.]\d", words[0]) else "text"
    if words and all(_ANSWERS.fullmatch(text) for text in texts if text not in MISSING):
        return "text"  # A cell such as 1,2,4 shows that 1,3 is a list too.
    if _are_dates(name, texts, known):
        return "date"
    are_whole = np.all(known == np.floor(known))
    is_id = are_whole and (_are_ids(name, known) or any(map(_PADDED.fullmatch, texts)))
    return "id" if is_id else "number"


def _are_dates(name: str, texts: Sequence[str], values: Array) -> bool:
    """Tell dates such as 20240131 or 202401, and a spreadsheet's, which move in regular steps."""
    if len(values) > 2 and all(_COMPACT_DATE.fullmatch(t) or t in MISSING for t in texts):
        return True
    if not _DATE.fullmatch(name) or not _are_sorted(values):
        return False
    steps = np.diff(np.unique(values))
    return len(steps) > 1 and bool(np.mean(np.isclose(steps, np.median(steps), rtol=0.12)) > 0.6)


def _are_ids(name: str, values: Array) -> bool:
    """Tell whole numbers that count the rows, or that under a name such as id tell them apart."""
    distinct, places = np.unique(values), np.arange(len(values))
    if name == "x0":  # The first column of a table that has no header.
        return len(values) >= _CHANCE_RUN and values[0] in (0, 1) and all(np.diff(values) == 1)
    is_in_order = _are_sorted(values) or np.array_equal(values, distinct[places % len(distinct)])
    if _ID.fullmatch(name):
        return is_in_order or len(distinct) == len(values)
    counts = len(distinct) > 2 and distinct[0] in (0, 1) and all(np.diff(distinct) == 1)
    return bool(_COUNTER.fullmatch(name) and counts and is_in_order)


def _are_sorted(values: Array) -> bool:
    return bool(np.all(values[1:] >= values[:-1]) or np.all(values[1:] <= values[:-1]))


def style_of(cells: Collection[Any], separator: str = "") -> Style:
    """Find a table's decimal mark. A cell such as 1,3 is a last resort, between semicolons."""
    style = Style.of((cell for cell in cells if not _may_be_list(cell)), separator)
    return Style.of(cells, separator) if style.decimal is None and separator == ";" else style


def _may_be_list(cell: Any) -> bool:
    """Tell whether a cell may hold several answers."""
    if not (isinstance(cell, str) and "," in cell and _ANSWERS.fullmatch(text := clean(cell))):
        return False
    first, second, *others = map(int, text.split(","))
    # A few may be in the order of ticking.
    return bool(others) or first < second or second < first <= 9


def read_cells(cells: Iterable[Any], style: Style, place: str) -> list[tuple[str, float]]:
    """Return the text and the number of each cell of a variable, or refuse one that is in doubt."""
    try:
        read = [read_cell(cell, style) for cell in cells]
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    lists = [text for text, _ in read if _may_be_list(text)]
    if lists and (style.decimal == "." or any(text.count(",") > 1 for text in lists)):
        raise InputError(
            f"{place}: {lists[0]!r} may be a list, or a number with a decimal comma. Name the "
            "other variables in columns, or save the numbers with a decimal point."
        )
    return read


def _kind(name: str, column: Any, na_values: NaValues) -> str:
    if column.dtype.kind in "Mm" or isinstance(column.dtype, pd.PeriodDtype):
        return "date"
    if is_categorical(column):
        return "text"
    if column.dtype.kind in "OU" and (codes := codes_of(na_values, name)):
        column = column[~column.astype(str).str.strip().isin(codes)]
    known = column.dropna().iloc[:SAMPLE_ROWS]
    if column.dtype.kind in "fc" and not _DATE.fullmatch(name) and _has_fractions(known):
        return "number"
    cells = objects_of(known)
    style = Style(style_of(cells).decimal or ".")
    read = [read_cell(cell, style) for cell in cells]
    return column_kind(name, [text for text, _ in read], np.array([x for _, x in read]))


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
            if all(cell == "" or (repr(kind(cell)) == cell != "nan") for cell in cells):
                numbers = np.array([kind(cell) if cell else math.nan for cell in cells])
                if kind is float or not np.any(np.abs(numbers) >= 2**53):
                    return numbers
    return cells


def table_name(frame: Any) -> str:
    """Return what messages call a table."""
    return str(frame.attrs.get("source", "The table"))


def numeric_columns(
    frame: Any, reading: Reading, pieces: Callable[[], Iterable[Any]] = tuple
) -> Labels:
    """Return the names of the columns that were asked for, or else of all that are variables.

    Date, id and text columns are left out, with a note unless they are ``by``, the labels of
    groups. ``frame`` may be the first of a table's ``pieces``, which are read only to judge a
    column that starts empty.
    """
    source, labels = table_name(frame), tuple(map(str, frame.columns))
    columns, na_values = reading.columns, reading.na_values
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
    if reading.booleans_are_variables:
        kinds = ["number" if kind == "boolean" else kind for kind in kinds]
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
    for kind in ("date", "id", "text", "boolean", "empty"):
        found = (label for label, its in zip(labels, kinds, strict=True) if its == kind)
        if left := [label for label in found if label != reading.by]:
            plural = "s" if len(left) > 1 else ""
            note(f"{source}: left out the {kind} column{plural} {listed(left, 12)}.")
    _check_chosen(labels, names, source)
    return names


def _check_chosen(labels: Labels, names: Sequence[str], source: str) -> None:
    """Refuse a chosen name that two columns have. Other labels may repeat."""
    chosen = set(names)
    check_unique([label for label in labels if label in chosen], source)


def variable_values(frame: Any, names: Sequence[str], first_row: int, dropna: bool) -> Array:
    """Return the named columns, in which text is NaN. Only ``dropna`` allows a missing value.

    ``first_row`` is the number of rows before this piece.
    """
    at = {str(label): j for j, label in enumerate(frame.columns)}
    places = [at[name] for name in names]
    chosen = frame if places == list(range(frame.shape[1])) else frame.iloc[:, places]
    if all(dtype.kind in "fiub" for dtype in chosen.dtypes):
        values = np.array(chosen.to_numpy(np.float64, na_value=np.nan), order="C")
    else:
        values = np.column_stack([_numbers(chosen.iloc[:, j], frame) for j in range(len(names))])

    def cell_at(i: int, j: int) -> object:
        return objects_of(chosen.iloc[i : i + 1, j])[0]

    if not dropna and (
        found := first_missing(values, table_name(frame), names, first_row, cell_at)
    ):
        raise InputError(found)
    return values


def _numbers(column: Any, frame: Any) -> Array:
    if column.dtype.kind in "fiub":
        return np.asarray(column.to_numpy(np.float64, na_value=np.nan))
    cells, place = objects_of(column), f"{table_name(frame)}, column {str(column.name)!r}"
    read = read_cells(cells, frame.attrs.get("style") or style_of(cells), place)
    numbers = np.array([number for _, number in read], np.float64)
    if np.isnan(numbers).all():
        return np.array([_FLAGS.get(text.lower(), math.nan) for text, _ in read])
    return numbers
