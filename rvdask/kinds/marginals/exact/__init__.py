"""What the exact maps of a copula share.

The raw rows are first given exactly the latent means and correlations. A subclass then moves the
latent values, and only then are they read through the tables. So whatever a fit does, values lie
in their supports.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rvdask.core.arrays import Array, diagonal, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import tolerance_for
from rvdask.core.kernels import affine
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary
from rvdask.core.summary import Summary
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.normal.affine import Affine, in_one_stage
from rvdask.kinds.normal.rotations import TRIANGULAR
from rvdask.univariate.quantile_table import Tables
from rvdask.univariate.student import ScoreTable

#: The most that a fit may move a distribution's CDF, times the root of n: a KS test's limit at 1%.
MOST_DISTORTION = 1.63
MORE_ROWS = "Use a larger n, or exact=False (--no-exact)."


@dataclass(frozen=True, eq=False)
class ExactCopula(Transform[Any]):
    """A copula whose latent values are moved until the sample meets its target.

    Attributes
    ----------
    n
        The rows of a batch.
    fixed_count, fixed
        How many of the first columns are discrete, and their values in the block at hand. They
        are settled already, so only the other columns are fitted, and their ties to these.
    """

    latent: Affine
    tables: Tables
    target: Target
    scores: ScoreTable | None
    n: int
    fixed_count: int
    fixed: Array | None = field(default=None, kw_only=True)
    exact: bool = field(default=True, kw_only=True)
    fallible = True

    def fit(self, measure: Measure[Any]) -> Parameters:
        return self._fit(in_one_stage(self.latent.fit(measure)), measure)

    def summarise(self, parameters: Parameters, raw: Block) -> Summary:
        if "matrix" in parameters:
            z = self._latent_values(parameters, raw, np.empty(raw.values.shape))
            return self._summarise(parameters, replace(raw, values=z))
        if self.scores:  # A t's moments depend on its farthest rows, and would move the others.
            raw = replace(raw, values=raw.values.copy())
            self.scores.apply(raw.values)
        return self.latent.summarise(parameters, raw)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self._latent_values(parameters, raw, out)
        self._move(parameters, replace(raw, values=out))
        self._read(out)

    @abstractmethod
    def _fit(self, start: Parameters, measure: Measure[Any]) -> Parameters:
        """Return all the parameters, from the matrix and the offset that give the latent values."""

    @abstractmethod
    def _summarise(self, parameters: Parameters, latent: Block) -> Summary:
        """Summarise a block of latent values, which is scratch, under a trial."""

    @abstractmethod
    def _move(self, parameters: Parameters, latent: Block) -> None:
        """Move a block of latent values in place."""

    @cached_property
    def _per_sd(self) -> Array:
        return reciprocal(sd_of(self.target))

    @cached_property
    def _tolerance(self) -> float:
        return tolerance_for(self.target.mean, sd_of(self.target))

    def _latent_values(self, parameters: Parameters, raw: Block, out: Array) -> Array:
        affine(raw.values, parameters["matrix"], parameters["offset"], out)
        if self.scores:
            self.scores.apply(out)
        return out

    def _read(self, values: Array, slopes: Array | None = None) -> Array:
        """Turn a block's latent values into the result in place, as `Tables.transform` does."""
        self.tables.transform(values, slopes)
        if self.fixed is not None:
            values[..., : self.fixed_count] = self.fixed
        return values

    def _root(self, latent: Array) -> Array:
        """Return roots of the matrices' semidefinite parts: symmetric, or else triangular."""
        values, vectors = np.linalg.eigh(latent)
        root: Array = (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ vectors.mT
        if self.latent.method not in TRIANGULAR or self.latent.target.rank < latent.shape[-1]:
            return root
        upper = np.linalg.qr(root).R
        return np.asarray(upper * np.where(diagonal(upper) < 0, -1.0, 1.0)[..., None])

    def _with_latent(self, start: Parameters, root: Array) -> Parameters:
        """Return the matrix and the offset that give the latent values another root."""
        turn = np.linalg.pinv(self._root(self.latent.target.cov), rcond=1e-6) @ root
        return {"matrix": start["matrix"] @ turn, "offset": (start["offset"][:, None] @ turn)[:, 0]}

    def _long_mean(self, parts: list[Array], block: Block) -> MomentSummary:
        """Return some sums over a block's rows, end to end, as a mean that merges."""
        batches, count = block.span.shape
        sums = np.hstack([part.reshape(batches, -1) for part in parts])
        return replace(MomentSummary.of_sums(count, sums, block.weights), ddof=self.latent.ddof)

    def _refuse_distortion(self, distortion: Array) -> None:
        """Refuse a fit that moved a CDF too far. ``distortion`` is shaped (batches, k)."""
        worst = distortion.max(axis=0) * self.n**0.5
        if worst.max() > MOST_DISTORTION:
            raise InputError(
                f"With {self.n:,} rows, exact moments would distort the distribution of "
                f"{self.target.names[worst.argmax()]!r} further than chance does, as "
                "happens with a very heavy tail or a very steep density. Use a larger n, a milder "
                "distribution, or exact=False (--no-exact)."
            )

    def _unsolved(self, i: int, j: int, remedy: str = MORE_ROWS) -> InputError:
        """Return the refusal of a fit whose error was largest for two variables, or for one."""
        names = self.target.names
        worst = f"{names[i]!r}" if i == j else f"the correlation of {names[i]!r} and {names[j]!r}"
        return InputError(
            f"The fit to the marginals did not converge with {self.n:,} rows: its error was "
            f"largest for {worst}. {remedy}"
        )


def inverse_of_2x2(matrices: Array) -> Array:
    """Invert a stack of matrices, with zeros for any that has no inverse."""
    (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
    inverse = np.moveaxis(np.array([[d, -b], [-c, a]]) / (a * d - b * c), (0, 1), (-2, -1))
    return np.where(np.isfinite(inverse), inverse, 0.0)
