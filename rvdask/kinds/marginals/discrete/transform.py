"""The map from raw rows to an exact sample that has discrete marginals.

The discrete columns are settled first. The continuous ones are then tuned as in any exact copula,
with the discrete values held fixed, so their correlations with those are exact too.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rvdask.copula.joint import Copula
from rvdask.core.arrays import Array, restricted
from rvdask.core.layout import Block
from rvdask.core.summary import Summary
from rvdask.core.target import Target, make_target
from rvdask.core.transform import Measure, Parameters, Transform, prefixed, unprefixed
from rvdask.kinds.marginals.discrete.columns import DiscreteColumns
from rvdask.kinds.marginals.exact import ExactCopula
from rvdask.kinds.marginals.transform import exact_copula
from rvdask.kinds.normal.affine import Affine
from rvdask.kinds.normal.sampling import Sampling

#: The stages of a fit. A stage's parameters are those whose names start with its own.
_LATENT, _DISCRETE, _CONTINUOUS = "latent_", "discrete_", "continuous_"
#: The placeholder parameter of a stage that has begun and has none of its own yet.
_BEGUN = {"begun": np.ones(1)}


@dataclass(frozen=True, eq=False)
class DiscreteTransform(Transform[Any]):
    """Latent normal rows, whose ranks order the discrete columns, and any continuous ones.

    Attributes
    ----------
    order
        The places of the discrete columns, and then of the others.
    """

    latent: Affine
    discrete: DiscreteColumns
    continuous: ExactCopula | None
    order: list[int]
    exact: bool = True
    fallible = True

    @classmethod
    def of(
        cls,
        copula: Copula,
        latent: Affine,
        discrete: DiscreteColumns,
        target: Target,
        sampling: Sampling,
    ) -> DiscreteTransform:
        """Return the map to a target that has the counts' own means and sds."""
        places = [copula.names.index(name) for name in discrete.goal.names]
        others = [j for j in range(len(copula.names)) if j not in places]
        order = places + others
        if not others:
            return cls(latent, discrete, None, order)
        for name, chances in zip(discrete.goal.names, discrete.chances, strict=False):
            chances.check_varies(name)
        names = tuple(copula.names[j] for j in order)
        normal = make_target(np.zeros(len(order)), restricted(copula.latent, order))
        # With a triangular root, tuning the later columns leaves the discrete ones' latent values.
        triangular = Affine(normal, "cholesky", latent.ddof)
        ordered = make_target(target.mean[order], restricted(target.cov, order), names)
        continuous = exact_copula(copula, triangular, ordered, discrete.layout, order, sampling)
        return cls(latent, discrete, continuous, order)

    def fit(self, measure: Measure[Any]) -> Parameters:
        fitted = prefixed(_LATENT, self.latent.fit(measure))

        def within(stage: str) -> Callable[[Parameters], Any]:
            return lambda trial: measure(fitted | prefixed(stage, trial or _BEGUN))

        fitted |= prefixed(_DISCRETE, self.discrete.fit(within(_DISCRETE)))
        if self.continuous is None:
            return fitted
        return fitted | prefixed(_CONTINUOUS, self.continuous.fit(within(_CONTINUOUS)))

    def summarise(self, parameters: Parameters, raw: Block) -> Summary:
        if not unprefixed(_LATENT, parameters):
            return self.latent.summarise(parameters, raw)
        latent = self._latent_rows(parameters, raw)
        if not (trial := unprefixed(_CONTINUOUS, parameters)):
            return self.discrete.summarise(unprefixed(_DISCRETE, parameters), self._first(latent))
        assert self.continuous is not None
        fixed = self._values(parameters, latent)
        return replace(self.continuous, fixed=fixed).summarise(trial, latent)

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        latent = self._latent_rows(parameters, raw)
        values = self._values(parameters, latent)
        if self.continuous is not None:
            continuous, values = replace(self.continuous, fixed=values), np.empty(out.shape)
            continuous.apply(unprefixed(_CONTINUOUS, parameters), latent, values)
        out[..., self.order] = values

    @staticmethod
    def error(parameters: Parameters) -> float | None:
        """Return the largest error of a discrete pair's correlation, if the client fitted it."""
        errors = unprefixed(_DISCRETE, parameters).get("error")
        return None if errors is None else float(errors.max())

    @property
    def _count(self) -> int:
        return len(self.discrete.counts)

    def _latent_rows(self, parameters: Parameters, raw: Block) -> Block:
        """Return a block's latent values, in `order`."""
        fitted, values = unprefixed(_LATENT, parameters), np.empty(raw.values.shape)
        for name in "matrix", "offset":
            fitted[name] = np.ascontiguousarray(fitted[name][..., self.order])
        self.latent.apply(fitted, raw, values)
        return Block(raw.span, values)

    def _first(self, latent: Block) -> Block:
        return Block(latent.span, latent.values[..., : self._count])

    def _values(self, parameters: Parameters, latent: Block) -> Array:
        return self.discrete.values(unprefixed(_DISCRETE, parameters), self._first(latent))
