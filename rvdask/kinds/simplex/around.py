"""``around`` and ``concentration``: Dirichlet scatter about a given vector or transition matrix."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rvdask.core.arrays import EPS, Array
from rvdask.core.errors import InputError, note
from rvdask.core.labels import Labels, align, is_numbering, listed
from rvdask.files.cells.matrix import ALL, LabelledMatrix
from rvdask.files.matrices import full_matrix, read_labelled, read_matrix, read_vector
from rvdask.kinds.simplex.laws.base import SimplexDistribution
from rvdask.kinds.simplex.laws.dirichlet import Around
from rvdask.kinds.simplex.reading import (
    VECTORS,
    Form,
    dirichlet_values,
    order_of,
    state_names,
)
from rvdask.options import Options, required

#: However coarse a table is, a row that misses 1 by more than this was not only rounded.
_MOST_ROUNDING = 0.02
_DASHES = ("-", "--", "\u2013", "\u2014", "\u2212")
_FINAL_STATE = re.compile(
    r"d|sd|d/sd|sd/d|def|default(s|ed)?|nr|notrated|unrated|w|wr|wd|withdrawn|paid(off|infull)"
    r"|dead|death|died",
)


def scatter_about(options: Options, form: Form, n: int) -> tuple[Labels, SimplexDistribution]:
    """Return the states and the distribution of a job with ``around``."""
    if options.law != "dirichlet":
        options.refuse("law", because="with around, whose scatter is always dirichlet")
    required(
        "concentration",
        options.concentration,
        "concentration=500, about the count behind a row of around",
    )
    names, given = _vector(options) if form is VECTORS else _matrix(options, form)
    if options.exact:
        _check_exact(n, len(names), form)
    around = _as_fractions(given, names)
    concentration = _concentration(options, names, form)
    distribution = Around(len(names), around[0] if form is VECTORS else around, concentration)
    _describe_zeros(around, names)
    return names, distribution


def _vector(options: Options) -> tuple[Labels, Array]:
    matrix = read_matrix("around", options.around, options.files)
    (height, width), size = matrix.values.shape, matrix.values.size
    if min(height, width) > 1:
        raise InputError(
            f"around has {height:,} rows and {width:,} columns. Give one vector, or draw matrices "
            "with transition_matrices, the command markov."
        )
    labels = matrix.columns if height == 1 else matrix.rows
    names = state_names(options, VECTORS, size, labels)
    return names, matrix.values.reshape(1, size)[:, order_of("around", size, labels, names)]


def _matrix(options: Options, form: Form) -> tuple[Labels, Array]:
    given = options.around
    matrix = full_matrix(_as_printed(read_labelled("around", given, options.files)))
    # A mapping is read as pandas would, a column for each key, but here its keys are the rows.
    by_column = isinstance(given, Mapping) and not {"data", "columns"} <= set(given)
    if by_column or getattr(given, "dims", None) == ("to_state", "from_state"):
        matrix = matrix.transposed()
    states = options.states
    matrix = _with_absorbing_rows(matrix, None if isinstance(states, int) else states)
    height, width = matrix.values.shape
    if height != width:
        fix = (
            "For a vector, use probability_vectors, the command simplex."
            if min(height, width) == 1
            else "Give every state a row and a column, an absorbing one too; or name the columns "
            "with states, if the last are such as D and NR."
        )
        raise InputError(
            f"around is {height:,} x {width:,}, but a transition matrix is square. {fix}"
        )
    rows, columns = matrix.rows or matrix.columns, matrix.columns or matrix.rows
    if rows and columns and not is_numbering(rows):
        align(columns, width, rows, "around's header", "its first column", subset=None)
    names = state_names(options, form, height, rows)
    down, across = (order_of("around", height, labels, names) for labels in (rows, columns))
    return names, matrix.values[np.ix_(down, across)]


def _as_printed(matrix: LabelledMatrix) -> LabelledMatrix:
    """Read a dash as 0, which the rows' sums will check. A row without numbers is no state."""
    if matrix.grid is None:
        return matrix
    values = np.where(np.isin(matrix.grid.text, _DASHES), 0.0, matrix.values)
    return replace(matrix, values=values).take(
        np.flatnonzero(matrix.grid.filled.any(axis=1)).tolist(), ALL
    )


