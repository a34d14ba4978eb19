"""The continuous columns of a factor copula, each bent until it has its mean and sd."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from rvdask.core import newton
from rvdask.core.arrays import Array, Indices, Mask, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import tolerance_for
from rvdask.core.layout import Block, Layout
from rvdask.core.transform import Measure, Parameters
from rvdask.kinds.factors.copula.sums import ColumnSums, weights_of
from rvdask.kinds.factors.copula.target import FactorCopulaTarget
from rvdask.univariate.bends import bend_shapes, bends_at, distortion_of
from rvdask.univariate.families import FAMILIES
from rvdask.univariate.families.marginal import bounds_of
from rvdask.univariate.quantile_kernel import interpolated
from rvdask.univariate.quantile_table import Tables, is_continuous

_KNOTS = 33
#: A fit may move a CDF as far as chance does in one plain sample of this many.
_RARITY = 100


@dataclass(frozen=True, eq=False)
class ContinuousColumns:
    """The parameter ``bend`` holds how far each latent column moves at each knot."""

    places: Indices
    names: tuple[str, ...]
    tables: Tables
    layout: Layout
    ddof: int

    @classmethod
    def of(cls, target: FactorCopulaTarget, layout: Layout, ddof: int) -> ContinuousColumns | None:
        places = [j for j, marginal in enumerate(target.marginals) if not marginal.form.discrete]
        if not places:
            return None
        names, marginals = [target.names[j] for j in places], [target.marginals[j] for j in places]
        for marginal, name in dict(zip(marginals, names, strict=True)).items():
            is_known = marginal.description["distribution"] in FAMILIES
            if not (is_known or is_continuous(marginal.form)):
                raise InputError(
                    f"The marginal of {name!r} has gaps in its support, which a factor model's "
                    "tables cannot hold. Use a discrete distribution, or one without gaps."
                )
        tables = Tables.of(marginals, bounds_of(marginals, layout.dtype))
        return cls(np.array(places), tuple(names), tables, layout, ddof)

    def fit(self, measure: Measure[ColumnSums]) -> Parameters:
        k, (mean, per_sd) = len(self.places), self.tables.places[:, 4:].T
        shapes = bend_shapes(self.tables, self.layout.n, _KNOTS)

        def sums_at(point: Array, columns: Indices) -> ColumnSums:
            bend, slopes = bends_at(shapes[columns], point[:, columns])
            return measure({"bend": bend, "slopes": slopes, "columns": columns[None].astype(float)})

        first = sums_at(np.zeros((1, k, 2)), np.arange(k))
        batches = len(first.sums)
        means, tried = first.means.reshape(batches, 6, k), np.zeros((batches, k, 2))
        is_constant = np.tile(per_sd == 0, batches)

        def evaluate(unknowns: Array) -> newton.Trial:
            """Measure only the columns that have moved. Most are solved in a few passes."""
            point = unknowns.reshape(batches, k, 2)
            with np.errstate(all="ignore"):  # A step that goes astray gives NaN, and is taken back.
                if len(moved := np.flatnonzero((point != tried).any(axis=(0, 2)))):
                    means[..., moved] = sums_at(point, moved).means.reshape(batches, 6, -1)
                    tried[...] = point
                return _trial(means, first.unbiasing(self.ddof), is_constant)

        tolerance = tolerance_for(mean, reciprocal(per_sd))
        point, solved = newton.solve(evaluate, np.zeros((batches * k, 2)), tolerance, is_constant)
        if not solved.all():
            raise self._refusal(int(solved.argmin()) % k)
        bend = bends_at(shapes, point.reshape(batches, k, 2))[0]
        worst = distortion_of(bend).max(axis=0)
        # Kolmogorov's law gives the distance that chance reaches in any of so many columns.
        columns = k * (self.layout.batches or 1)
        if worst.max() ** 2 > math.log(2 * _RARITY * columns) / (2 * self.layout.n):
            raise self._refusal(int(worst.argmax()))
        return {"bend": bend}

    def summarise(self, parameters: Parameters, latent: Block) -> ColumnSums:
        """Sum the standardised values and their squares, and what their derivatives need."""
        some, tables = parameters["columns"][0].astype(np.intp), self.tables
        tables = replace(tables, spans=tables.spans[some], places=tables.places[some])
        x = latent.values.take(self.places[some], axis=-1)
        first, second = (_at(parameters["slopes"][..., i], x) for i in range(2))
        x += _at(parameters["bend"], x)
        tables.transform(x, slopes := np.empty(x.shape))
        x -= tables.places[:, 4]
        x *= tables.places[:, 5]
        first *= slopes
        second *= slopes
        terms = [x, x * x, first, second, x * first, x * second]
        return ColumnSums.of(weights_of(x, latent.weights), terms)

    def read(self, parameters: Parameters, values: Array) -> None:
        """Turn these columns of a block from normal scores into their values."""
        is_all = len(self.places) == values.shape[-1]
        own = values if is_all else values.take(self.places, axis=-1)
        if "bend" in parameters:
            own += _at(parameters["bend"], own)
        self.tables.transform(own)
        if not is_all:
            values[..., self.places] = own

    def _refusal(self, column: int) -> InputError:
        return InputError(
            f"With {self.layout.n:,} rows, {self.names[column]!r} cannot have its exact mean and "
            "sd without being distorted further than chance does, as happens with a very heavy "
            "tail. Use a larger n, or exact=False (--no-exact)."
        )


def _at(tables: Array, z: Array) -> Array:
    """Read each column's table at its normal scores. One batch's tables may serve them all."""
    rows = z.reshape(len(tables), -1, z.shape[-1])
    return np.asarray(interpolated(np.require(tables, None, ("C", "W")), rows).reshape(z.shape))


def _trial(means: Array, unbiasing: Array, is_constant: Mask) -> newton.Trial:
    """Return how far each column is from its mean and sd, by the means of `summarise`."""
    mean, squares, *slopes = means.swapaxes(0, 1)
    scatter = squares - mean**2
    misses = np.dstack([mean, np.log(scatter * unbiasing) / 2]).reshape(-1, 2)
    misses[is_constant] = 0.0
    # The derivatives of the mean and of the logarithm of the sd, in the two unknowns.
    a, b = slopes[:2]
    c, d = (slopes[2] - mean * a) / scatter, (slopes[3] - mean * b) / scatter
    inverse = np.nan_to_num(np.array([[d, -b], [-c, a]]) / (a * d - b * c), posinf=0, neginf=0)
    error, inverse = np.abs(misses * [1, 2]).max(axis=1), inverse.reshape(2, 2, -1)
    return newton.Trial(misses, error, lambda miss: np.einsum("ijs,sj->si", inverse, miss))
