"""The maps that give rows a skewness and a kurtosis, beside their mean and covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array, correlations, outer
from rvdask.core.errors import InputError
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary
from rvdask.core.power_sums import skew_and_kurtosis_of
from rvdask.core.target import Target, make_target, sd_of
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.four_moments import layers
from rvdask.kinds.four_moments.curve import bend, straight_curves
from rvdask.kinds.four_moments.normal_curves import NormalCurves
from rvdask.kinds.four_moments.search import LayerSearch, eased
from rvdask.kinds.normal.affine import Affine, AfterAffine
from rvdask.kinds.normal.correlation_map import made_definite

#: The latent correlations keep at least this share of the target's least eigenvalue.
_LEAST_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class FourMomentTransform(Transform[MomentSummary]):
    """Layers, tuned until the sample's own four moments are the target's. See `LayerSearch`."""

    target: Target
    latent: Affine
    curves: Array
    supplied: bool = False
    exact: bool = True
    fallible = True
    is_erratic = True

    @classmethod
    def of_supplied(cls, target: Target, method: str, ddof: int) -> FourMomentTransform:
        """Return the map of a user's rows, which starts as their affine correction."""
        latent = Affine(_standard(target, correlations(target.cov)[1]), method, ddof)
        return cls(target, latent, straight_curves(len(target.names)), supplied=True)

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        return LayerSearch(self.target, self.latent, self.curves, self.supplied, measure).run()

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        if "curves" in parameters:
            return layers.summarise(parameters, raw)
        return self.latent.summarise(parameters, raw)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        layers.apply(parameters, raw.values, out)


@dataclass(frozen=True, eq=False)
class BentNormals(AfterAffine):
    """A Gaussian copula whose *distribution* has the target's four moments."""

    curves: Array
    places: Array
    exact: bool = False

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self.latent.apply(parameters, raw, out)
        bend(out, self.curves[None], self.places[None])


def transform_of_normals(
    target: Target, n: int | None, method: str, ddof: int, exact: bool, axis: Array | None
) -> FourMomentTransform | BentNormals:
    """Return the map of raw N(0, I) rows. With ``n``, heavy tails are tapered for that size."""
    first = eased(target, 0) if exact else target
    normal, corr = NormalCurves.of(skew_and_kurtosis_of(first), n), correlations(target.cov)[1]
    wanted = normal.correlation_map().latent(corr)
    wanted = _definite(wanted, corr) if exact or np.linalg.eigvalsh(wanted)[0] <= 0 else wanted
    latent = Affine(_standard(target, wanted), method, ddof, exact, axis=axis)
    if exact:
        return FourMomentTransform(target, latent, normal.curves)
    scale = sd_of(target) / normal.sd
    places = np.column_stack([target.mean - scale * normal.mean, scale])
    return BentNormals(latent, normal.curves, places)


def check_population(target: Target) -> None:
    """Refuse a target that `BentNormals` would miss, and that only a fit to a sample can reach."""
    normal, corr = NormalCurves.of(skew_and_kurtosis_of(target)), correlations(target.cov)[1]
    if not normal.solved.all():
        j = normal.solved.argmin()
        raise InputError(
            f"The shape of {target.names[j]!r} is too extreme for a smooth distribution. Use a "
            "milder one, or leave exact on."
        )
    mapping = normal.correlation_map()
    lowest, highest = mapping.attainable()
    if len(beyond := np.argwhere(~mapping.reaches(corr))):
        i, j = beyond[0]
        raise InputError(
            f"With their shapes and exact=False, {target.names[i]!r} and {target.names[j]!r} can "
            f"have a correlation from {lowest[i, j]:.6g} to {highest[i, j]:.6g}, not "
            f"{corr[i, j]:.6g}. Weaken it, or leave exact on, which reaches further."
        )
    if np.linalg.eigvalsh(mapping.latent(corr))[0] <= 0:
        raise InputError(
            "With exact=False the variables are joined by a Gaussian copula, and none gives these "
            "shapes these correlations. Weaken them, or leave exact on, which reaches further."
        )


def _definite(latent: Array, corr: Array) -> Array:
    """Return latent correlations that leave the search room, if those wanted are too close."""
    least = _LEAST_SHARE * np.linalg.eigvalsh(corr)[0]
    return latent if np.linalg.eigvalsh(latent)[0] >= least else made_definite(latent, least)


def _standard(target: Target, corr: Array) -> Target:
    """Return the target of latent values, which are 0 where a variable is constant."""
    return make_target(np.zeros(len(corr)), corr * outer(np.sign(sd_of(target))), target.names)
