"""Which variables and entries make a correlation matrix invalid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.blas import one_blas_thread

#: Conflicts are looked for among so many variables, those that weigh most in the eigenvector.
_SUSPECTS = 40
_NAMED = 8
#: The most variables, and the most entries, that are blamed.
_LISTED = 5
_MARGIN = 1e-9


@dataclass(frozen=True)
class Blame:
    """Where an invalid matrix goes wrong.

    Attributes
    ----------
    conflict
        A few variables whose correlations cannot all hold, though they can without any one of
        them. It is empty if no small set shows the fault.
    shares
        The variables that weigh most in the negative eigenvalues, with their shares.
    entries
        The pairs ``(i, j)`` that a repair would move most.
    """

    conflict: tuple[int, ...]
    shares: tuple[tuple[int, float], ...]
    entries: tuple[tuple[int, int], ...]


@one_blas_thread()
def find_blame(corr: Array) -> Blame:
    """Return what is most to blame for a correlation matrix's negative eigenvalues.

    >>> corr = np.eye(4)
    >>> corr[1:, 1:] = [[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]
    >>> find_blame(corr).conflict
    (1, 2, 3)
    """
    values, vectors = np.linalg.eigh(corr)
    root = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    excess = root @ root.T
    shares = np.diag(excess) / np.trace(excess)
    heaviest = [
        i
        for i in np.argsort(-shares, kind="stable")[:_LISTED].tolist()
        if shares[i] > shares.max() / 10
    ]
    moves = np.abs(np.triu(excess, 1)).ravel()
    largest = np.flatnonzero(moves >= max(np.sort(moves)[-_LISTED:][0], moves.max() / 4))
    largest = largest[np.argsort(-moves[largest], kind="stable")[:_LISTED]]
    return Blame(
        _conflict(corr, vectors[:, 0]),
        tuple((i, float(shares[i])) for i in heaviest),
        tuple(divmod(at, len(corr)) for at in largest.tolist()),
    )


def explain(corr: Array, names: Sequence[str]) -> list[str]:
    """Return the blame as sentences, the most telling first.

    >>> explain(np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]]), "abc")[0]
    "These correlations cannot all hold: ('a', 'b') 0.9, ('a', 'c') -0.9, ('b', 'c') 0.9."
    """

    def entries(pairs: Sequence[tuple[int, ...]]) -> str:
        return ", ".join(f"({names[i]!r}, {names[j]!r}) {corr[i, j]:.6g}" for i, j in pairs)

    blame, lines = find_blame(corr), []
    if len(blame.conflict) == 2:
        lines.append(f"A correlation lies outside -1 to 1: {entries([blame.conflict])}.")
    elif len(blame.conflict) == 3:
        pairs = list(combinations(blame.conflict, 2))
        lines.append(f"These correlations cannot all hold: {entries(pairs)}.")
    elif 0 < len(blame.conflict) <= _NAMED:
        among = ", ".join(repr(names[i]) for i in blame.conflict)
        lines.append(f"The correlations among {among} cannot all hold.")
    shares = ", ".join(f"{names[i]!r} ({share:.0%})" for i, share in blame.shares)
    lines.append(f"The variables most to blame: {shares}.")
    return [*lines, f"The entries most to blame: {entries(blame.entries)}."]


def _conflict(corr: Array, direction: Array) -> tuple[int, ...]:
    """Drop suspects, the lightest first, for as long as the rest stay invalid."""

    def invalid(block: list[int]) -> bool:
        return bool(np.linalg.eigvalsh(corr[np.ix_(block, block)])[0] < -_MARGIN)

    block: list[int] = np.argsort(np.abs(direction), kind="stable")[-_SUSPECTS:].tolist()
    if not invalid(block):
        return ()
    for suspect in list(block):
        if invalid(rest := [i for i in block if i != suspect]):
            block = rest
    return tuple(sorted(block))
