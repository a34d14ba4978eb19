"""The maps that give rows a skewness and a kurtosis, beside their mean and covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvdask.copula.hermite import made_definite
from rvdask.copula.least_move import LeastMove
from rvdask.core.arrays import Array, correlations, outer
from rvdask.core.errors import InputError
from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.core.layout import Block
from rvdask.core.power_sums import skew_and_kurtosis_of
from rvdask.core.summary import Summary
from rvdask.core.target import Target, make_target, sd_of
from rvdask.core.transform import Measure, Parameters, Transform, prefixed, unprefixed
from rvdask.kinds.correct.keeping_transform import MoveOthers
from rvdask.kinds.four_moments.curve import PlacedCurves, straight_curves
from rvdask.kinds.four_moments.guarantee import FOUR_MOMENT_TOLERANCE
from rvdask.kinds.four_moments.layered import Layered, layers
from rvdask.kinds.four_moments.layered.search import eased
from rvdask.kinds.four_moments.normal_curves import NormalCurves
from rvdask.kinds.normal.affine import Affine, AfterAffine, in_one_stage
from rvdask.kinds.normal.sampling import Sampling

#: The latent correlations keep at least this share of the target's least eigenvalue.
_LEAST_SHARE = 0.25
_LAYER = "layer_"


@dataclass(frozen=True, eq=False)
class BentNormals(AfterAffine):
    """A Gaussian copula whose *distribution* has the target's four moments."""

    curves: PlacedCurves
    exact: bool = False

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self.latent.apply(parameters, raw, out)
        self.curves.transform(out)


@dataclass(frozen=True, eq=False)
class MovedNormals(Transform[Any]):
    """`BentNormals` made exact by the `LeastMove` of their latent rows.

    A batch that this cannot solve, as at the edge of what its rows can hold, is left to `Layered`.
    It is then marked as ``layered``, and the names of those parameters start with ``layer_``.
    """

    target: Target
    sampling: Sampling
    latent: Affine
    curves: PlacedCurves
    least_move: LeastMove
    exact: bool = True
    fallible = True

    def fit(self, measure: Measure[Any]) -> Parameters:
        start = in_one_stage(self.latent.fit(measure))
        # An error in the variance is magnified by the kurtosis.
        size = np.nanmax(np.abs(skew_and_kurtosis_of(self.target)), initial=0.0) + 3
        tolerance = min(BASE_TOLERANCE, FOUR_MOMENT_TOLERANCE / (4 * size))
        moves = self.least_move.fit(lambda trial: measure(start | trial), tolerance)
        found = start | moves.parameters
        if not moves.solved.all():
            layered = _layered(self.target, self.least_move.n, self.sampling)
            found |= prefixed(_LAYER, layered.fit(measure, np.flatnonzero(~moves.solved)))
            found["layered"] = (~moves.solved).astype(np.float64)
        return found

    def summarise(self, parameters: Parameters, raw: Block) -> Summary:
        if "curves" in parameters:
            return layers.summarise(parameters, raw)
        if "matrix" not in parameters:
            return self.latent.summarise(parameters, raw)
        latent = replace(raw, values=np.empty(raw.values.shape))
        self.latent.apply(parameters, raw, latent.values)
        return self.least_move.summarise(parameters, latent)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self.latent.apply(parameters, raw, out)
        self.least_move.move(parameters, replace(raw, values=out))
        self.curves.transform(out)
        if len(batches := np.flatnonzero(parameters.get("layered", []))):
            own = {name: v[batches] for name, v in unprefixed(_LAYER, parameters).items()}
            image = np.empty(out[batches].shape)
            layers.apply(own, raw.values[batches], image)
            out[batches] = image

    def is_erratic(self, parameters: Parameters) -> bool:
        return "layered" in parameters


