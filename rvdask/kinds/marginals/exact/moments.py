"""Exact means and covariances, by the least move of the latent rows.

A heavy tail's moments err because of a few rows, and a map that mixed all rows to cure that would
spoil the bulk. One pass keeps the rows of most influence, and a weighted sample of the rest, and
the fit runs on those in memory. The first few hundred are *held*: each is moved on its own, and
recorded. Every other row takes one small step, which a matrix of multipliers gives. Further passes
measure what the sample of those got wrong, and the held rows take up the last of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, Mask, outer
from rvdask.core.layout import Block
from rvdask.core.moments import sums_about
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.marginals.exact import ExactCopula
from rvdask.kinds.marginals.exact.kept_rows import KeptRows, Sums
from rvdask.kinds.marginals.exact.least_move import Movement, bounded
from rvdask.kinds.marginals.exact.row_fit import RowFit

_MOST_PASSES = 8
#: The power and the span of each `Movement` that is tried. Later ones part close variables more
#: freely, and see a steep rise from further off.
_ATTEMPTS = ((0.5, 0.25), (0.25, 0.5), (0.01, 0.25), (0.01, 1.0))
#: The held rows finish the fit by themselves, once that moves none of them further than this.
_LAST_MOVE = 0.25


@dataclass(frozen=True, eq=False)
class ExactMoments(ExactCopula):
    """Its parameters are the held rows' ``numbers`` and ``moved`` values, and the others' step.

    ``misfit`` is the most by which the copula itself misses a correlation, where none has them all.
    To make that up takes moves that do not shrink with n.
    """

    misfit: float

    def _fit(self, start: Parameters, measure: Measure[Any]) -> Parameters:
        kept: KeptRows = measure(start)
        found: Parameters = {}
        unsolved = np.ones(len(kept.numbers), bool)
        for attempt in _ATTEMPTS:
            fit = RowFit(self._movement_with(*attempt), kept, self.n, self.latent.ddof)
            self._run(fit, lambda trial: measure(start | trial), unsolved)
            errors = np.nan_to_num(fit.errors, nan=np.inf)
            solved = unsolved & (errors.max(axis=(1, 2)) <= self._tolerance / 2)
            self._refuse_distortion(np.where(solved[:, None], fit.distortion() - self.misfit, 0.0))
            for name, values in fit.parameters.items():
                found.setdefault(name, values)[solved] = values[solved]
            if not (unsolved := unsolved & ~solved).any():
                return start | found
        i, j = sorted(divmod(int(errors[unsolved.argmax()].argmax()), errors.shape[-1]))
        raise self._unsolved((i or j) - 1, j - 1, self._advice())

    def _run(self, fit: RowFit, measure: Measure[Sums], batches: Mask) -> None:
        """Take the fit of some batches as far as it goes."""
        going = batches.copy()
        for _ in range(_MOST_PASSES):
            fit.move_all(going)
            if fit.has_every_row:
                break
            fit.correct(measure(fit.parameters), going)
            going &= fit.longest_last_move() > _LAST_MOVE
            if not going.any():
                break
        fit.move_held(self._tolerance, batches)

    def _summarise(self, parameters: Parameters, latent: Block) -> Sums:
        z, weights = latent.values, latent.weights
        if "moved" in parameters:
            self._move(parameters, latent)
            return self._sums(self._read(z), weights)
        values = self._read(z.copy())
        y, d = self._movement.standardised(values), self._movement.mean_slopes(z, weights)
        influence = np.sqrt(np.einsum("...j,...j", y, y) * np.einsum("...j,...j", d, d))
        return KeptRows.of(self._sums(values, weights), latent, self.fixed, influence)

    def _move(self, parameters: Parameters, latent: Block) -> None:
        z, rows, movement = latent.values, latent.span.rows, self._movement
        if "multipliers" in parameters:
            movement = replace(
                movement, metric=parameters["metric"], steepness=parameters["steepness"]
            )
            y, d = (
                movement.standardised(self._read(z.copy())),
                movement.mean_slopes(z, latent.weights),
            )
            z += bounded(movement.moves(parameters["multipliers"], y, d))
        numbers = parameters["numbers"].astype(np.int64)
        batch, place = np.nonzero((rows.start <= numbers) & (numbers < rows.stop))
        z[batch, numbers[batch, place] - rows.start] = parameters["moved"][batch, place]

    @cached_property
    def _movement(self) -> Movement:
        return self._movement_with(*_ATTEMPTS[0])

    def _movement_with(self, power: float, span: float) -> Movement:
        return Movement.of(
            self.tables, self.target, self.latent.target.cov, self.fixed_count, power, span
        )

    def _sums(self, values: Array, weights: Array | None) -> Sums:
        sums, products = sums_about(values, self.target.mean, weights)
        weights = np.ones(values.shape[:2]) if weights is None else weights
        bordered = np.pad(products * outer(self._per_sd), ((0, 0), (1, 0), (1, 0)))
        bordered[:, 0, 1:] = bordered[:, 1:, 0] = sums * self._per_sd
        bordered[:, 0, 0] = weights.sum(axis=1)
        return Sums(bordered, np.vecdot(weights, weights))

    def _advice(self) -> str:
        least = max(np.linalg.eigvalsh(self.latent.target.cov)[0], 0.0)
        if least >= min(0.1, 3 / self.n**0.5):
            return ""
        return (
            " The correlations are at the edge of what these marginals allow (the latent matrix "
            f"has an eigenvalue of {least:.2g}), so weaker ones would help too."
        )
