"""Telling the factors in a table of loadings from its other columns, such as communalities."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import compress

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import is_numbering, listed
from rvdask.files.cells import LabelledMatrix
from rvdask.files.cells.matrix import ALL
from rvdask.files.matrices import Vector

#: The options that hold a number for each variable. So may a column of the loadings.
VECTORS = ("mean", "sd", "specific_sd")
#: Their other headings. Volatility is not among them, since it is also a usual factor.
_SPELLINGS = {
    **dict.fromkeys(("average", "expectedreturn"), "mean"),
    **dict.fromkeys(("std", "stdev", "stddev", "standarddeviation"), "sd"),
    **dict.fromkeys(("specificsd", "specificrisk", "residualsd"), "specific_sd"),
}
#: With marginals, the mean of a default is its probability.
_CHANCES = dict.fromkeys(("pd", "probability", "defaultprobability"), "mean")
#: What else a book of loans lists beside its loadings.
_OF_LOANS = re.compile(
    r"lgd|lossgivendefault|recovery(rate)?|ead|exposure(atdefault)?|notional|balance|maturity"
)
_SUMMARY = re.compile(r"[hu]\^?[2²]|communalit.*|unique(ness(es)?| var.*)|psi", re.I)
_ITEM = re.compile(
    r"(item|variable|question|name|id|code|no|nr|number|#)( ?(id|no|number|#))?\.?", re.I
)


def with_item_labels(loadings: LabelledMatrix) -> LabelledMatrix:
    """Take a file's first column for its labels, if it holds the items' numbers."""
    height, width = loadings.values.shape
    if loadings.grid is None or loadings.rows or min(height, width) < 2:
        return loadings
    first = tuple(loadings.text(i, 0) for i in range(height))
    if loadings.columns and _ITEM.fullmatch(loadings.columns[0]):
        return replace(loadings.take(ALL, slice(1, None)), rows=first)
    if height > 2 and is_numbering(first):
        raise InputError(
            f"{loadings.source}: its first column counts the rows, and may or may not be a factor. "
            "Head it Item if it is none, or else put a column of names before it."
        )
    return loadings


def refuse_hidden(loadings: LabelledMatrix) -> None:
    """Refuse blanks, which stand for loadings that are small, and not for zeros."""
    if loadings.grid is not None and not loadings.grid.filled.all():
        i = int(loadings.grid.filled.all(axis=1).argmin())
        raise InputError(
            f"{loadings.source}, row {loadings.grid.row_numbers[i]}: a number is missing, as where "
            "a printout hides the loadings below a cutoff. Print them all (in R, with cutoff = 0), "
            "or fill in the blanks. Remove a row that is only a subheading."
        )


def split_vectors(
    loadings: LabelledMatrix, *, has_marginals: bool
) -> tuple[LabelledMatrix, dict[str, Vector]]:
    """Take off the columns that are named as options are, or as the terms of a loan."""
    spellings = _SPELLINGS
    if has_marginals:
        loadings, spellings = _without_loan_terms(loadings), _SPELLINGS | _CHANCES
    labels = [spellings.get(key, key) for key in _headings(loadings)]
    places = {name: labels.index(name) for name in VECTORS if name in labels}
    if not places:
        return loadings, {}
    if len(places) == len(labels) or {"sd", "specific_sd"} <= set(places):
        raise InputError(
            f"{loadings.source} has the columns {', '.join(places)}. It needs a column for each "
            "factor, and may have a mean, and either an sd or a specific_sd."
        )
    note(f"{loadings.source}: read {', '.join(places)} as those of the variables, not as factors.")
    vectors = {name: Vector(loadings.values[:, j], loadings.rows) for name, j in places.items()}
    return loadings.take(ALL, [j for j in range(len(labels)) if j not in places.values()]), vectors


def _without_loan_terms(loadings: LabelledMatrix) -> LabelledMatrix:
    """Leave out columns such as LGD, whose values could pass for loadings."""
    is_term = [bool(_OF_LOANS.fullmatch(key)) for key in _headings(loadings)]
    if not any(is_term) or all(is_term):
        return loadings
    shown = listed(compress(loadings.columns or (), is_term))
    note(f"{loadings.source}: left out {shown}, as terms of the loans and not factors.")
    return loadings.take(ALL, [j for j, found in enumerate(is_term) if not found])


def _headings(loadings: LabelledMatrix) -> list[str]:
    """Return the columns' headings in lower case, without spaces or punctuation."""
    return [re.sub(r"[\W_]", "", label.casefold()) for label in loadings.columns or ()]


def factors_only(loadings: LabelledMatrix, are_correlated: bool) -> LabelledMatrix:
    """Leave out communalities and uniquenesses, and whatever follows them.

    Their values give them away. Only correlated factors, whose squares do not add up to the
    communality, leave nothing to go by but the heading.
    """
    if loadings.grid is None and loadings.columns is None:
        return loadings
    headings = loadings.columns or ()
    named = [j for j, heading in enumerate(headings) if _SUMMARY.fullmatch(heading)]
    factors = [j for j in range(loadings.values.shape[1]) if j not in named]
    if named and factors and factors[0] < named[-1]:
        factors = [j for j in factors if j < named[-1]]
    if not named and not _is_one_series(headings):
        factors = _by_values(loadings.values)
    if not factors or len(factors) == loadings.values.shape[1]:
        return loadings
    kept = loadings.take(ALL, factors)
    if named and not (are_correlated or _sums_up(kept.values, loadings.values[:, named[0]])):
        raise InputError(
            f"{loadings.source}: {headings[named[0]]!r} does not follow from the squares of the "
            "loadings, so the factors may be correlated. Give their correlations as factor_cov, "
            "or pick the loadings alone with a range such as #A:C."
        )
    others = sorted(set(range(loadings.values.shape[1])) - set(factors))
    shown = listed(headings[j] if headings else f"column {j + 1}" for j in others)
    note(f"{loadings.source}: left out {shown}, which sum up the loadings and are no factors.")
    return kept


def _is_one_series(headings: tuple[str, ...]) -> bool:
    """Tell headings that differ only in their numbers, as F1, F2 and F3 do."""
    return len({re.sub(r"\d+", "", heading) for heading in headings}) == 1


def _by_values(values: Array) -> list[int]:
    """Return the columns of factors, if a column that sums them up stands after or before them."""
    columns = list(range(values.shape[1]))
    # It takes a few rows to rule out chance. A summary is among the last three columns.
    if len(values) > 2:
        splits = [(columns[:j], j) for j in columns[1:][-3:]] + [(columns[1:], 0)]
        for factors, j in splits:
            if np.ptp(values[:, j]) and _sums_up(values[:, factors], values[:, j]):
                return factors
    return columns


def _sums_up(loadings: Array, column: Array) -> bool:
    """Tell whether a column is each row's sum of squares, or 1 less that, but for rounding."""
    if not loadings.size or np.abs(loadings).max() > 2:
        return False
    squares = np.sum(loadings**2, axis=1)
    slack = 2 * np.abs(loadings).sum(axis=1) * _rounding(loadings) + _rounding(column)
    fits = (np.all(np.abs(column - wanted) <= slack) for wanted in (squares, 1 - squares))
    return any(fits) and slack.max() < squares.max() / 10


def _rounding(values: Array) -> float:
    """Return a little over half of the last decimal, of two or three, that a table prints."""
    return 0.0051 if np.allclose(values, values.round(2), rtol=0, atol=1e-9) else 0.00051
