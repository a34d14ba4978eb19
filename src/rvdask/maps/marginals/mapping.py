"""The map from raw rows to a sample that has given marginals and exactly the target's moments.

Raw rows are mapped affinely to latent normal values, those are nudged, and each column is read
through its law's table. Values therefore lie in their supports whatever the fit does. It tunes
the latent correlations, and two numbers for each column, until the *output* meets the target.

A plain shift and stretch of a latent column would do for those two. But a heavy tail's sample
variance is off because of its few largest values, and to mend that by moving all the others
spoils the law: a lognormal with sigma = 1 would often fail a KS test, at any size. So the nudge
grows with the steepness of the map. For a normal or a uniform law it *is* a shift and stretch.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from rvdask.core.arrays import Array, diagonal, outer, reciprocal
from rvdask.core.errors import InputError, warn
from rvdask.core.promise import tolerance_for
from rvdask.core.summary import Moments, of_means
from rvdask.core.sums import affine, centred_sums
from rvdask.core.target import Target, make_target
from rvdask.maps.affine import Affine
from rvdask.maps.base import Map, Measure, Parameters
from rvdask.maps.marginals import newton
from rvdask.maps.marginals.copula import Copula
from rvdask.maps.marginals.law import Law
from rvdask.maps.marginals.tables import REACH, Tables, is_continuous

#: The nudge stops growing where so many values are expected to lie further out. The fewer they
#: are, the less the law is bent, but the harder the fit: each is tried where the last one failed.
_TAIL_VALUES = (2.0, 20.0, np.inf)
#: How far the fit may move a law's CDF, times the root of n, before it warns, and at all.
#: Chance alone moves a sample's by 0.8 as a rule, and by 1.95 once in a thousand times.
_NOTABLE_BENDING, _MOST_BENDING = 2.0, 4.0


def map_of(copula: Copula, target: Target, method: str, ddof: int, exact: bool, dtype: str) -> Map:
    """Return the map that gives raw N(0, I) rows a copula's law, and if ``exact`` its target."""
    if copula.is_normal:
        return Affine(target, method, ddof, exact)
    latent = Affine(make_target(np.zeros(len(copula.laws)), copula.latent), method, ddof, exact)
    direct = {j: law for j, law in enumerate(copula.laws) if not is_continuous(law.shape)}
    for j in direct if exact else ():
        raise InputError(
            f"The marginal of {copula.names[j]!r} is discrete or has gaps in its support, so its "
            "values cannot be tuned to exact moments. Use a continuous law, or exact=False "
            "(--no-exact)."
        )
    tabled = [None if j in direct else law for j, law in enumerate(copula.laws)]
    tables = Tables.of(tabled, copula.bounds(dtype))
    if not exact:
        return Plain(latent, tables, direct)
    return Tuned(latent, tables, target, copula.link.slopes(copula.latent))


@dataclass(frozen=True, eq=False)
class Plain(Map):
    """A Gaussian copula with no correction. The ``direct`` laws, which no table fits, ask SciPy."""

    latent: Affine
    tables: Tables
    direct: dict[int, Law]
    exact: bool = False

    def fit(self, measure: Measure) -> Parameters:
        return self.latent.fit(measure)

    def summarise(self, parameters: Parameters, raw: Array, weights: Array | None) -> Moments:
        return self.latent.summarise(parameters, raw, weights)

    def apply(self, parameters: Parameters, raw: Array, out: Array) -> None:
        self.latent.apply(parameters, raw, out)
        normal = {j: out[..., j].clip(-REACH, REACH) for j in self.direct}
        self.tables.transform(out, np.zeros(2), np.zeros(1))
        for j, law in self.direct.items():
            values = law.loc + law.scale * law.shape.at_normal(normal[j])
            out[..., j] = values.clip(*self.tables.bounds[:, j])


