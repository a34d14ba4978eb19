"""Maps that leave some columns bit for bit as they are, and move the others onto the target.

The target fixes the regression of the moving columns on the kept ones, and the covariance of
their residuals. So only the sample's own residuals are free to be turned and stretched, and they
are, by the map that moves the points least.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import EPS, Array, outer, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import BASE_TOLERANCE, tolerance_for
from rvdask.core.kernels import affine
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.spectrum import sample_spectrum
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.normal.affine import Rescale

#: The least sd, in the variables' own, of a direction that can affect a correlation's error.
_FAINTEST = BASE_TOLERANCE / 100


@dataclass(frozen=True, eq=False, kw_only=True)
class RescaleOthers(Rescale):
    """Shifts and stretches every column but the ``kept`` ones."""

    kept: list[int]

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        super().apply(parameters, raw, out)
        out[..., self.kept] = raw.values[..., self.kept]


@dataclass(frozen=True, eq=False)
class MoveOthers(Transform[MomentSummary]):
    """``y = (x - centre) @ whitener @ matrix + offset``, in all columns but the ``kept`` ones.

    As in `Affine`, the second stage is fitted to the very bits that the first gives.
    """

    target: Target
    kept: list[int]
    ddof: int = 1
    exact: bool = True

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        moments, kept = measure({}), self.kept
        raw = sample_spectrum(moments.cov[0])
        faint = np.linalg.qr(raw.vectors, mode="complete")[0][:, raw.rank :]
        axes = np.hstack([raw.vectors / np.sqrt(raw.values), faint])
        whitener = np.ascontiguousarray(reciprocal(raw.sd)[:, None] * axes)
        first = {"centre": moments.mean, "whitener": whitener[None]}
        second, k = measure(first), len(axes)
        mean, cov, with_kept = second.mean[0, :k], second.cov[0, :k, :k], second.cov[0, :k, k:]
        refiner = _refiner(cov, raw.rank)
        root = refiner.T @ cov[:, : raw.rank] @ raw.root()
        root[:, kept] = refiner.T @ with_kept
        sizes = np.linalg.svd((root * reciprocal(raw.sd))[:, kept], compute_uv=False)
        matrix = refiner @ nearest_root(root, self.target.cov, kept, sum(sizes > 10 * _FAINTEST))

        reached = matrix.T @ cov @ matrix
        reached[:, kept] = matrix.T @ with_kept
        self._check(reached)
        return first | {"matrix": matrix[None], "offset": (self.target.mean - mean @ matrix)[None]}

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        """Return the moments of the raw rows, or of the first stage's beside the kept columns."""
        if not parameters:
            return summarise(raw.values, self.ddof, raw.weights)
        centred = raw.values - parameters["centre"][:, None]
        rows = np.dstack([centred @ parameters["whitener"], centred[..., self.kept]])
        return summarise(np.ascontiguousarray(rows), self.ddof, raw.weights)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        white = (raw.values - parameters["centre"][:, None]) @ parameters["whitener"]
        affine(white, parameters["matrix"], parameters["offset"], out)
        out[..., self.kept] = raw.values[..., self.kept]

    def as_affine(self, parameters: Parameters) -> tuple[Array, Array]:
        matrix = parameters["whitener"][0] @ parameters["matrix"][0]
        offset = parameters["offset"][0] - parameters["centre"][0] @ matrix
        matrix[:, self.kept], offset[self.kept] = np.eye(len(matrix))[:, self.kept], 0.0
        return matrix, offset

    def _check(self, reached: Array) -> None:
        """Refuse a map that would miss the target, since a lazy result is never measured."""
        sd = sd_of(self.target)
        errors = np.abs(reached - self.target.cov) * outer(reciprocal(sd))
        error = np.delete(errors, self.kept, 0).max()
        tolerance = tolerance_for(self.target.mean, sd)
        if not error <= tolerance / 2:
            raise InputError(
                f"The sample's error would be {error:.1e}, too near its tolerance of "
                f"{tolerance:.1e}, because the columns that stay are all but collinear, or the "
                "target is at the edge of what they allow. Leave some out of columns, or ask for "
                "weaker correlations."
            )


def _refiner(cov: Array, rank: int) -> Array:
    """Return the matrix that whitens the first stage, whose columns after ``rank`` are faint.

    A column that copies another to six decimals differs from it by too little for a covariance
    to show. But it is not rounding, and if both stay, the moving columns must allow for it.
    """
    values, vectors = np.linalg.eigh(cov[:rank, :rank])
    clear = (vectors / np.sqrt(values.clip(min=EPS))) @ vectors.T
    shared = clear @ cov[:rank, rank:]
    values, vectors = np.linalg.eigh(cov[rank:, rank:] - shared.T @ shared)
    faint = vectors[:, values > _FAINTEST**2] / np.sqrt(values[values > _FAINTEST**2])
    return np.block([[clear, -clear @ shared @ faint], [np.zeros((len(faint), rank)), faint]])


def nearest_root(root: Array, cov: Array, kept: list[int], kept_rank: int) -> Array:
    """Return the root of ``cov`` that has the ``kept`` columns of ``root``, and is nearest it."""
    moved, sd = sorted(set(range(len(cov))) - set(kept)), np.sqrt(np.diag(cov))
    scaled, corr = root * reciprocal(sd), cov * outer(reciprocal(sd))
    axes, sizes, turn = np.linalg.svd(scaled[:, kept])
    spanned, free = axes[:, :kept_rank], axes[:, kept_rank:]
    explained = turn[:kept_rank] @ corr[np.ix_(kept, moved)] / sizes[:kept_rank, None]
    values, vectors = np.linalg.eigh(corr[np.ix_(moved, moved)] - explained.T @ explained)
    residual = (vectors * np.sqrt(values.clip(min=0))).T[::-1][: free.shape[1]]
    left, _, right = np.linalg.svd(free.T @ scaled[:, moved] @ residual.T, full_matrices=False)
    result = root.copy()
    result[:, moved] = (spanned @ explained + free @ left @ right @ residual) * sd[moved]
    return result
