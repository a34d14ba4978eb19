"""Exact means and covariances of a copula, by the `LeastMove` of its latent rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rvdask.copula.least_move import LeastMove
from rvdask.core.layout import Block
from rvdask.core.summary import Summary
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.marginals.exact import MOST_DISTORTION, ExactCopula


@dataclass(frozen=True, eq=False)
class ExactMoments(ExactCopula):
    """``misfit`` is the most by which the copula misses a correlation, where none has them all.

    To make that up takes moves that do not shrink with n.
    """

    misfit: float

    def _fit(self, start: Parameters, measure: Measure[Any]) -> Parameters:
        most = self.misfit + MOST_DISTORTION / self.n**0.5
        moves = self._least_move.fit(lambda trial: measure(start | trial), self._tolerance, most)
        self._refuse_distortion(moves.distortion - self.misfit)
        if not moves.solved.all():
            errors = moves.errors[moves.solved.argmin()]
            i, j = sorted(divmod(int(errors.argmax()), len(errors)))
            raise self._unsolved((i or j) - 1, j - 1, self._advice())
        return start | moves.parameters

    def _summarise(self, parameters: Parameters, latent: Block) -> Summary:
        return self._least_move.summarise(parameters, latent)

    def _move(self, parameters: Parameters, latent: Block) -> None:
        self._least_move.move(parameters, latent)

    @cached_property
    def _least_move(self) -> LeastMove:
        latent, fixed = self.latent, (self.fixed_count, self.fixed)
        return LeastMove(self.tables, self.target, latent.target.cov, self.n, latent.ddof, *fixed)

    def _advice(self) -> str:
        least = max(np.linalg.eigvalsh(self.latent.target.cov)[0], 0.0)
        if least >= min(0.1, 3 / self.n**0.5):
            return ""
        return (
            " The correlations are at the edge of what these marginals allow (the latent matrix "
            f"has an eigenvalue of {least:.2g}), so weaker ones would help too."
        )