@dataclass(frozen=True, eq=False)
class Tuned(Map):
    """A Gaussian copula, tuned until the sample's own moments are the target's.

    ``slopes`` holds the population's derivative of each correlation in its latent one.
    """

    latent: Affine
    tables: Tables
    target: Target
    slopes: Array
    exact: bool = True

    def fit(self, measure: Measure) -> Parameters:
        search = _Search(self, measure)
        tolerance = tolerance_for(self.target, "float64")
        point, solved = search.start, np.zeros(len(search.start), bool)
        for reach in self._reaches(search.n):
            search.reach = np.where(solved, search.reach, reach)
            start = np.where(solved[:, None], point, search.start)
            point, solved = newton.solve(search.evaluate, start, tolerance, solved)
            if solved.all():
                parameters = search.parameters(point)
                self._check_bending(parameters, search.n)
                return parameters
        raise search.failure()

    def summarise(self, parameters: Parameters, raw: Array, weights: Array | None) -> Moments:
        """Under a trial, return as one long mean the standardised moments and their derivatives."""
        if "warp" not in parameters:
            return self.latent.summarise(parameters, raw, weights)
        values = np.empty(raw.shape)
        derivatives = self._transform(parameters, raw, values)
        sums, products = centred_sums(values, self.target.mean)
        per_sd = reciprocal(np.sqrt(np.diag(self.target.cov)))
        parts = sums * per_sd, derivatives, products * outer(per_sd)
        count = raw.shape[-2]
        return of_means(count, np.hstack([part.reshape(len(raw), -1) for part in parts]) / count)

    def apply(self, parameters: Parameters, raw: Array, out: Array) -> None:
        self._transform(parameters, raw, out)

    def _transform(self, parameters: Parameters, raw: Array, out: Array) -> Array:
        affine(raw, parameters["matrix"], parameters["offset"], out)
        return self.tables.transform(out, parameters["warp"], parameters["reach"])

    def _reaches(self, n: int) -> list[float]:
        """Return where the nudges may stop growing, less those that would repeat a fit."""
        reaches = -special.ndtri(np.minimum(np.divide(_TAIL_VALUES, n), special.ndtr(-1)))
        steepest = self.tables.leverage(np.outer(reaches, [-1, 1])[:, None]).max(axis=(1, 2))
        return list(reaches[np.diff(steepest, prepend=np.inf) < 0])

    def _check_bending(self, parameters: Parameters, n: int) -> None:
        z = np.linspace(-4, 4, 17)
        reach = parameters["reach"][:, None, None]
        leverage = self.tables.leverage(z.clip(-reach, reach))
        shift, stretch = parameters["warp"][..., :1], parameters["warp"][..., 1:]
        moved = z + leverage * (shift + stretch * z * leverage)
        bending = np.abs(special.ndtr(moved) - special.ndtr(z)).max(axis=(0, 2))
        j = int(bending.argmax())
        message = (
            f"With {n:,} rows, exact moments bend the law of {self.target.names[j]!r} further "
            "than chance would, since its variance rests on values too rare to be drawn. Use a "
            "larger n, a law with a lighter tail, or exact=False (--no-exact)."
        )
        if bending[j] * np.sqrt(n) > _MOST_BENDING:
            raise InputError(message)
        if bending[j] * np.sqrt(n) > _NOTABLE_BENDING:
            warn(message)


