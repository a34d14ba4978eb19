"""How version 0.2.0 made a copula exact, which only its stores and recipes ask for.

It warps each latent column, and tunes the latent correlations. The search is kept beside the map
because exact batches record no map, and are fitted again whenever they are read.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from rvdask.core import newton
from rvdask.core.arrays import Array, diagonal, outer
from rvdask.core.errors import InputError
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, sums_about
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.marginals.exact import MOST_DISTORTION, ExactCopula, inverse_of_2x2


@dataclass(frozen=True, eq=False)
class FirstEdition(ExactCopula):
    """``corr_slopes`` holds the derivative of each Pearson correlation in its latent one."""

    corr_slopes: Array

    def _fit(self, start: Parameters, measure: Measure[Any]) -> Parameters:
        """Solve for a point of each batch: each column's warp, then each latent correlation."""
        batches, k = start["offset"].shape
        i, j = np.nonzero(np.triu(outer(np.sign(self._per_sd)), 1))
        reach, signs = np.ones(batches), np.ones((batches, k))

        def parameters(point: Array) -> Parameters:
            latent = np.tile(np.eye(k), (batches, 1, 1))
            latent[:, i, j] = latent[:, j, i] = point[:, 2 * k :]
            warp = {"warp": point[:, : 2 * k].reshape(-1, k, 2).copy(), "reach": reach.copy()}
            return self._with_latent(start, signs[..., None] * self._root(latent)) | warp

        def evaluate(point: Array) -> newton.Trial:
            return self._trial(measure(parameters(point)), i, j)

        first = np.r_[np.zeros(2 * k), self.latent.target.cov[i, j]]
        point, solved = np.tile(first, (batches, 1)), np.zeros(batches, bool)
        z = np.broadcast_to(np.linspace(-4, 4, 17)[:, None], (batches, 17, k))
        for next_reach, next_signs in self._attempts(k):
            point[~solved], reach[~solved], signs[~solved] = first, next_reach, next_signs
            point, solved = newton.solve(evaluate, point, self._tolerance, solved)
            moved = special.ndtr(z + self._moves(parameters(point), z)[0]) - special.ndtr(z)
            solved &= np.abs(moved).max(axis=(1, 2)) * self.n**0.5 <= MOST_DISTORTION
            if solved.all():
                return parameters(point)
        raise InputError("edition='first' cannot make these marginals exact. Leave edition out.")

    def _attempts(self, k: int) -> Iterator[tuple[float, Array]]:
        """Yield where the warps stop growing, and the signs of the whitened raw columns."""
        reaches = -special.ndtri(np.minimum(np.divide([2, 20, np.inf], self.n), special.ndtr(-1)))
        steepest = self.tables.leverage(np.outer(reaches, [-1, 1])[..., None]).max(axis=(1, 2))
        for reach in reaches[np.diff(steepest, prepend=np.inf) < 0]:
            yield reach, np.ones(k)
        if self.latent.target.rank == k:
            for mirror in range(1, min(8, 2 << (k - 1).bit_length())):
                yield reaches[0], (-1.0) ** np.bitwise_count(mirror & (2 * np.arange(k) + 1))

    @np.errstate(all="ignore")  # A step that goes astray gives NaN, and is taken back.
    def _trial(self, summary: MomentSummary, i: Any, j: Any) -> newton.Trial:
        """Return as residuals each column's mean and log sd, then each correlation."""
        k, fixed = len(self.corr_slopes), slice(self.fixed_count)
        corr, unbiasing = self.target.cov * outer(self._per_sd), summary.weight / summary.divisor
        mean, jacobian, products = np.split(summary.mean, [k, 5 * k], axis=1)
        jacobian, products = jacobian.reshape(-1, k, 2, 2), products.reshape(-1, k, k)
        mean[:, fixed], products[:, fixed, fixed] = 0.0, corr[fixed, fixed] / unbiasing[0]
        scatter = products - outer(mean)
        cov = scatter * unbiasing[:, None, None]
        errors = np.abs(cov - corr) + np.abs(mean[..., None]) * np.eye(k)
        sd = np.sqrt(np.where(self._per_sd > 0, diagonal(cov), 1.0))
        own = np.stack([mean, np.log(sd)], axis=-1).reshape(len(mean), -1)
        between = cov[:, i, j] / (sd[:, i] * sd[:, j]) - corr[i, j]
        jacobian[..., 1, :] -= mean[..., None] * jacobian[..., 0, :]
        jacobian[..., 1, :] /= diagonal(scatter)[..., None]
        inverse = inverse_of_2x2(jacobian)

        def correction(residual: Array) -> Array:
            own, between = np.split(residual, [2 * k], axis=1)
            warps = (inverse @ own.reshape(-1, k, 2, 1)).reshape(own.shape)
            return np.hstack([warps, between / self.corr_slopes[i, j].clip(min=1e-3)])

        return newton.Trial(np.hstack([own, between]), errors.max(axis=(1, 2)), correction)

    def _summarise(self, parameters: Parameters, latent: Block) -> MomentSummary:
        (moves, shapes), slopes = self._moves(parameters, latent.values), latent.values
        values = self._read(latent.values + moves, slopes)
        if latent.weights is not None:
            slopes *= latent.weights[..., None]
        pulls = np.stack([slopes, slopes * (values - self.target.mean) * self._per_sd])
        jacobian = np.einsum("pbrk,sbrk->bkps", pulls, shapes)
        sums, products = sums_about(values, self.target.mean, latent.weights)
        return self._long_mean(
            [sums * self._per_sd, jacobian, products * outer(self._per_sd)], latent
        )

    def _move(self, parameters: Parameters, latent: Block) -> None:
        latent.values[...] += self._moves(parameters, latent.values)[0]

    def _moves(self, parameters: Parameters, z: Array) -> tuple[Array, Array]:
        """Return how far the warp moves latent values, and the two shapes that it adds up."""
        reach, warp = parameters["reach"][:, None, None], parameters["warp"][:, None]
        shift = self.tables.leverage(np.fmin(np.fmax(z, -reach), reach))
        stretch = z * shift * shift
        return warp[..., 0] * shift + warp[..., 1] * stretch, np.stack([shift, stretch])
