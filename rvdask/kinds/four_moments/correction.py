"""The model of `correct` with a skewness and a kurtosis: given, or the sample's own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from rvdask.core.arrays import Mask, reciprocal
from rvdask.core.blas import one_blas_thread
from rvdask.core.guarantee import BASE_TOLERANCE
from rvdask.core.job import Job
from rvdask.core.power_sums import skew_and_kurtosis_of
from rvdask.core.target import Target, sd_of
from rvdask.core.transform import Parameters, Transform
from rvdask.kinds.correct import Correction
from rvdask.kinds.correct.target import ON_TARGET
from rvdask.kinds.four_moments import FOUR_MOMENT_OPTIONS
from rvdask.kinds.four_moments.guarantee import FourMomentGuarantee, four_moment_errors
from rvdask.kinds.four_moments.population import four_moment_settings
from rvdask.kinds.four_moments.reference import four_moment_reference
from rvdask.kinds.four_moments.target import check_rows, check_skew_and_kurtosis, matched
from rvdask.kinds.four_moments.transform import transform_of_supplied
from rvdask.options import Options
from rvdask.sample.measure import measure_skew_kurtosis

if TYPE_CHECKING:
    from rvdask.core.moments import MomentSummary
    from rvdask.engine.executor import Engine
    from rvdask.model.examined import Examined
    from rvdask.model.reference import Reference
    from rvdask.sample.select import Rows
    from rvdask.target.parts import Parts


@dataclass(frozen=True, eq=False)
class FourMomentCorrection(Correction):
    """A user's rows, mixed and bent until they have the target's four moments.

    Attributes
    ----------
    bends
        False if shifting and stretching each column is enough.
    """

    bends: bool = True

    title = "a correction of four moments (skew, kurtosis or match)"
    reads = (*(name for name in Correction.reads if name != "partial"), *FOUR_MOMENT_OPTIONS)
    guarantee_type = FourMomentGuarantee

    @classmethod
    @one_blas_thread()
    def from_options(cls, options: Options, engine: Engine) -> Self:
        linear = super().from_options(options, engine)
        own = None
        lacks = options.has("match") and np.isnan(skew_and_kurtosis_of(linear.target)).any()
        if linear.keeps_correlations or lacks:
            own = measure_skew_kurtosis(linear.rows, linear.moments, engine)
        target = matched(linear.target, options, own)
        model = replace(linear, asked=target, target=target)
        if len(linear.kept) == len(target.names):
            return replace(model, bends=False)
        if own is not None and linear.keeps_correlations:
            error = four_moment_errors(own, skew_and_kurtosis_of(target), BASE_TOLERANCE).max()
            if error <= ON_TARGET:
                return replace(model, bends=False)
        check_skew_and_kurtosis(model._moving_target, options)
        if not linear.source.is_weighted:
            check_rows(model._moving_target, linear.layout.n)
        return model

    @classmethod
    def _on_target(cls, parts: Parts, rows: Rows, moments: MomentSummary, engine: Engine) -> Mask:
        is_met = super()._on_target(parts, rows, moments, engine)
        free = np.full(len(is_met), np.nan)
        asked = np.column_stack([free if v is None else v for v in (parts.skew, parts.kurtosis)])
        if np.isnan(asked[is_met]).all():
            return is_met
        own = measure_skew_kurtosis(rows, moments, engine)
        errors = four_moment_errors(own, asked, BASE_TOLERANCE)
        return np.asarray(is_met & (errors.max(axis=1) <= ON_TARGET))

    @classmethod
    def reference(cls, examined: Examined) -> Reference:
        before = examined.uncorrected("the input of the correction")
        return replace(four_moment_reference(examined), before=before)

    @cached_property
    def transform(self) -> Transform[Any]:
        if not self.bends:
            return super().transform
        return transform_of_supplied(self._moving_target, self.method, self.moments.ddof, self.kept)

    @property
    def _moving_target(self) -> Target:
        """The target without the skewness and kurtosis of the kept columns, which are not bent."""
        asked = skew_and_kurtosis_of(self.target).copy()
        asked[self.kept] = np.nan
        return replace(self.target, skew=asked[:, 0], kurtosis=asked[:, 1])

    @cached_property
    def guarantee(self) -> FourMomentGuarantee:
        return FourMomentGuarantee.extending(
            super().guarantee, skew_kurt=skew_and_kurtosis_of(self.target)
        )

    @property
    def settings(self) -> Job:
        settings = {name: v for name, v in super().settings.items() if name != "partial"}
        return settings | four_moment_settings(self.target)

    def metrics(self, parameters: Parameters) -> dict[str, float]:
        """Return how far the points move, from how each column follows the one that it was."""
        if not self.bends:
            return super().metrics(parameters)
        moments, sd, raw_sd = self.moments, sd_of(self.target), self.spectrum.sd
        share = moments.divisor / moments.weight
        squares = share * (sd**2 + raw_sd**2) - 2 * np.sqrt(share) * sd * parameters["with_raw"][0]
        squares += (self.target.mean - moments.mean[0]) ** 2
        scale = reciprocal(np.where(sd > 0, sd, raw_sd))
        return {"moved": float(np.sqrt(np.mean(squares.clip(min=0) * scale**2)))}
