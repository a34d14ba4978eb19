"""Four exact moments by layers of mixing and bending, which change every row.

This serves where there are no normal latent rows to move: in `correct`, and for correlations that
no Gaussian copula has. It also takes the batches that `LeastMove` cannot solve, and draws the rows
of ``edition="first"``.
"""

from __future__ import annotations

from dataclasses import dataclass

from rvdask.core.arrays import Array, Indices
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary
from rvdask.core.target import Target
from rvdask.core.transform import Measure, Parameters, Transform
from rvdask.kinds.correct.keeping_transform import MoveOthers
from rvdask.kinds.four_moments.layered import layers
from rvdask.kinds.four_moments.layered.search import LayerSearch
from rvdask.kinds.normal.affine import Affine


@dataclass(frozen=True, eq=False)
class Layered(Transform[MomentSummary]):
    """Layers, tuned until the sample's own four moments are the target's. See `LayerSearch`."""

    target: Target
    latent: Affine | MoveOthers
    curves: Array
    supplied: bool = False
    exact: bool = True
    fallible = True

    def fit(self, measure: Measure[MomentSummary], batches: Indices | None = None) -> Parameters:
        search = LayerSearch(self.target, self.latent, self.curves, self.supplied, measure)
        return search.run(batches)

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        if "curves" in parameters:
            return layers.summarise(parameters, raw)
        return self.latent.summarise(parameters, raw)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        layers.apply(parameters, raw.values, out)
        if isinstance(self.latent, MoveOthers):
            out[..., self.latent.kept] = raw.values[..., self.latent.kept]

    def is_erratic(self, parameters: Parameters) -> bool:
        return True
