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
from rvdask.kinds.four_moments.curve import bend, plain_curves
from rvdask.kinds.four_moments.normal_curves import NormalCurves
from rvdask.kinds.four_moments.search import Search, eased
from rvdask.kinds.normal.affine import Affine, AfterAffine

#: The latent correlations keep at least this share of the target's least eigenvalue.
_LEAST_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Shaping(Transform[MomentSummary]):
    """Layers that are tuned until the sample's own four moments are the target's. See `Search`."""

    target: Target
    latent: Affine
    curves: Array
    supplied: bool = False
    exact: bool = True
    fallible = True
    is_erratic = True

    @classmethod
    def of_supplied(cls, target: Target, method: str, ddof: int) -> Shaping:
        """Return the map of a user's rows, which starts as their affine correction."""
        latent = Affine(_standard(target, correlations(target.cov)[1]), method, ddof)
        return cls(target, latent, plain_curves(len(target.names)), supplied=True)

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        return Search(self.target, self.latent, self.curves, self.supplied, measure).run()

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        if "curves" in parameters:
            return layers.summarise(parameters, raw)
        return self.latent.summarise(parameters, raw)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        layers.apply(parameters, raw.values, out)


@dataclass(frozen=True, eq=False)
class PlainShaping(AfterAffine):
    """A Gaussian copula whose *distribution* has the target's four moments."""

    curves: Array
    places: Array
    exact: bool = False

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        self.latent.apply(parameters, raw, out)
        bend(out, self.curves[None], self.places[None])


def shaping_of_normal(
    target: Target, n: int | None, method: str, ddof: int, exact: bool, axis: Array | None
) -> Shaping | PlainShaping:
    """Return the map of raw N(0, I) rows. ``n`` is the rows that share its tails, if limited."""
    first = eased(target, 0) if exact else target
    population, corr = NormalCurves.of(skew_and_kurtosis_of(first), n), correlations(target.cov)[1]
    wanted = population.correlation_map().latent(corr)
    wanted = _definite(wanted, corr) if exact or np.linalg.eigvalsh(wanted)[0] <= 0 else wanted
    latent = Affine(_standard(target, wanted), method, ddof, exact, axis=axis)
    if exact:
        return Shaping(target, latent, population.curves)
    scale = sd_of(target) / population.sd
    places = np.column_stack([target.mean - scale * population.mean, scale])
    return PlainShaping(latent, population.curves, places)


def check_population(target: Target) -> None:
    """Refuse a target that `PlainShaping` would miss, and that only a fit to a sample can reach."""
    population, corr = NormalCurves.of(skew_and_kurtosis_of(target)), correlations(target.cov)[1]
    for j in np.flatnonzero(~population.solved):
        raise InputError(
            f"The shape of {target.names[j]!r} is too extreme for a smooth distribution. Use a "
            "milder one, or leave exact on."
        )
    mapping = population.correlation_map()
    lowest, highest = mapping.attainable()
    for i, j in np.argwhere(~mapping.reaches(corr)):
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
    values, vectors = np.linalg.eigh(latent)
    if values[0] >= (least := _LEAST_SHARE * np.linalg.eigvalsh(corr)[0]):
        return latent
    raised = (vectors * values.clip(min=least)) @ vectors.T
    return correlations((raised + raised.T) / 2)[1]


def _standard(target: Target, corr: Array) -> Target:
    """Return the target of latent values, which are 0 where a variable is constant."""
    return make_target(np.zeros(len(corr)), corr * outer(np.sign(sd_of(target))), target.names)
