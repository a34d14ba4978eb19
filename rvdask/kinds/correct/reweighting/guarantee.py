"""What is exact about reweighted rows, and what an estimate must know of their fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rvdask.core.arrays import Array, Mask
from rvdask.core.guarantee import BASE_TOLERANCE, WHOLE, Guarantee, ReadArray, Variables
from rvdask.core.job import FITTED
from rvdask.core.layout import Block
from rvdask.core.moments import MomentSummary
from rvdask.kinds.correct.reweighting.newton import Linearised
from rvdask.kinds.correct.reweighting.views import Views, recorded_views, variables_of
from rvdask.model.calibration import Calibration


def views_of(job: Mapping[str, Any]) -> Views:
    """Return the views that a job records, for whole rows."""
    views, fitted = recorded_views(job), job[FITTED]
    names = variables_of(views)
    centre, scale = (dict(zip(names, fitted[key], strict=True)) for key in ("centre", "scale"))
    return Views(views, centre, scale, {name: list(job["names"]).index(name) for name in names})


@dataclass(frozen=True, eq=False, kw_only=True)
class ViewGuarantee(Guarantee[MomentSummary]):
    """The weighted rows meet every view. ``whole`` marks the columns of whole numbers."""

    views: Views
    whole: Mask | None = None
    tolerance: float | None = BASE_TOLERANCE

    def summarise(self, block: Block) -> MomentSummary:
        weights = np.ones(block.span.shape) if block.weights is None else block.weights
        sums = np.vecdot(self.views.terms(block.values), weights[..., None, :])
        with np.errstate(invalid="ignore"):  # Rows without weight drop out when they are merged.
            found = MomentSummary.of_sums(block.values.shape[-2], sums, weights)
        return replace(found, ddof=self.ddof)

    def error(self, summary: MomentSummary) -> Array:
        with np.errstate(all="ignore"):
            misses = self.views.misses(summary.mean, summary.divisor / summary.weight)
        return np.asarray(np.abs(misses).max(axis=-1, initial=0.0))

    def targets(self, dims: tuple[str, ...]) -> Variables:
        return {} if self.whole is None else {WHOLE: ((), self.whole.astype(np.float64))}

    def measured(self, summary: MomentSummary, dims: tuple[str, ...]) -> Variables:
        return {}

    @classmethod
    def restore(cls, read: ReadArray, *, tolerance: float | None, ddof: int) -> Self:
        raise TypeError("The job states the views: see Reweighting.recorded_guarantee.")

    @property
    def summary_size(self) -> int:
        return MomentSummary.packed_size(len(self.views.products), has_cov=False)

    def pack(self, summary: MomentSummary) -> Array:
        return summary.pack()

    def unpack(self, vector: Array) -> MomentSummary:
        return MomentSummary.unpack(vector, len(self.views.products), self.ddof)


@dataclass(frozen=True, eq=False)
class ViewCalibration(Calibration):
    """Weights with these ``slopes``, which gave the views' terms these ``moments``."""

    views: Views
    slopes: Array
    moments: Array

    def terms(self, rows: Array) -> Array:
        return self.views.terms(rows).T - self.moments

    def response(self, cov: Array) -> Array:
        return Linearised(self.views, self.slopes, self.moments, cov, 1.0).response
