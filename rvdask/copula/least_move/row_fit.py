"""The part of `LeastMove`'s fit that runs in memory, on the rows that a pass has kept."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rvdask.copula.least_move.kept_rows import KeptRows, Sums
from rvdask.copula.least_move.movement import Movement, bounded, dot, yielding
from rvdask.core.arrays import Array, Mask, correlations, diagonal, outer, reciprocal
from rvdask.core.power_sums import skew_and_kurtosis_of
from rvdask.core.transform import Parameters

_MOST_STEPS, _MOST_HALVINGS = 300, 12
#: No latent value moves further than this in one step.
_LONGEST_STEP = 0.5

Batches = NDArray[np.intp] | slice
_ALL = slice(None)


class RowFit:
    """The kept rows of a stack of batches, as Gauss-Newton steps move them.

    A held row takes each step from where it is. Any other takes all of its steps as if from where
    it began, so that the sum of the multipliers gives its move, and that of the rows it stands for.
    """

    def __init__(self, movement: Movement, kept: KeptRows, n: int, ddof: int) -> None:
        self._movement, self._kept, self._n = movement, kept, n
        self._held, self._counts = slice(kept.held), kept.stands_for(n)
        self._z, self._multipliers = kept.latent.copy(), np.zeros(kept.products.shape)
        self._asked_moves = np.zeros(self._z.shape)
        self._y, self._d = self._values_and_slopes(self._z, _ALL, _ALL)
        total = kept.products[:, :1, :1]
        self._divisor = total - ddof * kept.weight_squares[:, None, None] / total
        self._goal, self._asked = _goal(movement, kept.products, self._divisor), movement.asked
        self._per_size = 1 / np.maximum(np.abs(self._goal), self._divisor)
        self._lacking = (self._goal - kept.products) * self._asked
        self._draw_in_outliers()
        #: What was lacking before `move_all`, and what that expects to have gained.
        self._before, self._expected = self._lacking, np.zeros(self._goal.shape)
        #: What each pass found to be gained, and by how much that was more than expected.
        self._gains: list[Array] = []
        self._surprises: list[Array] = []

    @property
    def has_every_row(self) -> bool:
        return len(self._z[0]) == self._n

    @property
    def parameters(self) -> Parameters:
        numbers, moved = self._kept.numbers[:, self._held], self._z[:, self._held]
        held = {"numbers": numbers.astype(np.float64), "moved": moved.copy()}
        if numbers.shape[1] == self._n:
            return held
        step = {"multipliers": self._multipliers.copy()} | self._movement.recorded(len(numbers))
        return held | step

    @property
    def errors(self) -> Array:
        """How far each moment is from its target: in sd, or as a share of one that is above 1."""
        return np.asarray(np.abs(self._lacking * self._per_size))

    def correct(self, measured: Sums, batches: Mask) -> None:
        """Take what some batches lack from a pass over all their rows, as those now lie."""
        self._lacking[batches] = (self._goal - measured.products)[batches] * self._asked
        self._gains.append(self._before - self._lacking)
        self._surprises.append(self._gains[-1] - self._expected)

    def move_all(self, batches: Mask) -> Mask:
        """Try to remove nearly all of some batches' errors, and tell for which that worked."""
        self._before = self._lacking.copy()
        self._lacking[batches] -= self._foreseen()[batches]
        planned = self._lacking.copy()
        enough = np.where(batches, self.errors.max(axis=(1, 2)) / 300, np.inf)
        self._solve(_ALL, enough, enough, patience=5)
        self._expected = planned - self._lacking
        return np.asarray(self.errors.max(axis=(1, 2)) <= enough)

    def move_held(self, tolerance: float, batches: Mask) -> None:
        """Meet the target. Within half the tolerance, a slow step has met the values' rounding."""
        self._solve(
            self._held, np.where(batches, tolerance / 10, np.inf), tolerance / 2, patience=60
        )

    def half_step(self, batches: Mask) -> Array:
        """Move every row of some batches from where it is, and return the step's multipliers.

        Whole steps would overshoot where a curve is steeper than its mean slope, and never settle.
        """
        movement, y, d = self._movement, self._y, self._d
        whole = movement.multipliers(self._lacking, y, d, self._counts)
        multipliers = np.where(batches[:, None, None], whole / 2, 0.0)
        self._z += bounded(movement.moves(multipliers, y, d))
        self._y, self._d = self._values_and_slopes(self._z, _ALL, _ALL)
        change = self._summed(self._y, _ALL, _ALL) - self._summed(y, _ALL, _ALL)
        self._lacking -= change * self._asked
        return multipliers

    def longest_last_move(self) -> Array:
        """Return about how far `move_held` would move a latent value of each batch."""
        return np.asarray(np.abs(self._step(_ALL, self._held)[1]).max(axis=(1, 2)))

    def distortion(self) -> Array:
        """Return how far the moves changed each column's CDF, smoothed over a third of an sd."""
        weights, start = (self._counts * self._kept.weights)[:, None], self._kept.latent
        changes = [
            weights @ (special.ndtr(3 * (at - self._z)) - special.ndtr(3 * (at - start)))
            for at in (-1.5, -0.5, 0.5, 1.5)
        ]
        return np.asarray((np.abs(changes).max(axis=0) / self._divisor)[:, 0])

    def _foreseen(self) -> Array:
        """Return the surprise that the passes so far foretell, for a gain of what is lacking.

        The kept rows misjudge how all the rows respond, in the same way in each pass. Without this
        (Anderson's acceleration), a fit of many rows and moments could overshoot and never settle.
        """
        if not self._gains:
            return np.zeros(self._goal.shape)
        gains = np.stack([(g * self._per_size).reshape(len(g), -1) for g in self._gains], axis=2)
        sizes = reciprocal(np.linalg.norm(gains, axis=1, keepdims=True))
        wanted = (self._lacking * self._per_size).reshape(len(gains), -1, 1)
        shares = np.linalg.pinv(gains * sizes, 1e-3) @ wanted * sizes.mT
        return np.asarray((np.stack(self._surprises, axis=1) * shares[..., None]).sum(axis=1))

    def _draw_in_outliers(self) -> None:
        """Draw in any value that alone has more than the whole variance, which no solution has.

        Steps would move the bulk instead, since so far out they cannot tell a mean from a variance.
        """
        held, free = self._held, slice(self._movement.fixed_count, None)
        z, y, weights = self._z[:, held], self._y[:, held], self._kept.weights[:, held, None]
        before = self._summed(y, _ALL, held)
        for _ in range(_MOST_STEPS):
            if not (is_far := weights * y[..., 1:][..., free] ** 2 > self._divisor).any():
                break
            z[..., free][is_far] *= 0.97
            y[...] = self._values_and_slopes(z, _ALL, held)[0]
        self._lacking -= (self._summed(y, _ALL, held) - before) * self._asked

    def _solve(self, rows: slice, aim: float | Array, enough: float | Array, patience: int) -> None:
        """Step until the error is at ``aim``, or ``enough`` and slow, or has stopped falling."""
        y, d = self._values_and_slopes(self._z[:, rows], _ALL, rows)
        self._d[:, self._held], sums = d[:, self._held], self._summed(y, _ALL, rows)
        error = record = self.errors.max(axis=(1, 2))
        going, idle = error > aim, np.zeros(len(error))
        for _ in range(_MOST_STEPS):
            if not going.any():
                break
            batches = np.flatnonzero(going)
            sums[batches] = self._advance(batches, rows, sums[batches])
            before, error = error, self.errors.max(axis=(1, 2))
            progress = error < 0.9 * record
            record, idle = np.where(progress, error, record), np.where(progress, 0, idle + 1)
            going &= (error > np.where(error < before / 2, aim, enough)) & (idle < patience)

    def _advance(self, batches: Batches, rows: slice, sums: Array) -> Array:
        """Take one step, halved until it does not overshoot, and return the rows' new sums."""
        multipliers, moves = self._step(batches, rows)
        asked, before = self._asked_moves[batches, rows], self._lacking[batches]
        longest = np.abs(moves * yielding(asked)[..., None]).max(axis=(1, 2), keepdims=True)
        held, others = self._held, slice(self._held.stop, None)
        share = _LONGEST_STEP / longest.clip(min=_LONGEST_STEP)
        overshot, scale = np.zeros(share.shape, bool), self._per_size[batches] ** 2
        for _ in range(_MOST_HALVINGS):
            share = np.where(overshot, share / 2, share)
            z = self._kept.latent[batches, rows] + bounded(asked + share * moves)
            z[:, held] = self._z[batches, held] + share * moves[:, held]
            y, d = self._values_and_slopes(z, batches, rows)
            now = self._summed(y, batches, rows)
            lacking = before - (now - sums) * self._asked
            overshot = dot(multipliers, lacking + before / 2) < 0
            overshot |= dot(lacking, lacking * scale) > 2 * dot(before, before * scale)
            if not overshot.any():
                break
        self._z[batches, rows], self._lacking[batches] = z, lacking
        self._y[batches, held], self._d[batches, held] = y[:, held], d[:, held]
        if rows == _ALL:
            self._multipliers[batches] += share * multipliers
            self._asked_moves[batches, others] += share * moves[:, others]
        return now

    def _step(self, batches: Batches, rows: slice) -> tuple[Array, Array]:
        y, d, counts = (each[batches, rows] for each in (self._y, self._d, self._counts))
        counts = counts * yielding(self._asked_moves[batches, rows])
        multipliers = self._movement.multipliers(self._lacking[batches], y, d, counts)
        return multipliers, self._movement.moves(multipliers, y, d)

    def _values_and_slopes(self, z: Array, batches: Batches, rows: slice) -> tuple[Array, Array]:
        """Return y and d. The held rows' last steps are short, and need the very slopes."""
        movement, weights = self._movement, self._kept.weights[batches, rows]
        values, slopes = z.copy(), np.empty(z.shape)
        movement.curves.transform(values, slopes)
        values[..., : movement.fixed_count] = self._kept.fixed[batches, rows]
        d = movement.mean_slopes(z, weights) if rows == _ALL else slopes * weights[..., None]
        return movement.standardised(values), d

    def _summed(self, y: Array, batches: Batches, rows: slice) -> Array:
        weights = self._counts[batches, rows] * self._kept.weights[batches, rows]
        return self._movement.sums(y, weights)


def _goal(movement: Movement, sums: Array, divisor: Array) -> Array:
    """Return the sums that meet the target. The fixed columns keep the sds that they have."""
    total, given = sums[:, :1, :1], 1 + movement.fixed_count
    sd, corr = correlations(movement.target.cov)
    scatter = diagonal(sums[:, :given, :given]) - sums[:, 0, :given] ** 2 / total[:, 0]
    roots = np.r_[0, np.sign(sd)] * np.sqrt(divisor[:, 0])
    roots[:, 1:given] = np.sqrt(scatter[:, 1:].clip(min=0))
    goal: Array = np.pad(corr, (1, 0)) * outer(roots)
    if not movement.has_powers:
        return goal
    skew, kurtosis = skew_and_kurtosis_of(movement.target).T
    powers = np.nan_to_num([skew, kurtosis + 3])
    powers = np.pad(powers, ((0, 0), (1, 0))) * total * (divisor / total) ** [[1.5], [2.0]]
    return np.hstack([goal, powers])
