"""Exact means and covariances of a copula, by the `LeastMove` of its latent rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rvdask.copula.least_move import LeastMove
from rvdask.copula.least_move.approach import Approach
from rvdask.core.arrays import Array
from rvdask.core.layout import Block
from rvdask.core.summary import Summary
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.marginals.exact import MORE_ROWS, MOST_DISTORTION, ExactCopula

#: A misfit up to this is the error of the correlation map.
_NO_MISFIT = 1e-5


@dataclass(frozen=True, eq=False)
class ExactMoments(ExactCopula):
    """``misfit`` is the most by which the copula misses a correlation, where none has them all.

    To make that up takes moves that do not shrink with n.
    """

    misfit: float

    def _fit(self, start: Parameters, measure: Measure[Any]) -> Parameters:
        spare: Array | float = self.misfit
        if self.misfit > _NO_MISFIT:
            steps, distortion = self._approach.fit(lambda trial: measure(start | trial))
            start, spare = start | steps, self.misfit - distortion
        most = spare + MOST_DISTORTION / self.n**0.5
        moves = self._least_move.fit(lambda trial: measure(start | trial), self._tolerance, most)
        self._refuse_distortion(moves.distortion - spare)
        if not moves.solved.all():
            errors = moves.errors[moves.solved.argmin()]
            i, j = sorted(divmod(int(errors.argmax()), len(errors)))
            raise self._unsolved((i or j) - 1, j - 1, self._remedy())
        return start | moves.parameters

    def _summarise(self, parameters: Parameters, latent: Block) -> Summary:
        self._approach.move(parameters, latent)
        return self._least_move.summarise(parameters, latent)

    def _move(self, parameters: Parameters, latent: Block) -> None:
        self._approach.move(parameters, latent)
        self._least_move.move(parameters, latent)

    @cached_property
    def _least_move(self) -> LeastMove:
        latent, fixed = self.latent, (self.fixed_count, self.fixed)
        return LeastMove(self.tables, self.target, latent.target.cov, self.n, latent.ddof, *fixed)

    @cached_property
    def _approach(self) -> Approach:
        return Approach(self._least_move)

    def _remedy(self) -> str:
        """Say what would help. Where no copula has the correlations, more rows would not."""
        if self.misfit > _NO_MISFIT:
            return (
                "The copula cannot give these marginals these correlations, and moving its rows "
                "did not make up the difference. Weaken them, or leave out a variable that the "
                "others nearly determine."
            )
        least = max(np.linalg.eigvalsh(self.latent.target.cov)[0], 0.0)
        if least >= min(0.1, 3 / self.n**0.5):
            return MORE_ROWS
        return (
            f"{MORE_ROWS} The correlations are at the edge of what these marginals allow (the "
            f"latent matrix has an eigenvalue of {least:.2g}), so weaker ones would help too."
        )