def _check_exact(n: int, states: int, form: Form) -> None:
    if n == 1:
        raise InputError(
            "A single draw cannot be both random and exact: it would equal around. Give an n of 2 "
            "or more, or exact=False (--no-exact)."
        )
    if states > form.most_exact_states:
        raise InputError(
            f"Exact {form.name} may have at most {form.most_exact_states:,} states, not "
            f"{states:,}. With exact=False (--no-exact) they may have {form.most_states:,}."
        )


def _concentration(options: Options, names: Labels, form: Form) -> Array | float:
    vector = read_vector("concentration", options.concentration, options.files)
    if vector.values.ndim and form is VECTORS:
        raise InputError(
            "concentration must be one number for a vector. To give each state its own "
            "parameter, use alpha in place of around."
        )
    values = dirichlet_values("concentration", vector, names)
    return values if np.ptp(values) else float(values.flat[0])


def _entry(shape: Sequence[int], i: int, j: int, names: Labels) -> str:
    return repr(names[j]) if shape[0] == 1 else f"{names[i]!r} to {names[j]!r}"


def _as_fractions(given: Array, names: Labels) -> Array:
    """Return rows that sum to 1. Those that do already keep their bits, as a stored job must."""
    if len(wrong := np.argwhere((given < 0) | (given > 100 * (1 + _MOST_ROUNDING)))):
        i, j = wrong[0]
        raise InputError(
            f"around holds {given[i, j]:g} for {_entry(given.shape, i, j, names)}. Give "
            "probabilities, as fractions or in percent."
        )
    sums = np.array([math.fsum(row) for row in given])
    whole = 100 if np.median(sums) > 10 else 1
    misses, allowed = np.abs(sums / whole - 1), _rounding_of(given / whole)
    if len(off := np.flatnonzero(misses > allowed)):
        i = off[0]
        turned = len(given) > 1 and np.all(np.abs(given.sum(axis=0) / whole - 1) <= allowed)
        raise InputError(
            f"{f'Row {names[i]!r} of around' if len(given) > 1 else 'around'} sums to "
            f"{sums[i]:.8g}, not {whole}, and rounding explains only {allowed * whole:.2g}. "
            + ("Its columns do sum to that: transpose it." if turned else "Correct or rescale it.")
        )
    if whole == 100:
        note("around: read as percent.")
    if rounded := [names[i] for i in np.flatnonzero(misses > 1e-12)]:
        which = f"the rows {listed(rounded)}" if len(given) > 1 else "it"
        note(f"around: rescaled {which} to sum to 1, from a miss of at most {misses.max():.2g}.")
    return np.where(np.abs(sums - 1)[:, None] > 2 * EPS, given / sums[:, None], given)


def _rounding_of(rows: Array) -> float:
    """Return how far from 1 a row can sum, if each entry was rounded to the decimals it shows.

    Small entries are no guide, since a table may give them more decimals than the rest.

    >>> round(_rounding_of(np.array([[0.333, 0.333, 0.333]])), 6)
    0.0015
    """
    large = rows[rows >= rows.max() / 100]
    # The slack lets a table that has been through float32 still show its decimals.
    shown = (d for d in range(2, 6) if np.allclose(large, large.round(d), rtol=2e-7, atol=0))
    return min(rows.shape[1] * 10.0 ** -next(shown, 6) / 2, _MOST_ROUNDING) + 1e-7


def _describe_zeros(around: Array, names: Labels) -> None:
    if zeros := int(np.sum(around == 0)):
        count = "its zero stays" if zeros == 1 else f"its {zeros:,} zeros stay"
        note(f"around: {count} zero in every draw.")
    if len(around) > 1 and (
        absorbing := [names[i] for i in np.flatnonzero(around.diagonal() == 1)]
    ):
        note(f"around: {listed(absorbing)} {'stay' if absorbing[1:] else 'stays'} absorbing.")


def _with_absorbing_rows(matrix: LabelledMatrix, states: Labels | None) -> LabelledMatrix:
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