class _Search:
    """One fit. A point holds each column's nudge, then the latent correlation of each pair."""

    def __init__(self, tuned: Tuned, measure: Measure) -> None:
        self._tuned, self._measure = tuned, measure
        raw = measure({})
        self.n = raw.count
        first = tuned.latent.fit(lambda trial: measure(trial) if trial else raw)
        self._matrix, self._offset = first["matrix"], first["offset"][:, None]
        if "whitener" in first:  # The passes to come remove the rounding of this product.
            self._matrix = first["whitener"] @ self._matrix
            self._offset = self._offset - first["centre"][:, None] @ self._matrix
        latent = tuned.latent.target.cov
        self._k = len(latent)
        self._unroot = np.linalg.pinv(self._root(latent), rcond=1e-6)
        per_sd = reciprocal(np.sqrt(np.diag(tuned.target.cov)))
        self._varies, self._corr = per_sd > 0, tuned.target.cov * outer(per_sd)
        self._pairs = np.nonzero(np.triu(outer(per_sd) > 0, 1))
        start = np.concatenate([np.zeros(2 * self._k), latent[self._pairs]])
        self.start = np.tile(start, (len(self._matrix), 1))
        self.reach = np.ones(len(self.start))
        self._gaps = np.zeros((1, self._k, self._k))

    def parameters(self, point: Array) -> Parameters:
        """Return the map that a point stands for."""
        k, (i, j) = self._k, self._pairs
        latent = np.tile(np.eye(k), (len(point), 1, 1))
        latent[:, i, j] = latent[:, j, i] = point[:, 2 * k :]
        change = self._unroot @ self._root(latent)
        return {
            "matrix": self._matrix @ change,
            "offset": (self._offset @ change)[:, 0],
            "warp": point[:, : 2 * k].reshape(-1, k, 2).copy(),
            "reach": self.reach,
        }

    def evaluate(self, point: Array) -> newton.Trial:
        """Run one pass. Residuals are each column's mean and log sd, then each correlation."""
        k, (i, j) = self._k, self._pairs
        measured = self._measure(self.parameters(point)).mean
        mean, derivatives, products = np.split(measured, [k, 5 * k], axis=1)
        with np.errstate(all="ignore"):  # A step that goes astray gives NaN, and is taken back.
            scatter = products.reshape(-1, k, k) - outer(mean)
            cov = scatter * (self.n / (self.n - self._tuned.latent.ddof))
            self._gaps = np.abs(cov - self._corr) + np.abs(mean[..., None]) * np.eye(k)
            sd = np.sqrt(np.where(self._varies, diagonal(cov), 1.0))
            own = np.stack([mean, np.log(sd)], axis=-1).reshape(len(point), -1)
            between = cov[:, i, j] / (sd[:, i] * sd[:, j]) - self._corr[i, j]
            jacobian = derivatives.reshape(-1, k, 2, 2).copy()
            jacobian[..., 1, :] -= mean[..., None] * jacobian[..., 0, :]
            jacobian[..., 1, :] /= diagonal(scatter)[..., None]
            correction = partial(self._correction, _inverse(jacobian))
        return newton.Trial(np.hstack([own, between]), self._gaps.max(axis=(1, 2)), correction)

    def failure(self) -> InputError:
        """Return the refusal of a fit that did not converge."""
        names = self._tuned.target.names
        _, i, j = np.unravel_index(np.nan_to_num(self._gaps).argmax(), self._gaps.shape)
        worst = f"{names[i]!r}" if i == j else f"the correlation of {names[i]!r} and {names[j]!r}"
        least = np.linalg.eigvalsh(self._tuned.latent.target.cov)[0]
        edge = (
            f" The correlations are at the edge of what these marginals allow (the latent matrix "
            f"has an eigenvalue of {max(least, 0):.2g}), so weaker ones would help too."
        )
        return InputError(
            f"The fit to the marginals did not converge with {self.n:,} rows: its error was "
            f"worst for {worst}. Use a larger n, or exact=False "
            f"(--no-exact).{edge if least < min(0.1, 3 / np.sqrt(self.n)) else ''}"
        )

    def _correction(self, inverse: Array, residual: Array) -> Array:
        own, between = np.split(residual, [2 * self._k], axis=1)
        nudges = (inverse @ own.reshape(-1, self._k, 2, 1)).reshape(own.shape)
        return np.hstack([nudges, between / self._tuned.slopes[self._pairs].clip(min=1e-3)])

    def _root(self, latent: Array) -> Array:
        """Return roots of the nearest semidefinite matrices: symmetric, or else triangular."""
        values, vectors = np.linalg.eigh(latent)
        root: Array = (vectors * np.sqrt(values.clip(min=0))[..., None, :]) @ vectors.mT
        if self._tuned.latent.method != "cholesky" or self._tuned.latent.target.rank < self._k:
            return root
        upper = np.linalg.qr(root).R
        return np.asarray(upper * np.sign(diagonal(upper))[..., None])


def _inverse(matrices: Array) -> Array:
    """Invert 2 x 2 matrices, with zeros for any that has no inverse."""
    (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
    inverse = np.moveaxis(np.array([[d, -b], [-c, a]]) / (a * d - b * c), (0, 1), (-2, -1))
    return np.where(np.isfinite(inverse), inverse, 0.0)
