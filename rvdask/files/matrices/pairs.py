"""A symmetric matrix that is given as a list of pairs, of which some may be left out."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.errors import InputError, note
from rvdask.core.labels import Labels, find, hint_among, is_numbering, listed
from rvdask.core.target import ROUNDING, check_size
from rvdask.files.cells import CellGrid
from rvdask.files.cells.cell import is_bad_value, is_blank, is_word
from rvdask.files.cells.printouts import without_stars
from rvdask.files.inputs import single_number

_VALUE_HEADING = re.compile(
    r"r|rho|cor|corr|correlation|cov|covariance|value|coef\w*|estimate|pearson|spearman", re.I
)
#: A row of pairs has no more numbers than this, with its p-value, count and interval.
_MOST_NUMBERS = 10


@dataclass(frozen=True, eq=False)
class Pairs:
    """The entries that were listed, as a symmetric matrix that is NaN where none was.

    A label that is a whole number, and no variable's name, is a position from ``first_position``.
    """

    source: str
    labels: Labels
    values: Array
    first_position: int
    mean: Array | None = None
    sd: Array | None = None
    heading: str = ""

    @property
    def stated(self) -> Mask:
        """Which entries were listed."""
        return ~np.isnan(self.values)

    @property
    def are_correlations(self) -> bool:
        """Whether nothing but 1 was listed on the diagonal."""
        return not np.any(np.abs(np.diag(self.values) - 1) > ROUNDING)

    def correlations(self) -> Array:
        """Return the correlation matrix, with 0 for the pairs that were left out."""
        if len(wrong := np.flatnonzero(np.abs(np.diag(self.values) - 1) > ROUNDING)):
            i = wrong[0]
            raise InputError(
                f"{self.source} pairs {self.labels[i]!r} with itself at {self.values[i, i]:g}, but "
                "that correlation is 1. Correct it, or give covariances as cov (--cov)."
            )
        values = np.nan_to_num(self.values)
        np.fill_diagonal(values, 1.0)
        return values

    def covariance(self) -> Array:
        """Return the covariance matrix, with 0 for the pairs that were left out."""
        if len(missing := np.flatnonzero(np.isnan(np.diag(self.values)))):
            i = missing[0]
            raise InputError(
                f"{self.source} lists pairs, but no variance of {self.labels[i]!r}. Pair each "
                "variable with itself too, or give correlations as corr (--corr)."
            )
        return np.nan_to_num(self.values)

    def over(self, names: Sequence[str], against: str, subset: bool = False) -> Pairs:
        """Return the pairs among ``names``, of which some may be in no pair.

        With ``subset``, the pairs of other variables are dropped. Otherwise they are an error.
        """
        places = find(names, self.labels)
        if all(map(str.isdecimal, self.labels)) and not any(map(str.isdecimal, names)):
            positions = [int(label) - self.first_position for label in self.labels]
            places = [at if at < len(names) and not subset else None for at in positions]
        kept = [i for i, place in enumerate(places) if place is not None]
        unknown = [label for label, at in zip(self.labels, places, strict=True) if at is None]
        if unknown and not (subset and kept):
            hint = hint_among(unknown[0], names, "Its variables are")
            raise InputError(f"{self.source} names {listed(unknown)}, which {against} lacks.{hint}")
        at = [place for place in places if place is not None]
        values = np.full((len(names), len(names)), np.nan)
        values[np.ix_(at, at)] = self.values[np.ix_(kept, kept)]
        return Pairs(self.source, tuple(names), values, self.first_position)


def pairs_in_memory(name: str, value: Any) -> Pairs | None:
    """Read ``{("a", "b"): 0.4}``, a stacked Series or ``[("a", "b", 0.4)]``; else return None.

    TOML has no tuples, so ``{"a": {"b": 0.4}}`` and ``{"a,b": 0.4}`` are pairs too.

    >>> pairs_in_memory("corr", {("a", "b"): 0.4}).correlations()
    array([[1. , 0.4],
           [0.4, 1. ]])
    """
    is_stacked = hasattr(value, "iloc") and value.ndim == 1 and value.index.nlevels == 2
    if is_stacked:
        items = list(value.dropna().items())
    elif isinstance(value, Mapping):
        if not (items := _keyed_pairs(value)):
            return None
    elif isinstance(value, list | tuple) and value and all(map(_is_triple, value)):
        items = [((first, second), number) for first, second, number in value]
    else:
        return None
    for key, entry in items:
        number = single_number(entry)
        if not isinstance(key, tuple) or len(key) != 2 or number is None or not np.isfinite(number):
            raise InputError(
                f"{name} holds {key!r:.60}: {entry!r:.40}. Give two variables and a finite "
                'number, as in {("a", "b"): 0.4}.'
            )
    keys = [(str(first), str(second)) for (first, second), _ in items]
    return _collected(name, keys, np.array([single_number(entry) for _, entry in items], float), 0)


def nested_pairs(value: Any) -> dict[tuple[Any, Any], Any]:
    """Return ``{"a": {"b": 0.4}}`` as ``{("a", "b"): 0.4}``, or nothing for any other value."""
    if not isinstance(value, Mapping) or not all(isinstance(v, Mapping) for v in value.values()):
        return {}
    return {(a, b): entry for a, row in value.items() for b, entry in row.items()}


def _keyed_pairs(mapping: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    """Return the pairs of a mapping, or none if it is a whole matrix or a triangle."""
    if any(isinstance(key, tuple) for key in mapping):
        return list(mapping.items())
    if (pairs := nested_pairs(mapping)) and all(a != b for a, b in pairs):
        k, lengths = len(set().union(*pairs)), list(map(len, mapping.values()))
        is_matrix = k > 2 and lengths in ([k - 1] * k, [*range(1, k)], [*range(k - 1, 0, -1)])
        is_whole = len(set(map(frozenset, pairs))) == comb(k, 2)
        return [] if is_matrix and is_whole else list(pairs.items())
    if all("," in str(key) and single_number(v) is not None for key, v in mapping.items()):
        return [(tuple(map(str.strip, key.split(","))), entry) for key, entry in mapping.items()]
    return []


def _is_triple(row: Any) -> bool:
    is_row = isinstance(row, list | tuple) and len(row) == 3
    return is_row and all(isinstance(cell, str) and is_word(cell) for cell in row[:2])


def find_pairs(grid: CellGrid) -> Pairs | None:
    """Read a grid whose rows are two variables and a number. Return None for any other."""
    if grid.width < 3 or grid.numeric.sum(axis=1).max() > _MOST_NUMBERS:
        return None
    grid = without_stars(grid)[0]
    rows = np.flatnonzero((grid.filled.sum(axis=1) > 2) & grid.numeric[:, 2:].any(axis=1))
    if not len(rows):
        return None
    start, stop = max(int(rows[0]), grid.headed), int(rows[-1]) + 1
    start += _is_pandas_header(grid[start:stop, :])
    if start >= stop or (columns := _columns(grid, start, stop)) is None:
        return None
    body = grid[start:stop, columns]
    is_numbered = bool(body.numeric[:, :2].all())
    if is_numbered and not _are_numbered_pairs(body.numbers):
        return None
    start, stop = _with_damaged_rows(grid[:, columns], start, stop)
    pairs = _of_rows(grid[start:stop, columns], is_numbered)
    if is_numbered and (moments := _moments_above(grid, start, pairs.labels)) is not None:
        note(f"{grid.source}: read a count, each variable's mean and sd, and then the pairs.")
        pairs = replace(pairs, mean=moments[:, 0], sd=moments[:, 1])
        start -= len(moments) + 1
    else:
        pairs = replace(pairs, heading=grid.text[start - 1, columns[2]] if start else "")
        start -= bool(pairs.heading)
    grid.note_left_out([*range(start), *range(stop, len(grid))])
    return pairs


def _is_pandas_header(body: CellGrid) -> bool:
    """Tell a first row such as ``level_0,level_1,0``, whose labels are in no other pair."""
    if len(body) < 2 or body.entries(0)[2:] != ["0"]:
        return False
    return not np.isin(body.entries(0)[:2], body.text[1:]).any()


def _columns(grid: CellGrid, start: int, stop: int) -> list[int] | None:
    """Return the columns of the two labels and of the value, if the rows have that form."""
    body = grid[start:stop, :]
    used = np.flatnonzero(body.filled.any(axis=0)).tolist()
    if len(used) > 3 and body.numeric[:, used[0]].all() and not body.numeric[:, used[1]].all():
        used = used[1:]  # Row numbers.
    labels, values = used[:2], [j for j in used[2:] if body.numeric[:, j].any()]
    if len(used) == 3 and body.numeric[:, labels].all():
        return used
    if any(2 * sum(map(is_word, body.column(j))) <= len(body) for j in labels):
        return None
    if len(values) > 1 and start and not np.isin(grid.text[start - 1, values], body.text).any():
        values = [j for j in values if _VALUE_HEADING.fullmatch(grid.text[start - 1, j])]
    return [*labels, *values] if len(values) == 1 else None


def _are_numbered_pairs(rows: Array) -> bool:
    """Tell rows such as ``1 2 0.5`` from a small matrix, and from a table of data."""
    ends, values = rows[:, :2], rows[:, 2]
    if len(rows) < 2 or ends.min() < 0 or ends.max() > 1e9 or np.any(ends != np.floor(ends)):
        return False
    if len(rows) <= 3 and (np.all(values == np.floor(values)) or np.array_equal(rows, rows.T)):
        return False
    found = set(map(tuple, ends.tolist()))
    one_sided = np.all(ends[:, 0] <= ends[:, 1]) or np.all(ends[:, 0] >= ends[:, 1])
    mirrored = len(rows) > 3 and all((j, i) in found for i, j in found)
    return len(found) == len(rows) and bool(one_sided or mirrored)


def _with_damaged_rows(grid: CellGrid, start: int, stop: int) -> tuple[int, int]:
    """Take in the rows at either end that are pairs without a number, so that they are refused."""
    labels = set(grid.text[start:stop, :2].ravel().tolist())

    def is_pair(i: int) -> bool:
        first, second, value = grid.row(i)
        is_known = first in labels or second in labels
        return bool(first and second) and is_known and (i >= stop or is_bad_value(value))

    while start > grid.headed and is_pair(start - 1):
        start -= 1
    while stop < len(grid) and is_pair(stop):
        stop += 1
    return start, stop


def _of_rows(body: CellGrid, is_numbered: bool) -> Pairs:
    keys = [
        (f"{body.numbers[i, 0]:.0f}", f"{body.numbers[i, 1]:.0f}") if is_numbered else (one, other)
        for i, (one, other, _) in enumerate(body.text.tolist())
    ]
    values = body.numbers[:, 2]
    given = {frozenset(key) for key, value in zip(keys, values, strict=True) if np.isfinite(value)}
    for i in np.flatnonzero(~np.isfinite(values) | ~body.filled.all(axis=1)).tolist():
        # A stacked triangle lists its empty half too, and perhaps its empty diagonal.
        is_redundant = frozenset(keys[i]) in given or keys[i][0] == keys[i][1]
        if not (all(keys[i]) and is_redundant and is_blank(body.text[i, 2])):
            raise InputError(
                f"{body.place(i, 2)}: {body.line(i)!r:.60} is not two variables and a finite "
                "number. Correct or remove that row."
            )
    return _collected(body.source, keys, values, int(all("0" not in key for key in keys)))


def _collected(
    source: str, keys: list[tuple[str, str]], numbers: Array, first_position: int
) -> Pairs:
    """Put each number in its two places. The variables come in the order of their first pairs."""
    labels = list(dict.fromkeys(label for key in keys for label in key))
    if not labels:
        raise InputError(f"{source} holds no pairs. Give at least one.")
    if all(re.fullmatch(r"x?[0-9]+", label) for label in labels):
        labels.sort(key=lambda label: int(label.lstrip("x")))
    check_size(len(labels))
    _refuse_misspellings(source, labels, keys)
    place = {label: i for i, label in enumerate(labels)}
    values = np.full((len(labels), len(labels)), np.nan)
    for key, number in zip(keys, numbers.tolist(), strict=True):
        i, j = place[key[0]], place[key[1]]
        if abs(values[i, j] - number) > 1e-12 * abs(number):
            raise InputError(
                f"{source} gives the pair ({listed(key)}) twice, as {values[i, j]:.12g} and as "
                f"{number:.12g}. Keep one."
            )
        if np.isnan(values[i, j]):
            values[i, j] = values[j, i] = number
    return Pairs(source, tuple(labels), values, first_position)


def _refuse_misspellings(source: str, labels: Sequence[str], keys: list[tuple[str, str]]) -> None:
    """Refuse what may be one label typed in two ways, unless a pair shows that they are two."""
    seen: dict[str, str] = {}
    for label in labels:
        key = re.sub(r"[\s_]|\.$", "", unicodedata.normalize("NFKC", label).casefold())
        other = seen.setdefault(key, label)
        if other != label and len(key) > 1 and {(other, label), (label, other)}.isdisjoint(keys):
            raise InputError(
                f"{source} names both {other!r} and {label!r}. If they are one variable, spell "
                "them alike. If they are two, list their pair, even if it is 0."
            )


def _moments_above(grid: CellGrid, start: int, labels: Labels) -> Array | None:
    """Return the k rows of a mean and an sd that stand under the count k, as in OR-Library."""
    k = len(labels)
    if start <= k or not is_numbering(labels):
        return None
    count, moments = grid[[start - k - 1], :].trimmed(), grid[start - k : start, :].trimmed()
    is_form = count.numbers.tolist() == [[k]] and moments.width == 2 and moments.numeric.all()
    return moments.numbers if is_form else None
