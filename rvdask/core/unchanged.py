"""The transform of a model whose raw rows need none."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rvdask.core.arrays import Array
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary
from rvdask.core.transform import Measure, Parameters, Transform


@dataclass(frozen=True)
class Unchanged(Transform[MomentSummary]):
    """The raw rows are the result."""

    exact: bool = False
    is_identity = True

    def fit(self, measure: Measure[MomentSummary]) -> Parameters:
        return {}

    def summarise(self, parameters: Parameters, raw: Block) -> MomentSummary:
        return MomentSummary.of_means(len(raw.span.rows), raw.values.mean(axis=1))

    def apply(self, parameters: Parameters, raw: Block, out: Array) -> None:
        np.copyto(out, raw.values)
