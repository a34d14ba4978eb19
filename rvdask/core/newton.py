"""A quasi-Newton solver for a stack of systems, whose every evaluation is a pass over a sample.

The systems go in lockstep, but none affects another, so how batches are stacked changes no bit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, Mask, reciprocal

MAX_PASSES = 100
#: The passes after which a system is given up, if its residual has not fallen by a tenth.
_PATIENCE = 10
#: The secants that are kept.
_MEMORY = 8
#: Beyond this residual the systems are too curved for secants, or for a whole step.
_NEAR = 0.5


@dataclass(frozen=True, eq=False)
class Trial:
    """What one pass shows of each system.

    ``error`` is what must come within the tolerance. ``correction`` multiplies residuals by a
    rough inverse of the Jacobian.
    """

    residual: Array
    error: Array
    correction: Callable[[Array], Array]


def solve(
    evaluate: Callable[[Array], Trial],
    start: Array,
    tolerance: float,
    solved: Mask,
    patience: int = _PATIENCE,
) -> tuple[Array, Mask]:
    """Return the points, shaped (systems, unknowns), and which of them are solutions.

    Systems that are ``solved`` already stay where they are.
    Secants make up for what the rough Jacobian leaves out (Anderson, 1965).
    """
    point, base, base_residual = start, start, np.zeros(start.shape)
    base_size, record, least = np.full((3, len(start)), np.inf)
    idle = np.zeros(len(start), int)
    moves, changes = np.zeros((2, len(start), _MEMORY, start.shape[1]))
    for number in range(MAX_PASSES):
        trial = evaluate(point)
        # Within half the tolerance, a pass that gains little has met the values' own rounding.
        enough = tolerance * np.where(trial.error < least / 2, 0.1, 0.5)
        solved = solved | (trial.error <= enough)
        least = np.fmin(least, trial.error)
        size = np.linalg.norm(trial.residual, axis=-1)
        progress = size < 0.9 * record
        record, idle = np.where(progress, size, record), np.where(progress, 0, idle + 1)
        done = solved | (idle >= patience)
        if done.all():
            break
        good = size < 1.5 * base_size
        residual = np.where(good[:, None], trial.residual, 0.0)
        trusted = (good & (np.maximum(size, base_size) < _NEAR))[:, None, None]
        moves[:, number % _MEMORY] = point - base
        changes[:, number % _MEMORY] = residual - base_residual
        moves *= trusted
        changes *= trusted
        shares = _shares(changes, residual)[:, None]
        step = (shares @ moves)[:, 0] + trial.correction(residual - (shares @ changes)[:, 0])
        step *= _NEAR / np.abs(residual).max(axis=-1, keepdims=True).clip(min=_NEAR)
        base = np.where(good[:, None], point, base)
        base_residual = np.where(good[:, None], residual, base_residual)
        base_size = np.where(good, size, base_size)
        ahead = np.where(good[:, None], point - step, base + (point - base) / 4)
        point = np.where((done | ~np.isfinite(ahead).all(axis=-1))[:, None], point, ahead)
    return point, solved


def _shares(changes: Array, residual: Array) -> Array:
    """Return the combination of past changes that is nearest to the residual."""
    scale = reciprocal(np.linalg.norm(changes, axis=-1))
    gram = (changes @ changes.mT) * scale[:, :, None] * scale[:, None, :] + 1e-8 * np.eye(_MEMORY)
    products = (changes @ residual[..., None]) * scale[..., None]
    return np.asarray(np.linalg.solve(gram, products)[..., 0] * scale)
