"""Which variables and entries make a correlation matrix invalid."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.blas import one_blas_thread

#: How many variables are searched for conflicts: those that weigh most in the eigenvector.
_CANDIDATES = 40
#: A conflict among more variables than this is too long to name.
_NAMED = 8
#: The most variables, and the most entries, that are listed.
_LISTED = 5
_MARGIN = 1e-9


@one_blas_thread()
def explain(corr: Array, names: Sequence[str], stated: Mask | None = None) -> list[str]:
    """Say what causes a correlation matrix's negative eigenvalues, the most telling first.

    ``stated`` marks the entries that were given, unless all were.

    >>> explain(np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), "abc")[0]
    "These correlations cannot all hold: ('a', 'b') 0.9, ('a', 'c') -0.9, ('b', 'c') 0.9."
    """

    def entries(pairs: Iterable[tuple[int, ...]]) -> str:
        return ", ".join(
            f"({names[i]!r}, {names[j]!r}) {corr[i, j]:.6g}"
            + ("" if stated is None or stated[i, j] else " (not given)")
            for i, j in pairs
        )

    values, vectors = np.linalg.eigh(corr)
    conflict, lines = _conflict(corr, vectors[:, 0]), []
    if len(conflict) == 2:
        lines.append(f"A correlation lies outside -1 to 1: {entries([conflict])}.")
    elif len(conflict) == 3:
        lines.append(f"These correlations cannot all hold: {entries(combinations(conflict, 2))}.")
    elif 0 < len(conflict) <= _NAMED:
        among = ", ".join(repr(names[i]) for i in conflict)
        lines.append(f"The correlations among {among} cannot all hold.")
    root = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    negative_part = root @ root.T
    shares = np.diag(negative_part) / np.trace(negative_part)
    variables = (f"{names[i]!r} ({shares[i]:.0%})" for i in _largest(shares, shares.max() / 10))
    changes = np.abs(np.triu(negative_part, 1)).ravel()
    pairs = (divmod(at, len(corr)) for at in _largest(changes, changes.max() / 4))
    return [
        *lines,
        f"The variables that contribute most: {', '.join(variables)}.",
        f"The entries that contribute most: {entries(pairs)}.",
    ]


def _largest(values: Array, least: float) -> list[int]:
    """Return the positions of the few largest values that reach ``least``, the largest first."""
    large = np.flatnonzero(values >= least)
    return [int(i) for i in large[np.argsort(-values[large], kind="stable")[:_LISTED]]]


def _conflict(corr: Array, direction: Array) -> tuple[int, ...]:
    """Return a few variables whose correlations cannot all hold, though any fewer of them can.

    Those that weigh least in ``direction`` are dropped first. It is empty if no small set will do.
    """

    def invalid(block: list[int]) -> bool:
        return bool(np.linalg.eigvalsh(corr[np.ix_(block, block)])[0] < -_MARGIN)

    block: list[int] = np.argsort(np.abs(direction), kind="stable")[-_CANDIDATES:].tolist()
    if not invalid(block):
        return ()
    for candidate in list(block):
        if invalid(rest := [i for i in block if i != candidate]):
            block = rest
    return tuple(sorted(block))
