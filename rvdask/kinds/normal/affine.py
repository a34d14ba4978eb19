"""Tyanev's correction: the affine map that gives a sample exactly the target's moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rvdask.core.arrays import EPS, Array, cholesky_root, diagonal, outer, reciprocal
from rvdask.core.errors import InputError
from rvdask.core.guarantee import tolerance_for
from rvdask.core.kernels import affine
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary, summarise
from rvdask.core.spectrum import WIDE, Spectrum, is_wide_and_definite, sample_spectrum
from rvdask.core.target import Target, sd_of, spectrum_of, triangular_root_of
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.normal.rotations import ROTATIONS, TRIANGULAR, Whitened, axis_first


def _times(vectors: Array, matrices: Array) -> Array:
    return (vectors[..., None, :] @ matrices)[..., 0, :]


@dataclass(frozen=True, eq=False)
class Affine(Transform[MomentSummary]):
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
        k = len(self.target.mean)
        is_triangular = self.method in TRIANGULAR and WIDE <= k == self.target.rank
        if is_triangular and not self.exact:
            return self._centred(np.zeros((1, k)), triangular_root_of(self.target)[None])
        if not self.exact or self.target.rank == 0:
            identity = np.eye(k)[None]
            return self._colorize(np.zeros((1, k)), identity, Whitened(identity, identity))
        moments = measure({})
        mean, cov = moments.mean, moments.cov
        if is_triangular and self.axis is None and (triangular := self._by_triangles(mean, cov)):
            return triangular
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
        refined = Whitened((vectors * scale) @ vectors.mT @ raw.root(), raw.vectors.mT)
        second = self._colorize(moments.mean, (vectors / scale) @ vectors.mT, refined)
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
        matrix = parameters["whitener"][0] @ matrix
        return matrix, offset - parameters["centre"][0] @ matrix

    def _colorize(self, mean: Array, whitener: Array, raw: Whitened) -> Parameters:
        target = spectrum_of(self.target)
        matrix = np.zeros((*whitener.shape[:-1], len(target.sd)))
        if self.target.rank:
            matrix = whitener @ (self._rotation(raw, target) @ target.root())
        return self._centred(mean, matrix)

    def _rotation(self, raw: Whitened, target: Spectrum) -> Array:
        rotate = ROTATIONS[self.method]
        if self.axis is None or not self.exact:
            return rotate(raw, target)
        identity = np.eye(len(self.axis))[None]
        return axis_first(raw, self.axis) @ rotate(Whitened(identity, identity), target)

    def _by_triangles(self, mean: Array, cov: Array) -> Parameters | None:
        """Fit ``cholesky`` without eigenpairs, unless the rows are nearly collinear or far off."""
        if (mean**2 > diagonal(cov)).any() or not is_wide_and_definite(cov):
            return None
        matrix = np.linalg.inv(cholesky_root(cov)) @ triangular_root_of(self.target)
        fitted = self._centred(mean, matrix)
        return fitted if self._expected_error(cov, fitted) <= self._tolerance / 10 else None

    def _centred(self, mean: Array, matrix: Array) -> Parameters:
        return {"matrix": matrix, "offset": self.target.mean - _times(mean, matrix)}

    @cached_property
    def _tolerance(self) -> float:
        return tolerance_for(self.target.mean, sd_of(self.target))

    def _expected_error(self, cov: Array, fitted: Parameters) -> float:
        """Return how far the mapped rows' covariance is from the target, before any is mapped.

        A lazy result is never measured, so this is what holds it to its tolerance.
        """
        matrix, scale = fitted["matrix"], reciprocal(sd_of(self.target))
        errors = (cov @ matrix).mT @ matrix - self.target.cov
        return float(np.abs(errors * outer(scale)).max())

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


def _first_stage(parameters: Parameters, raw: Array) -> Array:
    if "whitener" not in parameters:
        return raw
    return (raw - parameters["centre"][:, None]) @ parameters["whitener"]


@dataclass(frozen=True, eq=False)
class AfterAffine(Transform[MomentSummary]):
    """A fixed map of the values that an affine one gives. Only the affine one has parameters."""

    latent: Affine

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        return self.latent.fit(measure)

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        return self.latent.summarise(parameters, raw)
