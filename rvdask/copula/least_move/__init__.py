"""Exact moments of variables that are curves of normal values, by the least move of those.

A heavy tail's moments err because of a few rows, and a map that mixed all rows to cure that would
spoil the bulk. One pass keeps the rows of most influence, and a weighted sample of the rest, and
the fit runs on those in memory. The first few hundred are *held*: each is moved on its own, and
recorded. Every other row takes one small step, which a matrix of multipliers gives. Further passes
measure what the sample of those got wrong, and the held rows take up the last of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rvdask.copula.least_move.kept_rows import KeptRows, Sums
from rvdask.copula.least_move.movement import Curves, Movement, bounded
from rvdask.copula.least_move.row_fit import RowFit
from rvdask.core.arrays import Array, Mask, outer, reciprocal
from rvdask.core.layout import Block, Span
from rvdask.core.moments import sums_about
from rvdask.core.power_sums import power_sums
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Measure, Parameters

_MOST_PASSES = 12
#: The power and the span of each `Movement` that is tried. Later ones part close variables more
#: freely, and see a steep rise from further off.
_ATTEMPTS = ((0.5, 0.25), (0.25, 0.5), (0.01, 0.25), (0.01, 1.0))
#: The held rows finish the fit by themselves, once that moves none of them further than this.
_LAST_MOVE = 0.25


class Moves(NamedTuple):
    """What a fit found for each batch. ``errors`` and ``distortion`` are as in `RowFit`."""

    parameters: Parameters
    solved: Mask
    errors: Array
    distortion: Array


@dataclass(frozen=True, eq=False)
class LeastMove:
    """The fit of batches of n latent rows to a target, with any skewness and kurtosis that it has.

    Its parameters are the held rows' ``numbers`` and ``moved`` values, and the others' step.

    Attributes
    ----------
    latent
        The correlations of the latent values.
    fixed_count, fixed
        How many of the first columns are settled already, and their values in the block at hand.
    """

    curves: Curves
    target: Target
    latent: Array
    n: int
    ddof: int
    fixed_count: int = 0
    fixed: Array | None = None

    def fit(
        self, measure: Measure[Sums], tolerance: float, most_distortion: Array | float | None = None
    ) -> Moves:
        """Try each way of moving, until every batch has a solution that distorts it little.

        ``most_distortion`` is one limit, or one for each batch and column.
        """
        kept = measure({})
        assert isinstance(kept, KeptRows)
        found: Parameters = {}
        solved, distortion = np.zeros(len(kept.latent), bool), np.zeros(kept.latent[:, 0].shape)
        for attempt in _ATTEMPTS:
            fit = RowFit(self.movement_with(*attempt), kept, self.n, self.ddof)
            _run(fit, measure, ~solved, tolerance)
            errors = np.nan_to_num(fit.errors, nan=np.inf)
            new = ~solved & (errors.max(axis=(1, 2)) <= tolerance / 2)
            if most_distortion is not None:
                distortion[new] = fit.distortion()[new]
                new &= (distortion <= most_distortion).all(axis=1)
            for name, values in fit.parameters.items():
                found.setdefault(name, values)[new] = values[new]
            if (solved := solved | new).all():
                break
        return Moves(found, solved, errors, distortion)

    def of_rows(self, z: Array, tolerance: float, most_distortion: float) -> tuple[Array, Mask]:
        """Return whole batches of latent rows as they are moved, and which batches are solved."""
        block = Block(Span(range(len(z)), range(self.n)), z.copy())
        moves = self.fit(
            lambda trial: self.summarise(trial, replace(block, values=z.copy())),
            tolerance,
            most_distortion,
        )
        self.move(moves.parameters, block)
        return block.values, moves.solved

    def summarise(self, parameters: Parameters, latent: Block) -> Sums:
        """Summarise a block of latent values, which is scratch, under a trial."""
        z, weights = latent.values, latent.weights
        if "moved" in parameters:
            self.move(parameters, latent)
            return self._sums(self._read(z), weights)
        values = self._read(z.copy())
        influence = self._movement.influence(z, values, weights)
        return KeptRows.of(self._sums(values, weights), latent, self.fixed, influence)

    def move(self, parameters: Parameters, latent: Block) -> None:
        """Move a block of latent values in place."""
        z, rows = latent.values, latent.span.rows
        if "multipliers" in parameters:
            self.step(parameters, latent)
        numbers = parameters["numbers"].astype(np.int64)
        batch, place = np.nonzero((rows.start <= numbers) & (numbers < rows.stop))
        z[batch, numbers[batch, place] - rows.start] = parameters["moved"][batch, place]

    def step(self, parameters: Parameters, latent: Block) -> None:
        """Move every row of a block in place, by some multipliers and a recorded `Movement`."""
        z = latent.values
        movement = replace(
            self._movement, metric=parameters["metric"], steepness=parameters["steepness"]
        )
        y, d = movement.standardised(self._read(z.copy())), movement.mean_slopes(z, latent.weights)
        z += bounded(movement.moves(parameters["multipliers"], y, d))

    def movement_with(self, power: float, span: float) -> Movement:
        """Return one way for the rows to move. See `Movement.of`."""
        return Movement.of(self.curves, self.target, self.latent, self.fixed_count, power, span)

    @cached_property
    def _movement(self) -> Movement:
        return self.movement_with(*_ATTEMPTS[0])

    def _read(self, z: Array) -> Array:
        self.curves.transform(z)
        if self.fixed is not None:
            z[..., : self.fixed_count] = self.fixed
        return z

    def _sums(self, values: Array, weights: Array | None) -> Sums:
        mean, sd = self.target.mean, sd_of(self.target)
        sums, products = sums_about(values, mean, weights)
        bordered = np.pad(products * outer(reciprocal(sd)), ((0, 0), (1, 0), (1, 0)))
        bordered[:, 0, 1:] = bordered[:, 1:, 0] = sums * reciprocal(sd)
        if self._movement.has_powers:
            powers = power_sums(values, mean, sd, weights).mT[:, 3:]
            bordered = np.hstack([bordered, np.pad(powers, ((0, 0), (0, 0), (1, 0)))])
        weights = np.ones(values.shape[:2]) if weights is None else weights
        bordered[:, 0, 0] = weights.sum(axis=1)
        return Sums(bordered, np.vecdot(weights, weights))


def _run(fit: RowFit, measure: Measure[Sums], batches: Mask, tolerance: float) -> None:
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
    fit.move_held(tolerance, batches)