def transform_of_normals(target: Target, n: int, sampling: Sampling) -> Transform[Any]:
    """Return the map of batches of n raw N(0, I) rows."""
    normal, corr = NormalCurves.of(skew_and_kurtosis_of(target)), correlations(target.cov)[1]
    if sampling.exact and (sampling.edition == "first" or _why_no_population(target, normal)):
        return _layered(target, n, sampling)
    wanted = normal.correlation_map.latent(corr)
    wanted = wanted if np.linalg.eigvalsh(wanted)[0] > 0 else _definite(wanted, corr)
    latent, curves = _latent(target, wanted, sampling), normal.placed(target.mean, sd_of(target))
    if not sampling.exact:
        return BentNormals(latent, curves)
    standard = replace(_standard(target, corr), skew=target.skew, kurtosis=target.kurtosis)
    least_move = LeastMove(
        normal.placed(standard.mean, sd_of(standard)), standard, latent.target.cov, n, sampling.ddof
    )
    return MovedNormals(target, sampling, latent, curves, least_move)


def transform_of_supplied(target: Target, method: str, ddof: int, kept: list[int]) -> Layered:
    """Return the map of a user's rows, which starts as their affine correction."""
    standard = _standard(target, correlations(target.cov)[1])
    latent = MoveOthers(target, kept, ddof) if kept else Affine(standard, method, ddof)
    return Layered(target, latent, straight_curves(len(target.names)), supplied=True)


def check_population(target: Target) -> None:
    """Refuse a target that `BentNormals` would miss."""
    if reason := _why_no_population(target, NormalCurves.of(skew_and_kurtosis_of(target))):
        raise InputError(reason)


def _why_no_population(target: Target, normal: NormalCurves) -> str | None:
    """Say why `BentNormals` would miss a target, which only a fit to a sample can then reach."""
    corr = correlations(target.cov)[1]
    if not normal.solved.all():
        j = normal.solved.argmin()
        return (
            f"The shape of {target.names[j]!r} is too extreme for a smooth distribution. Use a "
            "milder one, or leave exact on."
        )
    mapping = normal.correlation_map
    lowest, highest = mapping.attainable()
    if len(beyond := np.argwhere(~mapping.reaches(corr))):
        i, j = beyond[0]
        return (
            f"With their shapes and exact=False, {target.names[i]!r} and {target.names[j]!r} can "
            f"have a correlation from {lowest[i, j]:.6g} to {highest[i, j]:.6g}, not "
            f"{corr[i, j]:.6g}. Weaken it, or leave exact on, which reaches further."
        )
    if np.linalg.eigvalsh(mapping.latent(corr))[0] <= 0:
        return (
            "With exact=False the variables are joined by a Gaussian copula, and none gives these "
            "shapes these correlations. Weaken them, or leave exact on, which reaches further."
        )
    return None


def _layered(target: Target, n: int, sampling: Sampling) -> Layered:
    """Return the search by layers, whose heavy tails are tapered for n rows."""
    # A sample of a tail has many rows there, and its far end matters, so it is not tapered.
    normal = NormalCurves.of(skew_and_kurtosis_of(eased(target, 0)), None if sampling.tail else n)
    corr = correlations(target.cov)[1]
    wanted = _definite(normal.correlation_map.latent(corr), corr)
    return Layered(target, _latent(target, wanted, sampling), normal.curves)


def _latent(target: Target, corr: Array, sampling: Sampling) -> Affine:
    standard = _standard(target, corr)
    return Affine(standard, sampling.rotation, sampling.ddof, sampling.exact, axis=sampling.axis)


def _definite(latent: Array, corr: Array) -> Array:
    """Return latent correlations that leave the search room, if those wanted are too close."""
    least = _LEAST_SHARE * np.linalg.eigvalsh(corr)[0]
    return latent if np.linalg.eigvalsh(latent)[0] >= least else made_definite(latent, least)


def _standard(target: Target, corr: Array) -> Target:
    """Return the target of latent values, which are 0 where a variable is constant."""
    return make_target(np.zeros(len(corr)), corr * outer(np.sign(sd_of(target))), target.names)
