"""Tyanev's correction: the affine map that gives a sample exactly the target's moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvdask.core.arrays import EPS, Array, diagonal, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import tolerance_for
from rvdask.core.kernels import affine
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.products import product
from rvdask.core.spectrum import (
    WIDE,
    Spectrum,
    sample_spectrum,
)
from rvdask.core.target import (
    Target,
    sd_of,
    spectrum_of,
    symmetric_root_of,
    triangular_root_of,
)
from rvdask.core.transform import Measure, Parameters, RowMap, Transform
from rvdask.kinds.normal.rotations import ROTATIONS, TRIANGULAR, Whitened, axis_first
from rvdask.kinds.normal.wide import WIDE_MAPS, errors_of, wide_map


def _times(vectors: Array, matrices: Array) -> Array:
    return (vectors[..., None, :] @ matrices)[..., 0, :]


@dataclass(frozen=True, eq=False)
class Affine(RowMap):
    """``y = x @ matrix + offset``, after ``(x - centre) @ whitener`` if the rows need it.

    The two stages are never multiplied together. The second is fitted to the very bits that
    the first gives, which is how it removes the first one's rounding errors.

    Attributes
    ----------
    small
        Whether the sample is so small that it is measured without waiting for a kernel.
    axis
        A unit vector along which the raw rows are finely spread. Nothing is mixed into their
        coordinate along it, and the map is otherwise near the inexact one of ``method``.
    """

    target: Target
    method: str
    ddof: int = 1
    exact: bool = True
    small: bool = False
    axis: Array | None = None

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        if not self.exact or self.target.rank == 0:
            return self._plain()
        moments = measure({})
        mean, cov = moments.mean, moments.cov
        if fitted := self._without_eigenpairs(mean, cov):
            return fitted
        raw = sample_spectrum(cov)
        self._check_rank(raw.values.shape[-1])
        whitener = reciprocal(raw.sd)[..., None] * raw.vectors / np.sqrt(raw.values)[..., None, :]
        if self._one_stage_suffices(mean, raw):
            direct = self._colorize(mean, whitener, Whitened(raw.root(), raw.vectors.mT))
            if self._expected_error(cov, direct) <= self._tolerance / 10:
                return direct
        first = {"centre": mean, "whitener": np.ascontiguousarray(whitener)}
        moments = measure(first)
        values, vectors = np.linalg.eigh(moments.cov)
        scale = np.sqrt(values.clip(min=EPS))[..., None, :]
        root, whitener = (product(v, vectors.mT) for v in (vectors * scale, vectors / scale))
        whitened = Whitened(product(root, raw.root()), raw.vectors.mT)
        second = self._colorize(moments.mean, whitener, whitened)
        if not (error := self._expected_error(moments.cov, second)) <= self._tolerance / 2:
            raise InputError(
                f"The sample's error would be {error:.1e}, too near its tolerance of "
                f"{self._tolerance:.1e}, because its rows are all but collinear. Use more rows, "
                "or leave out a column that the others determine."
            )
        return first | second

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        rows = _first_stage(parameters, raw.values)
        return summarise(rows, self.ddof, raw.weights, np.zeros(rows.shape[-1]), self.small)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        affine(
            _first_stage(parameters, raw.values), parameters["matrix"], parameters["offset"], out
        )

    def as_affine(self, parameters: Parameters) -> tuple[Array, Array]:
        matrix, offset = parameters["matrix"][0], parameters["offset"][0]
        if "whitener" not in parameters:
            return matrix, offset
        matrix = product(parameters["whitener"][0], matrix)
        return matrix, offset - parameters["centre"][0] @ matrix

    def _plain(self) -> Parameters:
        """Return the map of rows whose mean is taken as 0, and whose covariance as I."""
        k = len(self.target.mean)
        mean = np.zeros((1, k))
        if self._is_wide and self.method in ("symmetric", *TRIANGULAR):
            root_of = symmetric_root_of if self.method == "symmetric" else triangular_root_of
            return self._centred(mean, root_of(self.target)[None])
        identity = np.eye(k)[None]
        return self._colorize(mean, identity, Whitened(identity, identity))

    def _colorize(self, mean: Array, whitener: Array, raw: Whitened) -> Parameters:
        target = spectrum_of(self.target)
        matrix = np.zeros((*whitener.shape[:-1], len(target.sd)))
        if self.target.rank:
            matrix = product(whitener, product(self._rotation(raw, target), target.root()))
        return self._centred(mean, matrix)

    def _rotation(self, raw: Whitened, target: Spectrum) -> Array:
        rotate = ROTATIONS[self.method]
        if self.axis is None or not self.exact:
            return rotate(raw, target)
        identity = np.eye(len(self.axis))[None]
        return axis_first(raw, self.axis) @ rotate(Whitened(identity, identity), target)

    def _without_eigenpairs(self, mean: Array, cov: Array) -> Parameters | None:
        """Fit a wide map in one stage and on all the cores, unless that would lose digits."""
        if self.method not in WIDE_MAPS or self.axis is not None or not self._is_wide:
            return None
        matrices = []
        for batch in zip(mean, cov, strict=True):
            matrix = wide_map(self.method, *batch, self.target, self._tolerance / 10)
            if matrix is None:
                return None
            matrices.append(matrix)
        return self._centred(mean, np.stack(matrices))

    def _centred(self, mean: Array, matrix: Array) -> Parameters:
        return {"matrix": matrix, "offset": self.target.mean - _times(mean, matrix)}

    @cached_property
    def _tolerance(self) -> float:
        return tolerance_for(self.target.mean, sd_of(self.target))

    def _expected_error(self, cov: Array, fitted: Parameters) -> float:
        """Return how far the mapped rows' covariance is from the target, before any is mapped.

        A lazy result is never measured, so this is what holds it to its tolerance.
        """
        return float(np.abs(errors_of(fitted["matrix"], cov, self.target)).max())

    @property
    def _is_wide(self) -> bool:
        return WIDE <= len(self.target.mean) == self.target.rank

    def _one_stage_suffices(self, mean: Array, raw: Spectrum) -> bool:
        condition = raw.values[..., 0] / raw.values[..., -1]
        # Whitening magnifies the rounding of a distant mean along the thinnest axis.
        distance = (np.abs(mean) * reciprocal(raw.sd)).max(axis=-1) * np.sqrt(condition)
        error = EPS * (condition + distance).max()
        return bool(error <= self._tolerance / 10)

    def _check_rank(self, rank: int) -> None:
        if rank < self.target.rank:
            raise InputError(
                f"The raw rows have rank {rank} and the target has rank {self.target.rank}, and no "
                "linear map raises rank. Use more rows, or a target of lower rank."
            )


@dataclass(frozen=True, eq=False)
class Rescale(Transform[MomentSummary]):
    """Shifts and stretches each variable on its own, which keeps every correlation.

    It is what ``nearest`` comes to where the target has the sample's own correlations, and it
    needs no inverse of them.
    """

    target: Target
    ddof: int = 1
    exact: bool = True

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        moments = measure({})
        variances = diagonal(moments.cov)
        scale = np.sqrt(np.diag(self.target.cov) / np.where(variances > 0, variances, 1.0))
        offset = self.target.mean - moments.offset * scale
        return {"centre": moments.origin, "scale": scale, "offset": offset}

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        return summarise(raw.values, self.ddof, raw.weights)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        np.subtract(raw.values, parameters["centre"][:, None], out=out)
        out *= parameters["scale"][:, None]
        out += parameters["offset"][:, None]

    def as_affine(self, parameters: Parameters) -> tuple[Array, Array]:
        centre, scale, offset = (parameters[name][0] for name in ("centre", "scale", "offset"))
        return np.diag(scale), offset - centre * scale


def in_one_stage(parameters: Parameters) -> Parameters:
    """Return an `Affine` map's matrix and offset alone, for a fit that removes their rounding."""
    matrix, offset = parameters["matrix"], parameters["offset"]
    if "whitener" in parameters:
        matrix = parameters["whitener"] @ matrix
        offset = offset - _times(parameters["centre"], matrix)
    return {"matrix": matrix, "offset": offset}


def _first_stage(parameters: Parameters, raw: Array) -> Array:
    if "whitener" not in parameters:
        return raw
    return product(raw - parameters["centre"][:, None], parameters["whitener"])


@dataclass(frozen=True, eq=False)
class AfterAffine(Transform[MomentSummary]):
    """A fixed map of the values that an affine one gives. Only the affine one has parameters."""

    latent: Affine

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        return self.latent.fit(measure)

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        return self.latent.summarise(parameters, raw)
