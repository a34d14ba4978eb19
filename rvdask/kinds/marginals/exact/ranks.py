"""Exact rank correlations, with each column's mean and sd.

The latent correlations are tuned until the sample's own Spearman correlations meet the target. Each
latent column is then bent, as `rvdask.univariate.bends` describes, until its values have their mean
and sd. Where no bend will do, as when a few rows must part with their close neighbours, the
column's values are moved one by one, and put back in their order.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from rvdask.copula.least_move import LeastMove
from rvdask.core import newton
from rvdask.core.arrays import Array, Mask, diagonal, outer, reciprocal, restricted
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, sums_about
from rvdask.core.target import make_target
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.marginals.exact import MOST_DISTORTION, ExactCopula, inverse_of_2x2
from rvdask.univariate.bends import bend_shapes, bends_at, distortion_of
from rvdask.univariate.quantile_kernel import REACH, interpolated, tallied

#: The knots of a column's measured CDF.
_CDF_KNOTS = np.linspace(-REACH, REACH, 2049)
#: How many knots its bend has.
_BEND_KNOTS = 65
#: A batch of several blocks takes a step this small without a pass to confirm it.
_LAST_STEP = 5e-5
_MOST_PASSES, _PATIENCE = 40, 5


@dataclass(frozen=True, eq=False)
class ExactRanks(ExactCopula):
    """Its parameter ``bend`` holds how far each latent column moves at each knot.

    ``corr_slopes`` holds the population's derivative of each rank correlation in its latent one.
    """

    spearman: Array
    corr_slopes: Array

    def _fit(self, start: Parameters, measure: Measure[Any]) -> Parameters:
        ranked, shares = self._fit_ranks(start, measure)
        bend, solved = self._fit_bend(ranked, shares, measure)
        distortion = np.where(solved, distortion_of(bend), 0.0)
        stuck = ~solved | (distortion * self.n**0.5 > MOST_DISTORTION)
        # Values can change places only among rows that are in one block and of equal weight.
        if stuck.any() and not shares.size:
            whole: MomentSummary = measure(ranked | {"rows": np.ones(1)})
            if (whole.weight == self.n).all():
                z = (whole.mean * self.n).reshape(len(bend), self.n, -1)
                moves, mended = self._single_moves(z, stuck)
                bend[mended], distortion[mended], solved = 0.0, 0.0, solved | mended
                ranked |= {"moves": moves}
        if not solved.all():
            column = int(solved.all(axis=0).argmin())
            raise self._unsolved(column, column)
        self._refuse_distortion(distortion)
        return ranked | {"bend": bend}

    def _summarise(self, parameters: Parameters, latent: Block) -> MomentSummary:
        if "rows" in parameters:
            return self._long_mean([latent.values], latent)
        stage = self._bent_sums if "bend" in parameters else self._rank_sums
        return self._long_mean(stage(parameters, latent), latent)

    def _move(self, parameters: Parameters, latent: Block) -> None:
        latent.values[...] += interpolated(np.array(parameters["bend"]), latent.values)
        if "moves" in parameters:
            latent.values[...] += parameters["moves"]

    def _single_moves(self, z: Array, stuck: Mask) -> tuple[Array, Mask]:
        """Return the `LeastMove` of each stuck column of each batch, and which have one."""
        moves, solved = np.zeros(z.shape), np.zeros(stuck.shape, bool)
        for j in np.flatnonzero(stuck.any(axis=0)).tolist():
            batches, tables = stuck[:, j], self.tables
            own = replace(tables, spans=tables.spans[[j]], places=tables.places[[j]])
            target = make_target(self.target.mean[[j]], restricted(self.target.cov, [j]))
            fit = LeastMove(own, target, np.eye(1), self.n, self.latent.ddof)
            before = z[batches, :, j]
            after, solved[batches, j] = fit.of_rows(
                before[..., None], self._tolerance, MOST_DISTORTION / self.n**0.5
            )
            ranks = before.argsort(axis=1).argsort(axis=1)
            moves[batches, :, j] = np.take_along_axis(np.sort(after[..., 0]), ranks, 1) - before
        return moves * solved[:, None], solved

    def _fit_ranks(self, start: Parameters, measure: Measure[Any]) -> tuple[Parameters, Array]:
        """Return the matrix and offset that came nearest, and any shares that `_rank_sums` gave."""
        batches, k = start["offset"].shape
        asked = outer(np.sign(self._per_sd)) * (1 - np.eye(k))
        asked[: self.fixed_count, : self.fixed_count] = 0.0

        def mapped(latent: Array) -> Parameters:
            root = self._root(latent)
            return self._with_latent(start, root / np.linalg.norm(root, axis=1, keepdims=True))

        latent = np.tile(self.latent.target.cov, (batches, 1, 1))
        best, least, idle = latent.copy(), np.full(batches, np.inf), np.zeros(batches)
        going = np.ones(batches, bool)
        cdf: Parameters = {}
        for _ in range(_MOST_PASSES):
            mean, products, shares = np.split(measure(mapped(latent) | cdf).mean, [k, k + k * k], 1)
            scatter, shares = (
                products.reshape(-1, k, k) - outer(mean),
                shares.reshape(batches, k, -1),
            )
            corr = scatter * outer(reciprocal(np.sqrt(diagonal(scatter).clip(min=0))))
            lacking = (self.spearman - corr) * asked
            ahead = latent + lacking / self.corr_slopes.clip(min=0.05) / (1 + idle[:, None, None])
            if cdf or not shares.size:
                error = np.abs(lacking).max(axis=(1, 2))
                better = going & (error < least)
                best[better], least[better] = latent[better], error[better]
                idle = np.where(better, 0, idle + 1)
                # One swap of two neighbours' ranks changes a correlation by about 4 / n**2.
                done = going & (error <= (_LAST_STEP if cdf else 4 / self.n**2))
                best[done] = (ahead if cdf else latent)[done]
                going &= ~done & (idle < _PATIENCE)
                if not going.any():
                    break
            if shares.size:
                cdf = {"cdf": shares.cumsum(axis=-1) - shares / 2}
            latent = np.where(going[:, None, None], ahead, latent)
        return mapped(best), shares

    def _rank_sums(self, parameters: Parameters, latent: Block) -> list[Array]:
        """Return the sums of the ranks and their products, and the weight near each knot.

        A block that is a whole batch is ranked. Other blocks are read through the last pass's CDF.
        """
        z, weights = latent.values, _weights(latent)
        if self.fixed is not None:
            own = slice(self.fixed_count)
            z[..., own] = (self.fixed - self.target.mean[own]) * self._per_sd[own]
        if z.shape[1] == self.n:
            ranks, shares = _mid_ranks(z, weights), np.empty((len(z), 0))
        else:
            normal = np.broadcast_to(
                special.ndtr(_CDF_KNOTS), (len(z), z.shape[2], len(_CDF_KNOTS))
            )
            ranks = interpolated(np.array(parameters.get("cdf", normal), order="C"), z)
            shares = tallied(weights, z, len(_CDF_KNOTS))
        return [*sums_about(ranks, np.full(z.shape[2], 0.5), latent.weights), shares]

    def _fit_bend(
        self, ranked: Parameters, shares: Array, measure: Measure[Any]
    ) -> tuple[Array, Mask]:
        """Return the bends that give the columns their means and sds, and which of them do.

        A batch of several blocks takes its Jacobian, and a start, from the shares at the knots.
        """
        batches, k = ranked["offset"].shape
        shapes = bend_shapes(self.tables, self.n, _BEND_KNOTS)
        is_settled = np.tile((self._per_sd == 0) | (np.arange(k) < self.fixed_count), batches)
        knots = (
            np.ascontiguousarray(np.broadcast_to(_CDF_KNOTS[:, None], shares.mT.shape))
            if shares.size
            else shares
        )

        def evaluate(point: Array, takes_pass: bool = True) -> newton.Trial:
            bend, derivatives = bends_at(shapes, point.reshape(batches, k, 2))
            unbiasing = np.ones((batches, 1))
            if shares.size:
                mean, squares, by_knot = self._sums_and_slopes(bend, knots, shares.mT)
            if takes_pass:
                summary: MomentSummary = measure(ranked | {"bend": bend})
                mean, squares, own = np.split(summary.mean, [k, 2 * k], axis=1)
                by_knot = own.reshape(batches, k, 2, -1) if own.size else by_knot
                unbiasing = (summary.weight / summary.divisor)[:, None]
            jacobian = by_knot @ derivatives
            with np.errstate(all="ignore"):  # A step that goes astray gives NaN, and is taken back.
                scatter = squares - mean**2
                residual = np.dstack([mean, np.log(scatter * unbiasing) / 2]).reshape(-1, 2)
                jacobian[:, :, 1] -= mean[..., None] * jacobian[:, :, 0]
                jacobian[:, :, 1] /= scatter[..., None]
                inverse = inverse_of_2x2(jacobian.reshape(-1, 2, 2))
            residual[is_settled] = 0.0
            error = np.abs(residual * [1, 2]).max(axis=1)
            return newton.Trial(residual, error, lambda miss: np.vecdot(inverse, miss[:, None]))

        point = np.zeros((batches * k, 2))
        if shares.size:
            point = newton.solve(partial(evaluate, takes_pass=False), point, 1e-6, is_settled)[0]
        point, solved = newton.solve(evaluate, point, self._tolerance, is_settled)
        return bends_at(shapes, point.reshape(batches, k, 2))[0], solved.reshape(batches, k)

    def _bent_sums(self, parameters: Parameters, latent: Block) -> list[Array]:
        """Return what `_sums_and_slopes` does, but no slopes for a part of a batch."""
        if latent.values.shape[1] == self.n:
            return list(self._sums_and_slopes(parameters["bend"], latent.values, _weights(latent)))
        self._move(parameters, latent)
        sums, products = sums_about(self._read(latent.values), self.target.mean, latent.weights)
        return [sums * self._per_sd, diagonal(products) * self._per_sd**2]

    def _sums_and_slopes(self, bend: Array, z: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Return the sums of the standardised values and of their squares, under a bend.

        Then come the derivatives of the first and of half the second in each knot's move.
        """
        x, slopes = z + interpolated(bend.copy(), z), np.empty(z.shape)
        self.tables.transform(x, slopes)
        x = (x - self.target.mean) * self._per_sd
        slopes *= weights
        by_knot = [tallied(amounts, z, _BEND_KNOTS) for amounts in (slopes, slopes * x)]
        weighted = np.ascontiguousarray((x * weights).mT)  # NumPy then sums it pairwise.
        return weighted.sum(axis=2), np.vecdot(weighted, x.mT), np.stack(by_knot, axis=2)


def _weights(block: Block) -> Array:
    """Return a weight for each value of a block."""
    weights = np.ones(block.values.shape)
    return weights if block.weights is None else weights * block.weights[..., None]


def _mid_ranks(values: Array, weights: Array) -> Array:
    """Return the share of its column's weight below each value, with half of that which ties."""
    order = values.argsort(axis=1)
    rising, weights = (np.take_along_axis(a, order, axis=1) for a in (values, weights))
    reached = weights.cumsum(axis=1)
    is_first = np.diff(rising, axis=1, prepend=-np.inf) > 0
    below = np.maximum.accumulate(np.where(is_first, reached - weights, 0.0), axis=1)
    ends = np.where(np.roll(is_first, -1, axis=1), reached, np.inf)
    up_to = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, order, (below + up_to) / (2 * reached[:, -1:]), axis=1)
    return ranks
