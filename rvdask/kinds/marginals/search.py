"""The search for the latent correlations and warps that make a copula's sample exact.

A simple shift and stretch of each latent column would be enough to match its mean and sd. But a
heavy tail's sample variance is off because of its few largest values, and to correct that by moving
all the others distorts the marginal: a lognormal with sigma = 1 would often fail a KS test, at any
size. So each column is *warped*, by an amount that grows with the steepness of its quantile
function. For a normal or a uniform marginal, the warp is just a shift and a stretch.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from rvdask.core import newton
from rvdask.core.arrays import Array, diagonal, outer, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import tolerance_for
from rvdask.core.moments import MomentSummary
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.marginals.quantile_table import Tables
from rvdask.kinds.normal.affine import Affine
from rvdask.kinds.normal.rotations import TRIANGULAR

#: The warp stops growing where this many values are expected to lie further out. The fewer they
#: are, the smaller the distortion, but the harder the fit.
_TAIL_VALUES = (2.0, 20.0, np.inf)
#: The most that a warp may move a distribution's CDF, times the root of n: a KS test's limit at 1%.
MOST_DISTORTION = 1.63
#: How many mirror images of the latent rows are tried, if the rows themselves cannot be fitted.
_MIRRORS = 7


class CopulaSearch:
    """One fit of a stack. A point holds each column's warp, then each pair's latent correlation.

    ``latent`` gives raw rows the population's latent correlations, and ``slopes`` holds the
    population's derivative of each Pearson correlation in its latent one.
    """

    def __init__(
        self,
        latent: Affine,
        tables: Tables,
        target: Target,
        slopes: Array,
        measure: Measure[MomentSummary],
    ) -> None:
        self._latent, self._tables, self._target, self._measure = latent, tables, target, measure
        raw = measure({})
        self._n, self._k = raw.count, len(target.names)
        self._unbiasing = (raw.weight / raw.divisor)[:, None, None]
        first = latent.fit(lambda trial: measure(trial) if trial else raw)
        matrix, offset = first["matrix"], first["offset"][:, None]
        if "whitener" in first:  # The passes to come remove the rounding of this product.
            matrix = first["whitener"] @ matrix
            offset = offset - first["centre"][:, None] @ matrix
        unroot = np.linalg.pinv(self._root(latent.target.cov), rcond=1e-6)
        self._matrix, self._offset = matrix @ unroot, offset @ unroot
        per_sd = reciprocal(sd_of(target))
        self._varies, self._corr = per_sd > 0, target.cov * outer(per_sd)
        self._pairs = np.nonzero(np.triu(outer(np.sign(per_sd)), 1))
        self._slopes = slopes[self._pairs].clip(min=1e-3)
        self._reach, self._signs = np.ones(len(matrix)), np.ones((len(matrix), self._k))
        self._errors = np.zeros((len(matrix), self._k, self._k))

    def run(self) -> Parameters:
        """Return the map of every batch, or refuse if any has none."""
        tolerance = tolerance_for(self._target.mean, sd_of(self._target))
        start = np.concatenate([np.zeros(2 * self._k), self._latent.target.cov[self._pairs]])
        point, solved = np.tile(start, (len(self._reach), 1)), np.zeros(len(self._reach), bool)
        for reach, signs in self._attempts():
            point[~solved], self._reach[~solved], self._signs[~solved] = start, reach, signs
            point, exact = newton.solve(self._evaluate, point, tolerance, solved)
            distortion = self._distortion(point)
            solved = exact & (distortion.max(axis=1) <= MOST_DISTORTION)
            if solved.all():
                return self._parameters(point)
        batch = int(solved.argmin())
        if exact[batch]:
            raise self._too_distorted(distortion[batch])
        raise self._unsolved(self._errors[batch])

    def _attempts(self) -> Iterator[tuple[float, Array]]:
        """Yield where the warps stop growing, and the signs of the whitened raw columns.

        A small sample may have no solution by bad luck. Its mirror images are draws of the same
        distribution, and keep a point set's balance.
        """
        reaches = -special.ndtri(np.minimum(np.divide(_TAIL_VALUES, self._n), special.ndtr(-1)))
        steepest = self._tables.leverage(np.outer(reaches, [-1, 1])[:, None]).max(axis=(1, 2))
        for reach in reaches[np.diff(steepest, prepend=np.inf) < 0]:
            yield reach, np.ones(self._k)
        if self._latent.target.rank == self._k:
            for mirror in range(1, min(_MIRRORS + 1, 2 << (self._k - 1).bit_length())):
                flips = np.bitwise_count(mirror & (2 * np.arange(self._k) + 1))
                yield reaches[0], (-1.0) ** flips

    def _parameters(self, point: Array) -> Parameters:
        k, (i, j) = self._k, self._pairs
        latent = np.tile(np.eye(k), (len(point), 1, 1))
        latent[:, i, j] = latent[:, j, i] = point[:, 2 * k :]
        root = self._signs[..., None] * self._root(latent)
        return {
            "matrix": self._matrix @ root,
            "offset": (self._offset @ root)[:, 0],
            "warp": point[:, : 2 * k].reshape(-1, k, 2).copy(),
            "reach": self._reach.copy(),
        }

    def _root(self, latent: Array) -> Array:
        """Return roots of the matrices' semidefinite parts: symmetric, or else triangular."""
        values, vectors = np.linalg.eigh(latent)
        root: Array = (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ vectors.mT
        if self._latent.method not in TRIANGULAR or self._latent.target.rank < self._k:
            return root
        upper = np.linalg.qr(root).R
        return np.asarray(upper * np.sign(diagonal(upper))[..., None])

    def _evaluate(self, point: Array) -> newton.Trial:
        """Run one pass. Residuals are each column's mean and log sd, then each correlation."""
        k, (i, j) = self._k, self._pairs
        measured = self._measure(self._parameters(point)).mean
        mean, derivatives, products = np.split(measured, [k, 5 * k], axis=1)
        with np.errstate(all="ignore"):  # A step that goes astray gives NaN, and is taken back.
            scatter = products.reshape(-1, k, k) - outer(mean)
            cov = scatter * self._unbiasing
            self._errors = np.abs(cov - self._corr) + np.abs(mean[..., None]) * np.eye(k)
            sd = np.sqrt(np.where(self._varies, diagonal(cov), 1.0))
            own = np.stack([mean, np.log(sd)], axis=-1).reshape(len(point), -1)
            between = cov[:, i, j] / (sd[:, i] * sd[:, j]) - self._corr[i, j]
            jacobian = derivatives.reshape(-1, k, 2, 2).copy()
            jacobian[..., 1, :] -= mean[..., None] * jacobian[..., 0, :]
            jacobian[..., 1, :] /= diagonal(scatter)[..., None]
            correction = partial(self._correction, _inverse(jacobian))
        return newton.Trial(np.hstack([own, between]), self._errors.max(axis=(1, 2)), correction)

    def _correction(self, inverse: Array, residual: Array) -> Array:
        """Use the sample's own Jacobian for the warps, since a heavy tail's is far from usual."""
        own, between = np.split(residual, [2 * self._k], axis=1)
        warps = (inverse @ own.reshape(-1, self._k, 2, 1)).reshape(own.shape)
        return np.hstack([warps, between / self._slopes])

    def _distortion(self, point: Array) -> Array:
        """Return how far each warp moves its distribution's CDF, times the root of n."""
        z, reach = np.linspace(-4, 4, 17), self._reach[:, None, None]
        leverage = self._tables.leverage(z.clip(-reach, reach))
        shift, stretch = np.split(point[:, : 2 * self._k].reshape(-1, self._k, 2), 2, axis=-1)
        moved = z + leverage * (shift + stretch * z * leverage)
        return np.asarray(np.abs(special.ndtr(moved) - special.ndtr(z)).max(axis=-1) * self._n**0.5)

    def _too_distorted(self, distortion: Array) -> InputError:
        return InputError(
            f"With {self._n:,} rows, exact moments would distort the distribution of "
            f"{self._target.names[distortion.argmax()]!r} further than chance does, as "
            "happens with a very heavy tail or a very steep density. Use a larger n, a milder "
            "distribution, or exact=False (--no-exact)."
        )

    def _unsolved(self, errors: Array) -> InputError:
        names = self._target.names
        i, j = divmod(int(np.nan_to_num(errors).argmax()), self._k)
        worst = f"{names[i]!r}" if i == j else f"the correlation of {names[i]!r} and {names[j]!r}"
        least = max(np.linalg.eigvalsh(self._latent.target.cov)[0], 0.0)
        edge = (
            " The correlations are at the edge of what these marginals allow (the latent matrix "
            f"has an eigenvalue of {least:.2g}), so weaker ones would help too."
        )
        return InputError(
            f"The fit to the marginals did not converge with {self._n:,} rows: its error was "
            f"largest for {worst}. Use a larger n, or exact=False (--no-exact)."
            + (edge if least < min(0.1, 3 / self._n**0.5) else "")
        )


def _inverse(matrices: Array) -> Array:
    """Invert 2 x 2 matrices, with zeros for any that has no inverse."""
    (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
    inverse = np.moveaxis(np.array([[d, -b], [-c, a]]) / (a * d - b * c), (0, 1), (-2, -1))
    return np.where(np.isfinite(inverse), inverse, 0.0)
