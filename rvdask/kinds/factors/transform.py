"""The map of a factor model: exact factors, and residuals that are exactly uncorrelated with them.

The raw rows are the factors alone. Each is whitened by the earlier ones. Each residual is centred,
loses its regression on the factors, and is scaled to its standard deviation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import EPS, Array, Mask
from rvdask.core.axes import smooth_axes, unit_free_axes
from rvdask.core.blas import one_blas_thread
from rvdask.core.errors import InputError
from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.core.jit import kernel
from rvdask.core.kernels import check_stack
from rvdask.core.layout import Block
from rvdask.core.target import spectrum_of
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.factors.draws import Residuals
from rvdask.kinds.factors.far_rows import far_move, move_far_rows
from rvdask.kinds.factors.sums import STRIP, FactorSums, strips, with_constant
from rvdask.kinds.factors.target import FactorTarget, factors_of
from rvdask.kinds.normal.rotations import ROTATIONS, Whitened, rotation_for

#: The most pairs of a factor and a variable that one pass measures, since its merge tree holds
#: dozens of summaries. Further passes take the other variables, and draw only the factors again.
_PAIRS_IN_PASS = 2**19


@dataclass(frozen=True, eq=False)
class FactorMap(Transform[FactorSums]):
    """``y = factors @ matrix + residuals * scale + offset``.

    Attributes
    ----------
    exposures
        The loadings on uncorrelated factors of unit variance, shaped (m, k).
    is_short
        Whether the rows are so few that a residual can be all but a mixture of the factors. A
        first stage then takes out its ``regression``, and the fit is to what is left.
    far_scale
        For a t with heavy tails, the scale of the rows that `far_move` moves before all else.
    """

    mean: Array
    exposures: Array
    specific_sd: Array
    residuals: Residuals
    ddof: int = 1
    exact: bool = True
    is_short: bool = False
    far_scale: float | None = None

    def fit(self, measure: Measure[FactorSums]) -> Parameters:
        if not self.exact:
            given = {"matrix": self.exposures, "scale": self.specific_sd, "offset": self.mean}
            return {name: values[None] for name, values in given.items()}
        first: Parameters = {}
        second: Parameters = {}
        if self.far_scale:
            passes = self._passes(measure, {}), self._passes(measure, {"only_far": np.ones(1)})
            for (columns, every), (_, far) in zip(*passes, strict=True):
                self._place(first, columns, **far_move(every, far, self.ddof))
        if self.is_short:
            for columns, sums in self._passes(measure, dict(first)):
                self._place(first, columns, regression=_regression(sums))
        for columns, sums in self._passes(measure, first):
            self._place(second, columns, **self._fitted(columns, sums))
        return first | second

    def summarise(self, parameters: Parameters, raw: Block) -> FactorSums:
        columns = range(*parameters["columns"][0].astype(int))
        residuals = (self._residuals(parameters, raw, strip) for strip in strips(columns))
        weights = raw.weights
        if "only_far" in parameters:
            weights = self._is_far(raw).astype(np.float64)  # Rows with weights have no such stage.
        return FactorSums.of(raw.values, weights, residuals, len(columns))

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        check_stack(parameters["scale"], len(self.mean))
        check_stack(parameters["offset"], len(self.mean))
        for strip in strips(range(len(self.mean))):
            np.matmul(raw.values, parameters["matrix"][..., strip], out=out[..., strip])
            scale, offset = (parameters[name][:, strip].copy() for name in ("scale", "offset"))
            _add_specific(self._residuals(parameters, raw, strip), scale, offset, strip.start, out)

    def slopes(self, parameters: Parameters) -> Array:
        return np.asarray(parameters["matrix"][0])

    def _passes(
        self, measure: Measure[FactorSums], first: Parameters
    ) -> Iterator[tuple[slice, FactorSums]]:
        m, k = self.exposures.shape
        step = max(_PAIRS_IN_PASS // (m * STRIP), 1) * STRIP
        for start in range(0, k, step):
            stop = min(start + step, k)
            yield slice(start, stop), measure(first | {"columns": np.array([[start, stop]], float)})

    def _place(self, parameters: Parameters, columns: slice, **parts: Array) -> None:
        for name, part in parts.items():
            if name not in parameters:
                parameters[name] = np.empty((*part.shape[:-1], len(self.mean)))
            parameters[name][..., columns] = part

    def _residuals(self, parameters: Parameters, raw: Block, strip: slice) -> Array:
        residuals = self.residuals.draw(raw.span, strip)
        if "far_stretch" in parameters:
            move_far_rows(parameters, strip, raw.values, self._is_far(raw), residuals)
        if "regression" in parameters:
            residuals -= with_constant(raw.values) @ parameters["regression"][..., strip]
        return residuals

    def _is_far(self, raw: Block) -> Mask:
        assert self.far_scale is not None
        return self.residuals.scales(raw.span) > self.far_scale

    def _fitted(self, columns: slice, sums: FactorSums) -> Parameters:
        factor_cov, specific_sd = sums.factor_cov(self.ddof), self.specific_sd[columns]
        variances = np.asarray(np.linalg.eigvalsh(factor_cov), np.float64)
        _check_digits(variances[:, 0], variances[:, -1])
        whitener = np.linalg.inv(np.linalg.cholesky(factor_cov))
        slopes = whitener @ sums.covariances(self.ddof)
        left = sums.variances(self.ddof) - np.einsum("bij,bij->bj", slopes, slopes)
        varies = specific_sd > 0
        _check_digits(left[:, varies], (sums.squares / sums.divisor(self.ddof))[:, varies])
        scale = specific_sd / np.sqrt(np.where(varies, left, 1.0))
        matrix = whitener.mT @ (self.exposures[:, columns] - slopes * scale[:, None])
        shift = (sums.factor_mean[:, None] @ matrix)[:, 0] + sums.mean * scale
        return {"matrix": matrix, "scale": scale, "offset": self.mean[columns] - shift}


def factor_rows(mean: Array, exposures: Array, specific_sd: Array, raw: Array) -> Array:
    """Return the rows of some raw factors, each followed by its raw residuals."""
    factors, residuals = np.split(raw, [len(exposures)], axis=1)
    return np.asarray(factors @ exposures + residuals * specific_sd + mean)


@one_blas_thread()
def factor_root(target: FactorTarget, method: str, basis: str) -> Array:
    """Return the m x m root by which a method takes whitened raw columns to the factors."""
    spectrum, identity = spectrum_of(factors_of(target)), np.eye(len(target.factor_names))
    if not spectrum.rank:
        return 0 * identity
    rotate = ROTATIONS[rotation_for(method, False, basis)]
    root: Array = rotate(Whitened(identity, identity), spectrum) @ spectrum.root()
    if method != "pca":
        return root
    # The axes that matter are those of the variables, and not those of the factors themselves.
    explained = root @ (target.loadings.T @ target.loadings) @ root.T
    if basis == "fixed":
        return np.asarray(smooth_axes(explained, unit_free_axes(root)).T @ root)
    root = np.linalg.eigh(explained).eigenvectors[:, ::-1].T @ root
    largest = np.take_along_axis(root, np.abs(root).argmax(axis=1, keepdims=True), axis=1)
    return np.asarray(np.where(largest < 0, -root, root))


@one_blas_thread()
def along_axis(root: Array, axis: Array) -> Array:
    """Turn a root, so that its first raw column does what a unit vector of them did."""
    basis, length = np.linalg.qr(axis[:, None], mode="complete")
    return np.asarray(np.sign(length[0, 0]) * basis.T @ root, np.float64)


def _regression(sums: FactorSums) -> Array:
    """Return each residual's coefficients on 1 and the factors."""
    return np.asarray(np.linalg.solve(sums.factor_products, sums.products), np.float64)


def _check_digits(thinnest: Array, widest: Array) -> None:
    """Refuse variances that rounding swamps, since a lazy result is never measured."""
    if not np.all(thinnest * BASE_TOLERANCE / 2 > EPS * widest):
        raise InputError(
            "The raw factors or residuals are all but collinear, so the sample would miss its "
            "tolerance. Use more rows, scrambled points, or a larger df."
        )


@kernel
def _add_specific(residuals: Array, scales: Array, offsets: Array, start: int, out: Array) -> None:
    """Add the offset last, so that a large mean rounds a value only once."""
    batches, rows, width = residuals.shape
    for batch in range(batches):
        scale, offset = scales[batch % len(scales)], offsets[batch % len(offsets)]
        for row in range(rows):
            values, drawn = out[batch, row, start : start + width], residuals[batch, row]
            for j in range(width):
                values[j] = (values[j] + drawn[j] * scale[j]) + offset[j]
